"""Fitting the adaptive filter: which modes of motion the tracks show, and how they take turns.

Modes are fitted to pieces of up to 100 frames, one for each axis and each class of liveliness that
needs its own. Two more stand ready for sudden pushes.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.swing import DRAG, FREQUENCY, ON_A, ON_U, ON_W, ON_X, PARAMETERS
from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS
from mcstudy.tracking.filtering.likeliest_mode import (
    DIFFUSING,
    INERTIAL,
    PLAIN,
    Fitted,
    Series,
    likeliest,
)
from mcstudy.tracking.filtering.motion import Motion
from mcstudy.tracking.filtering.pieces import Sample
from mcstudy.tracking.filtering.run import run_modes

_EVIDENCE = 12.0  # The log-likelihood that a further mode, or a richer one, must gain.
_TIE = 2.0
_MOVE, _LEAST_EVENNESS = 5, 0.73  # Frames; and mean over RMS, which is 0.8 for a Gaussian.
_FEWEST_POINTS = 60  # For a mode of their own.
_LEAST_LASTING = 0.2
_SURGE_RATIO = 6.0


class Found(NamedTuple):
    motion: Motion
    diffusing: bool
    plain: bool  # The plain Kalman filter does as well.


def fit_motion(sample: Sample, process_noise: str, noise: float | None) -> Found:
    """``process_noise`` may be "auto". A measurement ``noise`` is held fixed."""
    usual = _some(sample, sample.level == 0)
    plain = {form: likeliest(usual, family, noise) for form, family in PLAIN.items()}
    first, walk = likeliest(usual, INERTIAL, noise), plain["position"]
    # Steps that are independent, or a velocity that does not last a frame, show no inertia.
    independent = walk.cost < min(first.cost + _TIE, plain["acceleration"].cost - _EVIDENCE)
    forgetful = np.exp(-first.parameters[DRAG]) < _LEAST_LASTING
    suspected = process_noise == "auto" and (independent or forgetful) and _is_steady(sample)
    if suspected or process_noise == "position":
        calm = np.where(np.arange(PARAMETERS) > DRAG, 0.01 * usual.size, 0.1)
        kicked = first.parameters + walk.parameters * (np.arange(PARAMETERS) == ON_X)
        rival = likeliest(usual, DIFFUSING, noise, [kicked, walk.parameters + calm])
        if process_noise == "position" or rival.cost < first.cost + _TIE:
            return _fit_family(sample, DIFFUSING, rival, walk, noise)
    return _fit_family(sample, INERTIAL, first, plain["acceleration"], noise)


def _is_steady(sample: Sample) -> bool:
    """Tell diffusion, whose moves are Gaussian, from rest that a passing front interrupts."""
    moves = [np.abs(series[_MOVE:] - series[:-_MOVE]) for series in sample.series]
    moves = [each for each in (m[m > 0] for m in moves) if len(each) > 2 * _MOVE]
    evenness = [each.mean() / np.sqrt(np.mean(each**2)) for each in moves]
    return not evenness or bool(np.quantile(evenness, 0.25) > _LEAST_EVENNESS)


def _fit_family(
    sample: Sample, family: tuple[int, ...], first: Fitted, plain: Fitted, noise: float | None
) -> Found:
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
    enough = everything.costs(plain.parameters[None]).sum() < cost + _EVIDENCE
    return Found(motion, family is DIFFUSING, bool(enough))


def _some(sample: Sample, which: np.ndarray) -> Series:
    return Series([sample.series[k] for k in np.flatnonzero(which)])


def _needed(series: Series, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Drop the modes that the others can stand in for.

    Return the rest, the chance that each series belongs to each, and the mixture's cost.
    """
    costs, kept = series.costs(modes), list(range(len(modes)))
    belongs, cost = _mixture(costs)
    while len(kept) > 1:
        trials = [_mixture(costs[:, [k for k in kept if k != gone]]) for gone in kept]
        spare = int(np.argmin([each[1] for each in trials]))
        if trials[spare][1] > cost + _EVIDENCE:
            break
        belongs, cost = trials[spare]
        del kept[spare]
    return modes[kept], belongs, cost + _EVIDENCE * (len(kept) - 1)


def _mixture(costs: np.ndarray) -> tuple[np.ndarray, float]:
    least = costs.min(axis=1, keepdims=True)
    likelihood, share = np.exp(least - costs), np.ones(costs.shape[1])
    for _ in range(4):
        belongs = likelihood * share / (likelihood @ share)[:, None]
        share = belongs.mean(axis=0) + 1e-9
    return belongs, float(least.sum() - np.log(likelihood @ share).sum())


def _with_surges(sample: Sample, series: Series, modes: np.ndarray, share: np.ndarray) -> Motion:
    """Add two modes for sudden pushes, and find the likeliest sizes and rates of change."""
    size = float(np.sqrt(np.median(series.innovations(modes)[1, ::7, 0])))

    def motion(leaving: float, surging: float, push: float) -> Motion:
        surges = np.tile(modes[0], (2, 1))
        surges[:, FREQUENCY], surges[:, DRAG] = 0.5, 0.5
        pushes = size * push * np.array([1, _SURGE_RATIO])
        surges[:, [ON_W, ON_A, ON_U]] = pushes[:, None] * [0.0, 1.0, 0.5]
        shares = np.r_[share, surging, surging / 5]
        return Motion(np.r_[modes, surges], shares, np.r_[np.full(len(modes), leaving), 0.1, 0.1])

    def cost(choice: list[float]) -> float:
        results = run_modes(motion(*choice).for_kernel(), sample.rows)[0]
        weight = sample.weight[sample.rows.seat] / (2 * sample.weight.max()) * (results[AGE] > 2)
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
