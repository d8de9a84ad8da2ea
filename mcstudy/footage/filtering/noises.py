"""The two noises of a single filter under which its innovations are likeliest."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from mcstudy.footage.filtering.likeliest_mode import LEAST_SIGMA_PX, least_noise
from mcstudy.footage.filtering.run import Tuning, run_filter, subset
from mcstudy.footage.settings import rounded
from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS, Rows

PILOT_SIGMA_PX = 0.1  # Both noises of a filter that keeps close to the measurements.

_FITTED_ROWS = 8000
_FITTED_FRAMES = 60  # At least, where forces bar leaving particles out.
_LOG_RATIOS = (-8.0, 4.0)  # Of sigma_q to sigma_r, or of the one open noise to the innovations.


def enough_rows(rows: Rows, *, whole_frames: bool) -> Rows:
    """Return enough rows for a fit: the first frames, or every few seats."""
    if len(rows.tick) <= _FITTED_ROWS:
        return rows
    if whole_frames:
        last = max(rows.tick[_FITTED_ROWS], rows.tick[0] + _FITTED_FRAMES)
        return subset(rows, slice(np.searchsorted(rows.tick, last)))
    end = np.searchsorted(rows.tick, rows.tick[0] + _FITTED_ROWS // 16)
    every = end // _FITTED_ROWS + 1
    some = subset(rows, np.flatnonzero(rows.seat[:end] % every == every // 2))
    return some._replace(seat=some.seat // every) if len(some.seat) else subset(rows, slice(end))


def likeliest_noises(
    tuning: Tuning, rows: Rows, open_q: bool, open_r: bool
) -> tuple[float, Tuning]:
    """Return the least negative log-likelihood per innovation, and the filter that has it."""
    # A track's first two measurements only set its position and its velocity.
    results = run_filter(tuning, rows)
    counted = np.flatnonzero((results[AGE] > 2) & np.isfinite(results[NIS]))
    if not len(counted):
        return math.inf, tuning
    size = max(PILOT_SIGMA_PX * math.sqrt(results[NIS, counted].mean() / 2), LEAST_SIGMA_PX)
    tried = []

    def cost(log_ratio: float) -> float:
        ratio = math.exp(log_ratio)
        if open_q and open_r:
            sigma_r = size / math.hypot(1, ratio)
            trial = replace(tuning, sigma_q=sigma_r * ratio, sigma_r=sigma_r)
        elif open_q:
            trial = replace(tuning, sigma_q=size * ratio)
        else:
            trial = replace(tuning, sigma_r=size * ratio)
        innovations = run_filter(trial, rows)[NIS : LOG_DETERMINANT + 1]
        nis, spread = innovations.take(counted, axis=1).mean(axis=1)
        # Scaling both noises leaves the innovations as they are, so the best scale is known.
        scale = max(nis / 2, (LEAST_SIGMA_PX / size) ** 2) if open_q and open_r else 1.0
        value = (nis / scale + spread) / 2 + math.log(scale)
        tried.append((value if math.isfinite(value) else math.inf, trial, math.sqrt(scale), spread))
        return min(tried[-1][0], 1e30)

    if not (open_q or open_r):
        return float(results[NIS : LOG_DETERMINANT + 1, counted].sum(axis=0).mean() / 2), tuning
    minimize_scalar(cost, bounds=_LOG_RATIOS, method="bounded", options={"xatol": 0.1})
    value, best, factor, spread = min(tried, key=lambda each: each[0])
    least = least_noise(factor * math.exp(spread / 4), 2 * len(counted))
    sigma_q = rounded(best.sigma_q * factor) if open_q else best.sigma_q
    sigma_r = rounded(max(best.sigma_r * factor, least)) if open_r else best.sigma_r
    return value, replace(best, sigma_q=sigma_q, sigma_r=sigma_r)
