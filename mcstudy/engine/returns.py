"""Turning what a stage returned into arrays, with nothing rounded or reinterpreted in silence."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from mcstudy.common.errors import suggest
from mcstudy.engine.batch import Array, Batch, Fault
from mcstudy.engine.faults import ContractError
from mcstudy.engine.labels import Declared, by_labels, is_labelled
from mcstudy.engine.plan import Variant

_PLAIN = {float, bool, np.float64, np.bool_, np.int64}
_EXACT_BITS = {"float64": 53, "float32": 24}


class OutputReader:
    """Reads the results of one variant, and passes any warning about them to ``warn``."""

    def __init__(self, variant: Variant, warn: Callable[[str, str], None]) -> None:
        self._variant, self._stage = variant, variant.node.stage
        self._warn = partial(warn, self._stage.name)
        self._keys: set[str] | None = None  # The last that were found to be right.
        self._seen: dict[tuple[str, str], list[Any]] = {}

    def of_member(self, returned: Any) -> dict[str, Any]:
        """Return a plain stage's wanted outputs, as copies: it may fill the same array again."""
        if type(returned) is not dict or returned.keys() != self._keys:
            self._check_keys(returned, ())
            self._keys = set(returned)
        values = {}
        for name, shape in self._variant.shapes.items():
            value = returned[name]
            if shape or not (type(value) in _PLAIN or (type(value) is int and abs(value) < 2**63)):
                value = np.array(self._array(name, value, ()))
            values[name] = value
        return values

    def of_batch(self, returned: Any, inputs: Batch) -> Batch:
        """Return a batched stage's wanted outputs, and the members that it declares failed."""
        self._check_keys(returned, ("failed",))
        rows, outputs = (len(inputs.members),), self._stage.outputs
        arrays = {
            name: self._array(name, returned[name], () if outputs[name].summed else rows)
            for name in self._variant.shapes
        }
        failed = returned.get("failed", {})
        if not isinstance(failed, Mapping) or any(place not in range(*rows) for place in failed):
            raise ContractError(
                f'{self._stage.name}() must return under "failed" a dict from places in the '
                "batch to reasons."
            )
        faults = {int(inputs.members[place]): Fault(str(why)) for place, why in failed.items()}
        return Batch(inputs.members, arrays, faults)

    def _check_keys(self, returned: Any, extra: tuple[str, ...]) -> None:
        stage = self._stage
        if type(returned) is not dict and not isinstance(returned, Mapping):
            form = "yield a dict for each variant" if stage.together else "return a dict"
            raise ContractError(
                f"{stage.name}() must {form} with {', '.join(self._variant.shapes)}, "
                f"but gave {type(returned).__name__}."
            )
        for key in returned:
            if key not in stage.outputs and key not in extra:
                hint = suggest(str(key), stage.outputs)
                raise ContractError(
                    f'{stage.name}() returned the undeclared output "{key}". {hint}'
                )
        for name in self._variant.shapes:
            if name not in returned:
                raise ContractError(f'{stage.name}() did not return its output "{name}".')

    def _array(self, name: str, value: Any, rows: tuple[int, ...]) -> Array:
        stage, shape = self._stage, (*rows, *self._variant.shapes[name])
        if value is None:
            return np.full(shape, np.nan)
        try:
            is_array = type(value) is np.ndarray and value.dtype.kind != "O"
            array = value if is_array else self._numbers(name, value, self._dims(name, rows))
        except ContractError:
            raise
        except ValueError:
            raise ContractError(f'{stage.name}() returned ragged rows for "{name}".') from None
        if array.dtype.kind not in "fiub":
            raise ContractError(
                f'{stage.name}() must return real numbers for "{name}", not {array.dtype}.'
            )
        if array.shape != shape:
            raise ContractError(
                f'{stage.name}() returned "{name}" with shape {array.shape}, but its declared '
                f"dims {stage.outputs[name].dims} call for {shape}."
            )
        return array

    def _dims(self, name: str, rows: tuple[int, ...]) -> Declared:
        sizes = zip(self._stage.outputs[name].dims, self._variant.shapes[name], strict=True)
        own = {dim: self._variant.plan.labels[dim][:size] for dim, size in sizes}
        return {"member": range(*rows), **own} if rows else own

    def _numbers(self, name: str, value: Any, dims: Declared) -> Array:
        if isinstance(value, np.ma.MaskedArray):
            return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
        if hasattr(type(value), "magnitude") or hasattr(type(value), "to_value"):
            return self._in_units(name, value)
        if is_labelled(value):
            subject = f'{self._stage.name}() returned "{name}"'
            value = by_labels(value, dims, subject, partial(self._unplaced, name))
        elif dims and isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
            inner = dict(list(dims.items())[1:])
            lacking = np.full([len(labels) for labels in inner.values()], np.nan)
            return np.array(
                [lacking if v is None else self._numbers(name, v, inner) for v in value]
            )
        array = np.asarray(value)
        if array.dtype.kind == "O":
            plain = [np.nan if _is_missing(each) else each for each in array.ravel().tolist()]
            array = np.array(plain).reshape(array.shape)
        return array

    def _in_units(self, name: str, quantity: Any) -> Array:
        """Convert a quantity of pint or astropy to the declared units."""
        units = self._stage.outputs[name].units
        try:
            converted = quantity.to("" if units == "1" else units)
        except Exception:
            converted, own = quantity, getattr(quantity, "unit", None) or quantity.units
            self._warn(f'gives "{name}" in {own}, and it is stored as if in its declared {units}.')
        return np.asarray(converted.magnitude if hasattr(converted, "magnitude") else converted)

    def _unplaced(self, name: str, dim: str, labels: list[Any]) -> None:
        first, declared = self._seen.setdefault((name, dim), labels), self._variant.plan.labels[dim]
        written = sorted(map(str, labels))
        if not isinstance(declared, range):
            fault = f'labels of another kind than those of "{dim}"'
        elif labels != first and written == sorted(map(str, first)):
            fault = f'labels in changing orders, but "{dim}" has only a size'
        elif written == sorted(map(str, range(len(labels)))):
            fault = f'the numbers from 0 in another order as labels, but "{dim}" has only a size'
        else:
            return
        self._warn(
            f'gives "{name}" {fault}, so values are stored by position. Declare the labels that it '
            "gives, or return .to_numpy()."
        )


def rounding_warning(name: str, array: Array, dtype: str) -> str | None:
    """Say so if an array holds whole or tiny numbers that its stored type cannot."""
    if array.dtype.kind in "iu" and array.size:
        if max(int(array.max()), -int(array.min())) > 2 ** _EXACT_BITS[dtype]:
            pairs = zip(array.astype(dtype).ravel().tolist(), array.ravel().tolist(), strict=True)
            if any(stored != exact for stored, exact in pairs):
                return (
                    f'gives "{name}" whole numbers that {dtype} cannot hold, so they are stored '
                    f"rounded. Keep them below 2**{_EXACT_BITS[dtype]}, or declare the output with "
                    'store="never".'
                )
    elif array.dtype == np.float64 and dtype == "float32" and array.size:
        largest = np.fmax.reduce(abs(array), axis=None)
        if 0 < largest < np.finfo(np.float32).tiny:
            return f'gives "{name}" values too small for float32. Declare it as float64.'
    return None


def stacking_warning(name: str, array: Array, values: Iterable[Any]) -> str | None:
    """Say so if whole numbers were rounded to stand in one array with other members' floats."""
    if array.dtype != np.float64 or not np.fmax.reduce(abs(array), axis=None) >= 2**53:
        return None
    found = (rounding_warning(name, np.asarray(value), "float64") for value in values)
    return next(filter(None, found), None)


def _is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"
