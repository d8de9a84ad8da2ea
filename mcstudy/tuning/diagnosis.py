"""What further points say of a winner: its errors, and whether it is the optimum."""

import math
from dataclasses import dataclass, field

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.study.sweep import Range
from mcstudy.tuning.probing import STEPS, Probe, Quadratics
from mcstudy.tuning.scoring import Job, Measured, is_comparable, measured_at
from mcstudy.tuning.sensitivity import Optimum, optimum_of
from mcstudy.tuning.space import Params, from_fraction, step_of, to_fraction
from mcstudy.tuning.trials import History

SIGNIFICANT = 2  # standard errors
_NEGLIGIBLE = 0.01  # Of a range.
_FAR = 0.25
_PROBE_MEMBERS = 256  # They give a standard error to about 5%.


@dataclass(frozen=True)
class Rival:
    """Another point, and by how much its objective is better than the winner's."""

    params: Params
    gain: float
    gain_mcse: float


@dataclass
class Diagnosis:
    """Each attribute is empty where there is nothing to say.

    Attributes:
        errors: The standard error of each continuous value.
        flat: The parameters that make no difference at the winner.
        ridge: How each parameter changes along a way on which the objective hardly does.
        better: A point nearby that beats the winner.
        tie: The number of a trial far away that cannot be told from the winner, and its gain.
    """

    errors: dict[str, float] = field(default_factory=dict)
    flat: list[str] = field(default_factory=list)
    ridge: dict[str, float] = field(default_factory=dict)
    better: Rival | None = None
    tie: tuple[int, Rival] | None = None


def diagnose(history: History, winner: int) -> Job[Diagnosis]:
    """In a race, a smooth goal is probed with only the first members."""
    problem, best = history.problem, history.trials[winner]
    rungs = 1 + sum(rung.stop < _PROBE_MEMBERS for rung in problem.rungs[:-1])
    model = yield from (probe := Probe(history, winner, rungs)).quadratics()
    if rungs < len(problem.rungs) and (probe.flat or (model and model.steps.max() > STEPS[0])):
        rungs = len(problem.rungs)
        model = yield from (probe := Probe(history, winner, rungs)).quadratics()
    found, nearby, prices = Diagnosis(flat=probe.flat), _neighbours(history, best.params), None
    value_error = best.metric(f"{problem.objective}_mcse")
    if model and history.problem.goals.violation(history.worst[winner]) == 0:
        optimum = yield from _with_roughness(probe, model, value_error)
        share = math.sqrt(problem.rungs[rungs - 1].stop / len(problem.members))
        found.errors = _in_own_units(history, best.params, model, _errors(model, optimum, share))
        if optimum.ridge is not None:
            ways = _in_own_units(history, best.params, model, optimum.ridge)
            found.ridge = {name: way for name, way in ways.items() if way}
        nearby += _on_the_way(history, best.params, model, optimum)
        prices = optimum.prices.reshape(-1, problem.cells)[1:].sum(axis=1)
    far = None if found.ridge else _best_far_trial(history, winner, found.flat)
    others = nearby + ([] if far is None else [history.trials[far].params])
    if not others:
        return found
    centre, *scored = yield from measured_at(
        problem, history.setting.values, [best.params, *others]
    )
    rivals = [_rival(history, centre, each, prices) for each in scored[: len(nearby)]]
    least = value_error if found.ridge else 0
    # One standard error from the optimum, the gain is half of its own error.
    better = (each for each in rivals if each and each.gain > max(each.gain_mcse / 2, least))
    found.better = max(better, key=lambda each: each.gain, default=None)
    tied = _rival(history, centre, scored[-1], None) if far is not None else None
    if far is not None and tied and abs(tied.gain) <= SIGNIFICANT * tied.gain_mcse < math.inf:
        found.tie = far, tied
        if history.setting.space.ranges.keys() & _far_in(history, best.params, tied.params):
            found.errors = dict.fromkeys(found.errors, math.nan)
    return found


def _with_roughness(probe: Probe, model: Quadratics, value_error: float) -> Job[Optimum]:
    """A rough goal's slope is the noisier the shorter the step over which it is taken.

    The step that counts is the error itself. For noise like a random walk, that gives the spread of
    Chernoff's distribution within 3%.
    """
    optimum = optimum_of(model, value_error)
    for _ in range(2):
        steps = zip(model.names, model.steps, optimum.errors, strict=True)
        shorter = {name: error for name, step, error in steps if STEPS[0] < step > error > 0}
        for name, stencil in (yield from probe.stencils(shorter)).items():
            if (noise := stencil.slope_noise.reshape(len(model.levels), -1)).any():
                model.slope_noise[:, model.names.index(name)] = noise
        if shorter:
            optimum = optimum_of(model, value_error)
    return optimum


def _errors(model: Quadratics, optimum: Optimum, share: float) -> Array:
    """Scale the errors from the probes' members to all, and add what the search has left undone.

    That is the way to the quadratics' optimum, as far as neither roughness nor chance explains it.
    """
    chance = SIGNIFICANT**2 * (1 - share**2) * optimum.errors**2
    undone = np.maximum(optimum.offset**2 - chance, 0) * (model.steps == STEPS[0])
    return np.sqrt((share * optimum.errors) ** 2 + undone)


def _in_own_units(
    history: History, best: Params, model: Quadratics, some: Array
) -> dict[str, float]:
    """Turn short distances from fractions of the ranges into the parameters' units."""
    spans = history.setting.space.ranges
    return {
        name: each
        * (best[name] * math.log(s.high / s.low) if (s := spans[name]).log else s.high - s.low)
        for name, each in zip(model.names, some.tolist(), strict=True)
    }


def _on_the_way(
    history: History, best: Params, model: Quadratics, optimum: Optimum
) -> list[Params]:
    """Return points towards the quadratics' optimum, if that is over a standard error away."""
    if not (abs(optimum.offset) > np.fmax(optimum.errors, _NEGLIGIBLE)).any():
        return []
    ends = (model.place + share * optimum.offset for share in (1, 1 / 3, 1 / 9))
    return [history.setting.space.moved(best, model.names, end.tolist()) for end in ends]


def _neighbours(history: History, best: Params) -> list[Params]:
    """Return the points that are a step away in a range of whole numbers, or of steps."""
    points = []
    for name, span in history.setting.space.ranges.items():
        if name in best and (step := step_of(span)) and name not in history.problem.inert:
            for side, end in ((-1, min), (1, max)):
                place, beside = (
                    to_fraction(span, best[name]),
                    max(best[name] + side * step, span.low),
                )
                value = from_fraction(
                    span, end(place + side * _NEGLIGIBLE, to_fraction(span, beside))
                )
                points += [best | {name: value}] * (value != best[name])
    return points


def _rival(
    history: History, centre: Measured, other: Measured, prices: Array | None
) -> Rival | None:
    """Where bounds bind, what a point breaks them by is charged at their prices."""
    if not is_comparable(centre, other):
        return None
    excess = np.maximum(other.levels[1:].max(axis=1), 0)
    prices = np.zeros(len(excess)) if prices is None else prices
    if (excess[prices == 0] > np.maximum(centre.levels[1:].max(axis=1), 0)[prices == 0]).any():
        return None
    own, theirs = (each.levels[0].argmax() for each in (centre, other))
    gain = centre.levels[0, own] - other.levels[0, theirs] - prices @ excess
    error = np.linalg.norm(centre.noise[0, own] - other.noise[0, theirs])
    return Rival(other.trial.params, float(gain), float(error))


def _best_far_trial(history: History, winner: int, flat: list[str]) -> int | None:
    """Trials close to the winner are nearly as good by design, and say nothing against it.

    Nor does a parameter that only other choices read.
    """
    best, unread = history.trials[winner].params, flat if history.setting.space.choices else []
    violation = history.problem.goals.violation(history.worst)
    for number in history.ranking():
        is_far = {*_far_in(history, best, history.trials[number].params)}.difference(unread)
        if is_far and number >= history.first and violation[number] == 0:
            return number
    return None


def _far_in(history: History, first: Params, second: Params) -> list[str]:
    return [
        name
        for name, entry in history.setting.space.entries.items()
        if name in first and name in second and name not in history.problem.inert
        if (
            abs(to_fraction(entry, first[name]) - to_fraction(entry, second[name])) > _FAR
            if isinstance(entry, Range)
            else first[name] != second[name]
        )
    ]
