"""Signs that particles are not equal charges with Yukawa forces, in a trap and a heat bath."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mcstudy.inference.fitting.climb import Summit, Values, kicks_of
from mcstudy.inference.fitting.detections import Points, Tracks, neighbour_distances, xy
from mcstudy.inference.fitting.likelihood import Likelihood, locking_of
from mcstudy.inference.fitting.stretches import Stretch
from mcstudy.physics.lattice import Array

_LAGS, _MOMENT_FRAMES = 12, 8
_MOST_CORRELATION = 0.06
_MOST_UNEVENNESS, _MOST_UNREST, _MOST_SHAKING = 5.0, 1.6, 2.0  # in variance
_MOST_OFFSET = 0.001  # in spacings, beyond what the centroids' errors explain
_MOST_WIDENING = 3.0
_LEAST_MOTION = 100.0  # in chi-squared, with a degree of freedom for each lag
_FORCES = "strength", "debye_length", "trap"
_SIGMAS = 4.5  # By how much a figure must pass its limit, so that chance is not blamed.


class NoFit(ValueError):
    """Why no plasma can be fitted."""


def require_repulsion(tracks: Tracks, spacing: float) -> None:
    """Charged particles keep their distance. Of particles strewn at random, half do not."""
    if not spacing > 0:
        raise NoFit("no frame shows two particles apart")
    lasting = tracks.where(np.bincount(tracks.particle)[tracks.particle] >= 4)
    if not len(lasting.frame):
        raise NoFit("no track lasts for four frames")
    nearest = [neighbour_distances(p, 1) for _, p in lasting.snapshots(16) if len(p) > 1]
    if nearest and (close := np.mean(np.concatenate(nearest) < spacing / 2)) > 0.25:
        raise NoFit(
            f"the particles do not keep apart as charges do: {close:.0%} have a neighbour within "
            "half the usual spacing"
        )


def require_motion(stretches: Sequence[Stretch]) -> None:
    """Noise alone is white, and any plasma would explain it."""
    lagged, count = np.zeros(_LAGS + 1), 0
    for each in stretches:
        moved = (each.path - each.sites) * each.seen
        lagged += [np.vdot(moved[lag:], moved[: len(moved) - lag]).real for lag in range(_LAGS + 1)]
        count += 2 * each.seen.sum()
        if lagged[0] > 1e-20 * np.vdot(each.path, each.path).real:
            # Taking out the sites leaves white noise a little anticorrelated.
            correlations = lagged[1:] / lagged[0] + 1 / len(moved)
            if count * np.sum(correlations**2) > _LEAST_MOTION:
                return
    raise NoFit("no motion shows above the measurement noise, or the frames are too far apart")


def examine(
    parts: Sequence[Likelihood], summit: Summit, widening: Mapping[str, float]
) -> tuple[list[str], dict[str, float]]:
    """Return what is wrong with a fit, and the figures by which that is judged.

    Under the right model the innovations are white, and alike for all particles and at all times.
    """
    p, pairs = summit.plasma, list(zip(parts, summit.verdicts, strict=True))
    innovations = [innovations_of(part, verdict.whitened) for part, verdict in pairs]
    count = sum(each.expected.sum() for each in innovations)
    lagged = np.array([sum(each.product(lag) for each in innovations) for lag in range(_LAGS + 1)])
    correlation = float(max(lagged[1:] / lagged[0], key=abs))
    unrest = max(each.unrest() for each in innovations)
    unevenness = max(each.unevenness() for each in innovations)
    shaking = max(each.shaking() for each in innovations)
    offset = float(np.median([_offset(part, verdict.steady, p) for part, verdict in pairs]))
    error = math.hypot(p["noise"], locking_of(p))
    slack = _MOST_OFFSET * parts[0].spacing * (1 if parts[0].view.sheet is None else 2)
    names = list(summit.unknowns)
    heating = 0.0
    if "damping" in names:
        place = names.index("damping")
        spread = math.sqrt(summit.covariance[place, place]) * widening["damping"]
        heating = -p["damping"] / (spread * summit.unknowns["damping"].slope(math.inf))
    signs = {
        f"its forecasts' errors are correlated by {correlation:.2f} in time": (
            abs(correlation) > _MOST_CORRELATION + _SIGMAS / math.sqrt(count)
        ),
        f"some particles are forecast {math.sqrt(unevenness):.1f} times worse than most": (
            unevenness > _MOST_UNEVENNESS
        ),
        f"at times the forecasts are {math.sqrt(unrest):.1f} times worse than usual, as if the "
        "particles were pushed": unrest > _MOST_UNREST,
        "all particles jolt together, as if the camera or the trap shook": shaking > _MOST_SHAKING,
        f"the particles rest {min(offset / parts[0].spacing, 1):.1%} of a spacing from where equal "
        "charges in a round, parabolic trap would": offset > error / 3 + slack,
        "the particles gain energy faster than kicks can explain": heating > _SIGMAS,
        "the particles disagree about the forces": (
            max(widening.get(name, 1) for name in _FORCES) > _MOST_WIDENING
        ),
        "the frames are too far apart for its fastest waves": parts[0].fastest(p) > math.pi,
        "the search for the likeliest plasma did not settle": not summit.reached,
    }
    figures = {"innovation_correlation": correlation, "offset_px": offset}
    return [sign for sign, shown in signs.items() if shown], figures


class Innovations(NamedTuple):
    z: Array  # (frame, particle, axis): whitened, and zero where they do not count
    expected: Array  # (frame, particle): the sum of their squares

    def product(self, lag: int) -> float:
        return float(np.einsum("tpa,tpa", self.z[lag:], self.z[: len(self.z) - lag], dtype=float))

    def unevenness(self) -> float:
        return _excess((self.z**2).sum((0, 2)), self.expected.sum(0))

    def unrest(self) -> float:
        starts = np.arange(0, len(self.z), _MOMENT_FRAMES)
        squares, expected = (self.z**2).sum((1, 2)), self.expected.sum(1)
        return _excess(*(np.add.reduceat(each, starts) for each in (squares, expected)))

    def shaking(self) -> float:
        """Return the power that all particles share, over that of independent ones."""
        chance = 1 + _SIGMAS / math.sqrt(max(int(np.sum(self.expected.any(1))), 1))
        return float((self.z.sum(1) ** 2).sum() / max((self.z**2).sum(), 1e-30) / chance)


def innovations_of(part: Likelihood, whitened: Array) -> Innovations:
    evidence = part.evidence
    weight = (evidence.scored & evidence.seen) * evidence.shares[:, None]
    return Innovations(
        whitened * np.sqrt(weight, dtype="f")[..., None], 2 * (weight > 0) * part.kept
    )


def _excess(squares: Array, expected: Array) -> float:
    """Return the greatest mean square over the usual one, less what chance can add."""
    enough = expected >= 10
    if not enough.any():
        return 1.0
    means = squares[enough] / expected[enough]
    return float(np.max(means / (1 + _SIGMAS * np.sqrt(2 / expected[enough]))) / np.median(means))


def _offset(part: Likelihood, steady: Points, p: Values) -> float:
    """Return how far along an axis the unexplained steady forces would move a particle.

    The push of unseen particles is smooth, so in part of a crystal only what is rough counts.
    """
    view = part.view
    sites, left = view.stretch.sites[: view.free], steady - p["strength"] * part.outside.push
    if view.sheet is not None:
        sites, left = sites[view.scored], left[view.scored]
        near = KDTree(xy(sites)).query(xy(sites), min(19, len(sites)))[1]
        x, y = np.moveaxis(xy(sites[near] - sites[:, None]) / part.spacing, -1, 0)
        basis = np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1)
        left = left - np.sum(np.linalg.pinv(basis)[:, 0] * left[near], axis=1)
    stiffness = part.fastest(p) ** 2 / 2
    chance = (kicks_of(p) + stiffness * p["jumps"]) / len(view.stretch.path)  # of a mean force
    excess = np.mean(abs(left) ** 2) / 2 - _SIGMAS * chance
    return float(math.sqrt(max(excess, 0)) / max(stiffness, 1e-30))
