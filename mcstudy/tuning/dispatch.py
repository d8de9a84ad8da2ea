"""Sending chunks of members, in short tasks, to the workers that hold their upstream results."""

import asyncio
import itertools
import queue
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.broadcast import ask_workers, usable_threads
from mcstudy.cluster.demand import Demand
from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Progress
from mcstudy.running.dispatch import carrying
from mcstudy.study.points import describe
from mcstudy.tuning.tasks import Work, release, run_work

_TASK_S = 1.0
_TASKS_PER_S = 50  # As many as a driver easily keeps up with.
_FRUITLESS_TRIES = 5
_RECOUNT_S = 0.5


@contextmanager
def dispatcher(client: Client, cargo: bytes, progress: Progress) -> Iterator["Dispatcher"]:
    """Check the workers and send them the study. Afterwards, leave nothing on the cluster."""
    guard = check_workers(client)
    with carrying(client, cargo, progress) as job, Demand(client) as demand:
        sender = Dispatcher(client, job, guard, demand)
        try:
            yield sender
        finally:
            if client.status == "running":
                with suppress(OSError, CancelledError):
                    sender.cancel()
                    ask_workers(client, partial(release, job))


@dataclass(frozen=True)
class _Task:
    future: Future
    worker: str
    chunks: list[range]


class Dispatcher:
    """Gives each thread one short task at a time, so that the rest is left for whoever comes.

    Each task is tied to its worker. Dask's loose ties will not do: if a task's worker dies as the
    last, no later one is given it.
    """

    def __init__(self, client: Client, job: str, guard: Callable[[], None], demand: Demand) -> None:
        self._client = client
        self._job = job
        self._guard = guard
        self._demand = demand
        self._numbers = itertools.count()
        self._in_flight: dict[futures.Future[Any], _Task] = {}
        self._ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        self._threads: dict[str, int] = {}
        self._recount_at = 0.0
        self._homes: dict[range, str] = {}
        self._chunk_seconds: dict[type, deque[float]] = defaultdict(lambda: deque(maxlen=32))
        self._worked_s = 0.0

    def compute(self, work: Work, chunks: Sequence[range]) -> list[Any]:
        """Return the result of each chunk, in order."""
        batch = Batch(chunks, self._homes)
        timed = self._chunk_seconds[type(work)]
        while len(batch.found) < len(chunks):
            # A search goes on for long, so all the work so far stands for that to come.
            self._demand.tell(len(chunks), self._worked_s / len(chunks) or None)
            for task in self._recount():
                batch.lose(task.chunks)
            if batch.fruitless_tries >= _FRUITLESS_TRIES:
                raise _deadly(work)
            self._submit(work, batch, sum(timed) / len(timed) if timed else None)
            for task, outcome in self._collect():
                if outcome is None:
                    batch.lose(task.chunks)
                else:
                    results, seconds = outcome
                    batch.finish(task.chunks, results)
                    timed.append(seconds / len(results))
                    self._worked_s += seconds
        return [batch.found[chunk] for chunk in chunks]

    def cancel(self) -> None:
        self._client.cancel([task.future for task in self._in_flight.values()])

    def _recount(self) -> Iterator[_Task]:
        """Now and then see which workers there are, and yield the tasks of those that have gone."""
        if time.monotonic() < self._recount_at:
            return
        present = usable_threads(self._client)
        self._threads = {worker: count for worker, count in present.items() if count}
        self._recount_at = time.monotonic() + _RECOUNT_S
        for fetch, task in list(self._in_flight.items()):
            if task.worker not in present and not fetch.done():
                del self._in_flight[fetch]
                task.future.cancel()
                yield task

    def _submit(self, work: Work, batch: "Batch", chunk_seconds: float | None) -> None:
        batch.share_among(self._threads)
        task_s = max(_TASK_S, sum(self._threads.values()) / _TASKS_PER_S)
        size = max(1, int(task_s / max(chunk_seconds, 1e-4))) if chunk_seconds is not None else 1
        busy = Counter(task.worker for task in self._in_flight.values())
        for worker, threads in self._threads.items():
            for _ in range(threads - busy[worker]):
                if chunks := batch.take(worker, size):
                    self._start(worker, work, chunks)

    def _start(self, worker: str, work: Work, chunks: list[range]) -> None:
        call = partial(run_work, self._job, self._guard, work, chunks)
        future = self._client.submit(call, key=(self._job, next(self._numbers)), workers=[worker])

        async def result() -> Any:
            return await self._client.gather(future, asynchronous=True)

        # In the background, since a worker may die between ending a task and handing it over.
        loop: Any = self._client.loop
        fetch = asyncio.run_coroutine_threadsafe(result(), loop.asyncio_loop)
        self._in_flight[fetch] = _Task(future, worker, chunks)
        fetch.add_done_callback(self._ended.put)

    def _collect(self) -> Iterator[tuple[_Task, tuple[list[Any], float] | None]]:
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


def _deadly(work: Work) -> RunError:
    points = "; ".join(map(describe, work.points))
    return RunError(
        f"Workers died again and again on these trials: {points}. The model may crash, run out of "
        "memory, or outlast the wall time. Finished trials are kept."
    )


class Batch:
    """Which chunks of one piece of work are left, and for whom. ``homes`` lasts between batches."""

    def __init__(self, chunks: Sequence[range], homes: dict[range, str]) -> None:
        self.found: dict[range, Any] = {}
        self._chunks = chunks
        self._homes = homes
        self._threads: Mapping[str, int] = {}
        self._untried = set(chunks)
        self._queues: dict[str, deque[range]] = {}
        self._lost: deque[range] = deque()
        self._losses: Counter[range] = Counter()

    @property
    def fruitless_tries(self) -> int:
        """The most often that one chunk was lost since any was finished. Jobs end all the time."""
        return max(self._losses.values(), default=0)

    def share_among(self, threads: Mapping[str, int]) -> None:
        if threads and threads != self._threads:
            self._threads, self._queues = threads, {worker: deque() for worker in threads}
            for worker, share in assign(self._chunks, threads, self._homes).items():
                self._homes |= dict.fromkeys(share, worker)
                self._queues[worker].extend(chunk for chunk in share if chunk in self._untried)

    def take(self, worker: str, size: int) -> list[range]:
        """Return a worker's next task: a lost chunk alone, or up to ``size`` of its own.

        With none of its own it helps another, but only one that has more than a task waiting: it
        must compute again what that one has cached.
        """
        if self._lost:
            return [self._lost.popleft()]
        if own := self._queues[worker]:
            share = -(-len(own) // self._threads[worker])
            chunks = [own.popleft() for _ in range(min(size, share))]
        elif self._untried and len(longest := max(self._queues.values(), key=len)) > size:
            chunks = [longest.pop() for _ in range(min(size, len(longest) // 2))]
        else:
            return []
        self._untried.difference_update(chunks)
        return chunks

    def finish(self, chunks: Sequence[range], results: Sequence[Any]) -> None:
        self.found |= zip(chunks, results, strict=True)
        self._losses.clear()

    def lose(self, chunks: Sequence[range]) -> None:
        self._lost.extendleft(reversed(chunks))
        self._losses.update(chunks)


def assign(
    chunks: Sequence[range], threads: Mapping[str, int], homes: Mapping[range, str]
) -> dict[str, list[range]]:
    """Share chunks evenly among the workers' threads, leaving as many as can at home."""
    per_thread = -(-len(chunks) // sum(threads.values()))
    shares: dict[str, list[range]] = defaultdict(list)
    homeless = []
    for chunk in chunks:
        home = homes.get(chunk, "")
        if home in threads and len(shares[home]) < per_thread * threads[home]:
            shares[home].append(chunk)
        else:
            homeless.append(chunk)
    for chunk in homeless:
        shares[min(threads, key=lambda name: len(shares[name]) / threads[name])].append(chunk)
    return shares
