"""Fitting a plasma to tracks, from stretches to the verdict. In pixels and frames."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcstudy.dust.analysis import bonds, misfit
from mcstudy.dust.analysis.climb import Summit, Unknown, Values, climb
from mcstudy.dust.analysis.detections import Tracks, usual_spacing
from mcstudy.dust.analysis.first_guess import as_brownian, first_guess, unknowns_of
from mcstudy.dust.analysis.likelihood import Likelihood
from mcstudy.dust.analysis.misfit import NoFit
from mcstudy.dust.analysis.stretches import FEWEST_FRAMES, Stretch
from mcstudy.dust.analysis.view import View, balance, looks_whole, partial_view, whole_view
from mcstudy.dust.lattice import Array
from mcstudy.dust.units import LARGEST_CELL

_PILOT_DETECTIONS, _PILOT_FRAMES = 30_000, 120
_CLEARLY_LIKELIER, _HOPELESS = 5.0, 30.0  # in log-likelihood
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
    brownian: bool
    whole: bool
    views: list[View]
    faults: list[str]  # Why the model does not fit.
    figures: dict[str, float]


def fit_plasma(tracks: Tracks, stretches: list[Stretch], question: Question, say: Callable[[str], None]) -> PlasmaFit:
    """Fit a small pilot, and then all. Raises `NoFit` if there is nothing to fit."""
    spacing = usual_spacing(tracks)
    misfit.require_repulsion(tracks, spacing)
    views, length = _views(tracks, stretches, spacing, question)
    whole = views[0].sheet is None

    def likelihood(view: View, length: float, settle: int) -> Likelihood:
        cutoff = question.cutoff or bonds.reach(length, spacing)
        if question.cutoff is None and len(view.stretch.sites) <= LARGEST_CELL:
            cutoff = 4 * LARGEST_CELL * spacing
        return Likelihood(view, length, spacing, cutoff, min(settle, len(view.stretch.path) // 3))

    def refined(start: Summit, chosen: list[View], steps: int) -> tuple[list[Likelihood], Summit]:
        parts = [likelihood(v, start.plasma["debye_length"], _settling(start)) for v in chosen]
        return parts, climb(parts, start.plasma, start.unknowns, steps, within=0.4)

    longest = max(views, key=lambda view: view.scored.sum() * len(view.stretch.path))
    frames = max(_PILOT_FRAMES, _PILOT_DETECTIONS // int(longest.scored.sum()))
    pilot = longest._replace(stretch=longest.stretch.opening(frames))
    summit = _pilot(likelihood(pilot, length, 10), length, question)
    say(f"Fitting {'the whole' if whole else 'part of a'} crystal.")
    for _ in range(3):
        if not math.isfinite(summit.cost):
            raise NoFit("no plasma was found under which the particles can be followed")
        length = summit.plasma["debye_length"]
        parts, summit = refined(summit, views, 15)
        if not summit.reached or abs(spacing / summit.plasma["debye_length"] - spacing / length) < 0.05:
            break
    if not math.isfinite(summit.cost):
        raise NoFit("no plasma was found under which the particles can be followed")
    covariance, widening = _widened(summit)
    faults, figures = misfit.examine(parts, summit, widening)
    plasma, unknowns = summit.plasma, dict(summit.unknowns)
    return PlasmaFit(plasma, unknowns, covariance, plasma["jumps"] > 0, whole, views, faults, figures)


def _views(tracks: Tracks, stretches: list[Stretch], spacing: float, question: Question) -> tuple[list[View], float]:
    """Return what can be fitted, and a Debye length to start from."""
    if sum(len(each.path) for each in stretches) < len(np.unique(tracks.frame)) / 3:
        raise NoFit(
            f"the particles do not keep their places among their neighbours for {FEWEST_FRAMES} "
            "frames at a time, as in a flow or a gas"
        )
    longest = max(stretches, key=lambda each: each.path.size)
    count, found = len(longest.sites), balance(longest, spacing)
    whole = question.whole
    if whole is None:
        whole = looks_whole(found) or count == question.particles <= LARGEST_CELL
    length = found.debye_length if whole and count > 18 else question.guess["debye_length"]
    length = question.held.get("debye_length") or float(np.clip(length, spacing / 5, 3 * spacing))
    if whole:  # A stretch that lacks a particle would be out of balance.
        return [whole_view(each) for each in stretches if len(each.sites) == count], length
    views = [partial_view(each, spacing) for each in stretches]
    if not (views := [view for view in views if view.scored.sum() >= 3]):
        raise NoFit(
            f"the {count:,} particles in view are not in balance by themselves, and too few of them "
            "lie well inside the view. Part of a crystal needs about 50"
        )
    return views, length


def _pilot(part: Likelihood, length: float, question: Question) -> Summit:
    """Climb under Langevin's dynamics and under Brownian ones, and return the better."""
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
    handicap = {brownian: _CLEARLY_LIKELIER * (brownian != question.brownian) for brownian in found}
    return found[min(found, key=lambda brownian: found[brownian].cost + handicap[brownian])]


def _settling(summit: Summit) -> int:
    """Return the frames after which the filter has forgotten its start."""
    p = summit.plasma
    kicks = 2 * p["damping"] * p["thermal"] if "thermal" in p else p["kicks"]
    noise = max(p["noise"], 1e-300)
    rate = math.sqrt(math.sqrt(kicks) / noise / 2) + math.sqrt(p["jumps"]) / noise / 4
    return max(6, int(min(_SETTLING / max(rate, 1e-9), 60)))


def _widened(summit: Summit) -> tuple[Array, dict[str, float]]:
    """Return the covariance, widened where the particles disagree more than chance allows.

    Each particle of each stretch pulls on the fit. The scatter of those pulls is Huber's estimate
    of the errors, which does not rest on the model of the noise.
    """
    slopes = np.concatenate(summit.slopes)
    slopes = slopes[slopes.any(1)]
    pulls = (slopes - slopes.mean(0)) @ summit.covariance
    ratio = np.sqrt(np.maximum(np.sum(pulls**2, axis=0) / summit.covariance.diagonal(), 1))
    widening = dict(zip(summit.unknowns, ratio.tolist(), strict=True))
    return summit.covariance * np.outer(ratio, ratio), widening
