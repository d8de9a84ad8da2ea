"""Fitting the adaptive filter: which modes of motion the tracks show, and how they take turns.

Modes are fitted to pieces of up to 100 frames, one for each axis and each class of liveliness that
needs its own. Two more stand ready for sudden pushes.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.oscillator import DRAG, FREQUENCY, ON_A, ON_U, ON_W, ON_X, PARAMETERS
from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS
from mcstudy.tracking.filtering.criterion import penalty
from mcstudy.tracking.filtering.mode_likelihood import (
    DIFFUSING,
    INERTIAL,
    PLAIN,
    FittedMode,
    Series,
    likeliest,
)
from mcstudy.tracking.filtering.motion import ModeSet, run_modes
from mcstudy.tracking.filtering.pieces import SeriesSample

_MOVE, _LEAST_EVENNESS = 5, 0.73  # Frames; and mean over RMS, which is 0.8 for a Gaussian.
_FEWEST_POINTS = 60  # For a mode of their own.
_LEAST_LASTING = 0.2
_MODE_PARAMETERS = 3  # What a further mode's series pin down: its liveliness, frequency and share.
_SURGE_RATIO = 6.0


class FittedMotion(NamedTuple):
    motion: ModeSet
    diffusing: bool
    plain: bool  # The plain Kalman filter does as well.


def fit_motion(sample: SeriesSample, process_noise: str, noise: float | None) -> FittedMotion:
    """``process_noise`` may be "auto". A measurement ``noise`` is held fixed."""
    usual = _some(sample, sample.level == 0)
    plain = {form: likeliest(usual, family, noise) for form, family in PLAIN.items()}
    first, walk = likeliest(usual, INERTIAL, noise), plain["position"]

    def score(mode: FittedMode) -> float:
        return mode.cost + penalty(np.count_nonzero(mode.parameters), usual.count)

    # Steps that are independent, or a velocity that does not last a frame, show no inertia.
    independent = score(walk) < min(score(first), score(plain["acceleration"]))
    forgetful = np.exp(-first.parameters[DRAG]) < _LEAST_LASTING
    suspected = process_noise == "auto" and (independent or forgetful) and _is_steady(sample)
    if suspected or process_noise == "position":
        calm = np.where(np.arange(PARAMETERS) > DRAG, 0.01 * usual.size, 0.1)
        kicked = first.parameters + walk.parameters * (np.arange(PARAMETERS) == ON_X)
        rival = likeliest(usual, DIFFUSING, noise, [kicked, walk.parameters + calm])
        if process_noise == "position" or min(score(rival), score(walk)) < score(first):
            return _fit_family(sample, DIFFUSING, rival, walk, noise)
    return _fit_family(sample, INERTIAL, first, plain["acceleration"], noise)


def _is_steady(sample: SeriesSample) -> bool:
    """Tell diffusion, whose moves are Gaussian, from rest that a passing front interrupts."""
    moves = [np.abs(series[_MOVE:] - series[:-_MOVE]) for series in sample.series]
    moves = [each for each in (m[m > 0] for m in moves) if len(each) > 2 * _MOVE]
    evenness = [each.mean() / np.sqrt(np.mean(each**2)) for each in moves]
    return not evenness or bool(np.quantile(evenness, 0.25) > _LEAST_EVENNESS)


def _fit_family(
    sample: SeriesSample,
    family: tuple[int, ...],
    first: FittedMode,
    plain: FittedMode,
    noise: float | None,
) -> FittedMotion:
    """Add to the ``first`` mode one for each axis and class of liveliness that needs it."""
    everything = Series(sample.series)
    modes = [first.parameters]
    axis = np.arange(len(sample.level)) % 2
    groups = [(sample.level == 0) & (axis == k) for k in (0, 1)]
    groups += [sample.level == level for level in np.unique(sample.level) if level]
    for place, group in enumerate(groups):
        if everything.counts[group].sum() >= _FEWEST_POINTS:
            starts = modes[:1] if place < 2 else []
            modes.append(likeliest(_some(sample, group), family, noise, starts).parameters)
    parameters, belongs, cost = _needed(everything, np.array(modes))
    if len(parameters) > 1:
        for mode, group in enumerate(belongs.argmax(axis=1) == np.arange(len(parameters))[:, None]):
            if everything.counts[group].sum() >= _FEWEST_POINTS:
                starts = [parameters[mode]]
                parameters[mode] = likeliest(_some(sample, group), family, noise, starts).parameters
        parameters, belongs, cost = _needed(everything, parameters)

    share = (np.repeat(sample.weight, 2) * everything.counts) @ belongs + 1
    order = np.argsort(-share)
    motion = _with_surges(sample, everything, parameters[order], share[order] / share.sum())
    further = penalty(len(family) - np.count_nonzero(plain.parameters), everything.count)
    enough = everything.costs(plain.parameters[None]).sum() < cost + further
    return FittedMotion(motion, family is DIFFUSING, bool(enough))


def _some(sample: SeriesSample, which: np.ndarray) -> Series:
    return Series([sample.series[k] for k in np.flatnonzero(which)])


def _needed(series: Series, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Drop the modes that the others can stand in for.

    Return the rest, the chance that each series belongs to each, and the mixture's cost.
    """
    costs, kept = series.costs(modes), list(range(len(modes)))
    belongs, cost = _mixture(costs)
    price = penalty(_MODE_PARAMETERS, series.count)
    while len(kept) > 1:
        trials = [_mixture(costs[:, [k for k in kept if k != gone]]) for gone in kept]
        spare = int(np.argmin([each[1] for each in trials]))
        if trials[spare][1] > cost + price:
            break
        belongs, cost = trials[spare]
        del kept[spare]
    return modes[kept], belongs, cost + price * (len(kept) - 1)


def _mixture(costs: np.ndarray) -> tuple[np.ndarray, float]:
    least = costs.min(axis=1, keepdims=True)
    likelihood, share = np.exp(least - costs), np.ones(costs.shape[1])
    for _ in range(4):
        belongs = likelihood * share / (likelihood @ share)[:, None]
        share = belongs.mean(axis=0) + 1e-9
    return belongs, float(least.sum() - np.log(likelihood @ share).sum())


def _with_surges(
    sample: SeriesSample, series: Series, modes: np.ndarray, share: np.ndarray
) -> ModeSet:
    """Add two modes for sudden pushes, and find the likeliest sizes and rates of change."""
    size = float(np.sqrt(np.median(series.innovations(modes)[1, ::7, 0])))

    def motion(leaving: float, surging: float, push: float) -> ModeSet:
        surges = np.tile(modes[0], (2, 1))
        surges[:, FREQUENCY], surges[:, DRAG] = 0.5, 0.5
        pushes = size * push * np.array([1, _SURGE_RATIO])
        surges[:, [ON_W, ON_A, ON_U]] = pushes[:, None] * [0.0, 1.0, 0.5]
        shares = np.r_[share, surging, surging / 5]
        return ModeSet(np.r_[modes, surges], shares, np.r_[np.full(len(modes), leaving), 0.1, 0.1])

    def cost(choice: list[float]) -> float:
        results = run_modes(motion(*choice).for_kernel(), sample.rows)[0]
        weight = sample.weight[sample.rows.slot] / (2 * sample.weight.max()) * (results[AGE] > 2)
        return float(weight @ (results[NIS] + results[LOG_DETERMINANT]))

    best = [1e-3, 1e-3, 0.5]
    least = cost(best)
    for place, factor, limits in (1, 8, (1e-5, 0.2)), (2, 2.5, (0.03, 20)), (0, 5, (1e-4, 0.15)):
        for change in factor, 1 / factor:
            start = best
            while limits[0] <= best[place] * change <= limits[1]:
                trial = [value * change if k == place else value for k, value in enumerate(best)]
                if (value := cost(trial)) > least - 0.5:
                    break
                best, least = trial, value
            if best is not start:
                break
    return motion(*best)
