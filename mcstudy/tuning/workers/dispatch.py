"""Sending chunks of members, in short tasks, to the workers that hold their upstream results."""

import asyncio
import itertools
import queue
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.broadcast import ask_workers, usable_threads
from mcstudy.cluster.demand import Demand
from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Progress
from mcstudy.running.context import Isolation
from mcstudy.running.job import installed_job
from mcstudy.running.task_timer import TaskTimer
from mcstudy.study.points import describe
from mcstudy.tuning.workers.assignment import ChunkQueue
from mcstudy.tuning.workers.tasks import Work, release, run_work

_TASK_S = 1.0
_TASKS_PER_S = 50  # As many as a driver easily keeps up with.
_MOST_LOSSES = 5
_RECOUNT_S = 0.5


@contextmanager
def open_dispatcher(
    client: Client, payload: bytes, progress: Progress, timeout: float | None
) -> Iterator["TrialDispatcher"]:
    """Check the workers and send them the study. Afterwards, leave nothing on the cluster."""
    guard = check_workers(client)
    timer = TaskTimer(progress, None, timeout)
    with installed_job(client, payload, timer.on_event) as job, Demand(client) as demand:
        dispatcher = TrialDispatcher(client, job, guard, demand, timer, Isolation(timeout=timeout))
        try:
            yield dispatcher
        finally:
            if client.status == "running":
                with suppress(OSError, CancelledError):
                    dispatcher.cancel()
                    ask_workers(client, partial(release, job))


@dataclass(frozen=True)
class _TrialTask:
    future: Future
    worker: str
    chunks: list[range]
    batch: ChunkQueue
    number: int


class TrialDispatcher:
    """Gives each thread one short task at a time, so that the rest is left for whoever comes.

    Each task is tied to its worker. Dask's loose ties will not do: if a task's worker dies as the
    last, no later one is given it.
    """

    def __init__(
        self,
        client: Client,
        job: str,
        guard: Callable[[], None],
        demand: Demand,
        timer: TaskTimer,
        policy: Isolation,
    ) -> None:
        self._client = client
        self._job = job
        self._guard = guard
        self._demand = demand
        self._timer, self._policy = timer, policy
        self._reissued: set[int] = set()
        self._numbers = itertools.count()
        self._in_flight: dict[futures.Future[Any], _TrialTask] = {}
        self._ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        self._threads: dict[str, int] = {}
        self._recount_at = 0.0
        self._affinity: dict[range, str] = {}
        self._chunk_seconds: dict[type, deque[float]] = defaultdict(lambda: deque(maxlen=32))
        self._worked_s = 0.0

    def compute(self, work: Work, chunks: Sequence[range]) -> list[Any]:
        """Return the result of each chunk, in order."""
        batch = ChunkQueue(chunks, self._affinity)
        timed = self._chunk_seconds[type(work)]
        while len(batch.found) < len(chunks):
            # A search goes on for long, so all the work so far stands for that to come.
            self._demand.tell(len(chunks), self._worked_s / len(chunks) or None)
            for task in (*self._recount(), *self._overdue()):
                self._lose(task)
            if batch.consecutive_losses >= _MOST_LOSSES:
                raise _repeated_deaths(work)
            self._submit(work, batch, sum(timed) / len(timed) if timed else None)
            for task, outcome in self._collect():
                if outcome is None:
                    self._lose(task)
                elif task.batch is batch:
                    results, seconds = outcome
                    for chunk, result in zip(task.chunks, results, strict=True):
                        is_transient = any(
                            failure.transient for failure in work.failures_in(result)
                        )
                        if not (is_transient and batch.retry(chunk, task.worker)):
                            batch.finish([chunk], [result])
                    timed.append(seconds / len(results))
                    self._timer.add(seconds, sum(map(len, task.chunks)))
                    self._worked_s += seconds
        return [batch.found[chunk] for chunk in chunks]

    def cancel(self) -> None:
        self._client.cancel([task.future for task in self._in_flight.values()])

    def _lose(self, task: _TrialTask) -> None:
        """A member may be the cause, so from now on stages run in a process of their own."""
        task.batch.lose(task.chunks)
        self._policy = replace(self._policy, isolated=True)

    def _overdue(self) -> Iterator[_TrialTask]:
        """Yield, once, each task whose worker has been silent far too long. It may still end."""
        for task in self._in_flight.values():
            seconds, members = self._timer.silent.get(task.number, 0), sum(map(len, task.chunks))
            if task.number not in self._reissued and self._timer.is_overdue(seconds, members):
                self._reissued.add(task.number)
                self._timer.report_silent(task.chunks[0][0], task.chunks[-1][-1], seconds)
                yield task

    def _recount(self) -> Iterator[_TrialTask]:
        """Now and then see which workers there are, and yield the tasks of those that have gone.

        One that is stuck in an overdue task gets no share, or a batch would wait for it.
        """
        if time.monotonic() < self._recount_at:
            return
        present = usable_threads(self._client)
        stuck = {task.worker for task in self._in_flight.values() if task.number in self._reissued}
        self._threads = {name: n for name, n in present.items() if n and name not in stuck}
        self._recount_at = time.monotonic() + _RECOUNT_S
        for fetch, task in list(self._in_flight.items()):
            if task.worker not in present and not fetch.done():
                del self._in_flight[fetch]
                task.future.cancel()
                yield task

    def _submit(self, work: Work, batch: ChunkQueue, chunk_seconds: float | None) -> None:
        batch.assign_to(self._threads)
        task_s = max(_TASK_S, sum(self._threads.values()) / _TASKS_PER_S)
        size = max(1, int(task_s / max(chunk_seconds, 1e-4))) if chunk_seconds is not None else 1
        busy = Counter(task.worker for task in self._in_flight.values())
        for worker, threads in self._threads.items():
            for _ in range(threads - busy[worker]):
                if chunks := batch.take(worker, size):
                    self._start(worker, work, batch, chunks)

    def _start(self, worker: str, work: Work, batch: ChunkQueue, chunks: list[range]) -> None:
        call = partial(run_work, self._job, self._guard, work, chunks, self._policy)
        number = next(self._numbers)
        future = self._client.submit(call, key=(self._job, number), workers=[worker])

        async def result() -> Any:
            return await self._client.gather(future, asynchronous=True)

        # In the background, since a worker may die between ending a task and handing it over.
        loop: Any = self._client.loop
        fetch = asyncio.run_coroutine_threadsafe(result(), loop.asyncio_loop)
        self._in_flight[fetch] = _TrialTask(future, worker, chunks, batch, number)
        fetch.add_done_callback(self._ended.put)

    def _collect(self) -> Iterator[tuple[_TrialTask, tuple[list[Any], float] | None]]:
        """Wait a while for tasks to end. Yield each with its outcome: none, if its worker died."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=_RECOUNT_S))
            while True:
                ended.append(self._ended.get_nowait())
        for fetch in ended:
            if task := self._in_flight.pop(fetch, None):
                try:
                    yield task, fetch.result()
                except KilledWorker:
                    self._recount_at = 0.0
                    yield task, None
                except CancelledError:
                    raise RunError("The scheduler was lost, or has cancelled the run.") from None


def _repeated_deaths(work: Work) -> RunError:
    points = "; ".join(map(describe, work.points))
    return RunError(
        f"Workers died again and again on these trials: {points}. They may outlast the wall time, "
        "or use up a job's memory. Finished trials are kept."
    )
