"""Calling a stage again for members that it has just computed, to see that it gives the same."""

import pickle
import re
import time
from dataclasses import dataclass

import numpy as np

from mcstudy.engine.batch import Array, Batch
from mcstudy.engine.calls import Caller
from mcstudy.engine.faults import ContractError
from mcstudy.engine.plan import Variant
from mcstudy.model.code.fingerprint import Reach
from mcstudy.model.model import Model, Output, Stage
from mcstudy.model.wiring import Wiring

_VARIANTS = 8
_ENOUGH_S = 0.02
_BATCHED_FIX = (
    "streams, and let no member depend on its batch, or on the values that are taken together. "
    "Nor may the number of calls of normal() and uniform() before one that the member uses"
)
_CLOCKS = re.compile(
    r"(time|perf_counter|process_time|thread_time|monotonic|\w*timer)(_ns)?|now|timeit|getrusage"
)
_TIME_UNITS = re.compile(
    r"(cpu.?)?([mnuµμ]?s|(milli|micro|nano)?sec(ond)?s?|min(ute)?s?|h)(/\w+)?", re.I
)
_TIME_WORDS = re.compile(
    "time|second|elapsed|duration|took|cost|cpu|wall|latency|speed|_m?s$", re.I
)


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


def reach_of(stage: Stage) -> Reach:
    return Reach(Model("", sections={}, stages=[stage], metrics={}))


def timings(stage: Stage, reach: Reach) -> list[str]:
    """Return the outputs of a stage that reads a clock which say that they are times."""
    is_timed = any(map(_CLOCKS.fullmatch, reach.names))
    return [name for name, output in stage.outputs.items() if is_timed and _is_time(name, output)]


def _warning(caller: Caller, variant: Variant, inputs: Batch, result: Batch) -> str | None:
    stage, start = variant.node.stage, time.monotonic()
    reach = reach_of(stage)
    timed = timings(stage, reach)
    names = [n for n in variant.shapes if not stage.outputs[n].summed and n not in timed]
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
                return _unrepeatable("random numbers", stage.batched)
        if time.monotonic() - start > _ENOUGH_S:
            break
    return None


def _differs(result: Batch, again: Batch, name: str, row: int) -> bool:
    """The bound is loose, since a solver may stop a step earlier for a member that is alone."""
    values: Array = result.arrays[name].astype(float)
    spread = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    return not np.isclose(again.arrays[name][0], values[row], 1e-5, 1e-3 * spread, True).all()


def _is_time(name: str, output: Output) -> bool:
    words = _TIME_WORDS.search(name) or _TIME_WORDS.search(output.meaning)
    return bool(words or _TIME_UNITS.fullmatch(output.units))


def _unrepeatable(what: str, batched: bool) -> str:
    fix = _BATCHED_FIX if batched else "rng"
    return (
        f"gave other {what} when a member was computed again. Members may then be copies of each "
        f"other, and their errors too small. Take all randomness from {fix}."
    )


def timed_outputs(wiring: Wiring) -> set[str]:
    """Return all the outputs of a model that are timings, and so differ each time."""
    return {name for each in wiring.nodes for name in timings(each.stage, reach_of(each.stage))}
