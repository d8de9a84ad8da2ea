"""Which points of a study an older store holds, however either spells or orders its sweep."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.engine.plan import Plan, Variant
from mcstudy.model.parameters import show
from mcstudy.model.wiring import Node
from mcstudy.store.arrays import StoredArray
from mcstudy.study.axes import Axis, changes_of
from mcstudy.study.points import Points, key_of


class Overlap:
    """Two points are the same if every parameter that a stage reads has the same value.

    Attributes:
        places: For each point of the plan, that of the older store, or -1.
        shared: The plan's points that the older store has.
    """

    def __init__(self, plan: Plan, fixed: Mapping[str, Any], axes: Sequence[Axis]) -> None:
        self.plan, self._axes = plan, axes
        self._fixed = plan.wiring.defaults() | dict(fixed)  # The model may have gained parameters.
        self._old = Points(plan.wiring, self._fixed, changes_of(axes))
        read = frozenset().union(*(node.depends for node in plan.variants))
        self._names = [name for name in plan.wiring.parameters if name in read]
        varied = [name for name in self._names if name in (*plan.points.varied, *self._old.varied)]
        known = {key: place for place, key in enumerate(_keys(self._old, varied))}
        self.places = np.array([known.get(key, -1) for key in _keys(plan.points, varied)])
        if any(self._differs(name) for name in self._names if name not in varied):
            self.places[:] = -1
        self.shared = np.flatnonzero(self.places >= 0)
        self._variants: dict[Node, dict[Hashable, Variant]] = {}

    def why_none(self) -> str:
        """Say what keeps the two from sharing a point."""
        for name in filter(self._differs, self._names):
            was, now = (_described(points, name) for points in (self._old, self.plan.points))
            return f"{name} was {was}, and is {now}"
        return "no point has the same values of all parameters"

    def cells(self, array: StoredArray, points: Array) -> Array:
        """Return the rows that hold some of the plan's points in an array of the older store."""
        rows, stride = np.zeros(len(points), np.int64), len(self._old)
        for axis in self._axes:
            stride //= len(axis.labels)
            if axis.name in array.chunk_shape:
                rows = rows * len(axis.labels) + self.places[points] // stride % len(axis.labels)
        return rows

    def variant(self, stage: str, point: Mapping[str, Any]) -> Variant | None:
        """Return the plan's variant, if it has one, for a stage at a point of the older store."""
        node = next((node for node in self.plan.variants if node.stage.name == stage), None)
        if node is None:
            return None
        names = sorted(node.depends)
        if node not in self._variants:
            keys = _keys(self.plan.points, names)
            self._variants[node] = {keys[each.point]: each for each in self.plan.variants[node]}
        values = {**self._fixed, **point}
        return self._variants[node].get(tuple(key_of(values.get(name)) for name in names))

    def _differs(self, name: str) -> bool:
        return {*_keys(self._old, [name])}.isdisjoint(_keys(self.plan.points, [name]))


def _column(points: Points, name: str) -> list[Any]:
    base = points.base.get(name)
    return [each.get(name, base) for each in points.changes] if name in points.varied else [base]


def _keys(points: Points, names: Sequence[str]) -> list[Hashable]:
    columns = [[*map(key_of, _column(points, name))] for name in names]
    full = (column * (len(points) // len(column)) for column in columns)
    return list(zip(*full, strict=True)) if names else [()] * len(points)


def _described(points: Points, name: str) -> str:
    values = list({key_of(value): value for value in _column(points, name)}.values())
    return f"one of {show(values)}" if len(values) > 1 else show(values[0])
