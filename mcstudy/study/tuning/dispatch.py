"""Sending chunks of members to the workers that hold their upstream results."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.study.cluster.preflight import check_workers
from mcstudy.study.dispatch import carrying
from mcstudy.study.errors import RunError
from mcstudy.study.points import describe
from mcstudy.study.progress import Progress
from mcstudy.study.tuning.tasks import Work, release, run_work

_ATTEMPTS = 2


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
    """Gives each thread one task at a time, so that Dask has none to move to another worker."""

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
        for _ in range(_ATTEMPTS):
            self._submit(work, [chunk for chunk in chunks if chunk not in found])
            for future, share in self.in_flight.items():
                try:
                    found.update(zip(share, future.result(), strict=True))
                except KilledWorker:
                    continue
                except CancelledError:
                    raise RunError("The scheduler was lost, or has cancelled the run.") from None
            self.in_flight = {}
            if len(found) == len(chunks):
                return [found[chunk] for chunk in chunks]
        points = "; ".join(map(describe, work.points))
        raise RunError(
            f"Workers died again and again on these trials: {points}. The model may crash, run "
            "out of memory, or outlast the wall time. Finished trials are kept."
        )

    def _submit(self, work: Work, chunks: list[range]) -> None:
        if self._client.status != "running":
            raise RunError("The connection to the scheduler was lost.")
        threads = self._client.nthreads() or {"": 1}  # Between batch jobs there may be no worker.
        for worker, share in assign(chunks, threads, self._homes).items():
            self._homes |= dict.fromkeys(share, worker)
            for thread in range(min(threads[worker], len(share))):
                own = share[thread :: threads[worker]]
                future = self._client.submit(
                    partial(run_work, self._job, self._guard, work, own),
                    key=(self._job, next(self._numbers)),
                    workers=[worker] if worker else None,
                    allow_other_workers=bool(worker),
                )
                self.in_flight[future] = own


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
