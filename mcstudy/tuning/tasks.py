"""What runs on a worker: some chunks of members, for a batch of trials or for the holdout."""

import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import get_worker

from mcstudy.common.errors import RunError
from mcstudy.engine.evaluate import Array, Failure, StageCache, evaluate
from mcstudy.engine.plan import Plan
from mcstudy.running.worker import cargo_of
from mcstudy.store.layout import Chunking, Layout
from mcstudy.store.receipts import Receipt
from mcstudy.study.points import Points
from mcstudy.study.study import Study
from mcstudy.tuning.space import Params

CACHE_BYTES = 400_000_000
_CACHE_SHARE = 0.25
_MOST_JOBS = 2  # A driver that is killed cannot release its cache.

_opened: dict[str, tuple[Study, StageCache]] = {}
_opening = threading.Lock()


@dataclass(frozen=True)
class Scores:
    """One chunk's outputs and failed members, each with the point as its first axis."""

    members: range
    outputs: dict[str, Array]
    failed: Array
    failures: list[Failure]


@dataclass(frozen=True)
class TrialWork:
    """Take members through some checked points, ``batch`` at a time."""

    points: Sequence[Params]
    outputs: Sequence[str]
    batch: int

    def run(self, study: Study, cache: StageCache, chunks: Iterator[range]) -> Iterator[Scores]:
        plan = Plan(Points(study._code.wiring, study.parameters, self.points), self.outputs)
        for members in chunks:
            found = evaluate(plan, study.seed, members, batch=self.batch, cache=cache)
            outputs = {name: found.at(name) for name in self.outputs}
            yield Scores(members, outputs, found.failed, found.failures)


@dataclass(frozen=True)
class HoldoutWork:
    """Make the files of a store at one point, whose members are numbered from ``first``."""

    points: Sequence[Params]
    chunking: Chunking
    first: int

    def run(
        self, study: Study, cache: StageCache, chunks: Iterator[range]
    ) -> Iterator[tuple[dict[str, bytes], Receipt]]:
        layout = Layout(study.replace(parameters=self.points[0], keep=()), self.chunking)
        for members in chunks:
            yield layout.compute((members.start - self.first) // self.chunking.chunk, members)


Work = TrialWork | HoldoutWork


def run_work(
    job: str, guard: Callable[[], None], work: Work, chunks: Sequence[range]
) -> tuple[list[Any], float]:
    """The task: return a result for each chunk, and their time. It stops if its run has ended."""
    guard()
    study, cache = _open(job)
    try:
        with study._code.active():
            start = time.perf_counter()
            results = list(work.run(study, cache, (chunk for chunk in chunks if cargo_of(job))))
            return results, time.perf_counter() - start
    except MemoryError:
        raise RunError("A worker ran out of memory. Give it more, or lower [tune] batch.") from None


def release(job: str) -> None:
    """Free a run's cache."""
    _opened.pop(job, None)


def _open(job: str) -> tuple[Study, StageCache]:
    """Return the study, and this process's cache of the results that trials share."""
    with _opening:
        if (opened := _opened.pop(job, None)) is None:
            study, varying = pickle.loads(cargo_of(job))
            limit = _CACHE_SHARE * (get_worker().memory_manager.memory_limit or float("inf"))
            opened = study, StageCache(int(min(CACHE_BYTES, limit)), varying=varying)
        _opened[job] = opened
        for stale in list(_opened)[:-_MOST_JOBS]:
            release(stale)
        return opened
