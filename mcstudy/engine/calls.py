"""Calling a stage for a batch of members, and finding which of them fail."""

from collections.abc import Iterator, Sequence
from weakref import WeakSet

import numpy as np

from mcstudy.engine.batch import Array, Batch, Fault
from mcstudy.engine.faults import ContractError
from mcstudy.engine.invoking import Invoker, Row
from mcstudy.engine.plan import Variant
from mcstudy.engine.returns import stacking_warning

_SURELY_STORABLE = 1e38  # Even as float32.
_CONVINCING_VIOLATIONS = 4

_conforming: WeakSet[Variant] = WeakSet()


class Caller:
    """Gives each variant a result in which every member has either values or a fault."""

    def __init__(self, invoker: Invoker, seed: int) -> None:
        self.invoker, self.seed = invoker, seed

    def call(self, variants: Sequence[Variant], inputs: Batch) -> Iterator[Batch]:
        """Yield the results of some variants that their stage takes together.

        A result unlike its declaration fails its member. If all are so, the model is at fault.
        """
        for variant, result in zip(variants, self._results(variants, inputs), strict=True):
            if len(result.members):
                _conforming.add(variant)
            _refuse_violations(variant, result.faults, 1)
            yield result

    def _results(self, variants: Sequence[Variant], inputs: Batch) -> Iterator[Batch]:
        if not len(inputs.members):
            return (_joined(variant, []) for variant in variants)
        if variants and variants[0].node.stage.batched:
            return self._batched(variants, inputs)
        return (self._plain(variant, inputs) for variant in variants)

    def _plain(self, variant: Variant, inputs: Batch) -> Batch:
        members: list[int] = []
        rows: list[Row] = []
        faults = {}
        outcomes = self.invoker.each(variant, inputs, self.seed)
        for member, outcome in zip(inputs.members.tolist(), outcomes, strict=True):
            if isinstance(outcome, Fault):
                faults[member] = outcome
                if not rows and len(faults) == _CONVINCING_VIOLATIONS:
                    _refuse_violations(variant, faults, _CONVINCING_VIOLATIONS)
            else:
                members.append(member)
                rows.append(outcome)
        if not rows:
            return _joined(variant, [], faults)
        arrays = {name: np.array([row[name] for row in rows]) for name in variant.shapes}
        for name, array in arrays.items():
            if warning := stacking_warning(name, array, (row[name] for row in rows)):
                self.invoker.warn(variant.node.stage.name, warning)
        result = Batch(np.array(members, np.int64), arrays)
        diverged = _diverged(variant, result, list(arrays))
        result = _without(result, list(arrays), diverged)
        for name in _summed(variant):
            result.arrays[name] = result.arrays[name].sum(axis=0, dtype=np.float64)
        return Batch(result.members, result.arrays, faults | diverged)

    def _batched(self, variants: Sequence[Variant], inputs: Batch) -> Iterator[Batch]:
        outcomes = self.invoker.together(variants, inputs, self.seed)
        for place, variant in enumerate(variants):
            if isinstance(outcome := next(outcomes), Batch):
                yield self._validated(variant, outcome, inputs)
            elif len(variants) == 1:
                yield self._bisected(variant, inputs, outcome)
            else:  # The fault may belong to any variant that is left, and to any member.
                yield from (self._alone(each, inputs) for each in variants[place:])
                return

    def _alone(self, variant: Variant, inputs: Batch) -> Batch:
        return next(self._results([variant], inputs))

    def _bisected(self, variant: Variant, inputs: Batch, fault: Fault) -> Batch:
        """Find the members behind a fault of a whole batch."""
        half = len(inputs.members) // 2
        if not half:
            return _joined(variant, [], {int(inputs.members[0]): fault})
        halves = (inputs.take(slice(None, half)), inputs.take(slice(half, None)))
        joined = _joined(variant, [self._alone(variant, each) for each in halves])
        if fault.contract and not any(each.contract for each in joined.faults.values()):
            raise ContractError(fault.reason)  # It fits some sizes of batch only.
        if not len(joined.members):
            _refuse_violations(variant, joined.faults, _CONVINCING_VIOLATIONS)
        return joined

    def _validated(self, variant: Variant, result: Batch, inputs: Batch) -> Batch:
        """Take the members that failed out of a batched stage's result, and out of its sums."""
        sums = _summed(variant)
        per_member = [name for name in variant.shapes if name not in sums]
        faults = _diverged(variant, result, per_member) | result.faults
        if sums and len(faults) > len(result.faults):
            rest = _without(inputs, list(inputs.arrays), faults)
            return _joined(variant, [self._alone(variant, rest)], faults)
        for name in sums:
            if _invalid(variant, name, result.arrays[name]) is not None:
                return self._bisected(variant, inputs, Fault(f"{name} is not finite"))
        return _without(result, per_member, faults)


def _refuse_violations(variant: Variant, faults: dict[int, Fault], least: int) -> None:
    """Blame the model if a variant has given nothing so far but results unlike its declaration."""
    is_new = variant not in _conforming
    if is_new and len(faults) >= least and all(fault.contract for fault in faults.values()):
        member, fault = next(iter(faults.items()))
        raise ContractError(f"For member {member}, {fault.reason}")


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
