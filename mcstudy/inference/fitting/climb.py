"""Finding the likeliest plasma by Fisher scoring. In pixels and frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.likelihood import Likelihood, Verdict
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.lattice import Array

Values = dict[str, float]

_NUDGE = 1e-6  # in a parameter's units
_LEAST_SHARE = 0.02  # of a step
SCREENING = (0.08, 100.0)  # The Debye lengths that are tried, in spacings.
_VARIANCES = ("kicks", "jumps", "wander", "noise", "offset")


class Unknown(NamedTuple):
    """A parameter to fit. Its prior is normal, and mostly so wide that it only keeps it finite."""

    unit: float | None  # A large change. None if it is fitted by its logarithm.
    expected: float
    doubt: float  # in units

    def distance(self, value: float) -> float:
        if self.unit is None:
            return math.log(value / self.expected)
        return (value - self.expected) / self.unit

    def slope(self, value: float) -> float:
        """Return the derivative of the value by the distance."""
        return value if self.unit is None else self.unit

    def moved(self, value: float, step: float) -> float:
        return value * math.exp(step) if self.unit is None else value + step * self.unit


class Summit(NamedTuple):
    """Steps, slopes and the covariance are in the units of the ``unknowns``, in their order."""

    plasma: Values
    unknowns: Mapping[str, Unknown]
    cost: float
    covariance: Array
    slopes: list[Array]  # for each stretch, (free, unknown)
    verdicts: list[Verdict]
    reached: bool


def climb(
    parts: Sequence[Likelihood],
    plasma: Values,
    unknowns: Mapping[str, Unknown],
    most_steps: int,
    *,
    within: float,
) -> Summit:
    """Go from ``plasma`` until the next step, which is taken too, is ``within`` so many errors."""
    best, share, distance = _survey(parts, plasma, unknowns), 1.0, math.inf
    for _ in range(most_steps):
        if not math.isfinite(best.cost):
            break
        slope = sum(each.sum(0) for each in best.slopes) + _prior(best.plasma, unknowns)[1]
        step, bridled = _step(best, slope)
        distance = math.sqrt(abs(step @ slope))
        if distance < within and not bridled:
            return best._replace(plasma=_moved(parts[0], best, step), reached=True)
        trial = _survey(parts, _moved(parts[0], best, share * step), unknowns)
        if trial.cost < best.cost:
            # Where the information is too small, full steps would leap to and fro over the top.
            poor = best.cost - trial.cost < 0.2 * share * distance**2
            best, share = trial, share / 2 if poor else min(1.0, 2 * share)
        elif (share := share / 3) < _LEAST_SHARE:
            break
    return best._replace(reached=distance < 1)


def _step(start: Summit, slope: Array) -> tuple[Array, bool]:
    """Return Newton's step, and whether a parameter had to be held back to its stride."""
    variance = np.isin(list(start.unknowns), _VARIANCES)
    stride, covariance = np.where(variance, 2.0, 0.7), start.covariance

    def stiffened(place: Any, by: float) -> Array:
        column = covariance[place]
        return covariance - np.outer(column, column) * by / (1 + by * column[place])

    # A variance that tends to zero has no information left, but its logarithm bends the cost.
    for place in np.flatnonzero(variance & (slope > 0)):
        covariance = stiffened(place, min(2 * slope[place], 4.0))
    for turn in range(3 * len(slope)):
        excess = abs(covariance @ slope) / stride
        if excess[place := excess.argmax()] < 1.01:
            return -covariance @ slope, turn > 0
        covariance = stiffened(place, (excess[place] - 1) / covariance[place, place])
    return -covariance @ slope / excess.max(), True


def _prior(plasma: Values, unknowns: Mapping[str, Unknown]) -> tuple[float, Array, Array]:
    """Return its cost, slope and information."""
    distance = np.array([each.distance(plasma[name]) for name, each in unknowns.items()])
    weight = np.array([each.doubt**-2.0 for each in unknowns.values()])
    return float(weight @ distance**2 / 2), weight * distance, np.diag(weight)


def kicks_of(plasma: Mapping[str, Any]) -> Any:
    """Return the variance that a frame adds to a velocity. A held temperature decides it."""
    return 2 * plasma["damping"] * plasma["thermal"] if "thermal" in plasma else plasma["kicks"]


def in_lanes(plasma: Mapping[str, float | Array]) -> dict[str, Array]:
    return {name: np.full(LANES, value, float) for name, value in plasma.items()}


def _survey(parts: Sequence[Likelihood], plasma: Values, unknowns: Mapping[str, Unknown]) -> Summit:
    lanes = in_lanes(plasma)
    for lane, (name, each) in enumerate(unknowns.items(), 1):
        lanes[name][lane] = each.moved(plasma[name], _NUDGE)
    lanes["kicks"] = kicks_of(lanes)
    with np.errstate(all="ignore"):
        verdicts = [part.judge(lanes) for part in parts]
    used = slice(1, len(unknowns) + 1)
    cost, _, information = _prior(plasma, unknowns)
    cost += sum(each.costs[0] for each in verdicts)
    information = information + sum(each.products[used, used] for each in verdicts) / _NUDGE**2
    slopes = [each.slopes[:, used] / _NUDGE for each in verdicts]
    if not (np.isfinite(cost + information).all() and (information.diagonal() > 0).all()):
        return Summit(plasma, unknowns, math.inf, information * math.nan, slopes, verdicts, False)
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    covariance = np.linalg.inv(information * scale + 1e-13 * np.eye(len(scale))) * scale
    return Summit(plasma, unknowns, cost, covariance, slopes, verdicts, False)


def balancing_trap(part: Likelihood, debye_length: float) -> float:
    """Return the trap whose virial equals that of pair forces of unit strength."""
    sites = part.view.stretch.sites
    r = abs(sites[part.pairs[:, 0]] - sites[part.pairs[:, 1]])
    virial = np.sum(r * bonds.unit_force(debye_length).force(r))
    return float(virial / np.sum(abs(sites - sites.mean()) ** 2))


def _moved(part: Likelihood, start: Summit, step: Array) -> Values:
    """Take a step, bent along the narrow valley in which stiffness and balance stay as they are."""
    old, unknowns = start.plasma, start.unknowns
    new = old | {n: u.moved(old[n], s) for (n, u), s in zip(unknowns.items(), step, strict=True)}
    if "debye_length" not in unknowns:
        return new
    before, whole = old["debye_length"], part.view.sheet is None

    def logs(length: float) -> Array:
        stiffness = bonds.unit_force(length).stiffness(part.spacing)
        return np.log([stiffness, balancing_trap(part, length) if whole else 1.0])

    slope = (logs(before * math.exp(1e-4)) - logs(before)) / 1e-4
    foreseen = logs(before) + slope * math.log(new["debye_length"] / before)
    new["debye_length"] = float(np.clip(new["debye_length"], *np.multiply(SCREENING, part.spacing)))
    stiffness, balance = np.exp(logs(new["debye_length"]) - foreseen)
    trap_follows = whole and "trap" in unknowns
    if "strength" in unknowns:
        factor = stiffness if trap_follows or not whole else balance
        new["strength"], balance = new["strength"] / factor, balance / factor
    if trap_follows:
        new["trap"] *= balance
    return new
