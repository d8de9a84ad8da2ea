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
from mcstudy.running.backlog import Backlog, piece_of
from mcstudy.running.checking import compute_again
from mcstudy.running.job import carrying
from mcstudy.running.pace import Pace
from mcstudy.running.sizing import chunks_per_task, fit_chunks, long_chunk_advice
from mcstudy.running.timing import time_on_workers
from mcstudy.running.worker import Done, Order, Piece, Share, run_chunks
from mcstudy.running.workshop import Care
from mcstudy.store.history import Check, Passage
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import FIRST
from mcstudy.store.reuse.source import Lending
from mcstudy.store.writing import Store

_TASKS_PER_THREAD = 2
_RECOUNT_S = 0.5
_PATIENCE_S = 60


@contextmanager
def dispatcher(
    client: Client, store: Store, cargo: bytes, progress: Progress, timeout: float | None
) -> Iterator["Dispatcher"]:
    """Check the workers, and send them the packed study. Leave nothing on the cluster."""
    pace = Pace(progress, store.layout.plan.seconds(), timeout)
    with ExitStack() as stack:
        demand = stack.enter_context(Demand(client))
        demand.tell(len([*store.unfinished()]), pace.seconds(store.layout.chunking.chunk))
        guard = check_workers(client, store.files.url, FIRST)
        job = stack.enter_context(carrying(client, cargo, pace.hear))
        order = Order(job, guard, store.layout.chunking, store.files.url, store.claim.key)
        if store.lending:
            order = replace(order, reuse=store.lending.source.files.url, retry=store.retry_failed)
        sender = Dispatcher(client, store, order, pace, demand, Care(timeout=timeout))
        stack.callback(lambda: sender.cancel(list(sender.in_flight)))
        yield sender


@dataclass
class _Task:
    """Some pieces. Of a task that was overdue and its copy, each is the other's ``twin``."""

    number: int
    pieces: list[Piece]
    twin: Future | None = None
    is_doubled: bool = False


class Dispatcher:
    """Fills a store through a cluster."""

    def __init__(
        self, client: Client, store: Store, order: Order, pace: Pace, demand: Demand, care: Care
    ) -> None:
        self.in_flight: dict[Future, _Task] = {}
        self._client, self._store, self._order = client, store, order
        self._progress, self._pace, self._demand, self._care = pace.progress, pace, demand, care
        self._number = 0
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._workers: dict[str, int] = {}
        self._recount_at = 0.0

    def fill(self, again: dict[int, tuple[int, ...]]) -> None:
        """Compute every unfinished chunk, and ``again`` some failed members of others."""
        store, chunks = self._store, list(self._store.unfinished())
        retries = {chunk: again[chunk] for chunk in sorted(again.keys() - {*chunks})}
        lent = [chunk for chunk in chunks if store.loans(chunk)]
        backlogs = [Backlog(store, lent, {}), Backlog(store, sorted({*chunks} - {*lent}), retries)]
        points = len(store.layout.plan.points)
        is_cut = any(len(backlog.portions) > 1 for backlog in backlogs)
        scale, unit = (points, "members × points") if is_cut else (1, "members")
        with self._progress.counting(
            store.finished * scale, store.members * scale, unit
        ) as advance:
            for backlog in backlogs:
                self._work_off(backlog, advance, scale)
                if lent:  # Their time says nothing of chunks that are computed whole.
                    self._pace.forget()
        self._demand.tell(0)
        for backlog in backlogs:
            backlog.finish()

    def size_chunks(self) -> None:
        """Fit the chunks of an empty store to the time that a few members take."""
        store = self._store
        self._recount()
        with self._progress.if_long("Timing a few members, since no stage declares its seconds."):
            timing = time_on_workers(
                store.layout, self._order, self._care, self._threads, self._future
            )
        if timing is not None:
            self._pace.expect(timing.member_s)
            fit_chunks(store, timing)
            store.grow(store.members)
            self._order = replace(self._order, chunking=store.layout.chunking)

    def compute_again(self) -> Check:
        """Check some stored members against the present code."""
        store = self._store
        pieces = [Piece(chunk, store.held[chunk]) for chunk in store.comparable()]
        return self._check(pieces, store.manifest, store.passage)

    def check_reused(self, chunks: Iterable[int], lending: Lending) -> Check:
        """Check some of what an older store has for some chunks, if other code wrote it."""
        if not lending.passage.change:
            return Check()
        pieces = [piece_of(self._store, chunk) for chunk in chunks]
        return self._check(pieces, lending.source.manifest, lending.passage)

    def cancel(self, futures: list[Future]) -> None:
        if futures and self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.cancel(futures)

    @property
    def _threads(self) -> int:
        return max(1, sum(self._workers.values()))

    def _check(self, pieces: list[Piece], manifest: Manifest, passage: Passage) -> Check:
        self._progress.say(f"Computing stored members again, since {passage.change.phrases()[0]}.")
        check = compute_again(pieces, manifest, passage, self._order, self._care, self._future)
        if check.loose:
            self._progress.say(
                f"Only averages, at most, can be compared in {', '.join(check.loose)}."
            )
        return check

    def _work_off(self, backlog: Backlog, advance: Advance, scale: int) -> None:
        """``advance`` counts ``scale`` for each member at all its points."""
        store, start = self._store, time.monotonic()
        while backlog or self.in_flight:
            self._recount()
            self._submit(backlog)
            is_late = time.monotonic() - start > _PATIENCE_S and self._pace.member_s is None
            if is_late and (advice := long_chunk_advice(store.layout)):
                self._progress.say(advice)
            for result in self._collect(backlog):
                if isinstance(result, Share):
                    if omen := backlog.omen(result):
                        self._progress.say(omen)
                    chunk, members = result.piece.chunk, result.piece.members
                    count, done = len(result.piece.points), backlog.gather(result)
                else:
                    chunk, members, count, done = (
                        result.chunk,
                        result.receipt.members,
                        scale,
                        result,
                    )
                if gained := members - store.held.get(chunk, 0):
                    self._pace.add(result.seconds * scale / count, members)
                    advance(gained * count, self._pace.seconds(1 / (scale * self._threads)))
                if result.crashed:  # Others will too, and each would cost a worker its tasks.
                    self._care = replace(self._care, isolated=True)
                if done is not None:
                    backlog.record(done)

    def _recount(self) -> None:
        if time.monotonic() >= self._recount_at:
            self._workers = {w: n for w, n in usable_threads(self._client).items() if n}
            self._recount_at = time.monotonic() + _RECOUNT_S

    def _submit(self, backlog: Backlog) -> None:
        store, usual = self._store, self._pace.member_s
        size = min(store.layout.chunking.chunk, store.members) / len(backlog.portions)
        seconds = usual * size if usual and store.has_results else None
        isolated = replace(self._care, isolated=True)
        left = len(backlog) + sum(len(task.pieces) for task in self.in_flight.values())
        self._demand.tell(left, self._pace.seconds(size))
        # Until their time is known, chunks wait here, where a worker that joins late can get them.
        most = _TASKS_PER_THREAD * self._threads + 1 if usual else self._threads
        while backlog and len(self.in_flight) < most:
            if backlog.suspects:
                self._start([backlog.suspects.popleft()], isolated)
            elif backlog.retries and not (backlog.waiting and store.has_results):
                self._start([backlog.retries.popleft()], self._care, self._sound_workers(backlog))
            else:
                count = chunks_per_task(seconds, len(backlog.waiting), self._threads)
                self._start(backlog.take(count), self._care)
        if not backlog:
            self._double_overdue(isolated)

    def _sound_workers(self, backlog: Backlog) -> list[str]:
        """Return where a fault of the machine is least likely to come again."""
        others = self._workers.keys() - backlog.faulty_workers
        return sorted(others or self._workers.keys() & backlog.sound_workers)

    def _double_overdue(self, care: Care) -> None:
        """Give idle workers copies of overdue tasks whose worker is silent.

        It may be frozen, or the model may hold the GIL. The copy names the member.
        """
        size = self._store.layout.chunking.chunk
        for future, task in list(self.in_flight.items()):
            seconds = self._pace.silent.get(task.number, 0)
            chunks = [piece.chunk for piece in task.pieces]
            if task.is_doubled or not self._pace.is_overdue(seconds, size * len(chunks)):
                continue
            task.is_doubled = True
            last = min((chunks[-1] + 1) * size, self._store.members) - 1
            self._pace.name_silent(chunks[0] * size, last, seconds)
            others = sorted(self._workers.keys() - self._pace.silent_workers)
            task.twin = self._start(task.pieces, care, others)
            twin = self.in_flight[task.twin]
            twin.twin, twin.is_doubled = future, True

    def _start(self, pieces: list[Piece], care: Care, workers: list[str] | None = None) -> Future:
        task = partial(run_chunks, self._order, tuple(pieces), care, self._store.members)
        future = self._future(task, workers)
        self.in_flight[future] = _Task(self._number, pieces)
        future.add_done_callback(self._ended.put)
        return future

    def _future(self, task: Callable[[], Any], workers: list[str] | None = None) -> Future:
        place = {"workers": workers, "allow_other_workers": True} if workers else {}
        self._number += 1
        return self._client.submit(task, key=(self._order.job, self._number), **place)

    def _collect(self, backlog: Backlog) -> Iterator[Done | Share]:
        """Wait a while for tasks to end, and yield the chunks of those that have."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=_RECOUNT_S))
            while True:
                ended.append(self._ended.get_nowait())
        sound = [future for future in ended if future.status == "finished"]
        results = {}
        with suppress(KilledWorker, CancelledError):  # Lost since; each is asked again below.
            results = dict(zip(sound, self._client.gather(sound) if sound else [], strict=True))
        for future in ended:
            if (task := self.in_flight.pop(future, None)) is None:
                continue
            try:
                chunks = results.get(future) or future.result()
            except KilledWorker:
                if task.twin not in self.in_flight:
                    backlog.lost(task.pieces)
            except CancelledError:
                raise RunError("The scheduler was lost, or has cancelled the run.") from None
            else:
                if task.twin and self.in_flight.pop(task.twin, None):
                    self.cancel([task.twin])
                yield from chunks
