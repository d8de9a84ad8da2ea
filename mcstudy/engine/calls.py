"""Calling a stage for a batch of members, and finding which of them fail."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.common.errors import InputError, RunError, scrub, suggest
from mcstudy.engine.plan import Variant
from mcstudy.model.streams import Streams

Array = NDArray[Any]

_SURELY_STORABLE = 1e38  # Even as float32.


class ContractError(InputError):
    """A stage returned something other than it declares. That is no fault of one member."""


@dataclass(frozen=True)
class Fault:
    """Why a member failed, with the traceback if it raised."""

    reason: str
    trace: str = ""


@dataclass(frozen=True)
class Batch:
    """Some members, by their numbers, and a row for each of them in each array but a sum.

    Attributes:
        faults: For a stage's result, the members that it failed. They have no rows.
    """

    members: NDArray[np.int64]
    arrays: dict[str, Array]
    faults: dict[int, Fault] = field(default_factory=dict)

    def take(self, rows: Any) -> "Batch":
        """Return some rows of a batch that holds no sums."""
        return Batch(self.members[rows], {name: a[rows] for name, a in self.arrays.items()})


def call(variants: Sequence[Variant], inputs: Batch, seed: int) -> Iterator[Batch]:
    """Yield the results of some variants that their stage takes together."""
    if not len(inputs.members):
        yield from (_joined(variant, []) for variant in variants)
    elif variants[0].node.stage.batched:
        yield from _call_batched(variants, inputs, seed)
    else:
        yield from (_call_plain(variant, inputs, seed) for variant in variants)


def _call_plain(variant: Variant, inputs: Batch, seed: int) -> Batch:
    stage = variant.node.stage
    shared = _arguments([variant], inputs, seed)
    takes_rng = "rng" in variant.node.supplied
    generators = Streams(seed, inputs.members, stage.name).generators() if takes_rng else []
    rows, faults = {}, {}
    for row, member in enumerate(inputs.members.tolist()):
        own = {name: array[row].copy() for name, array in inputs.arrays.items()}
        if takes_rng:
            own["rng"] = generators[row]
        try:
            returned = stage.function(**shared, **own)
        except (Exception, SystemExit) as error:
            faults[member] = _fault(error)
        else:
            # A copy, in case the stage fills the same array again for the next member.
            rows[member] = {n: np.array(a) for n, a in _arrays(variant, returned, None).items()}
    if not rows:
        return _joined(variant, [], faults)
    arrays = {name: np.array([row[name] for row in rows.values()]) for name in variant.shapes}
    result = Batch(np.array(list(rows), np.int64), arrays)
    diverged = _diverged(variant, result, list(arrays))
    result = _without(result, list(arrays), diverged)
    for name in _summed(variant):
        result.arrays[name] = result.arrays[name].sum(axis=0, dtype=np.float64)
    return Batch(result.members, result.arrays, faults | diverged)


def _call_batched(variants: Sequence[Variant], inputs: Batch, seed: int) -> Iterator[Batch]:
    stage = variants[0].node.stage
    frozen = {name: _read_only(array) for name, array in inputs.arrays.items()}
    arguments = _arguments(variants, inputs, seed) | frozen

    def returns() -> Iterator[Any]:
        returned = stage.function(**arguments)
        yield from returned if stage.together and not isinstance(returned, Mapping) else [returned]

    results = returns()
    for variant in variants:
        try:
            returned = next(results, None)
        except (Exception, SystemExit) as error:
            fault = _fault(error)
            break
        yield _vetted(variant, returned, inputs, seed)
    else:
        return
    # The error may belong to any variant that is left, and to any member.
    if len(variants) == 1:
        yield _bisected(variants[0], inputs, seed, fault)
    else:
        yield from (_alone(each, inputs, seed) for each in variants[variants.index(variant) :])


def _alone(variant: Variant, inputs: Batch, seed: int) -> Batch:
    return next(call([variant], inputs, seed))


def _bisected(variant: Variant, inputs: Batch, seed: int, fault: Fault) -> Batch:
    """Find the members behind a fault of a whole batch."""
    half = len(inputs.members) // 2
    if not half:
        return _joined(variant, [], {int(inputs.members[0]): fault})
    halves = (inputs.take(slice(None, half)), inputs.take(slice(half, None)))
    return _joined(variant, [_alone(variant, each, seed) for each in halves])


def _vetted(variant: Variant, returned: Any, inputs: Batch, seed: int) -> Batch:
    """Check a batched stage's result, and take out the members that failed, from its sums too."""
    result = Batch(inputs.members, _arrays(variant, returned, len(inputs.members)))
    declared = _declared_faults(variant, returned.get("failed", {}), inputs)
    sums = _summed(variant)
    per_member = [name for name in variant.shapes if name not in sums]
    faults = _diverged(variant, result, per_member) | declared
    if sums and len(faults) > len(declared):
        rest = _without(inputs, list(inputs.arrays), faults)
        return _joined(variant, [_alone(variant, rest, seed)], faults)
    for name in sums:
        if _invalid(variant, name, result.arrays[name]) is not None:
            return _bisected(variant, inputs, seed, Fault(f"{name} is not finite"))
    return _without(result, per_member, faults)


def _arguments(variants: Sequence[Variant], inputs: Batch, seed: int) -> dict[str, Any]:
    node = variants[0].node
    arguments = dict(variants[0].settings)
    for name in node.stage.together:
        arguments[name] = [variant.settings[name] for variant in variants]
    if "streams" in node.supplied:
        arguments["streams"] = Streams(seed, inputs.members.copy(), node.stage.name)
    if "wanted" in node.supplied:
        arguments["wanted"] = frozenset(variants[0].shapes)
    return arguments


def _arrays(variant: Variant, returned: Any, members: int | None) -> dict[str, Array]:
    """Return the wanted outputs, once they are seen to be as declared."""
    stage = variant.node.stage
    if not isinstance(returned, Mapping):
        form = "yield a dict for each variant" if stage.together else "return a dict"
        raise ContractError(
            f"{stage.name}() must {form} with {', '.join(variant.shapes)}, "
            f"but gave {type(returned).__name__}."
        )
    for key in returned:
        if key not in stage.outputs and (key != "failed" or members is None):
            hint = suggest(str(key), stage.outputs)
            raise ContractError(f'{stage.name}() returned the undeclared output "{key}". {hint}')
    arrays = {}
    for name, shape in variant.shapes.items():
        if name not in returned:
            raise ContractError(f'{stage.name}() did not return its output "{name}".')
        if members is not None and not stage.outputs[name].summed:
            shape = (members, *shape)
        try:
            array = arrays[name] = np.asarray(returned[name])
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
        if np.ma.is_masked(returned[name]):
            arrays[name] = np.where(returned[name].mask, np.nan, array)
    return arrays


def _declared_faults(variant: Variant, failed: Any, inputs: Batch) -> dict[int, Fault]:
    places = range(len(inputs.members))
    if not isinstance(failed, Mapping) or any(place not in places for place in failed):
        raise ContractError(
            f'{variant.node.stage.name}() must return under "failed" a dict from places in the '
            "batch to reasons."
        )
    return {int(inputs.members[place]): Fault(str(reason)) for place, reason in failed.items()}


def _invalid(variant: Variant, name: str, array: Array) -> Array | None:
    """Return where an output has values that it must not, or None if nowhere."""
    output = variant.node.stage.outputs[name]
    if array.dtype.kind != "f":
        return None
    # The usual case, in one pass. A dot product would wake the threads of BLAS.
    if float(np.einsum("i,i", flat := array.ravel(), flat)) < _SURELY_STORABLE**2:
        return None
    if array.dtype != output.dtype:
        with np.errstate(over="ignore"):  # A value beyond the stored type becomes infinite there.
            array = array.astype(output.dtype)
    if output.allow_nan:
        infinite = np.isinf(array)
        return infinite if np.count_nonzero(infinite) else None
    finite = np.isfinite(array)
    return None if np.count_nonzero(finite) == array.size else ~finite


def _diverged(variant: Variant, result: Batch, names: list[str]) -> dict[int, Fault]:
    faults: dict[int, Fault] = {}
    for name in reversed(names):
        if (invalid := _invalid(variant, name, result.arrays[name])) is not None:
            members = result.members[invalid.any(axis=tuple(range(1, invalid.ndim)))]
            faults |= dict.fromkeys(members.tolist(), Fault(f"{name} is not finite"))
    return faults


def _without(batch: Batch, names: list[str], faults: dict[int, Fault]) -> Batch:
    """Drop the rows of failed members from the named arrays."""
    if not faults:
        return batch
    rows = ~np.isin(batch.members, list(faults))
    arrays = batch.arrays | {name: batch.arrays[name][rows] for name in names}
    return Batch(batch.members[rows], arrays, faults)


def _joined(variant: Variant, parts: list[Batch], faults: dict[int, Fault] | None = None) -> Batch:
    all_faults = {member: f for part in parts for member, f in part.faults.items()} | (faults or {})
    parts = [part for part in parts if len(part.members)]
    sums = _summed(variant)
    arrays = {}
    for name, shape in variant.shapes.items():
        pieces = [part.arrays[name] for part in parts]
        if name in sums:
            arrays[name] = sum(pieces, np.zeros(shape))
        else:
            arrays[name] = np.concatenate(pieces or [np.empty((0, *shape))])
    members = np.concatenate([np.empty(0, np.int64), *(part.members for part in parts)])
    return Batch(members, arrays, all_faults)


def _summed(variant: Variant) -> list[str]:
    return [name for name in variant.shapes if variant.node.stage.outputs[name].summed]


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _fault(error: BaseException) -> Fault:
    """Describe a member's error. One that lies with the machine stops the run instead."""
    reason = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, MemoryError | ImportError):
        raise RunError(f"A worker cannot run the model: {reason}") from error
    frames = traceback.extract_tb(error.__traceback__)
    own = traceback.format_list([frame for frame in frames if frame.filename != __file__])
    return Fault(scrub(reason)[:500], "".join([*own, reason]))
