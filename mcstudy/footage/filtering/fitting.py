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
from mcstudy.footage.filtering.fit_motion import fit_motion
from mcstudy.footage.filtering.likeliest_mode import LEAST_SIGMA_PX, least_noise
from mcstudy.footage.filtering.motion import motion_text, read_motion
from mcstudy.footage.filtering.pieces import Tracks
from mcstudy.footage.filtering.run import Tuning, run_filter, subset
from mcstudy.footage.filtering.steady import fit_steady
from mcstudy.footage.settings import Filter, Settings, rounded
from mcstudy.kernels.filtering.track_filter import AGE, LOG_DETERMINANT, NIS, Rows
from mcstudy.kernels.motion.yukawa import ForceLaw

_FITTED_ROWS = 8000
_FITTED_FRAMES = 60  # At least, where forces bar leaving particles out.
_PILOT_SIGMA_PX = 0.1  # Both noises of a filter that keeps close to the measurements.
_WORSE = 0.01  # Forces do not fit if they cost this much log-likelihood per innovation.
_LOG_RATIOS = (-8.0, 4.0)  # Of sigma_q to sigma_r, or of the one open noise to the innovations.


class Fit(NamedTuple):
    tuning: Tuning
    rows: Rows  # With their steady forces, and new numbers after a jump.
    chosen: dict[str, Any]
    faults: dict[str, str]  # A warning for each kind of fault that the fit shows.


def first_tuning(settings: Settings, stride: int = 1) -> Tuning:
    """Return what the settings alone decide. Noises left open keep close to the measurements."""
    asked, plasma = settings.filter, settings.plasma
    estimator: str = asked.estimator
    motion = None if asked.motion == "auto" else asked.motion
    if motion is not None:
        read_motion(motion)
        estimator = "adaptive" if estimator == "auto" else estimator
    elif estimator == "adaptive":
        estimator = "kalman"  # Until there are modes.
    elif estimator == "auto":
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
    memory, motion = settings.link.memory_frames, motion if estimator == "adaptive" else None
    return Tuning(estimator, sigma_q, sigma_r, process_noise, memory, law, motion)


def fit_filter(settings: Settings, rows: Rows, stride: int = 1, *, live: bool = False) -> Fit:
    """Settle all that is "auto". A tick of the rows is ``stride`` frames.

    A ``live`` filter must be ready for motion that the rows do not show yet.
    """
    asked, tuning, tracks = settings.filter, first_tuning(settings, stride), Tracks(rows)
    rows, forces = tracks.rows, dict[str, Any]()
    if tuning.law is not None and len(rows.tick):
        steady, forces = fit_steady(tuning, rows, asked, tuning.law.particles)
        rows = rows._replace(steady=steady)
    faults = {}
    if not (np.bincount(rows.number) > 2).any():
        if len(rows.tick) and "auto" in (asked.sigma_q, asked.sigma_r):
            faults["noise"] = (
                "No track has three points, so sigma_q and sigma_r could not be fitted, and the "
                "stated errors are guesses."
            )
    elif tuning.law is None:
        tuning = _fit_free(tuning, asked, tracks, live)
    else:
        tuning, faults = _fit_forced(tuning, settings, rows)
    return Fit(tuning, rows, chosen_settings(tuning) | forces, faults)


def chosen_settings(tuning: Tuning) -> dict[str, Any]:
    names = "estimator", "process_noise", "sigma_q", "sigma_r", "motion"
    return {name: getattr(tuning, name) for name in names if getattr(tuning, name) is not None}


def _fit_forced(tuning: Tuning, settings: Settings, rows: Rows) -> tuple[Tuning, dict[str, str]]:
    """Fit a filter that knows the plasma, and see whether it does better than one that does not."""
    assert settings.plasma is not None
    asked, some = settings.filter, _some(rows, whole_frames=True)
    open_q, open_r = asked.sigma_q == "auto", asked.sigma_r == "auto"
    trials = [tuning]
    if open_q and asked.process_noise == "auto" and settings.plasma.dynamics == "brownian":
        trials.append(replace(tuning, process_noise="acceleration"))
    fits = [_likeliest(trial, some, open_q, open_r) for trial in trials]
    cost, best = min(fits, key=lambda fit: fit[0])
    free = replace(best, estimator="kalman", law=None)
    forms = dict.fromkeys((best.process_noise, "acceleration"))
    rival = min(_likeliest(replace(free, process_noise=f), some, True, True)[0] for f in forms)
    if not (open_q and open_r):  # Noises that were given are no fault of the plasma.
        cost = min(cost, _likeliest(best, some, True, True)[0])
    if cost <= rival + _WORSE + 20 / len(some.tick):
        return best, {}
    return best, {
        "plasma": "The study's plasma does not fit these tracks: its forces predict them worse "
        "than no forces do. Check its charge, mass, trap, frame_rate_hz and pixel_size_m, or do "
        'without them: estimator = "adaptive".'
    }


def _fit_free(tuning: Tuning, asked: Filter, tracks: Tracks, live: bool) -> Tuning:
    """Fit a filter that knows no forces. "auto" takes the plain one only where it does as well."""
    open_q, open_r = asked.sigma_q == "auto", asked.sigma_r == "auto"
    open_form = open_q and asked.process_noise == "auto"
    if tuning.motion is None and (open_form or asked.estimator == "adaptive"):
        found = fit_motion(tracks.sample(), asked.process_noise, None if open_r else tuning.sigma_r)
        tuning = replace(tuning, process_noise="position" if found.diffusing else "acceleration")
        may_choose = asked.estimator == "auto" and (live or not found.plain)
        if may_choose or asked.estimator == "adaptive":
            sigma_q, sigma_r = map(rounded, found.motion.noises)
            return replace(
                tuning,
                estimator="adaptive",
                motion=motion_text(found.motion),
                sigma_q=sigma_q if open_q else tuning.sigma_q,
                sigma_r=sigma_r if open_r else tuning.sigma_r,
            )
    if not (open_q or open_r):
        return tuning
    trial = replace(tuning, estimator="kalman") if tuning.estimator == "ptv" else tuning
    best = _likeliest(trial, _some(tracks.rows, whole_frames=False), open_q, open_r)[1]
    return replace(best, estimator=tuning.estimator)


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
    if not len(counted):
        return math.inf, tuning
    size = max(_PILOT_SIGMA_PX * math.sqrt(results[NIS, counted].mean() / 2), LEAST_SIGMA_PX)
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
