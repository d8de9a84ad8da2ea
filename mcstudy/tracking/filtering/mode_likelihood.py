"""The one mode of motion under which some series are likeliest, by Fisher scoring.

The kernel filters with sixteen models at once. So one pass tries sixteen starting points, or gives
the derivatives at two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.oscillator import (
    DRAG,
    FREQUENCY,
    HELD,
    MODEL_ROWS,
    NOISE,
    ON_A,
    ON_U,
    ON_W,
    ON_X,
    PARAMETERS,
    discretise,
    innovate,
    score_sums,
)
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.lanes import HALF
from mcstudy.kernels.vector.simd import LANES
from mcstudy.tracking.filtering.pieces import LONGEST

# Families of modes, by the parameters that are not zero.
INERTIAL = (FREQUENCY, DRAG, ON_W, ON_A, ON_U, NOISE)
DIFFUSING = (ON_X, *INERTIAL)
PLAIN = {"acceleration": (HELD, NOISE), "position": (ON_X, NOISE)}
LEAST_SIGMA_PX = 1e-4

_RATES = [FREQUENCY, DRAG]
_LEAST_RATE, _MOST_RATES = 1e-3, (1.7, 4.0)
# Motion that is forgotten within a frame looks like noise. This cost of its rates tells them apart.
_HASTE = 3.0
_NUDGE = 1e-3
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 20, 1.2, 0.3


class FittedMode(NamedTuple):
    cost: float  # Minus the log-likelihood.
    parameters: np.ndarray


class Series:
    """Series to fit, each with at least three points."""

    def __init__(self, series: Sequence[np.ndarray]) -> None:
        self._values = np.concatenate(series)
        self._starts = np.cumsum([0, *map(len, series)])
        seen = np.isfinite(self._values)
        self.counts = np.add.reduceat(seen, self._starts[:-1], dtype=int) - 2
        self.size = max(float(np.diff(self._values[seen]).std()), LEAST_SIGMA_PX)
        self.count = int(self.counts.sum())
        self._out = np.empty((2, self.count, LANES))
        self._model = aligned((MODEL_ROWS, LANES))

    def innovations(self, modes: np.ndarray) -> np.ndarray:
        """Return them and their variances, (2, point, lane), for modes (lane, parameter)."""
        discretise(np.resize(modes, (LANES, PARAMETERS)).T.copy(), self._model)
        innovate(self._model, self._values, self._starts, (30 * self.size) ** 2, self._out)
        return self._out

    def costs(self, modes: np.ndarray) -> np.ndarray:
        """Return minus the log-likelihood (series, mode)."""
        error, variance = self.innovations(modes)[:, :, : len(modes)]
        each = (error**2 / variance + np.log(variance)) / 2
        return np.add.reduceat(each, np.cumsum(self.counts) - self.counts)


def least_noise(size: float, count: int) -> float:
    """Return the measurement noise that so many innovations of this size could hide.

    The likeliest noise may be far less, and would understate the errors of position.
    """
    return max(size * count**-0.25, LEAST_SIGMA_PX)


def likeliest(
    series: Series,
    family: Sequence[int],
    noise: float | None = None,
    starts: Sequence[np.ndarray] = (),
) -> FittedMode:
    """Fit a family from one or two ``starts``, or from guesses. A ``noise`` is held fixed."""
    low, high = np.full(PARAMETERS, 1e-6 * series.size), np.full(PARAMETERS, 100 * series.size)
    low[_RATES], high[_RATES] = _LEAST_RATE, _MOST_RATES
    low[NOISE] = max(LEAST_SIGMA_PX, 1e-3 * series.size)
    low[ON_U] = series.size / 3 / LONGEST**2  # Pieces cannot show that a drift lasts longer.
    if noise is not None:
        low[NOISE] = high[NOISE] = noise
    free = list(family)
    bounds = np.log(low[free]), np.log(high[free])
    modes = np.array(starts) if len(starts) else _guesses(series, free)
    trials = np.log(np.clip(modes, low, high)[:, free])
    nudges = _NUDGE * np.eye(HALF, len(free), -1)
    searches = [_FisherScoring(trial, *bounds, np.isin(free, _RATES)) for trial in trials]
    sums = aligned((HALF + 2, LANES))
    for _ in range(_MOST_STEPS):
        lanes = np.zeros((2, HALF, PARAMETERS))
        lanes[:, :, free] = np.exp([search.trial + nudges for search in searches])
        score_sums(series.innovations(lanes.reshape(LANES, PARAMETERS)), sums)
        for search, half in zip(searches, (sums[:, :HALF], sums[:, HALF:]), strict=False):
            if search.expected_gain > _SETTLED:
                search.take(half, series.count)
        best = min(searches, key=lambda search: search.cost)
        if all(
            c.expected_gain <= _SETTLED or c.cost - 5 * c.expected_gain > best.cost
            for c in searches
        ):
            break
    parameters = np.zeros(PARAMETERS)
    parameters[free] = np.exp(best.place)
    if noise is None:
        parameters[NOISE] = max(parameters[NOISE], least_noise(best.size, series.count))
    return FittedMode(best.cost, parameters)


def _guesses(series: Series, free: list[int]) -> np.ndarray:
    """Return the two likeliest of some modes, each scaled to its innovations."""
    modes: np.ndarray = np.zeros((2, HALF, PARAMETERS))
    if FREQUENCY in free:
        rate, lively = np.geomspace(0.04, 1.2, HALF), np.array([[0.5], [8.0]])
        modes[..., FREQUENCY], modes[..., DRAG] = rate, 0.4 * rate
        modes[..., ON_W], modes[..., ON_A] = lively * rate**1.5, lively * rate**2.5 / 2
        modes[..., ON_U], modes[..., ON_X] = lively * 0.003, lively * 0.3 * (ON_X in free)
    else:
        modes[..., free[0]] = np.geomspace(1e-4, 30, LANES).reshape(2, -1)
    modes = modes.reshape(LANES, PARAMETERS)
    modes[:, NOISE] = 1
    modes[:, ON_X:] *= series.size / np.linalg.norm(modes[:, ON_X:], axis=1, keepdims=True)
    error, variance = series.innovations(modes)[:, :: series.count // 1500 + 1]
    scale = np.mean(error**2 / variance, axis=0) + 1e-12
    modes[:, ON_X:] *= np.sqrt(scale)[:, None]
    return modes[np.argsort(np.log(scale) + np.log(variance).mean(axis=0))[:2]]


class _FisherScoring:
    """Levenberg-Marquardt steps in the parameters' logarithms, within bounds."""

    def __init__(
        self, start: np.ndarray, low: np.ndarray, high: np.ndarray, rates: np.ndarray
    ) -> None:
        self.trial = self.place = start
        self.cost = self.expected_gain = (
            np.inf
        )  # The best so far, and what the next step should gain.
        self.size = 0.0  # Of the innovations there.
        self._low, self._high, self._rates, self._damping = low, high, rates, 1.0
        self._slope, self._curve = np.zeros(len(start)), np.eye(len(start))

    def take(self, sums: np.ndarray, count: int) -> None:
        """Learn from its half of the `score_sums` of so many points, and try anew."""
        haste, free = _HASTE * self._rates * np.exp(2 * self.trial), slice(1, len(self.trial) + 1)
        cost = sums[HALF, 0] + haste.sum()
        if cost < self.cost:
            self._slope = sums[0, free] / _NUDGE + 2 * haste
            self._curve = sums[free, free] / _NUDGE**2 + np.diag(4 * haste)
            self.size = float(sums[HALF + 1, 0] / count) ** -0.5
            self.place, self.cost, self._damping = self.trial, cost, self._damping / 3
        else:
            self._damping = max(self._damping, 1.0) * 10
        stuck = np.where(self._slope > 0, self.place <= self._low, self.place >= self._high)
        # Damping each by its own slope keeps a weakly felt parameter from leaping.
        damping = self._damping + np.abs(self._slope) / _LONGEST_STEP / 10 + 1e12 * stuck
        step = -np.linalg.solve(self._curve + np.diag(damping), self._slope)
        step *= min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-12))
        self.trial = np.clip(self.place + step, self._low, self._high)
        self.expected_gain = -self._slope @ step - step @ self._curve @ step / 2
