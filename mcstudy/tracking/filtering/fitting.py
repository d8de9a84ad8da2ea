"""Choosing the filter, and settling all of its settings that are left open. That needs no truth."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcstudy.footage.settings import FORCED_ESTIMATORS, Filter, Settings, rounded
from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.tracking.filtering.excerpts import some_tracks
from mcstudy.tracking.filtering.fit_forced import fit_forced, with_forces
from mcstudy.tracking.filtering.fit_motion import fit_motion
from mcstudy.tracking.filtering.motion import motion_text, read_motion
from mcstudy.tracking.filtering.noises import PILOT_SIGMA_PX, likeliest_noises
from mcstudy.tracking.filtering.pieces import Tracks
from mcstudy.tracking.filtering.run import Tuning, subset
from mcstudy.tracking.filtering.steady import fit_steady
from mcstudy.tracking.filtering.strays import find_strays


class Fit(NamedTuple):
    tuning: Tuning
    rows: Rows  # With their steady forces, and new numbers after a jump.
    strays: np.ndarray  # The rows that exert no force.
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
    forced = estimator in FORCED_ESTIMATORS
    process_noise: str = asked.process_noise
    if process_noise == "auto":
        brownian = forced and plasma is not None and plasma.dynamics == "brownian"
        process_noise = "position" if brownian else "acceleration"
    sigma_q, sigma_r = (
        PILOT_SIGMA_PX if each == "auto" else float(each) for each in (asked.sigma_q, asked.sigma_r)
    )
    memory, motion = settings.link.memory_frames, motion if estimator == "adaptive" else None
    tuning = Tuning(estimator, sigma_q, sigma_r, process_noise, memory, None, motion)
    return with_forces(tuning, settings, stride) if forced else tuning


def fit_filter(settings: Settings, rows: Rows, stride: int = 1, *, live: bool = False) -> Fit:
    """Settle all that is "auto". A tick of the rows is ``stride`` frames.

    A ``live`` filter must be ready for motion that the rows do not show yet.
    """
    asked, tuning, tracks = settings.filter, first_tuning(settings, stride), Tracks(rows)
    rows, strays = tracks.rows, find_strays(tuning, tracks.rows)
    real = subset(rows, ~strays) if strays.any() else rows
    faults, forces = dict[str, str](), None
    if not (np.bincount(rows.number) > 2).any():
        if len(rows.tick) and "auto" in (asked.sigma_q, asked.sigma_r):
            faults["noise"] = (
                "No track has three points, so sigma_q and sigma_r could not be fitted, and the "
                "stated errors are guesses."
            )
    elif tuning.law is None:
        tuning = _fit_free(tuning, asked, tracks, live)
    else:
        tuning, forces, faults = fit_forced(tuning, settings, real, stride, live=live)
    chosen = chosen_settings(tuning)
    if tuning.law is not None and len(rows.tick):
        forces = forces or fit_steady(tuning, real, settings)
        steady = np.full_like(rows.steady, np.nan)
        steady[~strays] = forces.steady
        rows, chosen = rows._replace(steady=steady), chosen | forces.chosen
    return Fit(tuning, rows, strays, chosen, faults)


def chosen_settings(tuning: Tuning) -> dict[str, Any]:
    names = "estimator", "process_noise", "sigma_q", "sigma_r", "motion"
    chosen = {name: getattr(tuning, name) for name in names if getattr(tuning, name) is not None}
    if tuning.damping is not None or tuning.pushes is not None:
        chosen["prediction"] = "paper" if tuning.damping is None else "verlet"
    return chosen | (tuning.pushes._asdict() if tuning.pushes else {})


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
    best = likeliest_noises(trial, some_tracks(tracks.rows), open_q, open_r)[1]
    return replace(best, estimator=tuning.estimator)
