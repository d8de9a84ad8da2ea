"""Fitting a plasma to tracks, from their segments to the fit's checks. In pixels and frames."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcstudy.inference.fitting import field_of_view, hidden_neighbours, misfit, uncertainty
from mcstudy.inference.fitting.detections import MeasuredTracks, median_spacing
from mcstudy.inference.fitting.field_of_view import FieldOfView
from mcstudy.inference.fitting.fisher_scoring import (
    DEBYE_LENGTHS,
    FreeParameter,
    ScoringResult,
    fisher_scoring,
)
from mcstudy.inference.fitting.forces import unit_force
from mcstudy.inference.fitting.likelihood import Evaluation, Likelihood, Values, q_velocity
from mcstudy.inference.fitting.misfit import NoFit
from mcstudy.inference.fitting.segments import FEWEST_FRAMES, Segment
from mcstudy.inference.fitting.starting_values import as_brownian, free_parameters, starting_plasma
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import LARGEST_CELL

_PILOT_DETECTIONS, _PILOT_FRAMES = 30_000, 120
_CLEARLY_LIKELIER, _HOPELESS = 5.0, 30.0  # in log-likelihood
_OUTLIER = 7.0  # standard deviations
_BURN_IN = 3.0  # in the filter's time constants


class FitSetup(NamedTuple):
    """What is known before the fit."""

    guess: Values
    held: Values
    brownian: bool  # Preferred, unless the other dynamics are clearly likelier.
    whole: bool | None  # None leaves it to the tracks.
    particles: int  # that the study expects
    cutoff: float | None  # None follows the screening.


class PlasmaFit(NamedTuple):
    plasma: Values
    parameters: dict[str, FreeParameter]
    covariance: Array  # in the parameters' units
    kinetic: tuple[float, float]  # The velocities' variance, and its error.
    views: list[FieldOfView]
    faults: list[str]  # Why the model does not fit.
    statistics: dict[str, float]
    close_call: bool  # The other dynamics would do as well.

    @property
    def brownian(self) -> bool:
        return self.plasma["q_position"] > 0

    @property
    def whole(self) -> bool:
        return self.views[0].whole


def fit_plasma(
    tracks: MeasuredTracks, segments: list[Segment], setup: FitSetup, say: Callable[[str], None]
) -> PlasmaFit:
    """Fit a small pilot, and then all. Raises `NoFit` if there is nothing to fit."""
    spacing = median_spacing(tracks)
    misfit.require_repulsion(tracks, spacing)
    frames = len(np.unique(tracks.frame))
    views, length = _views(segments, frames, spacing, setup)
    whole = views[0].whole
    say(f"Fitting {'the whole' if whole else 'part of a'} crystal.")

    def likelihood_of(view: FieldOfView, burn_in: int) -> Likelihood:
        cutoff = setup.cutoff or unit_force(length).cutoff(spacing)
        if setup.cutoff is None and len(view.segment.sites) <= LARGEST_CELL:
            cutoff = LARGEST_CELL * spacing
        return Likelihood(view, length, spacing, cutoff, min(burn_in, len(view.segment.path) // 3))

    longest = max(views, key=lambda view: view.scored.sum() * len(view.segment.path))
    head = longest.segment.head(max(_PILOT_FRAMES, _PILOT_DETECTIONS // longest.free))
    fit, close_call = _pilot(likelihood_of(longest._replace(segment=head), 10), length, setup)
    for _ in range(3):  # Until no detection is false, and the modes suit the screening.
        length = _require_finite(fit).plasma["debye_length"]
        likelihoods = [likelihood_of(view, _burn_in(fit.plasma)) for view in views]
        fit = fisher_scoring(likelihoods, fit.plasma, fit.parameters, 15, tolerance=0.4)
        views = list(map(_without_outliers, likelihoods, _require_finite(fit).evaluations))
        change = abs(spacing / fit.plasma["debye_length"] - spacing / length)
        clean = all(view is each.view for view, each in zip(views, likelihoods, strict=True))
        if clean and (change < 0.1 or not fit.converged):
            break
    largest = max(likelihoods, key=lambda each: each.observed.scored.sum())
    if not largest.observed.scored.any():
        raise NoFit("the tracks have too many long gaps")
    covariance, inflation = uncertainty.robust_covariance(fit)
    faults, statistics = misfit.check_fit(likelihoods, fit, inflation)
    if whole and setup.whole is None:
        faults += hidden_neighbours.short_screening(likelihoods[0], fit)
        faults = faults or hidden_neighbours.extra_modes(likelihoods, fit)  # Others show there too.
    covariance = covariance + uncertainty.from_locking(fit)
    if not whole:
        covariance = covariance + uncertainty.from_unseen(largest, fit, covariance)
    plasma, parameters = fit.plasma, dict(fit.parameters)
    kinetic = uncertainty.kinetic_variance(fit, covariance, int(longest.scored.sum()))
    return PlasmaFit(plasma, parameters, covariance, kinetic, views, faults, statistics, close_call)


def _require_finite(fit: ScoringResult) -> ScoringResult:
    if not math.isfinite(fit.cost):
        raise NoFit("no plasma was found under which the particles can be followed")
    return fit


def _without_outliers(likelihood: Likelihood, evaluation: Evaluation) -> FieldOfView:
    """Drop the detections that lie far off their prediction, if their neighbours in time do not."""
    view, observed = likelihood.view, likelihood.observed
    innovation = np.hypot(*np.moveaxis(evaluation.whitened, -1, 0))
    innovation *= observed.seen * np.sqrt(observed.coverage[:, None])
    outliers = innovation > _OUTLIER
    outliers[:-1] &= innovation[1:] < innovation[:-1]
    outliers[1:] &= innovation[:-1] < innovation[1:]
    # After a gap, or next to the boundary, a true detection's innovation can be as large.
    outliers &= innovation > _OUTLIER * np.median(innovation, axis=0)
    outliers[1:] &= view.segment.gaps()[:-1, : view.free] < 4
    if not (outliers & observed.scored).any() or outliers.mean() > 0.01:
        return view
    boundary = view.segment.path.shape[1] - view.free
    return view._replace(segment=view.segment.without(np.pad(outliers, [(0, 0), (0, boundary)])))


def _views(
    segments: list[Segment], frames: int, spacing: float, setup: FitSetup
) -> tuple[list[FieldOfView], float]:
    """Return what can be fitted, and a Debye length to start from."""
    if frames < FEWEST_FRAMES:
        raise NoFit(f"it needs {FEWEST_FRAMES} frames, and there are {frames}")
    if sum(len(each.path) for each in segments) < frames / 3:
        raise NoFit(
            f"the particles do not keep their places among their neighbours for {FEWEST_FRAMES} "
            "frames at a time, as in a flow or a gas"
        )
    misfit.require_motion(segments)
    longest = max(segments, key=lambda each: each.path.size)
    count, whole = len(longest.sites), setup.whole
    balancing_length, balanced = field_of_view.force_balance(longest, spacing)
    if whole is None and count <= LARGEST_CELL and count <= setup.particles:
        whole = count == setup.particles  # A small patch of a lattice is nearly in balance.
    elif whole is None:
        whole = balanced
    length = balancing_length if whole and count > 18 else setup.guess["debye_length"]
    length = setup.held.get("debye_length") or float(np.clip(length, spacing / 5, 3 * spacing))
    if length < DEBYE_LENGTHS[0] * spacing:
        raise NoFit("at the Debye length that is held, neighbours would not feel each other")
    if whole:  # A segment that lacks a particle would be out of balance.
        return [field_of_view.whole_view(s) for s in segments if len(s.sites) == count], length
    views = [field_of_view.partial_view(each, spacing) for each in segments]
    if not (views := [view for view in views if view.scored.sum() >= 3]):
        raise NoFit(
            f"the {count:,} particles in view are taken for part of a crystal, and too few "
            "lie well inside the view. That needs about 50. If there are no others, give "
            "--set unseen_force=false"
        )
    return views, length


def _pilot(likelihood: Likelihood, length: float, setup: FitSetup) -> tuple[ScoringResult, bool]:
    """Return the likelier of Langevin's and Brownian dynamics, and whether it was a close call."""
    fixed, far = setup.held, setup.cutoff is None
    plasma = starting_plasma(likelihood, length, setup.guess, fixed)
    plasma["far_force"] *= far
    found = {}
    if "q_position" not in fixed:
        parameters = free_parameters(likelihood, plasma, fixed, brownian=False, far=far)
        found[False] = fisher_scoring([likelihood], plasma, parameters, 25, tolerance=1.5)
        plasma = found[False].plasma if math.isfinite(found[False].cost) else plasma
    if "thermal" not in fixed:
        plasma, cost = as_brownian(likelihood, plasma, fixed)
        if not found or cost < found[False].cost + _HOPELESS:
            parameters = free_parameters(likelihood, plasma, fixed, brownian=True, far=far)
            found[True] = fisher_scoring([likelihood], plasma, parameters, 25, tolerance=1.5)
    costs = [each.cost for each in found.values()]
    if len(costs) == 2 and abs(costs[0] - costs[1]) < _CLEARLY_LIKELIER:
        return found[setup.brownian], True
    return min(found.values(), key=lambda each: each.cost), False


def _burn_in(p: Values) -> int:
    """Return the frames after which the filter has forgotten its start."""
    noise = max(p["noise"], 1e-300)
    rate = math.sqrt(math.sqrt(q_velocity(p)) / noise / 2) + math.sqrt(p["q_position"]) / noise / 4
    return max(6, int(min(_BURN_IN / max(rate, 1e-9), 60)))
