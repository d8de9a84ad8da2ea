"""A rough plasma from which the fit starts, taken from the motion itself. In pixels and frames."""

import math
from collections.abc import Mapping

import numpy as np

from mcstudy.inference.fitting.fisher_scoring import FreeParameter
from mcstudy.inference.fitting.forces import stiffness_matrix
from mcstudy.inference.fitting.likelihood import LOCKING, Likelihood, Values, in_lanes
from mcstudy.inference.fitting.segments import Segment
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import pairs

_WIDE = 3.0  # A weak prior's standard deviation.
_FIRST_ZERO = 1.8  # A lattice's velocity autocorrelation first vanishes after so many radians.
_PRIORS = {"outer_stiffness": (1.0, 0.3), "outer_force": (0.6, 0.4), "far_force": (0.3, 0.6)}


def rough_noise(segment: Segment, spacing: float) -> float:
    """Return the measurement noise, or somewhat more, from second differences."""
    known = segment.seen[2:] & segment.seen[1:-1] & segment.seen[:-2]
    differences = np.diff(segment.path, 2, axis=0)
    differences = differences[known] if known.any() else differences
    return max(math.sqrt(np.mean(abs(differences) ** 2) / 12), 1e-7 * spacing)


def starting_plasma(likelihood: Likelihood, length: float, guess: Values, fixed: Values) -> Values:
    """Return the likeliest of sixteen plasmas, around what the motion shows and the ``guess``."""
    segment, whole = likelihood.view.segment, likelihood.view.whole
    noise = rough_noise(segment, likelihood.spacing)
    balance = likelihood.balancing_trap(length) if whole else 0.0
    observed, energy = _oscillation(likelihood, length, balance)
    shown = observed / (likelihood.mean_eigenvalue + balance)
    guessed = np.clip(guess["strength"], shown / 100, 100 * shown)
    strength = np.r_[shown * 2.0 ** np.arange(-2, 3), guessed * 4.0 ** np.arange(-1, 2)]
    if "strength" in fixed or (whole and fixed.get("trap")):
        strength[:] = fixed.get("strength") or fixed["trap"] / balance
    strength = np.tile(strength, 2)
    square = strength * (likelihood.mean_eigenvalue + balance)
    rate = np.sqrt(square)
    damping = np.r_[np.clip(guess["damping"], 0.02 * rate, 0.5 * rate)[:8], 1.5 * rate[8:]]
    thermal = np.maximum(strength * energy, 1e-3 * noise**2 * square)
    centre = np.mean(segment.origin + segment.rotation * segment.path.mean(1))
    plasmas: dict[str, float | Array] = {
        "strength": strength,
        "debye_length": length,
        "trap": strength * balance,
        "centre_x": centre.real,
        "centre_y": centre.imag,
        "damping": damping,
        "q_velocity": 2 * np.maximum(damping, 0.1 * rate) * thermal,
        "q_position": 0.0,
        "q_force": 0.0 if whole else 1e-4 * square * rate * thermal,
        "noise": noise,
        "offset": 0.3 * noise + 5e-4 * likelihood.spacing,
        **{name: mean for name, (mean, _) in _PRIORS.items()},
        **dict.fromkeys(LOCKING, 0.0),
    }
    return _likeliest(likelihood, plasmas | fixed)[0]


def as_brownian(likelihood: Likelihood, plasma: Values, fixed: Values) -> tuple[Values, float]:
    """Move a plasma's process noise from velocity to position. Return the likeliest, and its cost.

    A Langevin fit to Brownian motion has made up for it with drag and noise, so those are sought
    again.
    """
    square = max(likelihood.top_frequency(plasma) ** 2 / 2, plasma["damping"] ** 2, 1e-300)
    plasma = plasma | {"q_velocity": 0.0, "q_position": plasma["q_velocity"] / square}
    searches = ("q_position", 0.1, 10), ("damping", 1e-3, 1), ("noise", 0.1, 1)
    for name, least, most in (*searches, ("q_position", 0.5, 2)):
        trials = {name: plasma[name] * np.geomspace(least, most, LANES)}
        plasma, cost = _likeliest(likelihood, {**plasma, **trials, **fixed})
    return plasma, cost


def _likeliest(
    likelihood: Likelihood, plasmas: Mapping[str, float | Array]
) -> tuple[Values, float]:
    lanes = in_lanes(plasmas)
    with np.errstate(all="ignore"):
        costs = np.nan_to_num(likelihood.evaluate(lanes).costs, nan=math.inf, posinf=math.inf)
    return {name: float(values[costs.argmin()]) for name, values in lanes.items()}, costs.min()


def _oscillation(likelihood: Likelihood, length: float, trap: float) -> tuple[float, float]:
    """Return the modes' mean squared frequency, and the velocities' variance at unit strength.

    In thermal equilibrium, displacements and later forces correlate as velocities do. White noise
    adds to that only at a lag of zero.
    """
    segment, free = likelihood.view.segment, likelihood.view.free
    matrix = stiffness_matrix(segment.sites, likelihood.bonds, length, math.inf)[: 2 * free]
    moved = pairs(segment.path - segment.sites).reshape(len(segment.path), -1)
    size = 2 * len(moved)
    ours, forces = (np.fft.rfft(a, size, axis=0) for a in (moved[:, : 2 * free], moved @ matrix.T))
    forces += trap * ours
    lagged: Array = np.fft.irfft(np.mean(ours * forces.conj(), axis=1).real)[: size // 2]
    last = max(int(np.argmax(lagged <= 0)), 1)
    crossing = last - 1 + lagged[last - 1] / max(lagged[last - 1] - lagged[last], 1e-300)
    square = (_FIRST_ZERO / np.clip(crossing, 0.5, size / 4)) ** 2
    return float(square), float(abs(lagged[min(1, last - 1)]) / len(moved))


def free_parameters(
    likelihood: Likelihood, plasma: Values, fixed: Values, *, brownian: bool, far: bool
) -> dict[str, FreeParameter]:
    """Return what there is to fit. ``far`` says that there may be forces beyond the cut-off."""
    whole, spacing = likelihood.view.whole, likelihood.spacing
    square = plasma["strength"] * likelihood.mean_eigenvalue + plasma["trap"]
    logs = ["strength", "debye_length", "noise", "offset" if whole else "q_force"]
    logs += ["q_position"] if brownian else ["damping"] if "thermal" in fixed else ["q_velocity"]
    free = {"damping": FreeParameter(math.sqrt(square), 0.0, _WIDE)}
    if whole:
        logs.append("trap")
        for name in "centre_x", "centre_y":
            free[name] = FreeParameter(spacing, plasma[name], _WIDE)
    else:
        free["trap"] = FreeParameter(square, 0.0, 1.0)
    free |= {name: FreeParameter(None, plasma[name], _WIDE) for name in logs if name not in fixed}
    for name in ["far_force"] * far if whole else ["outer_stiffness", "outer_force"]:
        free[name] = FreeParameter(1.0, *_PRIORS[name])
    locking = min(rough_noise(likelihood.view.segment, spacing), 0.1)
    free |= dict.fromkeys(LOCKING, FreeParameter(3 * locking, 0.0, 1 / 3))
    return {name: each for name, each in free.items() if name not in fixed}
