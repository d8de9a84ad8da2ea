"""Maximising a plasma's likelihood by Fisher scoring. In pixels and frames."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.inference.fitting.forces import unit_force
from mcstudy.inference.fitting.likelihood import (
    Evaluation,
    Likelihood,
    Values,
    in_lanes,
    q_velocity,
)
from mcstudy.physics.lattice import Array

_DIFFERENCE = 1e-6  # The step of finite differences, in a parameter's units.
_LEAST_STEP_SIZE = 0.02  # of a full step
DEBYE_LENGTHS = (0.08, 100.0)  # The range that is searched, in spacings.
_VARIANCES = ("q_velocity", "q_position", "q_force", "noise", "offset")


class FreeParameter(NamedTuple):
    """A parameter to fit. Its prior is normal, and mostly so wide that it only keeps it finite."""

    unit: float | None  # A large change. None if it is fitted by its logarithm.
    prior_mean: float
    prior_std: float  # in units

    def coordinate(self, value: float) -> float:
        """Return how many units a value lies from the prior's mean."""
        if self.unit is None:
            return math.log(value / self.prior_mean)
        return (value - self.prior_mean) / self.unit

    def derivative(self, value: float) -> float:
        """Return that of the value by its coordinate."""
        return value if self.unit is None else self.unit

    def moved(self, value: float, step: float) -> float:
        return value * math.exp(step) if self.unit is None else value + step * self.unit


class ScoringResult(NamedTuple):
    """Steps, gradients and the covariance are in the ``parameters``' units, and in their order."""

    plasma: Values
    parameters: Mapping[str, FreeParameter]
    cost: float  # minus the log-posterior
    covariance: Array
    gradients: Array  # (particle, parameter): the free particles of each segment in turn
    evaluations: list[Evaluation]  # for each segment
    converged: bool = False

    def std(self, name: str) -> float:
        index = list(self.parameters).index(name)
        return math.sqrt(self.covariance[index, index])


def fisher_scoring(
    likelihoods: Sequence[Likelihood],
    plasma: Values,
    parameters: Mapping[str, FreeParameter],
    most_steps: int,
    *,
    tolerance: float,
) -> ScoringResult:
    """Iterate from ``plasma`` until the next step, which is taken too, is within tolerance.

    The tolerance counts standard errors.
    """
    best, size, distance = _evaluate(likelihoods, plasma, parameters), 1.0, math.inf
    for _ in range(most_steps):
        if not math.isfinite(best.cost):
            break
        gradient = best.gradients.sum(0) + _prior(best.plasma, parameters)[1]
        step, limited = _newton_step(best, gradient)
        distance = math.sqrt(abs(step @ gradient))
        if distance < tolerance and not limited:
            return best._replace(plasma=_moved(likelihoods[0], best, step), converged=True)
        trial = _evaluate(likelihoods, _moved(likelihoods[0], best, size * step), parameters)
        if trial.cost < best.cost:
            # Where the information is too small, full steps would overshoot to and fro.
            poor = best.cost - trial.cost < 0.2 * size * distance**2
            best, size = trial, size / 2 if poor else min(1.0, 2 * size)
        elif (size := size / 3) < _LEAST_STEP_SIZE:
            break
    return best._replace(converged=distance < 1)


def _newton_step(start: ScoringResult, gradient: Array) -> tuple[Array, bool]:
    """Return the step, and whether it had to be damped to keep a parameter's change in bounds."""
    variance = np.isin(list(start.parameters), _VARIANCES)
    longest, covariance = np.where(variance, 2.0, 0.7), start.covariance

    def damped(index: np.intp, by: float) -> Array:
        """Add to one parameter's information, by the Sherman-Morrison formula."""
        column = covariance[index]
        return covariance - np.outer(column, column) * by / (1 + by * column[index])

    # A variance that tends to zero has no information left, but its logarithm curves the cost.
    for index in np.flatnonzero(variance & (gradient > 0)):
        covariance = damped(index, min(2 * gradient[index], 4.0))
    for attempt in range(3 * len(gradient)):
        excess = abs(covariance @ gradient) / longest
        if excess[index := excess.argmax()] < 1.01:
            return -covariance @ gradient, attempt > 0
        covariance = damped(index, (excess[index] - 1) / covariance[index, index])
    return -covariance @ gradient / excess.max(), True


def _prior(plasma: Values, parameters: Mapping[str, FreeParameter]) -> tuple[float, Array, Array]:
    """Return its cost, gradient and information."""
    distance = np.array([each.coordinate(plasma[name]) for name, each in parameters.items()])
    weight = np.array([each.prior_std**-2.0 for each in parameters.values()])
    return float(weight @ distance**2 / 2), weight * distance, np.diag(weight)


def _evaluate(
    likelihoods: Sequence[Likelihood], plasma: Values, parameters: Mapping[str, FreeParameter]
) -> ScoringResult:
    lanes = in_lanes(plasma)
    for lane, (name, each) in enumerate(parameters.items(), 1):
        lanes[name][lane] = each.moved(plasma[name], _DIFFERENCE)
    lanes["q_velocity"] = q_velocity(lanes)
    with np.errstate(all="ignore"):
        found = [each.evaluate(lanes) for each in likelihoods]
    used = slice(1, len(parameters) + 1)
    cost, _, information = _prior(plasma, parameters)
    cost += sum(each.costs[0] for each in found)
    information = information + sum(each.information[used, used] for each in found) / _DIFFERENCE**2
    gradients = np.concatenate([each.differences[:, used] for each in found]) / _DIFFERENCE
    if not (np.isfinite(cost + information).all() and (information.diagonal() > 0).all()):
        return ScoringResult(plasma, parameters, math.inf, information * math.nan, gradients, found)
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    covariance = np.linalg.inv(information * scale + 1e-13 * np.eye(len(scale))) * scale
    return ScoringResult(plasma, parameters, cost, covariance, gradients, found)


def _moved(likelihood: Likelihood, start: ScoringResult, step: Array) -> Values:
    """Take a step, bent along the narrow valley in which stiffness and balance stay as they are."""
    old, free = start.plasma, start.parameters
    new = old | {n: p.moved(old[n], s) for (n, p), s in zip(free.items(), step, strict=True)}
    if "debye_length" not in free:
        return new
    before, whole, spacing = old["debye_length"], likelihood.view.whole, likelihood.spacing

    def logs(length: float) -> Array:
        stiffness = unit_force(length).stiffness(spacing)
        return np.log([stiffness, likelihood.balancing_trap(length) if whole else 1.0])

    slope = (logs(before * math.exp(1e-4)) - logs(before)) / 1e-4
    predicted = logs(before) + slope * math.log(new["debye_length"] / before)
    new["debye_length"] = float(np.clip(new["debye_length"], *np.multiply(DEBYE_LENGTHS, spacing)))
    stiffness, balance = np.exp(logs(new["debye_length"]) - predicted)
    trap_follows = whole and "trap" in free
    if "strength" in free:
        factor = stiffness if trap_follows or not whole else balance
        new["strength"], balance = new["strength"] / factor, balance / factor
    if trap_follows:
        new["trap"] *= balance
    return new
