"""What a fit's errors have beyond the inverse of Fisher's information. In the unknowns' units."""

import math

import numpy as np

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.climb import Summit, kicks_of
from mcstudy.inference.fitting.likelihood import Likelihood, locking_of
from mcstudy.physics.lattice import Array

# Each is about the bias that simulated views of 150 particles showed.
_SCREENING = 50.0  # in κ, over the square of the unseen particles' share of the stiffness
_TRAP = 0.5  # in its stiffness, over theirs
_HEATING = 1.3  # in the kicks and the drag, over the kicks from the rim's noise
_LOCKING = 1.5  # in the kicks, for each pixel of locking, as simulated cells showed


def widened(summit: Summit) -> tuple[Array, dict[str, float]]:
    """Return the covariance, and by what factors the errors were widened.

    Each particle of each stretch pulls on the fit. The scatter of those pulls is Huber's estimate
    of the errors, which does not rest on the model of the noise. It counts where it is the larger.
    """
    slopes = np.concatenate(summit.slopes)
    slopes = slopes[slopes.any(1)]
    if not len(slopes):
        return summit.covariance, dict.fromkeys(summit.unknowns, 1.0)
    pulls = (slopes - slopes.mean(0)) @ summit.covariance
    ratio = np.sqrt(np.maximum(np.sum(pulls**2, axis=0) / summit.covariance.diagonal(), 1))
    factors = dict(zip(summit.unknowns, ratio.tolist(), strict=True))
    return summit.covariance * np.outer(ratio, ratio), factors


def of_locking(summit: Summit) -> Array:
    """Return the covariance that pixel locking adds, since a few terms do not describe it all."""
    heats = np.isin(list(summit.unknowns), ("kicks", "jumps"))
    return np.diag(heats * (_LOCKING * locking_of(summit.plasma)) ** 2)


def of_unseen(part: Likelihood, summit: Summit, covariance: Array) -> Array:
    """Return the covariance that the crude picture of a view's surroundings adds."""
    p, unknowns, scored = summit.plasma, summit.unknowns, part.view.scored
    place = {name: at for at, name in enumerate(unknowns)}
    hold = np.trace(part.outside.hold[scored], axis1=1, axis2=2).mean() / 2
    shifts = np.zeros((3, len(place)))
    if (at := place.get("debye_length")) is not None:  # The others go as they correlate with it.
        error = _SCREENING * (hold / part.mean_square) ** 2 * p["debye_length"] / part.spacing
        shifts[0] = error * covariance[at] / covariance[at, at]
    if "trap" in place:
        shifts[1, place["trap"]] = _TRAP * p["strength"] * hold / unknowns["trap"].slope(p["trap"])
    # The rim pushes from where it was measured, so its noise heats the particles next to it.
    bond = p["strength"] * bonds.unit_force(p["debye_length"]).stiffness(part.spacing)
    rim = (bond * p["noise"]) ** 2 / math.sqrt(scored.sum())
    heating = min(_HEATING * rim / (kicks_of(p) + bond * p["jumps"]), 1.0)
    for name in {"kicks", "jumps", "damping"} & place.keys():
        shifts[2, place[name]] = heating * p[name] / unknowns[name].slope(p[name])
    return shifts.T @ shifts


def kinetic_variance(summit: Summit, covariance: Array, particles: int) -> tuple[float, float]:
    """Return the velocities' variance and its error, from the filter's velocities and their errors.

    What the filter cannot see of them is as uncertain as the kicks and the drag are.
    """
    count, seen, unseen = np.sum([each.heat for each in summit.verdicts], axis=0)
    p, doubt = summit.plasma, 0.0
    for place, (name, unknown) in enumerate(summit.unknowns.items()):
        if name in ("kicks", "jumps", "damping"):
            doubt += min(covariance[place, place] * (unknown.slope(p[name]) / p[name]) ** 2, 1)
    independent = max(particles, abs(p["damping"]) * count / 4)
    variance = (seen + unseen) / count
    return variance, math.sqrt(variance**2 / independent + doubt * (unseen / count) ** 2)
