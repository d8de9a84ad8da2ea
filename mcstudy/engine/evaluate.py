"""Taking a range of members through a plan, in memory."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcstudy.engine.calls import Array, Batch, call
from mcstudy.engine.plan import Plan, Variant
from mcstudy.model.wiring import Node
from mcstudy.study.points import describe

_FAILURES_PER_MEMBER = 4


@dataclass(frozen=True)
class Failure:
    """A member's error in one stage, with the swept values at which it first arose."""

    member: int
    stage: str
    point: dict[str, Any]
    error: str
    trace: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        place = f" at {describe(self.point)}" if self.point else ""
        return f"Member {self.member} failed in {self.stage}(){place}: {self.error.rstrip('.')}."


@dataclass
class Results:
    """The outputs of a range of members. Failed members, and padding, are NaN.

    Attributes:
        arrays: By output: (variant, member, *dims), or (variant, *dims) for a sum. The plan's
            ``variant_at`` leads from a point to its variant, as does `at`.
        failed: (point, member).
        failures: The first few distinct errors of each member that failed.
    """

    plan: Plan
    arrays: dict[str, Array]
    failed: Array
    failures: list[Failure]

    def at(self, output: str) -> Array:
        """Return an output by point rather than by variant."""
        return self.arrays[output][self.plan.variant_at[self.plan.wiring.producers[output]]]


class StageCache:
    """Results of the stages that do not depend on the ``varying`` parameters, for later calls.

    It fills up to its limit and then keeps what it has. Callers come round to the same members
    again and again, and under that pattern any eviction would throw out what is needed next.
    """

    def __init__(self, limit_bytes: int, *, varying: Collection[str]) -> None:
        self.limit_bytes = limit_bytes
        self.bytes = 0
        self.varying = frozenset(varying)
        self._results: dict[Hashable, Batch] = {}

    def get(self, key: Hashable) -> Batch | None:
        return self._results.get(key)

    def offer(self, key: Hashable, result: Batch) -> None:
        size = sum(array.nbytes for array in result.arrays.values())
        if self.bytes + size <= self.limit_bytes:
            self.bytes += size
            arrays = {name: array.copy(order="K") for name, array in result.arrays.items()}
            self._results[key] = Batch(result.members, arrays, result.faults)


def evaluate(
    plan: Plan,
    seed: int,
    members: range,
    *,
    batch: int | None = None,
    cache: StageCache | None = None,
) -> Results:
    """Compute a plan's outputs, taking at most ``batch`` members through the stages at once."""
    gathering = _Gathering(plan, members)
    step = batch or len(members)
    for start in range(0, len(members), step):
        for variant, result in _results(plan, seed, members[start : start + step], cache):
            gathering.add(variant, result)
    return gathering.finish()


def _results(
    plan: Plan, seed: int, members: range, cache: StageCache | None
) -> Iterator[tuple[Variant, Batch]]:
    everyone = np.arange(members.start, members.stop, dtype=np.int64)
    held: dict[Variant, Batch] = {}
    running: dict[Node, Iterator[Batch]] = {}
    for variant, finished in plan.steps:
        node, siblings = variant.node, variant.siblings
        if variant is siblings[0]:
            inputs = _inputs(variant, held, everyone)
            if cache is not None and node.depends.isdisjoint(cache.varying):
                keys = [_key(plan, sibling, seed, members) for sibling in siblings]
                running[node] = _cached(siblings, inputs, seed, keys, cache)
            else:
                running[node] = call(siblings, inputs, seed)
            del inputs
        held[variant] = next(running[node])
        if variant is siblings[-1]:
            del running[node]
        yield variant, held[variant]
        for each in finished:
            del held[each]


def _inputs(variant: Variant, held: dict[Variant, Batch], everyone: Array) -> Batch:
    """Gather a variant's inputs, for the members that have come through all of its parents."""
    parents = {name: held[parent] for name, parent in variant.parents.items()}
    members = everyone
    for parent in parents.values():
        if len(parent.members) < len(everyone):
            members = np.intersect1d(members, parent.members)
    arrays = {}
    for name, parent in parents.items():
        arrays[name] = parent.arrays[name]
        if len(members) < len(parent.members):
            arrays[name] = arrays[name][np.isin(parent.members, members)]
    return Batch(members, arrays)


def _key(plan: Plan, variant: Variant, seed: int, members: range) -> Hashable:
    values = {**plan.points.base, **plan.points.changes[variant.point]}
    depends = repr([values[name] for name in sorted(variant.node.depends)])
    return variant.node.stage.name, tuple(variant.shapes), depends, seed, members


def _cached(
    variants: Sequence[Variant], inputs: Batch, seed: int, keys: list[Hashable], cache: StageCache
) -> Iterator[Batch]:
    found = [cache.get(key) for key in keys]
    fresh = call([v for v, hit in zip(variants, found, strict=True) if hit is None], inputs, seed)
    for key, result in zip(keys, found, strict=True):
        if result is None:
            result = next(fresh)
            cache.offer(key, result)
        yield result


class _Gathering:
    """Copies each result into its place, as soon as it is made."""

    def __init__(self, plan: Plan, members: range) -> None:
        self.plan = plan
        self.members = members
        self.arrays: dict[str, Array] = {}
        for name in plan.outputs:
            output = plan.wiring.outputs[name]
            variants = len(plan.variants[plan.wiring.producers[name]])
            shape = (variants, *(() if output.summed else (len(members),)), *plan.shape(name))
            self.arrays[name] = np.full(shape, np.nan, output.dtype)
        self.failed = {n: np.zeros((len(v), len(members)), bool) for n, v in plan.variants.items()}
        self.failures: dict[tuple[int, str, str], Failure] = {}
        self._counts: Counter[int] = Counter()
        self._begun: set[Variant] = set()

    def add(self, variant: Variant, result: Batch) -> None:
        rows: Any = result.members - self.members.start
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            rows = slice(rows[0], rows[-1] + 1)
        for name, shape in variant.shapes.items():
            if name not in self.arrays:
                continue
            region: Any = (variant.number, ..., *map(slice, shape))
            place = self.arrays[name][region]
            if not variant.node.stage.outputs[name].summed:
                place[rows] = result.arrays[name]
            elif variant in self._begun:
                place += result.arrays[name]
            else:
                place[...] = result.arrays[name]
        self._begun.add(variant)
        if result.faults:
            self._record(variant, result)

    def _record(self, variant: Variant, result: Batch) -> None:
        node = variant.node
        point = self.plan.points.values(variant.point, node.depends)
        for member, fault in result.faults.items():
            self.failed[node][variant.number, member - self.members.start] = True
            key = (member, node.stage.name, fault.reason)
            if key not in self.failures and self._counts[member] < _FAILURES_PER_MEMBER:
                self._counts[member] += 1
                self.failures[key] = Failure(member, key[1], point, fault.reason, fault.trace)

    def finish(self) -> Results:
        failed = np.zeros((len(self.plan.points), len(self.members)), bool)
        for node, by_variant in self.failed.items():
            if by_variant.any():
                failed |= by_variant[self.plan.variant_at[node]]
        failures = sorted(self.failures.values(), key=lambda failure: failure.member)
        return Results(self.plan, self.arrays, failed, failures)
