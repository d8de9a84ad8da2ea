"""Sending chunks of members to the workers that hold their upstream results."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Progress
from mcstudy.running.dispatch import carrying
from mcstudy.study.points import describe
from mcstudy.tuning.tasks import Work, release, run_work

_FRUITLESS_ROUNDS = 5
_PATIENCE_S = 0.5
_FETCH_S = 60


@contextmanager
def dispatcher(client: Client, cargo: bytes, progress: Progress) -> Iterator["Dispatcher"]:
    """Check the workers and send them the study. Afterwards, leave nothing on the cluster."""
    guard = check_workers(client)
    with carrying(client, cargo, progress) as job:
        sender = Dispatcher(client, job, guard)
        try:
            yield sender
        finally:
            if client.status == "running":
                with suppress(OSError, CancelledError):
                    client.cancel(list(sender.in_flight))
                    client.run(release, job, on_error="ignore")


class Dispatcher:
    """Ties each task to one worker, and gives it to another only once that one has gone.

    Dask's loose ties will not do: if a task's worker dies as the last, no later one is given it.
    """

    def __init__(self, client: Client, job: str, guard: Callable[[], None]) -> None:
        self.in_flight: dict[Future, list[range]] = {}
        self._client = client
        self._job = job
        self._guard = guard
        self._numbers = itertools.count()
        self._homes: dict[range, str] = {}

    def compute(self, work: Work, chunks: Sequence[range]) -> list[Any]:
        """Return the result of each chunk, in order."""
        found: dict[range, Any] = {}
        fruitless = 0
        while waiting := [chunk for chunk in chunks if chunk not in found]:
            if fruitless == _FRUITLESS_ROUNDS:
                points = "; ".join(map(describe, work.points))
                raise RunError(
                    f"Workers died again and again on these trials: {points}. The model may crash,"
                    " run out of memory, or outlast the wall time. Finished trials are kept."
                )
            self._submit(work, waiting)
            for future, share in self.in_flight.items():
                found |= self._collect(future, share)
            self.in_flight = {}
            fruitless = 0 if any(chunk in found for chunk in waiting) else fruitless + 1
        return [found[chunk] for chunk in chunks]

    def _submit(self, work: Work, chunks: list[range]) -> None:
        while not (threads := self._threads()):  # Between batch jobs there may be no worker.
            time.sleep(_PATIENCE_S)
        for worker, share in assign(chunks, threads, self._homes).items():
            self._homes |= dict.fromkeys(share, worker)
            for thread in range(min(threads[worker], len(share))):
                own = share[thread :: threads[worker]]
                task = partial(run_work, self._job, self._guard, work, own)
                key = (self._job, next(self._numbers))
                self.in_flight[self._client.submit(task, key=key, workers=[worker])] = own

    def _collect(self, future: Future, share: list[range]) -> dict[range, Any]:
        """Wait for a task, and return its results by chunk: none, if its worker has gone."""
        while True:
            timeout = _FETCH_S if future.done() else _PATIENCE_S
            try:
                return dict(zip(share, future.result(timeout), strict=True))
            except TimeoutError:
                if self._homes[share[0]] not in self._threads():
                    future.cancel()
                    return {}
            except KilledWorker:
                return {}
            except CancelledError:
                raise RunError("The scheduler was lost, or has cancelled the run.") from None

    def _threads(self) -> dict[str, int]:
        if self._client.status != "running":
            raise RunError("The connection to the scheduler was lost.")
        return dict(self._client.nthreads())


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
