"""A rough plasma from which to climb, taken from the motion itself. In pixels and frames."""

import math
from collections.abc import Mapping

import numpy as np

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.climb import Unknown, Values, balancing_trap, in_lanes
from mcstudy.inference.fitting.detections import xy
from mcstudy.inference.fitting.likelihood import LOCKING, Likelihood
from mcstudy.inference.fitting.stretches import Stretch
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.lattice import Array

_WIDE = 3.0
_FIRST_ZERO = 1.8  # A lattice's velocity autocorrelation first vanishes after so many radians.
_SHEET = {"hold": (1.0, 0.3), "follow": (0.6, 0.4), "far": (0.3, 0.6)}


def rough_noise(stretch: Stretch, spacing: float) -> float:
    """Return the measurement noise, or somewhat more, from second differences."""
    known = stretch.seen[2:] & stretch.seen[1:-1] & stretch.seen[:-2]
    bends = np.diff(stretch.path, 2, axis=0)
    bends = bends[known] if known.any() else bends
    return max(math.sqrt(np.mean(abs(bends) ** 2) / 12), 1e-7 * spacing)


def first_guess(part: Likelihood, length: float, guess: Values, held: Values) -> Values:
    """Return the likeliest of sixteen plasmas, around what the motion shows and the ``guess``."""
    stretch, whole = part.view.stretch, part.view.sheet is None
    noise = rough_noise(stretch, part.spacing)
    balance = balancing_trap(part, length) if whole else 0.0
    usual, energy = _oscillation(part, length, balance)
    shown = usual / (part.mean_square + balance)
    guessed = np.clip(guess["strength"], shown / 100, 100 * shown)
    strength = np.r_[shown * 2.0 ** np.arange(-2, 3), guessed * 4.0 ** np.arange(-1, 2)]
    if "strength" in held or (whole and held.get("trap")):
        strength[:] = held.get("strength") or held["trap"] / balance
    strength = np.tile(strength, 2)
    square = strength * (part.mean_square + balance)
    rate = np.sqrt(square)
    damping = np.r_[np.clip(guess["damping"], 0.02 * rate, 0.5 * rate)[:8], 1.5 * rate[8:]]
    thermal = np.maximum(strength * energy, 1e-3 * noise**2 * square)
    centre = np.mean(stretch.origin + stretch.turn * stretch.path.mean(1))
    plasmas: dict[str, float | Array] = {
        "strength": strength,
        "debye_length": length,
        "trap": strength * balance,
        "centre_x": centre.real,
        "centre_y": centre.imag,
        "damping": damping,
        "kicks": 2 * np.maximum(damping, 0.1 * rate) * thermal,
        "jumps": 0.0,
        "wander": 0.0 if whole else 1e-4 * square * rate * thermal,
        "noise": noise,
        "offset": 0.3 * noise + 5e-4 * part.spacing,
        **{name: expected for name, (expected, _) in _SHEET.items()},
        **dict.fromkeys(LOCKING, 0.0),
    }
    return _likeliest(part, plasmas | held)[0]


def as_brownian(part: Likelihood, plasma: Values, held: Values) -> tuple[Values, float]:
    """Put the likeliest jumps in place of a plasma's kicks. Return that, and its cost.

    A fit of kicks to jumps has made up for them with drag and noise, so those are sought again.
    """
    jumps = plasma["kicks"] / max(part.fastest(plasma) ** 2 / 2, plasma["damping"] ** 2, 1e-300)
    trials: dict[str, float | Array] = {"kicks": 0.0, "jumps": jumps * np.geomspace(0.1, 10, LANES)}
    plasma, cost = _likeliest(part, {**plasma, **trials, **held})
    for name, least, most in ("damping", 1e-3, 1), ("noise", 0.1, 1), ("jumps", 0.5, 2):
        trials = {name: plasma[name] * np.geomspace(least, most, LANES)}
        plasma, cost = _likeliest(part, {**plasma, **trials, **held})
    return plasma, cost


def _likeliest(part: Likelihood, plasmas: Mapping[str, float | Array]) -> tuple[Values, float]:
    lanes = in_lanes(plasmas)
    with np.errstate(all="ignore"):
        costs = np.nan_to_num(part.judge(lanes).costs, nan=math.inf, posinf=math.inf)
    return {name: float(values[costs.argmin()]) for name, values in lanes.items()}, costs.min()


def _oscillation(part: Likelihood, length: float, trap: float) -> tuple[float, float]:
    """Return the modes' mean squared frequency, and the velocities' variance at unit strength.

    In thermal balance, displacements and later forces correlate as velocities do. White noise adds
    to that only at a lag of zero.
    """
    stretch, free = part.view.stretch, part.view.free
    matrix = bonds.stiffness_matrix(stretch.sites, part.pairs, length, math.inf)[: 2 * free]
    moved = xy(stretch.path - stretch.sites).reshape(len(stretch.path), -1)
    size = 2 * len(moved)
    ours, forces = (np.fft.rfft(a, size, axis=0) for a in (moved[:, : 2 * free], moved @ matrix.T))
    forces += trap * ours
    lagged: Array = np.fft.irfft(np.mean(ours * forces.conj(), axis=1).real)[: size // 2]
    last = max(int(np.argmax(lagged <= 0)), 1)
    crossing = last - 1 + lagged[last - 1] / max(lagged[last - 1] - lagged[last], 1e-300)
    square = (_FIRST_ZERO / np.clip(crossing, 0.5, size / 4)) ** 2
    return float(square), float(abs(lagged[min(1, last - 1)]) / len(moved))


def unknowns_of(
    part: Likelihood, plasma: Values, held: Mapping[str, float], *, brownian: bool, far: bool
) -> dict[str, Unknown]:
    """Return what there is to fit. ``far`` says that forces beyond the cut-off are in doubt."""
    whole = part.view.sheet is None
    square = plasma["strength"] * part.mean_square + plasma["trap"]
    logs = ["strength", "debye_length", "noise", "offset" if whole else "wander"]
    logs += ["jumps"] if brownian else ["damping"] if "thermal" in held else ["kicks"]
    unknowns = {"damping": Unknown(math.sqrt(square), 0.0, _WIDE)}
    if whole:
        logs.append("trap")
        for name in "centre_x", "centre_y":
            unknowns[name] = Unknown(part.spacing, plasma[name], _WIDE)
    else:
        unknowns["trap"] = Unknown(square, 0.0, 1.0)
    unknowns |= {name: Unknown(None, plasma[name], _WIDE) for name in logs if name not in held}
    for name in ["far"] * far if whole else ["hold", "follow"]:
        unknowns[name] = Unknown(1.0, *_SHEET[name])
    locking = min(rough_noise(part.view.stretch, part.spacing), 0.1)
    unknowns |= dict.fromkeys(LOCKING, Unknown(3 * locking, 0.0, 1 / 3))
    return {name: each for name, each in unknowns.items() if name not in held}
