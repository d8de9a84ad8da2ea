"""Putting a pandas or xarray result in the order that its output declares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.engine.faults import ContractError
from mcstudy.model.parameters import show

Declared = Mapping[str, Sequence[Any]]


def is_labelled(value: Any) -> bool:
    return hasattr(type(value), "dims") or hasattr(type(value), "axes")


def by_labels(value: Any, declared: Declared, subject: str, unplaced: Callable[..., None]) -> Array:
    """Return the values along the ``declared`` dimensions, each in the order of its labels.

    A dimension with only a size has a `range` for labels, and goes by position. ``unplaced`` is
    told of each dimension that goes by position although it came with labels, and of those.
    """
    if hasattr(type(value), "dims"):
        value = _transposed(value, list(declared))
        indexes = [getattr(value, "indexes", {}).get(dim) for dim in value.dims]
    else:
        if value.ndim == 2 == len(declared) and _lies_across(value, declared):
            value = value.T
        indexes = list(value.axes)
    array = np.asarray(value)
    if len(indexes) != len(declared):
        return array
    for axis, (index, (dim, labels)) in enumerate(zip(indexes, declared.items(), strict=True)):
        given = [] if index is None else index.tolist()
        is_counted = given == list(range(len(given)))
        # pandas numbers the rows that have no labels.
        if dim == "member" or (is_counted and type(index).__name__ in ("RangeIndex", "NoneType")):
            continue
        if not isinstance(labels, range) and (order := _order(given, labels)) is not None:
            array = array.take(order, axis)
        elif not isinstance(labels, range) and _conflict(given, labels) and not is_counted:
            raise ContractError(
                f'{subject} with the labels {show(given)}, but "{dim}" has {show(labels)}. To go '
                "by position, return .to_numpy()."
            )
        elif not is_counted:
            unplaced(dim, given)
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


def _conflict(given: list[Any], labels: Sequence[Any]) -> bool:
    """Tell whether labels are meant as the declared ones: they are names, or of the same kind."""
    are_numbers = all(isinstance(each, int | float) for each in (*given, *labels))
    is_shared = not {*map(_key, given)}.isdisjoint(map(_key, labels))
    return are_numbers or is_shared or any(isinstance(each, str) for each in given)


def _key(label: Any) -> str:
    """Labels match as they are written: numbers to within rounding, and midnight as its date."""
    text = f"{label + 0.0:.12g}" if isinstance(label, float) else str(label)
    return text.removesuffix(" 00:00:00")
