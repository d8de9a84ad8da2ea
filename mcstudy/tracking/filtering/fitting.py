"""Choosing the filter, and settling all of its settings that are left open. That needs no truth."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.tracking.filtering.estimators.adaptive import ADAPTIVE, AUTO
from mcstudy.tracking.filtering.estimators.imm import IMM, Pushes
from mcstudy.tracking.filtering.excerpts import some_tracks
from mcstudy.tracking.filtering.fit_forced import fit_forced
from mcstudy.tracking.filtering.fit_modes import fit_motion
from mcstudy.tracking.filtering.motion import motion_text
from mcstudy.tracking.filtering.noises import likeliest_noises
from mcstudy.tracking.filtering.pieces import TrackSeries
from mcstudy.tracking.filtering.rows import subset
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.filtering.spurious import find_spurious, with_spurious
from mcstudy.tracking.filtering.steady import fit_steady
from mcstudy.tracking.method import rounded


class FilterFit(NamedTuple):
    tuned: TrackFilter
    rows: Rows  # With their steady forces, and new numbers after a jump.
    spurious: np.ndarray  # The rows that exert no force.
    chosen: dict[str, Any]
    faults: dict[str, str]  # A warning for each kind of fault that the fit shows.

    def results(self) -> np.ndarray:
        """Filter the rows, and smooth them if the settings say so."""
        tuned, smooth = self.tuned, self.tuned.settings.smooth
        real = subset(self.rows, ~self.spurious) if self.spurious.any() else self.rows
        results = tuned.run(real, smooth=smooth)
        return with_spurious(results, tuned, self.rows, self.spurious, smooth=smooth)


def fit_filter(asked: TrackFilter, rows: Rows, *, live: bool = False) -> FilterFit:
    """Settle all that is "auto". A ``live`` filter must be ready for motion that is yet to come.

    An estimator with a stand-in takes that one's settings, and the tracks as they were linked.
    """
    method = asked.estimator
    fit = _fit(replace(asked, settings=method.stand_in(asked.settings, asked.context)), rows, live)
    if method in (fit.tuned.estimator, AUTO, ADAPTIVE):
        return fit
    rows = rows._replace(steady=fit.rows.steady)
    if len(rows.tick) and (
        objection := method.objection(subset(rows, ~fit.spurious), asked.memory)
    ):
        used = fit.tuned.estimator.name
        fit.faults["estimator"] = f'"{method.name}" {objection}. So the estimator is "{used}".'
        return fit
    chosen = {name: value for name, value in fit.chosen.items() if name in method.parameters}
    tuned = fit.tuned.changed(estimator=method.name)
    return fit._replace(tuned=tuned, rows=rows, chosen={"estimator": method.name} | chosen)


def _fit(asked: TrackFilter, rows: Rows, live: bool) -> FilterFit:
    tuned, tracks = asked.pilot(), TrackSeries(rows)
    rows, spurious = tracks.rows, find_spurious(tuned, tracks.rows)
    real = subset(rows, ~spurious) if spurious.any() else rows
    faults, forces = dict[str, str](), None
    if not (np.bincount(rows.number) > 2).any():
        if len(rows.tick) and "auto" in (asked.settings.sigma_q, asked.settings.sigma_r):
            faults["noise"] = (
                "No track has three points, so sigma_q and sigma_r could not be fitted, and the "
                "stated errors are guesses."
            )
    elif tuned.estimator.uses_forces:
        tuned, forces, faults = fit_forced(asked, real, live=live)
    else:
        tuned = _fit_free(asked, tracks, live)
    chosen = _chosen_settings(tuned)
    if tuned.estimator.uses_forces and len(rows.tick):
        forces = forces or fit_steady(tuned, real)
        steady = np.full_like(rows.steady, np.nan)
        steady[~spurious] = forces.steady
        rows, chosen = rows._replace(steady=steady), chosen | forces.chosen
    return FilterFit(tuned, rows, spurious, chosen, faults)


def _chosen_settings(tuned: TrackFilter) -> dict[str, Any]:
    names = ["estimator", "process_noise", "sigma_q", "sigma_r"]
    if tuned.estimator is ADAPTIVE:
        names.append("motion")
    elif tuned.estimator is IMM:
        names += ["prediction", *Pushes.model_fields]
    elif tuned.damping is not None:
        names.append("prediction")
    return {name: getattr(tuned.settings, name) for name in names}


def _fit_free(asked: TrackFilter, tracks: TrackSeries, live: bool) -> TrackFilter:
    """Fit a filter that knows no forces. "auto" takes the plain one only where it does as well."""
    tuned, form = asked.pilot(), asked.settings.process_noise
    open_q, open_r = asked.settings.sigma_q == "auto", asked.settings.sigma_r == "auto"
    wants_modes = asked.estimator is ADAPTIVE
    if tuned.estimator is not ADAPTIVE and (wants_modes or (open_q and form == "auto")):
        found = fit_motion(tracks.sample(), form, None if open_r else tuned.settings.sigma_r)
        tuned = tuned.changed(process_noise="position" if found.diffusing else "acceleration")
        if wants_modes or (asked.estimator is AUTO and (live or not found.plain)):
            sigma_q, sigma_r = map(rounded, found.motion.noises)
            return tuned.changed(
                estimator=ADAPTIVE.name,
                motion=motion_text(found.motion),
                sigma_q=sigma_q if open_q else tuned.settings.sigma_q,
                sigma_r=sigma_r if open_r else tuned.settings.sigma_r,
            )
    if not (open_q or open_r):
        return tuned
    return likeliest_noises(tuned, some_tracks(tracks.rows), open_q, open_r)[1]
