"""What a fit's errors have beyond the inverse of Fisher's information. In the parameters' units."""

import math

import numpy as np

from mcstudy.inference.fitting.fisher_scoring import ScoringResult
from mcstudy.inference.fitting.forces import unit_force
from mcstudy.inference.fitting.likelihood import Likelihood, locking_rms, q_velocity
from mcstudy.physics.lattice import Array

# Each is about the bias that simulated views of 150 particles showed.
_SCREENING = 50.0  # in κ, over the square of the unseen particles' share of the stiffness
_TRAP = 0.5  # in its stiffness, over theirs
_HEATING = 1.3  # in the process noise and the drag, over the process noise from the boundary
_LOCKING = 1.5  # in the process noise, for each pixel of locking, as simulated cells showed
_THERMAL = "q_velocity", "q_position", "damping"


def robust_covariance(fit: ScoringResult) -> tuple[Array, dict[str, float]]:
    """Return the covariance, and the factors by which the errors were inflated.

    Each particle of each segment has an influence on the fit. Their scatter is Huber's sandwich
    estimate, which does not rest on the model of the noise. It counts where it is the larger.
    """
    gradients = fit.gradients[fit.gradients.any(1)]
    if not len(gradients):
        return fit.covariance, dict.fromkeys(fit.parameters, 1.0)
    influence = (gradients - gradients.mean(0)) @ fit.covariance
    ratio = np.sqrt(np.maximum(np.sum(influence**2, axis=0) / fit.covariance.diagonal(), 1))
    factors = dict(zip(fit.parameters, ratio.tolist(), strict=True))
    return fit.covariance * np.outer(ratio, ratio), factors


def from_locking(fit: ScoringResult) -> Array:
    """Return the covariance that pixel locking adds, since a few terms do not describe it all."""
    affected = np.isin(list(fit.parameters), ("q_velocity", "q_position"))
    return np.diag(affected * (_LOCKING * locking_rms(fit.plasma)) ** 2)


def from_unseen(likelihood: Likelihood, fit: ScoringResult, covariance: Array) -> Array:
    """Return the covariance that the crude model of a view's surroundings adds."""
    p, free, scored = fit.plasma, fit.parameters, likelihood.view.scored
    index, spacing = {name: at for at, name in enumerate(free)}, likelihood.spacing
    outer = np.trace(likelihood.outside.stiffness[scored], axis1=1, axis2=2).mean() / 2
    biases = np.zeros((3, len(index)))
    if (at := index.get("debye_length")) is not None:  # The others go as they correlate with it.
        error = _SCREENING * (outer / likelihood.mean_eigenvalue) ** 2 * p["debye_length"] / spacing
        biases[0] = error * covariance[at] / covariance[at, at]
    if "trap" in index:
        biases[1, index["trap"]] = (
            _TRAP * p["strength"] * outer / free["trap"].derivative(p["trap"])
        )
    # The boundary acts from where it was measured, so its noise heats the particles next to it.
    bond = p["strength"] * unit_force(p["debye_length"]).stiffness(spacing)
    boundary = (bond * p["noise"]) ** 2 / math.sqrt(scored.sum())
    heating = min(_HEATING * boundary / (q_velocity(p) + bond * p["q_position"]), 1.0)
    for name in index.keys() & _THERMAL:
        biases[2, index[name]] = heating * p[name] / free[name].derivative(p[name])
    return biases.T @ biases


def kinetic_variance(fit: ScoringResult, covariance: Array, particles: int) -> tuple[float, float]:
    """Return the velocities' variance and its error, from the filter's velocities and their errors.

    What the filter cannot resolve of them is as uncertain as the process noise and the drag are.
    """
    count, resolved, rest = np.sum([each.velocity_sums for each in fit.evaluations], axis=0)
    p, relative = fit.plasma, 0.0  # the relative variance of the rest
    for at, (name, parameter) in enumerate(fit.parameters.items()):
        if name in _THERMAL:
            relative += min(covariance[at, at] * (parameter.derivative(p[name]) / p[name]) ** 2, 1)
    independent = max(particles, abs(p["damping"]) * count / 4)
    variance = (resolved + rest) / count
    return variance, math.sqrt(variance**2 / independent + relative * (rest / count) ** 2)
