"""The coordinates of a store, and how the parameters of cases lie along their dimension."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mcstudy.model.parameters import as_text, show
from mcstudy.model.wiring import Wiring
from mcstudy.store.arrays import StoredArray, dtype_of
from mcstudy.study.axes import Axis, drawn_inputs, is_sampled

Coordinate = tuple[StoredArray, Sequence[Any]]


@dataclass(frozen=True)
class Cases:
    """A dimension of cases, as the ``[sweep]`` of a store has it."""

    entry: Mapping[str, Any]

    @property
    def sample(self) -> str | None:
        """How they were drawn, or None if they are labelled."""
        return self.entry["sample"] if is_sampled(self.entry) else None

    @property
    def parameters(self) -> list[str]:
        """Those that they set. Each is a coordinate along the dimension."""
        return drawn_inputs(self.entry) if self.sample else list(next(iter(self.entry.values())))

    def values(self, name: str, labels: Sequence[Any], stored: Sequence[Any]) -> list[Any]:
        """Return a parameter as stages get it, from some labels and its coordinate at those."""
        if not self.sample:
            return [self.entry[label][name] for label in labels]
        if isinstance(choices := self.entry["inputs"][name], list):
            meant = dict(zip(_storable(choices, choices)[1], choices, strict=True))
            return [meant[value] for value in stored]
        return list(stored)

    def __str__(self) -> str:
        if self.sample:
            return f"a {self.sample} sample with num = {self.entry['num']}"
        return f"the cases {show(list(self.entry))}"


def coordinate(
    name: str, dim: str, labels: Sequence[Any], meaning: str, units: str = ""
) -> Coordinate:
    attributes = {"long_name": meaning} | ({"units": units} if units else {})
    return StoredArray(name, {dim: len(labels)}, dtype_of(labels), attributes), labels


def sweep_coordinates(axis: Axis, wiring: Wiring) -> Iterator[Coordinate]:
    """Yield the labels of a dimension of the sweep, and the parameters that it sets."""
    if axis.has_cases:
        meaning = "case" if axis.seed is None else "sampled case"
        yield coordinate(axis.name, axis.name, axis.labels, meaning)
    for name, column in axis.columns.items():
        given = None if axis.seed is None else axis.entry["inputs"][name]
        is_text, values = _storable(column, given if isinstance(given, list) else column)
        parameter = wiring.parameters[name]
        yield coordinate(
            name, axis.name, values, parameter.meaning, parameter.units * (not is_text)
        )


def along(axes: Sequence[Axis], array: StoredArray) -> StoredArray:
    """Put sweep dimensions before an array's own. By CF, it names its cases' coordinates."""
    names = " ".join(name for axis in axes if axis.has_cases for name in axis.columns)
    return replace(
        array,
        chunk_shape={**{axis.name: len(axis.labels) for axis in axes}, **array.chunk_shape},
        attributes={**array.attributes, **({"coordinates": names} if names else {})},
    )


def _storable(values: Sequence[Any], possible: Sequence[Any]) -> tuple[bool, Sequence[Any]]:
    """Lists, and values of mixed types, become text. Also tell whether these did."""
    kinds = set(map(type, possible))
    is_exact = all(abs(value) <= 2**53 for value in possible if type(value) is int)
    if kinds in ({bool}, {str}) or (kinds <= {int, float} and is_exact):
        return False, values
    if kinds == {int} and all(abs(value) < 2**63 for value in possible):
        return False, values
    return True, [as_text(value) for value in values]
