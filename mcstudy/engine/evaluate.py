"""Taking a range of members through a plan, in memory."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array, Batch, StageWarning
from mcstudy.engine.calls import Caller
from mcstudy.engine.faults import Failure, FirstFailures
from mcstudy.engine.global_random import random_state_guard
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.plan import Plan, Variant
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.engine.returns import rounding_warning
from mcstudy.model.wiring import Node


@dataclass
class Results:
    """The outputs of a range of members. Failed members, and padding, are NaN.

    Attributes:
        arrays: By output: (variant, member, *dims), or (variant, *dims) for a sum. The plan's
            ``variant_at`` leads from a point to its variant, as does `at`.
        failed: (point, member).
        failures: The first few distinct errors of each member that failed.
        warnings: The stages' warnings, and those about their results, with their counts.
        absent: Like ``failed``, the members that a point does not have, if there are any.
    """

    plan: Plan
    arrays: dict[str, Array]
    failed: Array
    failures: list[Failure]
    warnings: Counter[StageWarning]
    absent: Array | None = None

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
        is_lasting = not any(fault.transient for fault in result.faults.values())
        if is_lasting and self.bytes + size <= self.limit_bytes:
            self.bytes += size
            arrays = {name: array.copy(order="K") for name, array in result.arrays.items()}
            self._results[key] = Batch(result.members, arrays, result.faults)


def evaluate(
    plan: Plan,
    seed: int,
    members: Sequence[int],
    *,
    batch: int | None = None,
    cache: StageCache | None = None,
    invoker: Invoker | None = None,
    repeat: RepeatCheck | None = None,
) -> Results:
    """Compute a plan's outputs for some members, which are in order.

    Args:
        batch: The most members to take through the stages at once.
        invoker: Runs the stages. By default they run in this process.
        repeat: A check to make on the first batch.
    """
    caller = Caller(invoker or Invoker(), seed)
    caller.invoker.warnings = Counter()
    collector = _Collector(plan, members, caller.invoker)
    step = batch or len(members)
    with random_state_guard():
        for start in range(0, len(members), step):
            some, check = members[start : start + step], None if start else repeat
            for variant, result in _results(plan, caller, some, cache, check):
                collector.add(variant, result)
    return collector.finish()


def blank_arrays(plan: Plan, members: int) -> dict[str, Array]:
    """Return the arrays of `Results` for so many members, all NaN."""
    arrays = {}
    for name in plan.outputs:
        output = plan.wiring.outputs[name]
        variants = len(plan.variants[plan.wiring.producers[name]])
        shape = (variants, *(() if output.summed else (members,)), *plan.shape(name))
        arrays[name] = np.full(shape, np.nan, output.dtype)
    return arrays


def _results(
    plan: Plan,
    caller: Caller,
    members: Sequence[int],
    cache: StageCache | None,
    repeat: RepeatCheck | None,
) -> Iterator[tuple[Variant, Batch]]:
    numbers = _numbers(members)
    held: dict[Variant, Batch] = {}
    running: dict[Node, Iterator[Batch]] = {}
    for variant, finished in plan.steps:
        node, siblings = variant.node, variant.siblings
        if variant is siblings[0]:
            inputs = _inputs(variant, held, numbers)
            if cache is not None and node.depends.isdisjoint(cache.varying):
                keys = [_key(plan, sibling, caller.seed, members) for sibling in siblings]
                running[node] = _cached(caller, siblings, inputs, keys, cache)
            else:
                running[node] = caller.call(siblings, inputs)
            del inputs
        held[variant] = next(running[node])
        if variant is siblings[-1]:
            del running[node]
            if repeat is not None:
                repeat.check(caller, variant, _inputs(variant, held, numbers), held[variant])
        yield variant, held[variant]
        for each in finished:
            del held[each]


def _numbers(members: Sequence[int]) -> Array:
    if isinstance(members, range):  # NumPy would take each from it in turn.
        return np.arange(members.start, members.stop, members.step, dtype=np.int64)
    return np.array(members, np.int64)


def _inputs(variant: Variant, held: dict[Variant, Batch], numbers: Array) -> Batch:
    """Gather a variant's inputs, for the members that have come through all of its parents."""
    parents = {name: held[parent] for name, parent in variant.parents.items()}
    members = numbers
    for parent in parents.values():
        if len(parent.members) < len(numbers):
            members = np.intersect1d(members, parent.members)
    arrays = {}
    for name, parent in parents.items():
        arrays[name] = parent.arrays[name]
        if len(members) < len(parent.members):
            arrays[name] = arrays[name][np.isin(parent.members, members)]
    return Batch(members, arrays)


def _key(plan: Plan, variant: Variant, seed: int, members: Sequence[int]) -> Hashable:
    values = {**plan.points.base, **plan.points.changes[variant.point]}
    depends = repr([values[name] for name in sorted(variant.node.depends)])
    return variant.node.stage.name, tuple(variant.shapes), depends, seed, members


def _cached(
    caller: Caller,
    variants: Sequence[Variant],
    inputs: Batch,
    keys: list[Hashable],
    cache: StageCache,
) -> Iterator[Batch]:
    found = [cache.get(key) for key in keys]
    fresh = caller.call([v for v, hit in zip(variants, found, strict=True) if hit is None], inputs)
    for key, result in zip(keys, found, strict=True):
        if result is None:
            result = next(fresh)
            cache.offer(key, result)
        yield result


class _Collector:
    """Copies each result into its place, as soon as it is made."""

    def __init__(self, plan: Plan, members: Sequence[int], invoker: Invoker) -> None:
        self.plan = plan
        self.members = _numbers(members)
        self.invoker = invoker
        self.arrays = blank_arrays(plan, len(members))
        self.failed = {n: np.zeros((len(v), len(members)), bool) for n, v in plan.variants.items()}
        self.failures = FirstFailures()
        self._begun: set[Variant] = set()

    def add(self, variant: Variant, result: Batch) -> None:
        rows: Any = self.members.searchsorted(result.members)
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            rows = slice(rows[0], rows[-1] + 1)
        for name, shape in variant.shapes.items():
            if name not in self.arrays:
                continue
            region: Any = (variant.number, ..., *map(slice, shape))
            place = self.arrays[name][region]
            output = variant.node.stage.outputs[name]
            if not variant.node.stage._is_built_in and (
                warning := rounding_warning(name, result.arrays[name], output.dtype)
            ):
                self.invoker.warn(variant.node.stage.name, warning)
            if not output.summed:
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
            self.failed[node][variant.number, self.members.searchsorted(member)] = True
            self.failures.add(
                Failure(member, node.stage.name, point, fault.reason, fault.trace, fault.transient)
            )

    def finish(self) -> Results:
        failed = np.zeros((len(self.plan.points), len(self.members)), bool)
        for node, by_variant in self.failed.items():
            if by_variant.any():
                failed |= by_variant[self.plan.variant_at[node]]
        return Results(
            self.plan, self.arrays, failed, self.failures.listed(), self.invoker.warnings
        )
