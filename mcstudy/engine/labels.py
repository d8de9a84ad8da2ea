"""Putting a pandas or xarray result in the order that its output declares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.engine.faults import ContractError
from mcstudy.model.parameters import show

Declared = Mapping[str, Sequence[Any]]


def is_labelled(value: Any) -> bool:
    return hasattr(value, "indexes") or hasattr(value, "axes")


def by_labels(value: Any, declared: Declared, subject: str, unplaced: Callable[..., None]) -> Array:
    """Return the values along the ``declared`` dimensions, each in the order of its labels.

    A dimension with only a size has a `range` for labels, and goes by position. ``unplaced`` is
    told of each such dimension that came with labels of its own, and of those labels.
    """
    if hasattr(value, "indexes"):
        value = _transposed(value, list(declared))
        indexes = [value.indexes.get(dim) for dim in value.dims]
    else:
        if value.ndim == 2 == len(declared) and _lies_across(value, declared):
            value = value.T
        indexes = list(value.axes)
    array = np.asarray(value)
    if len(indexes) != len(declared):
        return array
    for axis, (index, (dim, labels)) in enumerate(zip(indexes, declared.items(), strict=True)):
        given = [] if index is None else index.tolist()
        if isinstance(labels, range) and given != list(range(len(given))) and dim != "member":
            unplaced(dim, given)
        elif not isinstance(labels, range) and given:
            if (order := _order(given, labels)) is not None:
                array = array.take(order, axis)
            elif given != list(range(len(given))):  # Those are pandas's, for want of labels.
                raise ContractError(
                    f'{subject} with the labels {show(given)}, but "{dim}" has {show(labels)}.'
                )
    return array


def _transposed(value: Any, dims: list[str]) -> Any:
    """Put the dimensions with declared names in place. The others fill the gaps in their order."""
    if len(value.dims) != len(dims):
        return value
    others = iter([dim for dim in value.dims if dim not in dims])
    return value.transpose(*(dim if dim in value.dims else next(others) for dim in dims))


def _lies_across(table: Any, declared: Declared) -> bool:
    """Tell whether a table's rows are the second dimension, by their name or by their labels."""

    def fits(dims: Sequence[str]) -> int:
        return sum(
            2 * (axis.name == dim)
            + (not isinstance(declared[dim], range) and bool(_order(list(axis), declared[dim])))
            for axis, dim in zip(table.axes, dims, strict=True)
        )

    return fits(list(declared)[::-1]) > fits(list(declared))


def _order(given: list[Any], labels: Sequence[Any]) -> list[int] | None:
    """Return where each label stands among the given ones, if they are the same set."""
    places = {_key(label): place for place, label in enumerate(given)}
    order = [places.get(_key(label), -1) for label in labels]
    return order if len(given) == len(labels) and -1 not in order else None


def _key(label: Any) -> str:
    """Labels match as they are written, and numbers to within rounding."""
    return f"{label + 0.0:.12g}" if isinstance(label, float) else str(label)
