"""The velocities' variance and distribution, without the measurement noise. In pixels and frames.

Over a lag of l frames the mean squared step along an axis is 2σ² + v²l², less higher powers. White
noise adds the same at every lag, so a fit over the lags separates it from the motion.
"""

import math
from typing import NamedTuple

import numpy as np

from mcstudy.inference.fitting.detections import MeasuredTracks, Points, rigid_motion
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import pairs

_GROUPS, _MOST_ROWS, _LONGEST_LAG = 16, 1_000_000, 400
_BINS, _BIN_REACH, _DECONVOLUTIONS = 61, 5.0, 30


class Velocities(NamedTuple):
    """The defaults stand where the frames do not resolve the velocities."""

    warning: str
    variance: float = math.nan  # per axis
    variance_std: float = math.nan
    noise: float = math.nan  # of a position, per axis
    lag: int = 0  # over which the distributions are taken
    velocity: Array = np.zeros(0)
    measured: Array = np.zeros(0)  # The density of the steps over that lag, per frame,
    density: Array = np.zeros(0)  # and that of the velocities, without the noise.


def velocities(tracks: MeasuredTracks) -> Velocities:
    """The rotation and the drift of all particles together are no part of the velocities."""
    tracks = tracks.where(np.arange(len(tracks.frame)) < _MOST_ROWS)
    steps = _Steps(tracks)
    longest = min(max(np.median(tracks.lengths()) // 2, 6), _LONGEST_LAG)
    lags = np.unique(np.r_[1:7, np.geomspace(1, longest, 40).round()]).astype(int)
    sums = np.array([steps.squares(lag) for lag in lags])  # (lag, sum or count, group)
    known = (sums[:, 1].sum(1, keepdims=True) - sums[:, 1]).min(1) >= 20
    lags, sums = lags[known], sums[known]
    if len(lags) < 5:
        return Velocities("The tracks are too few or too short for a kinetic temperature.")
    totals = sums.sum(2, keepdims=True)
    others = np.concatenate([totals, totals - sums], axis=2)  # All, and all but each group.
    found = _fit(lags, others[:, 0] / others[:, 1])
    if math.isnan(found.variance):
        return found
    # The shortest lag at which the motion outweighs the noise, if it ever does.
    lag = int(np.clip(math.ceil(4 * found.noise / math.sqrt(found.variance)), 1, found.lag))
    samples = pairs(steps.over(lag)[1]).ravel() / lag
    velocity, measured, density = _densities(samples, found.variance, found.noise / lag)
    return found._replace(lag=lag, velocity=velocity, measured=measured, density=density)


class _Steps:
    def __init__(self, tracks: MeasuredTracks) -> None:
        self._tracks, self._rigid = tracks, rigid_motion(tracks)
        time = np.r_[0, np.where(tracks.linked(), np.diff(tracks.frame), 2 * _LONGEST_LAG)]
        self._clock = np.cumsum(np.minimum(time, 2 * _LONGEST_LAG))
        self._group = (tracks.particle + 7 * (tracks.frame // 64)) % _GROUPS

    def over(self, lag: int) -> tuple[np.ndarray, Points]:
        """Return the rows that have a detection so many frames later, and the steps to it."""
        later = np.searchsorted(self._clock, self._clock + lag).clip(max=len(self._clock) - 1)
        rows = np.flatnonzero(self._clock[later] == self._clock + lag)
        start, end = self._tracks.place[rows], self._tracks.place[later[rows]]
        middle, drift, spin = self._rigid
        return rows, end - start - lag * (drift + 1j * spin * ((start + end) / 2 - middle))

    def squares(self, lag: int) -> Array:
        rows, step = self.over(lag)
        group = self._group[rows]
        return np.array([np.bincount(group, w, _GROUPS) for w in (abs(step) ** 2 / 2, None)])


def _fit(lags: np.ndarray, squares: Array) -> Velocities:
    """Fit up to where the velocities have lost half their correlation, which is the ``lag``.

    Errors are a jackknife's.
    """
    mean = squares[:, 0]
    later = np.minimum(np.searchsorted(lags, 1.5 * lags), len(lags) - 1)[:-1]
    slope = (mean[later] - mean[:-1]) / (lags[later] - lags[:-1])
    risen = mean[:-1] > 1.1 * mean[0]
    falls = np.flatnonzero(risen & (slope < 0.7 * np.maximum.accumulate(slope)))
    steepest = int(np.argmax(slope[: falls[0] + 1 if len(falls) else None]))
    inflection = (lags[steepest] + lags[later[steepest]]) / 2
    used = max(int(np.sum(lags <= 0.8 * inflection)), 4)

    def fitted(powers: list[int], used: int = used) -> tuple[Array, Array]:
        terms = np.linalg.lstsq(lags[:used, None] ** np.array(powers, float), squares[:used])[0]
        return terms[:, 0], terms[:, 1:].std(1) * math.sqrt(_GROUPS - 1)

    terms, errors = fitted([0, 2, 3, 4])
    with_diffusion, its_errors = fitted([0, 2, 4, 1], max(used, 5))
    # Drag gives a third power, which passes for diffusion's first power unless both are fitted.
    with_both = fitted([0, 2, 4, 1, 3], max(used, 5))[0]
    may_diffuse = with_diffusion[3] > 3 * its_errors[3]
    diffusing = may_diffuse and with_both[3] > with_diffusion[3] / 2
    if diffusing:
        terms, errors = with_diffusion, its_errors
    noise, variance = math.sqrt(max(terms[0], 0) / 2), float(terms[1])
    if inflection < 3 or variance < 3 * errors[1] or (diffusing and terms[3] > 2 * variance):
        return Velocities(
            "There is no kinetic temperature: the frames do not resolve the velocities. The "
            "particles diffuse, or turn within a few frames, or their motion is lost in the noise."
        )
    # How much the result owes to the powers that were chosen is part of its error.
    alternative = with_both[1] if may_diffuse else fitted([0, 2, 4, 6])[0][1]
    flows = steepest == len(slope) - 1 or (not len(falls) and slope[-1] > 1.5 * slope[0] > 0)
    warning = (
        "The particles keep their velocities for as long as they are followed, so the kinetic "
        "temperature may be that of a flow, and not of heat."
    )
    std = math.hypot(errors[1], alternative - variance)
    return Velocities(warning if flows else "", variance, std, noise, lags[used - 1])


def _densities(samples: Array, variance: float, noise: float) -> tuple[Array, Array, Array]:
    """Take the noise out by Richardson and Lucy's method, starting from Maxwell's distribution.

    Steps over a lag are a little slower than the velocities, so the result is rescaled to them.
    """
    width = 2 * _BIN_REACH * math.sqrt(variance) / _BINS
    edges = width * (np.arange(-2 * _BINS, 2 * _BINS + 2) - 0.5)
    velocity = edges[1:] - width / 2
    measured = np.histogram(samples, edges)[0] / len(samples) / width
    slowing = math.sqrt(np.clip((np.mean(samples**2) - 2 * noise**2) / variance, 0.25, 1))
    counts = np.histogram(samples / slowing, edges)[0]
    apart = (velocity[:, None] - velocity) / max(2**0.5 * noise / slowing, width / 10)
    blur = np.exp(-(apart**2) / 2)
    blur /= blur.sum(0)
    density = np.exp(-(velocity**2) / (2 * variance))
    for _ in range(_DECONVOLUTIONS):
        density = density * (blur.T @ (counts / np.maximum(blur @ density, 1e-200)))
    shown = abs(velocity) < _BINS / 2 * width
    return velocity[shown], measured[shown], density[shown] / density.sum() / width
