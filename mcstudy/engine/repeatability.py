"""Calling a stage again for members that it has just computed, to see that it gives the same."""

import pickle
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mcstudy.engine.batch import Array, Batch
from mcstudy.engine.calls import Caller
from mcstudy.engine.faults import ContractError
from mcstudy.engine.plan import Variant
from mcstudy.model.code.fingerprint import Reach
from mcstudy.model.model import Model
from mcstudy.model.wiring import Wiring

_VARIANTS = 8
_ENOUGH_S = 0.02
_BATCHED_FIX = (
    "streams, and let no member depend on its batch, or on the values that are taken together. "
    "Nor may the number of calls of normal() and uniform() before one that the member uses"
)
_NUMBERS = "random numbers"
_WARNING = re.compile(r"(.*?)(?:\(\))? gave other (.*) when a member was computed again")


@dataclass(frozen=True)
class RepeatCheck:
    """Which stages to call again.

    Attributes:
        most_s: Those that take no longer than this for a member.
        seeded_too: Also those that take ``rng`` or ``streams``.
    """

    most_s: float
    seeded_too: bool = True

    def check(self, caller: Caller, variant: Variant, inputs: Batch, result: Batch) -> None:
        """Warn if some members, each alone, do not get the result that they have."""
        stage, invoker = variant.node.stage, caller.invoker
        count = len(variant.plan.variants[variant.node]) // len(variant.siblings) or 1
        number = variant.number // len(variant.siblings)
        if (
            stage._is_built_in
            or not len(result.members)
            or invoker.seconds.get(stage.name, 0) > self.most_s
            or (not self.seeded_too and {"rng", "streams"} & {*variant.node.supplied})
            or (number % -(-count // _VARIANTS) and number != count - 1)
        ):
            return
        warnings = invoker.warnings.copy()
        try:
            warning = _warning(caller, variant, inputs, result)
        except ContractError:  # It cannot take a batch of one.
            warning = None
        invoker.warnings = warnings
        if warning:
            invoker.warn(stage.name, warning)


def timed_outputs(wiring: Wiring) -> set[str]:
    """Return the outputs that a model declares to differ each time, as timings do."""
    return {name for name, output in wiring.outputs.items() if not output.repeatable}


def warned_outputs(warnings: Iterable[str], wiring: Wiring) -> set[str]:
    """Return the outputs that some of a store's warnings show to differ each time."""
    outputs = {node.stage.name: node.stage.outputs for node in wiring.nodes}
    found = filter(None, map(_WARNING.match, warnings))
    names = (outputs.get(m[1], ()) if m[2] == _NUMBERS else m[2].split(", ") for m in found)
    return {name for each in names for name in each}


def unsettled(warnings: Iterable[str], wiring: Wiring) -> list[str]:
    """Return a store's warnings, but for those about outputs that are now declared to differ."""
    declared = timed_outputs(wiring)
    named = ((each, warned_outputs([each], wiring)) for each in warnings)
    return [each for each, names in named if not names or names - declared]


def _warning(caller: Caller, variant: Variant, inputs: Batch, result: Batch) -> str | None:
    stage, start = variant.node.stage, time.monotonic()
    reach = Reach(Model("", sections={}, stages=[stage], metrics={}))
    names = [
        n for n in variant.shapes if not stage.outputs[n].summed and stage.outputs[n].repeatable
    ]
    for row in reversed(range(len(result.members))):
        alone = inputs.take(inputs.members == result.members[row])
        again = next(caller.call([variant], alone))
        if len(again.members) and (
            changed := [n for n in names if _differs(result, again, n, row)]
        ):
            return _unrepeatable(", ".join(changed), stage.batched)
        if reach.generators:  # A rare event repeats by chance, but its generator moves on.
            before = pickle.dumps(reach.generators)
            next(caller.call([variant], alone))
            if pickle.dumps(reach.generators) != before:
                return _unrepeatable(_NUMBERS, stage.batched)
        if time.monotonic() - start > _ENOUGH_S:
            break
    return None


def _differs(result: Batch, again: Batch, name: str, row: int) -> bool:
    """The bound is loose, since a solver may stop a step earlier for a member that is alone."""
    values: Array = result.arrays[name].astype(float)
    spread = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    return not np.isclose(again.arrays[name][0], values[row], 1e-5, 1e-3 * spread, True).all()


def _unrepeatable(what: str, batched: bool) -> str:
    fix = _BATCHED_FIX if batched else "rng"
    return (
        f"gave other {what} when a member was computed again. Members may then be copies of each "
        f"other, and their errors too small. Take all randomness from {fix}."
    ) + " Declare a timing with Output(repeatable=False)." * (what != _NUMBERS)
