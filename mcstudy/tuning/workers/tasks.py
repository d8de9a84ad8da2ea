"""What runs on a worker: some chunks of members, for a batch of trials or for the holdout."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker

from mcstudy.engine.evaluate import Array, Failure, StageCache, evaluate
from mcstudy.engine.faults import FirstFailures
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.partial_results import PartialResults, SubPlan
from mcstudy.engine.plan import Plan
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.pool.context import Isolation
from mcstudy.pool.job import worker_context
from mcstudy.store.layout import stored_outputs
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
    outputs: dict[str, list[Array]]
    failed: Array
    failures: list[Failure]


class Piece(NamedTuple):
    """Some members of a chunk, at the points in some places of a batch."""

    members: range
    points: range


@dataclass(frozen=True)
class TrialWork:
    """Take members through some checked points, ``batch`` at a time.

    What does not depend on the ``varying`` parameters is cached, unless those are None. Only a
    model without sums or batched stages ``splits_members``, which could change the others' bits.
    """

    points: Sequence[Mapping[str, Any]]
    outputs: Sequence[str]
    batch: int
    varying: Sequence[str] | None
    splits_members: bool
    is_trial = True

    def on(self, job: str, study: Study, points: range) -> Callable[[range, Invoker], Scores]:
        changes = [self.points[place] for place in points]
        plan = Plan(
            Points(resolved(study).wiring, resolved(study).grid.base, changes), self.outputs
        )

        def run(members: range, invoker: Invoker) -> Scores:
            kept = None if self.varying is None else _cache(job, invoker, self.varying)
            found = evaluate(
                plan, study.seed, members, batch=self.batch, cache=kept, invoker=invoker
            )
            outputs = {name: [*found.at(name)] for name in self.outputs}
            return Scores(members, outputs, found.failed, found.failures)

        return run

    def join(self, chunk: range, found: Mapping[Piece, Scores]) -> Scores:
        """Put a chunk together. An array keeps the padding that its own piece's points gave it."""
        rows: dict[str, list[list[Array]]] = {k: [[] for _ in self.points] for k in self.outputs}
        failed, failures = np.empty((len(self.points), len(chunk)), bool), []
        for piece in sorted(found, key=lambda each: (each.points.start, each.members.start)):
            points, members = piece.points, piece.members
            columns = slice(members.start - chunk.start, members.stop - chunk.start)
            failed[points.start : points.stop, columns] = found[piece].failed
            failures += found[piece].failures
            for name, by_point in rows.items():
                for place, values in zip(piece.points, found[piece].outputs[name], strict=True):
                    by_point[place].append(values)
        outputs = {name: list(map(np.concatenate, by_point)) for name, by_point in rows.items()}
        return Scores(chunk, outputs, failed, FirstFailures(failures).listed())


@dataclass(frozen=True)
class HoldoutWork:
    """Compute all that a store holds at some points, whose members are numbered from ``first``.

    The points are never split, since they may share a sum.
    """

    points: Sequence[Mapping[str, Any]]
    fixed: Params
    batch: int
    first: int
    splits_members: bool
    is_trial = False

    def on(
        self, job: str, study: Study, points: range
    ) -> Callable[[range, Invoker], PartialResults]:
        whole = Points(
            resolved(study).wiring, {**resolved(study).grid.base, **self.fixed}, self.points
        )
        subplan = SubPlan(whole, stored_outputs(study.replace(keep=())), np.array(points))

        def run(members: range, invoker: Invoker) -> PartialResults:
            repeat = (
                RepeatCheck(math.inf, seeded_too=False) if members.start == self.first else None
            )
            return subplan.compute(
                study.seed, members, batch=self.batch, invoker=invoker, repeat=repeat
            )

        return run

    def join(self, chunk: range, found: Mapping[Piece, PartialResults]) -> list[PartialResults]:
        return sorted(found.values(), key=lambda part: part.members[0])


Work = TrialWork | HoldoutWork


def run_pieces(job: str, work: Work, pieces: Sequence[Piece], policy: Isolation) -> list[Any]:
    """The task: return a result for each piece. It stops if its run has ended."""
    runs: Any = cache(partial(work.on, job, worker_context(job).study))
    return [worker_context(job).work(policy, partial(runs(p.points), p.members)) for p in pieces]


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
