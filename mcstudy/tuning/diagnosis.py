"""What further points say of a winner: its errors, and whether it is the optimum."""

import math
from dataclasses import dataclass, field

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.study.sweep import Range
from mcstudy.tuning.probing import Probe, Quadratics
from mcstudy.tuning.scoring import Job, Measured, is_comparable, paired_difference
from mcstudy.tuning.sensitivity import Optimum, optimum_of
from mcstudy.tuning.space import Params, from_fraction, step_of, to_fraction
from mcstudy.tuning.trials import History

SIGNIFICANT = 2  # standard errors
_NEGLIGIBLE = 0.01  # Of a range.
_FAR = 0.25
_LEAST_SCATTER = 1e-7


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
    problem, best = history.problem, history.trials[winner]
    far = _best_far_trial(history, winner, [])
    probe = Probe(history, winner, [] if far is None else [history.trials[far].params])
    value_error = best.metric(f"{problem.objective}_mcse")
    model = yield from _model(probe, len(problem.members), value_error)
    found, prices = Diagnosis(flat=probe.flat), None
    # Each is a point, with the gain that would show the winner not to be the optimum.
    nearby = [(point, 0.0) for point in _neighbours(history, best.params)]
    if model and problem.goals.violation(history.worst[winner]) == 0:
        optimum = yield from _with_roughness(probe, model, value_error)
        # The way that the search has left to go adds to the error, where it can be told.
        errors = np.hypot(optimum.errors, optimum.offset * ~model.is_rough)
        if math.isfinite(value_error):
            found.errors = _in_own_units(history, best.params, model, errors)
        if optimum.ridge is not None:
            ways = _in_own_units(history, best.params, model, optimum.ridge)
            found.ridge = {name: way for name, way in ways.items() if way}
        nearby += _on_the_way(history, best.params, model, optimum, value_error)
        prices = optimum.prices.reshape(-1, problem.cells)[1:].sum(axis=1)
    far = None if found.ridge else _best_far_trial(history, winner, found.flat)
    others = [point for point, _ in nearby] + ([] if far is None else [history.trials[far].params])
    if not others:
        return found
    centre, *scored = yield from probe.measure([best.params, *others])
    for (_, least), each in zip(nearby, scored, strict=False):
        # Two standard errors from the optimum, the gain equals its own error.
        rival, so_far = _rival(centre, each, prices), found.better.gain if found.better else 0
        if rival and rival.gain > max(rival.gain_mcse, least, so_far):
            found.better = rival
    tied = None if far is None else _rival(centre, scored[-1], None)
    if far is not None and tied and abs(tied.gain) <= SIGNIFICANT * tied.gain_mcse < math.inf:
        found.tie = far, tied
        if history.setting.space.ranges.keys() & _far_in(history, best.params, tied.params):
            found.errors = dict.fromkeys(found.errors, math.nan)
    return found


def _model(probe: Probe, members: int, value_error: float) -> Job[Quadratics | None]:
    """In a very wide range, the first step may pass over all that tells the members apart."""
    if (model := (yield from probe.quadratics({}))) is None:
        return None
    scatters = optimum_of(model, value_error).errors * members**0.5
    steps = zip(model.names, model.steps, scatters, strict=True)
    shorter = {name: each / 8 for name, step, each in steps if step > each / 2 > _LEAST_SCATTER}
    return (shorter and (yield from probe.quadratics(shorter))) or model


def _with_roughness(probe: Probe, model: Quadratics, value_error: float) -> Job[Optimum]:
    """A rough goal's slope is the noisier the shorter the step over which it is taken.

    The step that counts is the error itself. For noise like a random walk, that gives the spread of
    Chernoff's distribution within 3%.
    """
    optimum = optimum_of(model, value_error)
    for _ in range(2):
        steps = zip(model.names, model.steps * model.is_rough, optimum.errors, strict=True)
        shorter = {name: error for name, step, error in steps if step > error > 0}
        for name, stencil in (yield from probe.stencils(shorter)).items():
            if (noise := stencil.slope_noise.reshape(len(model.levels), -1)).any():
                model.slope_noise[:, model.names.index(name)] = noise
        if shorter:
            optimum = optimum_of(model, value_error)
    return optimum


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
    history: History, best: Params, model: Quadratics, optimum: Optimum, value_error: float
) -> list[tuple[Params, float]]:
    """Return points towards the quadratics' optimum, if that is over a standard error away.

    A point that is nearer than that, or on a ridge, must gain more than the objective's error.
    """
    distance = (abs(optimum.offset) / np.fmax(optimum.errors, _NEGLIGIBLE)).max()
    return [
        (
            history.setting.space.moved(best, model.names, model.place + share * optimum.offset),
            value_error * (share * distance <= 1 or optimum.ridge is not None),
        )
        for share in ((1, 1 / 3, 1 / 9) if distance > 1 else ())
    ]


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


def _rival(centre: Measured, other: Measured, prices: Array | None) -> Rival | None:
    """Where bounds bind, what a point breaks them by is charged at their prices."""
    if not is_comparable(centre, other):
        return None
    excess = np.maximum(other.levels[1:].max(axis=1), 0)
    prices = np.zeros(len(excess)) if prices is None else prices
    if (excess[prices == 0] > np.maximum(centre.levels[1:].max(axis=1), 0)[prices == 0]).any():
        return None
    gains, errors = paired_difference(centre, other)
    error = np.linalg.norm([errors[0], *prices * errors[1:]])
    return Rival(other.trial.params, float(gains[0] - prices @ excess), float(error))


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
