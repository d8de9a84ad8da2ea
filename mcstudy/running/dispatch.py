"""The driver's loop: a bounded number of tasks in flight, each sized to the work."""

import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.broadcast import usable_threads
from mcstudy.cluster.demand import Demand
from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Advance, Progress
from mcstudy.running.backlog import Backlog, work_item
from mcstudy.running.checking import recompute
from mcstudy.running.context import Isolation
from mcstudy.running.job import installed_job
from mcstudy.running.sizing import chunks_per_task, fit_chunks, long_chunk_advice
from mcstudy.running.task_timer import TaskTimer
from mcstudy.running.timing import time_on_workers
from mcstudy.running.worker import ChunkResult, JobSpec, PartialChunk, WorkItem, run_chunks
from mcstudy.store.history import Comparison, Compatibility
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import MARKER
from mcstudy.store.reuse.source import ReuseSource
from mcstudy.store.writing import Store

_TASKS_PER_THREAD = 2
_RECOUNT_S = 0.5
_MAX_WAIT_S = 60


@contextmanager
def open_dispatcher(
    client: Client, store: Store, payload: bytes, progress: Progress, timeout: float | None
) -> Iterator["Dispatcher"]:
    """Check the workers, and send them the packed study. Leave nothing on the cluster."""
    timer = TaskTimer(progress, store.layout.plan.seconds(), timeout)
    with ExitStack() as stack:
        demand = stack.enter_context(Demand(client))
        demand.tell(len([*store.unfinished()]), timer.seconds(store.layout.chunking.chunk))
        guard = check_workers(client, store.files.url, MARKER)
        job = stack.enter_context(installed_job(client, payload, timer.on_event))
        spec = JobSpec(job, guard, store.layout.chunking, store.files.url, store.claim.key)
        if store.reuse:
            spec = replace(spec, reuse=store.reuse.files.url, retry=store.retry_failed)
        dispatcher = Dispatcher(client, store, spec, timer, demand, Isolation(timeout=timeout))
        stack.callback(lambda: dispatcher.cancel(list(dispatcher.in_flight)))
        yield dispatcher


@dataclass
class _Task:
    """Some work items. An overdue task and its copy are each other's ``duplicate``."""

    number: int
    items: list[WorkItem]
    duplicate: Future | None = None
    is_duplicated: bool = False


class Dispatcher:
    """Fills a store through a cluster."""

    def __init__(
        self,
        client: Client,
        store: Store,
        spec: JobSpec,
        timer: TaskTimer,
        demand: Demand,
        policy: Isolation,
    ) -> None:
        self.in_flight: dict[Future, _Task] = {}
        self._client, self._store, self._spec = client, store, spec
        self._progress, self._timer = timer.progress, timer
        self._demand, self._policy = demand, policy
        self._number = 0
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._workers: dict[str, int] = {}
        self._recount_at = 0.0

    def fill(self, again: dict[int, tuple[int, ...]]) -> None:
        """Compute every unfinished chunk, and ``again`` some failed members of others."""
        store, chunks = self._store, list(self._store.unfinished())
        retries = {chunk: again[chunk] for chunk in sorted(again.keys() - {*chunks})}
        reusable = [chunk for chunk in chunks if store.reused(chunk)]
        backlogs = [
            Backlog(store, reusable, {}),
            Backlog(store, sorted({*chunks} - {*reusable}), retries),
        ]
        points = len(store.layout.plan.points)
        is_cut = any(len(backlog.point_groups) > 1 for backlog in backlogs)
        scale, unit = (points, "members × points") if is_cut else (1, "members")
        with self._progress.counting(
            store.finished * scale, store.members * scale, unit
        ) as advance:
            for backlog in backlogs:
                self._drain(backlog, advance, scale)
                if reusable:  # Their time says nothing of chunks that are computed whole.
                    self._timer.forget()
        self._demand.tell(0)
        for backlog in backlogs:
            backlog.finish()

    def size_chunks(self) -> None:
        """Fit the chunks of an empty store to the time that a few members take."""
        store = self._store
        self._recount()
        with self._progress.if_long("Timing a few members, since no stage declares its seconds."):
            timing = time_on_workers(
                store.layout, self._spec, self._policy, self._threads, self._future
            )
        if timing is not None:
            self._timer.expect(timing.member_s)
            fit_chunks(store, timing)
            store.grow(store.members)
            self._spec = replace(self._spec, chunking=store.layout.chunking)

    def recompute(self) -> Comparison:
        """Check some stored members against the present code."""
        store = self._store
        items = [WorkItem(chunk, store.held[chunk]) for chunk in store.comparable()]
        return self._check(items, store.manifest, store.compat)

    def check_reused(self, chunks: Iterable[int], reuse: ReuseSource) -> Comparison:
        """Check some of what an older store has for some chunks, if other code wrote it."""
        if not reuse.compat.change:
            return Comparison()
        items = [work_item(self._store, chunk) for chunk in chunks]
        return self._check(items, reuse.manifest, reuse.compat)

    def cancel(self, futures: list[Future]) -> None:
        if futures and self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.cancel(futures)

    @property
    def _threads(self) -> int:
        return max(1, sum(self._workers.values()))

    def _check(
        self, items: list[WorkItem], manifest: Manifest, compat: Compatibility
    ) -> Comparison:
        self._progress.say(f"Computing stored members again, since {compat.change.phrases()[0]}.")
        check = recompute(items, manifest, compat, self._spec, self._policy, self._future)
        if check.inexact:
            self._progress.say(
                f"Only averages, at most, can be compared in {', '.join(check.inexact)}."
            )
        return check

    def _drain(self, backlog: Backlog, advance: Advance, scale: int) -> None:
        """``advance`` counts ``scale`` for each member at all its points."""
        store, start = self._store, time.monotonic()
        while backlog or self.in_flight:
            self._recount()
            self._submit(backlog)
            is_late = time.monotonic() - start > _MAX_WAIT_S and self._timer.member_s is None
            if is_late and (advice := long_chunk_advice(store.layout)):
                self._progress.say(advice)
            for result in self._collect(backlog):
                if isinstance(result, PartialChunk):
                    if early_warning := backlog.early_warning(result):
                        self._progress.say(early_warning)
                    chunk, members = result.item.chunk, result.item.members
                    count, done = len(result.item.points), backlog.gather(result)
                else:
                    chunk, members, count, done = (
                        result.chunk,
                        result.receipt.members,
                        scale,
                        result,
                    )
                if gained := members - store.held.get(chunk, 0):
                    self._timer.add(result.seconds * scale / count, members)
                    advance(gained * count, self._timer.seconds(1 / (scale * self._threads)))
                if result.crashed:  # Others will too, and each would cost a worker its tasks.
                    self._policy = replace(self._policy, isolated=True)
                if done is not None:
                    backlog.record(done)

    def _recount(self) -> None:
        if time.monotonic() >= self._recount_at:
            self._workers = {w: n for w, n in usable_threads(self._client).items() if n}
            self._recount_at = time.monotonic() + _RECOUNT_S

    def _submit(self, backlog: Backlog) -> None:
        store, usual = self._store, self._timer.member_s
        size = min(store.layout.chunking.chunk, store.members) / len(backlog.point_groups)
        seconds = usual * size if usual and store.has_results else None
        isolated = replace(self._policy, isolated=True)
        left = len(backlog) + sum(len(task.items) for task in self.in_flight.values())
        self._demand.tell(left, self._timer.seconds(size))
        # Until their time is known, chunks wait here, where a worker that joins late can get them.
        most = _TASKS_PER_THREAD * self._threads + 1 if usual else self._threads
        while backlog and len(self.in_flight) < most:
            if backlog.suspects:
                self._start([backlog.suspects.popleft()], isolated)
            elif backlog.retries and not (backlog.waiting and store.has_results):
                self._start(
                    [backlog.retries.popleft()], self._policy, self._healthy_workers(backlog)
                )
            else:
                count = chunks_per_task(seconds, len(backlog.waiting), self._threads)
                self._start(backlog.take(count), self._policy)
        if not backlog:
            self._duplicate_overdue(isolated)

    def _healthy_workers(self, backlog: Backlog) -> list[str]:
        """Return where a fault of the machine is least likely to come again."""
        others = self._workers.keys() - backlog.faulty_workers
        return sorted(others or self._workers.keys() & backlog.healthy_workers)

    def _duplicate_overdue(self, policy: Isolation) -> None:
        """Give idle workers copies of overdue tasks whose worker is silent.

        It may be frozen, or the model may hold the GIL. The copy names the member.
        """
        size = self._store.layout.chunking.chunk
        for future, task in list(self.in_flight.items()):
            seconds = self._timer.silent.get(task.number, 0)
            chunks = [item.chunk for item in task.items]
            if task.is_duplicated or not self._timer.is_overdue(seconds, size * len(chunks)):
                continue
            task.is_duplicated = True
            last = min((chunks[-1] + 1) * size, self._store.members) - 1
            self._timer.report_silent(chunks[0] * size, last, seconds)
            others = sorted(self._workers.keys() - self._timer.silent_workers)
            task.duplicate = self._start(task.items, policy, others)
            duplicate = self.in_flight[task.duplicate]
            duplicate.duplicate, duplicate.is_duplicated = future, True

    def _start(
        self, items: list[WorkItem], policy: Isolation, workers: list[str] | None = None
    ) -> Future:
        task = partial(run_chunks, self._spec, tuple(items), policy, self._store.members)
        future = self._future(task, workers)
        self.in_flight[future] = _Task(self._number, items)
        future.add_done_callback(self._ended.put)
        return future

    def _future(self, task: Callable[[], Any], workers: list[str] | None = None) -> Future:
        place = {"workers": workers, "allow_other_workers": True} if workers else {}
        self._number += 1
        return self._client.submit(task, key=(self._spec.job, self._number), **place)

    def _collect(self, backlog: Backlog) -> Iterator[ChunkResult | PartialChunk]:
        """Wait a while for tasks to end, and yield the chunks of those that have."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=_RECOUNT_S))
            while True:
                ended.append(self._ended.get_nowait())
        ready = [future for future in ended if future.status == "finished"]
        results = {}
        with suppress(KilledWorker, CancelledError):  # Lost since; each is asked again below.
            results = dict(zip(ready, self._client.gather(ready) if ready else [], strict=True))
        for future in ended:
            if (task := self.in_flight.pop(future, None)) is None:
                continue
            try:
                chunks = results.get(future) or future.result()
            except KilledWorker:
                if task.duplicate not in self.in_flight:
                    backlog.lost(task.items)
            except CancelledError:
                raise RunError("The scheduler was lost, or has cancelled the run.") from None
            else:
                if task.duplicate and self.in_flight.pop(task.duplicate, None):
                    self.cancel([task.duplicate])
                yield from chunks
