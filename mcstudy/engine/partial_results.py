"""Results in parts, each of some points and some members, and putting those together."""

from collections import Counter
from collections.abc import Iterable, Sequence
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


class SubPlan:
    """Some of a study's points, which are in order, with a plan of their own."""

    def __init__(self, whole: Points, outputs: Iterable[str], points: Array) -> None:
        self.points = points
        changes = [whole.changes[point] for point in points]
        self.plan = Plan(Points(whole.wiring, whole.base, changes), outputs)

    def compute(self, seed: int, members: Sequence[int], **options: Any) -> PartialResults:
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


def joined(plan: Plan, members: range, parts: Sequence[PartialResults]) -> Results:
    """Put together parts of which no two give a variant for the same member."""
    arrays = blank_arrays(plan, len(members))
    for name, whole in arrays.items():
        _fill(whole, name, plan, parts, members.start)
    failed = np.zeros((len(plan.points), len(members)), bool)
    for part in parts:
        failed[np.ix_(part.points, part.members - members.start)] = part.failed
    failures = FirstFailures(each for part in parts for each in part.failures).listed()
    warnings = Counter[StageWarning]()
    for part in parts:
        for warning, times in part.warnings.items():
            warnings[warning] = 1 if warning.on_result else warnings[warning] + times
    return Results(plan, arrays, failed, failures, warnings)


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


def _fill(whole: Array, name: str, plan: Plan, parts: Iterable[PartialResults], first: int) -> None:
    """Put parts of an output in place. Beyond a variant's own shape, all is padding."""
    is_summed, at_point = plan.wiring.outputs[name].summed, variants_at(plan, name)
    is_begun = np.zeros(len(whole), bool)
    for part in parts:
        points, values = part.arrays[name]
        variants, sizes = at_point[points], zip(whole.shape, values.shape, strict=True)
        own = [slice(min(pair)) for pair in sizes][1 if is_summed else 2 :]
        members = () if is_summed else (part.members - first,)
        region: Any = (*np.ix_(variants, *members), *own)
        used: Any = (..., *own)
        values = values[used]
        if is_summed:
            begun = is_begun[variants].reshape(-1, *[1] * len(own))
            values, is_begun[variants] = np.where(begun, whole[region] + values, values), True
        whole[region] = values
