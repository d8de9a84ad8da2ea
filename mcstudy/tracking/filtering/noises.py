"""The two noises of a single filter under which its innovations are likeliest."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS
from mcstudy.tracking.filtering.estimator import PILOT_SIGMA_PX
from mcstudy.tracking.filtering.excerpts import Excerpt
from mcstudy.tracking.filtering.mode_likelihood import LEAST_SIGMA_PX, least_noise
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.method import rounded

_LOG_RATIOS = (-8.0, 4.0)  # Of sigma_q to sigma_r, or of the one open noise to the innovations.


def mean_fit(tuned: TrackFilter, some: Excerpt) -> tuple[float, float]:
    """Return the mean NIS, and the mean log-determinant of the innovations' covariance."""
    results = tuned.run(some.rows)
    # A track's first two measurements only set its position and its velocity.
    counted = np.flatnonzero(results[AGE] > 2)
    if not len(counted):
        return math.inf, math.inf
    fits = results[NIS : LOG_DETERMINANT + 1].take(counted, axis=1)
    return tuple(np.average(fits, axis=1, weights=some.weight[counted]).tolist())


def misfit(tuned: TrackFilter, some: Excerpt) -> float:
    """Return the negative log-likelihood per innovation."""
    value = sum(mean_fit(tuned, some)) / 2
    return value if math.isfinite(value) else math.inf


def likeliest_noises(
    tuned: TrackFilter, some: Excerpt, open_q: bool, open_r: bool
) -> tuple[float, TrackFilter]:
    """Return the least `misfit`, and the filter that has it."""
    if not (open_q or open_r):
        return misfit(tuned, some), tuned
    first = mean_fit(tuned, some)[0]
    if not math.isfinite(first):
        return math.inf, tuned
    size = max(PILOT_SIGMA_PX * math.sqrt(first / 2), LEAST_SIGMA_PX)
    tried = []

    def cost(log_ratio: float) -> float:
        ratio = math.exp(log_ratio)
        if open_q and open_r:
            sigma_r = size / math.hypot(1, ratio)
            trial = tuned.changed(sigma_q=sigma_r * ratio, sigma_r=sigma_r)
        elif open_q:
            trial = tuned.changed(sigma_q=size * ratio)
        else:
            trial = tuned.changed(sigma_r=size * ratio)
        nis, spread = mean_fit(trial, some)
        # Scaling both noises leaves the innovations as they are, so the best scale is known.
        scale = max(nis / 2, (LEAST_SIGMA_PX / size) ** 2) if open_q and open_r else 1.0
        value = (nis / scale + spread) / 2 + math.log(scale)
        tried.append((value if math.isfinite(value) else math.inf, trial, math.sqrt(scale), spread))
        return min(tried[-1][0], 1e30)

    minimize_scalar(cost, bounds=_LOG_RATIOS, method="bounded", options={"xatol": 0.1})
    value, best, factor, spread = min(tried, key=lambda each: each[0])
    least = least_noise(factor * math.exp(spread / 4), 2 * some.size)
    sigma_q = rounded(best.settings.sigma_q * factor) if open_q else best.settings.sigma_q
    sigma_r = (
        rounded(max(best.settings.sigma_r * factor, least)) if open_r else best.settings.sigma_r
    )
    return value, best.changed(sigma_q=sigma_q, sigma_r=sigma_r)
