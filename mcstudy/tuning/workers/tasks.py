"""What runs on a worker: some chunks of members, for a batch of trials or for the holdout."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import get_worker

from mcstudy.common.errors import RunError
from mcstudy.engine.evaluate import Array, Failure, StageCache, evaluate
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.plan import Plan
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.running.context import Isolation
from mcstudy.running.job import worker_context
from mcstudy.store.chunking import Chunking
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import Chunk
from mcstudy.study.points import Points
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.space import Params

CACHE_BYTES = 400_000_000
_CACHE_SHARE = 0.25
_MOST_JOBS = 2  # A driver that is killed cannot release its cache.

_opened: dict[str, dict[tuple[str, ...], StageCache]] = {}


@dataclass(frozen=True)
class Scores:
    """One chunk's outputs and failed members, each with the point as its first axis."""

    members: range
    outputs: dict[str, Array]
    failed: Array
    failures: list[Failure]


@dataclass(frozen=True)
class TrialWork:
    """Take members through some checked points, ``batch`` at a time.

    What does not depend on the ``varying`` parameters is cached for later trials.
    """

    points: Sequence[Params]
    outputs: Sequence[str]
    batch: int
    varying: Sequence[str]

    def on(self, job: str, study: Study) -> Callable[[range, Invoker], Scores]:
        plan = Plan(Points(resolved(study).wiring, study.parameters, self.points), self.outputs)

        def run(members: range, invoker: Invoker) -> Scores:
            cache = _cache(job, invoker, self.varying)
            found = evaluate(
                plan, study.seed, members, batch=self.batch, cache=cache, invoker=invoker
            )
            outputs = {name: found.at(name) for name in self.outputs}
            return Scores(members, outputs, found.failed, found.failures)

        return run

    @staticmethod
    def failures_in(result: Scores) -> list[Failure]:
        return result.failures


@dataclass(frozen=True)
class HoldoutWork:
    """Make the files of a store at one point, whose members are numbered from ``first``."""

    points: Sequence[Params]
    chunking: Chunking
    first: int

    def on(self, job: str, study: Study) -> Callable[[range, Invoker], Chunk]:
        layout = Layout(study.replace(parameters=self.points[0], keep=()), self.chunking)

        def run(members: range, invoker: Invoker) -> Chunk:
            chunk = (members.start - self.first) // self.chunking.chunk
            repeat = None if chunk else RepeatCheck(math.inf, seeded_too=False)
            return layout.compute(chunk, members, invoker, repeat)

        return run

    @staticmethod
    def failures_in(result: Chunk) -> list[Failure]:
        return result[1].failures


Work = TrialWork | HoldoutWork


def run_work(
    job: str, guard: Callable[[], None], work: Work, chunks: Sequence[range], policy: Isolation
) -> tuple[list[Any], float]:
    """The task: return a result for each chunk, and their time. It stops if its run has ended."""
    guard()
    run: Callable[[range, Invoker], Any] = work.on(job, worker_context(job).study)
    start = time.perf_counter()
    try:
        results = [worker_context(job).work(policy, partial(run, members)) for members in chunks]
    except MemoryError:
        raise RunError("A worker ran out of memory. Give it more, or lower [tune] batch.") from None
    return results, time.perf_counter() - start


def release(job: str) -> None:
    """Free a run's cache."""
    _opened.pop(job, None)


def _cache(job: str, invoker: Invoker, varying: Sequence[str]) -> StageCache:
    """Return this process's cache for a job. The edit of a data file starts a new one."""
    for stale in [each for each in list(_opened) if each != job][: 1 - _MOST_JOBS]:
        release(stale)
    limit = _CACHE_SHARE * (get_worker().memory_manager.memory_limit or math.inf)
    fresh = StageCache(int(min(CACHE_BYTES, limit)), varying=varying)
    return _opened.setdefault(job, {}).setdefault(tuple(invoker.copies or ()), fresh)
