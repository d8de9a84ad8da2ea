"""Results in parts, each of some points and some members, and putting those together."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array, StageWarning
from mcstudy.engine.evaluate import Results, blank_arrays, evaluate
from mcstudy.engine.faults import Failure, FirstFailures
from mcstudy.engine.plan import Plan
from mcstudy.study.points import Points


@dataclass(frozen=True)
class PartialResults:
    """Like `Results`, but it names points by their places in the whole, and needs no plan.

    Attributes:
        arrays: By output, a point for each variant that it gives, and the values of those.
    """

    points: Array
    members: Array
    arrays: dict[str, tuple[Array, Array]]
    failed: Array
    failures: list[Failure]
    warnings: Counter[StageWarning]

    def region(self, first: int) -> Any:
        """Return its place in an array of (point, member), whose members begin at ``first``."""
        return np.ix_(self.points, self.members - first)

    def cut(self, plan: Plan, cells: Array) -> Iterator["PartialResults"]:
        """Yield the parts that hold some of its cells, which are flagged as in ``failed``.

        A sum cannot be cut, so where there is one, each point must keep all its members or none.
        """
        warnings = self.warnings
        for rows, columns in rectangles(cells):
            points, members, arrays = self.points[rows], self.members[columns], {}
            for name, (firsts, values) in self.arrays.items():
                at_point, is_summed = variants_at(plan, name), plan.wiring.outputs[name].summed
                kept = np.flatnonzero(np.isin(at_point[firsts], at_point[points]))
                arrays[name] = firsts[kept], values[kept if is_summed else np.ix_(kept, columns)]
            failed = self.failed[np.ix_(rows, columns)]
            failing = set(members[failed.any(axis=0)].tolist())
            failures = [failure for failure in self.failures if failure.member in failing]
            yield PartialResults(points, members, arrays, failed, failures, warnings)
            warnings = Counter()


class SubPlan:
    """Some of a study's points, which are in order, with a plan of their own."""

    def __init__(self, whole: Points, outputs: Iterable[str], points: Array) -> None:
        self.points = points
        changes = [whole.changes[point] for point in points]
        self.plan = Plan(Points(whole.wiring, whole.base, changes), outputs)

    def compute(self, seed: int, members: Any, **options: Any) -> PartialResults:
        """Take some members through its points. ``options`` are those of `evaluate`."""
        results, arrays = evaluate(self.plan, seed, members, **options), {}
        for name, values in results.arrays.items():
            variants = self.plan.variants[self.plan.wiring.producers[name]]
            arrays[name] = self.points[[variant.point for variant in variants]], values
        failed, failures = results.failed, results.failures
        return PartialResults(
            self.points, np.array(members), arrays, failed, failures, results.warnings
        )


def variants_at(plan: Plan, output: str) -> Array:
    """Return the number of an output's variant at each point."""
    return np.array(plan.variant_at[plan.wiring.producers[output]])


def rectangles(cells: Array) -> Iterator[tuple[Array, Array]]:
    """Cut flags of (point, member) into sets of points, each with the members that have those."""
    starts = np.flatnonzero((cells[:, 1:] != cells[:, :-1]).any(axis=0)) + 1
    runs: dict[bytes, list[Array]] = {}
    for run in np.split(np.arange(cells.shape[1]), starts):
        runs.setdefault(cells[:, run[0]].tobytes(), []).append(run)
    for columns in map(np.concatenate, runs.values()):
        if len(rows := np.flatnonzero(cells[:, columns[0]])):
            yield rows, columns


def joined(plan: Plan, members: range, parts: Sequence[PartialResults]) -> Results:
    """Put parts together. Where several give a variant for the same members, the first counts."""
    arrays = blank_arrays(plan, len(members))
    for name, whole in arrays.items():
        _fill(whole, name, plan, parts, members)
    failed = np.zeros((len(plan.points), len(members)), bool)
    absent = np.ones_like(failed)
    for part in parts:
        region = part.region(members.start)
        failed[region], absent[region] = part.failed, False
    failures = FirstFailures(each for part in parts for each in part.failures).listed()
    warnings = Counter[StageWarning]()
    for part in parts:
        for warning, times in part.warnings.items():
            warnings[warning] = 1 if warning.on_result else warnings[warning] + times
    return Results(plan, arrays, failed, failures, warnings, absent if absent.any() else None)


def independent(plan: Plan, most: int, work: Array) -> list[Array]:
    """Cut the points into at most so many groups, of about equal ``work`` and with none in common.

    Points that share any variant also share one of a stage without inputs.
    """
    roots = list(range(len(plan.points)))

    def root(point: int) -> int:
        while roots[point] != point:
            roots[point] = roots[roots[point]]
            point = roots[point]
        return point

    for node, variants in plan.variants.items():
        for point, number in enumerate(() if node.inputs else plan.variant_at[node]):
            low, high = sorted([root(point), root(variants[number].siblings[0].point)])
            roots[high] = low
    root_of = np.array([root(point) for point in range(len(roots))])
    sizes = np.bincount(root_of, work)
    groups = np.minimum((np.cumsum(sizes) - sizes) * most // sizes.sum(), most - 1)[root_of]
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def _fill(
    whole: Array, name: str, plan: Plan, parts: Iterable[PartialResults], members: range
) -> None:
    """Put parts of an output in place. Beyond a variant's own shape, all is padding."""
    is_summed, at_point = plan.wiring.outputs[name].summed, variants_at(plan, name)
    is_filled = np.zeros((len(whole), len(members)), bool)
    for part in parts:
        points, values = part.arrays[name]
        variants, sizes = at_point[points], zip(whole.shape, values.shape, strict=True)
        own = [slice(min(pair)) for pair in sizes][1 if is_summed else 2 :]
        used: Any = (..., *own)
        cells, values = np.ix_(variants, part.members - members.start), values[used]
        region: Any = (variants, *own) if is_summed else (*cells, *own)
        is_known = is_filled[cells]
        if is_summed:
            is_known, is_begun = is_known.any(axis=1), is_filled[variants].any(axis=1)
            values = np.where(is_begun.reshape(-1, *[1] * len(own)), whole[region] + values, values)
        if is_known.any():
            values = np.where(
                is_known.reshape(*is_known.shape, *[1] * len(own)), whole[region], values
            )
        whole[region], is_filled[cells] = values, True
