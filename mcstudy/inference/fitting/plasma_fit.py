"""Fitting a plasma to tracks, from stretches to the verdict. In pixels and frames."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcstudy.inference.fitting import bonds, errors, misfit, patch
from mcstudy.inference.fitting.climb import SCREENING, Summit, Unknown, Values, climb, kicks_of
from mcstudy.inference.fitting.detections import Tracks, usual_spacing
from mcstudy.inference.fitting.first_guess import as_brownian, first_guess, unknowns_of
from mcstudy.inference.fitting.likelihood import Likelihood, Verdict
from mcstudy.inference.fitting.misfit import NoFit
from mcstudy.inference.fitting.stretches import FEWEST_FRAMES, Stretch
from mcstudy.inference.fitting.view import View, balance, looks_whole, partial_view, whole_view
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import LARGEST_CELL

_PILOT_DETECTIONS, _PILOT_FRAMES = 30_000, 120
_CLEARLY_LIKELIER, _HOPELESS = 5.0, 30.0  # in log-likelihood
_SPIKE = 7.0  # standard deviations
_SETTLING = 3.0  # in the filter's memories


class Question(NamedTuple):
    """Plasmas are in the terms of `Likelihood`, and ``thermal`` is the velocities' variance."""

    guess: Values
    held: Values
    brownian: bool  # Preferred, unless the other dynamics are clearly likelier.
    whole: bool | None  # None leaves it to the tracks.
    particles: int  # that the study expects
    cutoff: float | None  # None follows the screening.


class PlasmaFit(NamedTuple):
    plasma: Values
    unknowns: dict[str, Unknown]
    covariance: Array  # in the unknowns' units
    kinetic: tuple[float, float]  # The velocities' variance, and its error.
    views: list[View]
    faults: list[str]  # Why the model does not fit.
    figures: dict[str, float]
    close_call: bool  # The other dynamics would do as well.

    @property
    def brownian(self) -> bool:
        return self.plasma["jumps"] > 0

    @property
    def whole(self) -> bool:
        return self.views[0].sheet is None


def fit_plasma(
    tracks: Tracks, stretches: list[Stretch], question: Question, say: Callable[[str], None]
) -> PlasmaFit:
    """Fit a small pilot, and then all. Raises `NoFit` if there is nothing to fit."""
    spacing = usual_spacing(tracks)
    misfit.require_repulsion(tracks, spacing)
    frames = len(np.unique(tracks.frame))
    views, length = _views(stretches, frames, spacing, question)
    whole = views[0].sheet is None
    say(f"Fitting {'the whole' if whole else 'part of a'} crystal.")

    def likelihood(view: View, settle: int) -> Likelihood:
        cutoff = question.cutoff or bonds.reach(length, spacing)
        if question.cutoff is None and len(view.stretch.sites) <= LARGEST_CELL:
            cutoff = LARGEST_CELL * spacing
        return Likelihood(view, length, spacing, cutoff, min(settle, len(view.stretch.path) // 3))

    longest = max(views, key=lambda view: view.scored.sum() * len(view.stretch.path))
    opening = longest.stretch.opening(max(_PILOT_FRAMES, _PILOT_DETECTIONS // longest.free))
    summit, close_call = _pilot(likelihood(longest._replace(stretch=opening), 10), length, question)
    for _ in range(3):  # Until no detection is false, and the modes suit the screening.
        length = _followed(summit).plasma["debye_length"]
        parts = [likelihood(view, _settling(summit.plasma)) for view in views]
        summit = _followed(climb(parts, summit.plasma, summit.unknowns, 15, within=0.4))
        views = [_without_spikes(*each) for each in zip(parts, summit.verdicts, strict=True)]
        change = abs(spacing / summit.plasma["debye_length"] - spacing / length)
        clean = all(view is part.view for view, part in zip(views, parts, strict=True))
        if clean and (change < 0.1 or not summit.reached):
            break
    if not any(part.evidence.scored.any() for part in parts):
        raise NoFit("the tracks have too many long gaps")
    covariance, widening = errors.widened(summit)
    faults, figures = misfit.examine(parts, summit, widening)
    if whole and question.whole is None:
        faults += patch.short_screening(parts[0], summit)
        faults = faults or patch.foreign_modes(parts, summit)  # Other faults would show there too.
    covariance = covariance + errors.of_locking(summit)
    if not whole:
        covariance = covariance + errors.of_unseen(
            max(parts, key=lambda part: part.evidence.scored.sum()), summit, covariance
        )
    plasma, unknowns = summit.plasma, dict(summit.unknowns)
    kinetic = errors.kinetic_variance(summit, covariance, int(longest.scored.sum()))
    return PlasmaFit(plasma, unknowns, covariance, kinetic, views, faults, figures, close_call)


def _followed(summit: Summit) -> Summit:
    if not math.isfinite(summit.cost):
        raise NoFit("no plasma was found under which the particles can be followed")
    return summit


def _without_spikes(part: Likelihood, verdict: Verdict) -> View:
    """Drop the detections that lie far off their forecast, if their neighbours in time do not."""
    view, surprise = part.view, np.hypot(*np.moveaxis(verdict.whitened, -1, 0))
    surprise *= part.evidence.seen * np.sqrt(part.evidence.shares[:, None])
    spikes = surprise > _SPIKE
    spikes[:-1] &= surprise[1:] < surprise[:-1]
    spikes[1:] &= surprise[:-1] < surprise[1:]
    # After a gap, or where the rim pushes, a true detection can surprise as much.
    spikes &= surprise > _SPIKE * np.median(surprise, axis=0)
    spikes[1:] &= view.stretch.gaps()[:-1, : view.free] < 4
    if not (spikes & part.evidence.scored).any() or spikes.mean() > 0.01:
        return view
    led = view.stretch.path.shape[1] - view.free
    return view._replace(stretch=view.stretch.without(np.pad(spikes, [(0, 0), (0, led)])))


def _views(
    stretches: list[Stretch], frames: int, spacing: float, question: Question
) -> tuple[list[View], float]:
    """Return what can be fitted, and a Debye length to start from."""
    if frames < FEWEST_FRAMES:
        raise NoFit(f"it needs {FEWEST_FRAMES} frames, and there are {frames}")
    if sum(len(each.path) for each in stretches) < frames / 3:
        raise NoFit(
            f"the particles do not keep their places among their neighbours for {FEWEST_FRAMES} "
            "frames at a time, as in a flow or a gas"
        )
    misfit.require_motion(stretches)
    longest = max(stretches, key=lambda each: each.path.size)
    count, found = len(longest.sites), balance(longest, spacing)
    whole = question.whole
    if whole is None and count <= LARGEST_CELL and count <= question.particles:
        whole = count == question.particles  # A small patch of a lattice is nearly in balance.
    elif whole is None:
        whole = looks_whole(found)
    length = found.debye_length if whole and count > 18 else question.guess["debye_length"]
    length = question.held.get("debye_length") or float(np.clip(length, spacing / 5, 3 * spacing))
    if length < SCREENING[0] * spacing:
        raise NoFit("at the Debye length that is held, neighbours would not feel each other")
    if whole:  # A stretch that lacks a particle would be out of balance.
        return [whole_view(each) for each in stretches if len(each.sites) == count], length
    views = [partial_view(each, spacing) for each in stretches]
    if not (views := [view for view in views if view.scored.sum() >= 3]):
        raise NoFit(
            f"the {count:,} particles in view are taken for part of a crystal, and too few "
            "lie well inside the view. That needs about 50. If there are no others, give "
            "--set unseen_force=false"
        )
    return views, length


def _pilot(part: Likelihood, length: float, question: Question) -> tuple[Summit, bool]:
    """Return the likelier of Langevin's and Brownian dynamics, and whether it was a close call."""
    held, far = question.held, question.cutoff is None
    plasma = first_guess(part, length, question.guess, held)
    plasma["far"] *= far
    found = {}
    if "jumps" not in held:
        unknowns = unknowns_of(part, plasma, held, brownian=False, far=far)
        found[False] = climb([part], plasma, unknowns, 25, within=1.5)
        plasma = found[False].plasma if math.isfinite(found[False].cost) else plasma
    if "thermal" not in held:
        plasma, cost = as_brownian(part, plasma, held)
        if not found or cost < found[False].cost + _HOPELESS:
            unknowns = unknowns_of(part, plasma, held, brownian=True, far=far)
            found[True] = climb([part], plasma, unknowns, 25, within=1.5)
    costs = [each.cost for each in found.values()]
    if len(costs) == 2 and abs(costs[0] - costs[1]) < _CLEARLY_LIKELIER:
        return found[question.brownian], True
    return min(found.values(), key=lambda each: each.cost), False


def _settling(p: Values) -> int:
    """Return the frames after which the filter has forgotten its start."""
    noise = max(p["noise"], 1e-300)
    rate = math.sqrt(math.sqrt(kicks_of(p)) / noise / 2) + math.sqrt(p["jumps"]) / noise / 4
    return max(6, int(min(_SETTLING / max(rate, 1e-9), 60)))
