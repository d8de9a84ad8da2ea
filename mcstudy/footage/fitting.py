"""Choosing the filter: its forces from the plasma, and its noises from its own innovations.

The noises are those under which the innovations are likeliest, which needs no truth.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from mcstudy.dust.kernel_arguments import force_law
from mcstudy.dust.parameters import Camera
from mcstudy.dust.units import to_pixels
from mcstudy.footage.filtering import Tuning, run_filter, subset
from mcstudy.footage.settings import Settings, rounded
from mcstudy.footage.steady import fit_steady
from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS, VX, VY, Rows
from mcstudy.kernels.motion.yukawa import ForceLaw

_FITTED_ROWS = 8000
_FITTED_FRAMES = 60  # At least, where forces bar leaving particles out.
_LEAST_SIGMA_PX = 1e-4
_PILOT_SIGMA_PX = 0.1  # Both noises of a filter that keeps close to the measurements.
_JUMP_MEDIANS, _JUMP_PX = 60, 1.0  # The least square of a jump, in medians; and its least length.
_LOG_RATIOS = (-8.0, 4.0)  # Of sigma_q to sigma_r, or of the one open noise to the innovations.


class Fit(NamedTuple):
    tuning: Tuning
    rows: Rows  # With their steady forces, and new numbers after a jump.
    chosen: dict[str, Any]
    settled: bool  # False if the tracks were too short to tell the noises.


def first_tuning(settings: Settings, stride: int = 1) -> Tuning:
    """Return what the settings alone decide. Noises left open keep close to the measurements."""
    asked, plasma = settings.filter, settings.plasma
    estimator: str = asked.estimator
    if estimator == "auto":
        estimator = "kalman" if plasma is None else "ekf"
    forced = estimator.startswith("ekf")
    process_noise: str = asked.process_noise
    if process_noise == "auto":
        brownian = forced and plasma is not None and plasma.dynamics == "brownian"
        process_noise = "position" if brownian else "acceleration"
    sigma_q, sigma_r = (
        _PILOT_SIGMA_PX if each == "auto" else float(each)
        for each in (asked.sigma_q, asked.sigma_r)
    )
    law = _force_law(settings, stride) if forced else None
    return Tuning(estimator, sigma_q, sigma_r, process_noise, settings.link.memory_frames, law)


def fit_filter(settings: Settings, rows: Rows, stride: int = 1) -> Fit:
    """Settle all that is "auto". A tick of the rows is ``stride`` frames."""
    asked, tuning = settings.filter, first_tuning(settings, stride)
    forces: dict[str, Any] = {}
    rows = _cut_at_jumps(rows, tuning.memory)
    if tuning.law is not None and len(rows.tick):
        steady, forces = fit_steady(tuning, rows, asked, tuning.law.particles)
        rows = rows._replace(steady=steady)
    open_q, open_r = asked.sigma_q == "auto", asked.sigma_r == "auto"
    settled = not (open_q or open_r)
    some = _some(rows, whole_frames=tuning.law is not None)
    if not settled and np.count_nonzero(np.bincount(some.number) > 2):
        forms = ["acceleration", "position"] if open_q and asked.process_noise == "auto" else []
        trials = [replace(tuning, process_noise=form) for form in forms] or [tuning]
        fits = [_likeliest(trial, some, open_q, open_r) for trial in trials]
        tuning, settled = min(fits, key=lambda fit: fit[0])[1], True
    names = "estimator", "process_noise", "sigma_q", "sigma_r"
    return Fit(tuning, rows, {name: getattr(tuning, name) for name in names} | forces, settled)


def _force_law(settings: Settings, stride: int) -> ForceLaw:
    assert settings.plasma is not None
    asked, scale = settings.filter, settings.scale
    camera = Camera(frame_rate_hz=scale.frame_rate_hz / stride, pixel_size_m=scale.pixel_size_m)
    physics = to_pixels(settings.plasma, camera)
    law = force_law(physics)
    return law._replace(
        strength=asked.force_scale * law.strength,
        trap=asked.force_scale * max(law.trap, 0.0),
    )


def _cut_at_jumps(rows: Rows, memory: int) -> Rows:
    """Let the filter start afresh where a track jumps by some nine sigmas, as at a wrong link.

    One such jump would outweigh thousands of innovations in the fit, and drag at the estimates.
    """
    pilot = Tuning("kalman", _PILOT_SIGMA_PX, _PILOT_SIGMA_PX, "acceleration", memory, None)
    results = run_filter(pilot, rows)
    nis, counted = results[NIS], results[AGE] > 2
    if not counted.any():
        return rows
    usual = np.median(nis[counted][:: np.count_nonzero(counted) // _FITTED_ROWS + 1])
    jumps = counted & (nis > _JUMP_MEDIANS * usual)
    jumps[jumps] = nis[jumps] * np.exp(results[LOG_DETERMINANT, jumps] / 2) > _JUMP_PX**2
    if not jumps.any():
        return rows
    order = np.argsort(rows.number, kind="stable")
    number, start = np.empty_like(rows.number), rows.start.copy()
    number[order] = rows.number[order] + np.cumsum(jumps[order])
    after = np.flatnonzero(jumps[order])
    later, earlier = order[after], order[after - 1]
    start[later, :2] = (rows.measured[later] - rows.measured[earlier]) / (
        rows.tick[later] - rows.tick[earlier]
    )[:, None]
    start[later, 2] = np.linalg.norm(start[later, :2] - results[VX : VY + 1, earlier].T, axis=1)
    return rows._replace(number=number, start=start)


def _some(rows: Rows, *, whole_frames: bool) -> Rows:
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


def _likeliest(tuning: Tuning, rows: Rows, open_q: bool, open_r: bool) -> tuple[float, Tuning]:
    """Return the least negative log-likelihood per innovation, and the filter that has it."""
    # A track's first two measurements only set its position and its velocity.
    results = run_filter(tuning, rows)
    counted = np.flatnonzero((results[AGE] > 2) & np.isfinite(results[NIS]))
    size = max(_PILOT_SIGMA_PX * math.sqrt(results[NIS, counted].mean() / 2), _LEAST_SIGMA_PX)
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
        scale = max(nis / 2, (_LEAST_SIGMA_PX / size) ** 2) if open_q and open_r else 1.0
        value = (nis / scale + spread) / 2 + math.log(scale)
        tried.append((value if math.isfinite(value) else math.inf, trial, math.sqrt(scale)))
        return min(tried[-1][0], 1e30)

    minimize_scalar(cost, bounds=_LOG_RATIOS, method="bounded", options={"xatol": 0.1})
    value, best, factor = min(tried, key=lambda each: each[0])
    sigma_q = rounded(best.sigma_q * factor) if open_q else best.sigma_q
    sigma_r = rounded(max(best.sigma_r * factor, _LEAST_SIGMA_PX)) if open_r else best.sigma_r
    return value, replace(best, sigma_q=sigma_q, sigma_r=sigma_r)
