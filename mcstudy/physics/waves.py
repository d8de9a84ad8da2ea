"""Sound in a crystal, and the Mach cone that a faster source leaves. In pixels and frames."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from mcstudy.physics.lattice import Array, lattice_sites
from mcstudy.physics.units import Forcing, PairForce, Physics

_SUMMED_SITES = 40_000  # They reach 105 spacings, beyond the longest automatic cut-off.
_INNER_LENGTH, _INNER_WIDTH = 0.5, 0.4
"""The part of a trapped crystal that is nearly uniform, along and across, in its radii."""

_STACKED_FRAMES = 10
_FEWEST_BANDS = 4
_RIDGE_SHARE = 0.4  # A band's ridge is its first that reaches this share of its highest,
_RIDGE_NOISES = 4  # and this many times the RMS of the velocities ahead of the source.
_TOP = 0.5  # Its place is the centre of what lies above this share of its own height.
_MOST_ERROR_DEG = 1.0


class NoCone(ValueError):
    """Why the motion gives no angle."""


@dataclass(frozen=True)
class Cone:
    """A straight fit to the leading ridge of a wake. Angles are half the opening, in degrees."""

    angle: float
    expected: float  # from sin μ = C / V, with the speed of sound where the wake has passed
    mach: float
    ridge: Array  # (end, axis): the fitted line on the side of positive y, in the frame shown


def sound_speed(physics: Physics, spacing: float) -> float:
    """Return the speed of long longitudinal waves in a hexagonal lattice of this spacing."""
    r = spacing * np.hypot(*lattice_sites(_SUMMED_SITES))[1:]
    r, pair = r[r <= physics.cutoff], physics.pair
    return math.sqrt(max(np.sum(r**2 * (3 * pair.stiffness(r) - pair.force(r) / r)) / 16, 0))


def dispersion(pair: PairForce, spacing: float, wavenumbers: Array) -> Array:
    """Return the squared angular frequencies of waves that run along a lattice's rows.

    The first row is of longitudinal waves, and the second of transverse ones.
    """
    sites = spacing * lattice_sites(_SUMMED_SITES).T[1:]
    stiffness = np.einsum("paa->ap", pair.hessian(sites))
    return stiffness @ (1 - np.cos(np.outer(sites[:, 0], wavenumbers)))


def local_spacing(sites: Array, places: Array) -> float:
    """Return the lattice's spacing around some places. Both arrays are (point, axis)."""
    tree = KDTree(sites)
    return float(tree.query(sites[tree.query(places)[1]], 7)[0][:, 1:].mean())


def cone_frame(forcing: Forcing, position: Array) -> int:
    """Return the last frame in which the source is at full strength, and not yet near the rim.

    ``position`` is (frame, particle, axis), from the trap's centre.
    """
    last = min(forcing.start + forcing.duration - forcing.ramp, len(position) - 1)
    if forcing.speed:
        exit_x = math.copysign(_INNER_LENGTH * _radius(position), forcing.speed)
        leaving = forcing.start + (exit_x - forcing.x) / forcing.speed
        last = min(last, leaving) if leaving > forcing.start + forcing.ramp else last
    return int(last)


def fit_cone(physics: Physics, forcing: Forcing, position: Array, velocity: Array) -> Cone:
    """Fit the wake in its `cone_frame`, or raise `NoCone`.

    In each band along the source's path, the ridge is the foremost peak of the velocity away from
    that path. The strongest peak will not do: short waves are slower, and trail the cone.
    """
    frame, heading = cone_frame(forcing, position), math.copysign(1, forcing.speed)
    sites, apex = position[0], forcing.x_at(frame)
    if len(sites) < 7 or not forcing.speed:
        raise NoCone("a cone needs a crystal, and a source that moves")
    spacing = local_spacing(sites, np.zeros((1, 2)))
    mach = abs(forcing.speed) / max(sound_speed(physics, spacing), 1e-300)
    if mach <= 1:
        raise NoCone(f"at Mach {mach:.2f} the source is slower than sound")
    # The cone is straight from outside the source to where it meets the wave of the source's start.
    path = abs(forcing.speed) * (frame - _STACKED_FRAMES - forcing.start - forcing.ramp)
    path = min(path, heading * apex + _radius(position))
    reach = min(path * math.sqrt(1 - mach**-2) / mach, _INNER_WIDTH * _radius(position))
    heights = np.arange(2 * max(forcing.width, spacing), reach, spacing)
    if len(heights) < _FEWEST_BANDS:
        raise NoCone("the wake is too short, or the crystal too small, for an angle")
    frames = np.arange(frame - _STACKED_FRAMES, frame + 1)
    behind = heading * (forcing.x_at(frames)[:, None] - position[frames, :, 0])
    y = position[frames, :, 1]
    outwards = np.sign(y) * math.copysign(1, forcing.peak) * velocity[frames, :, 1]
    lags = np.arange(-5 * forcing.width - 5 * spacing, 1.5 * path, spacing / 10)
    ridge = [_ridge(behind, abs(y) - height, outwards, lags, spacing) for height in heights]
    line = stats.linregress(heights, ridge)
    if not (line.slope > 0 and math.degrees(line.stderr / (1 + line.slope**2)) < _MOST_ERROR_DEG):
        raise NoCone("the wake has no straight ridge that stands out of the noise")
    ends = np.c_[apex - heading * (line.intercept + line.slope * heights), heights]
    crossed = np.concatenate([ends * [1, share] for share in (-1, -0.5, 0.5, 1)])
    mach = abs(forcing.speed) / sound_speed(physics, local_spacing(sites, crossed))
    expected = math.degrees(math.asin(min(1 / mach, 1)))
    return Cone(math.degrees(math.atan2(1, line.slope)), expected, mach, ends[[0, -1]])


def _radius(position: Array) -> float:
    return float(np.nanmax(np.hypot(*position[0].T)))


def _ridge(behind: Array, across: Array, outwards: Array, lags: Array, spacing: float) -> float:
    """Return how far behind the source a band's first peak lies, or NaN if none stands out."""
    inside = (abs(across) < spacing) & np.isfinite(outwards + behind)
    weights = np.exp(-2 * ((lags[:, None] - behind[inside]) / spacing) ** 2)
    weights *= 1 - abs(across[inside]) / spacing
    profile = weights @ outwards[inside] / np.maximum(weights.sum(1), 1e-3)
    noise = np.sqrt(np.mean(profile[lags < lags[0] + 3 * spacing] ** 2))
    least = max(_RIDGE_SHARE * profile.max(), _RIDGE_NOISES * noise)
    first = int(np.argmax(profile > least))
    lobe = slice(first, first + int(np.argmax(profile[first:] <= least / 2)))
    if profile[first] <= least or lobe.stop == first:
        return math.nan
    top = (profile[lobe] - _TOP * profile[lobe].max()).clip(min=0)
    return float(np.average(lags[lobe], weights=top))
