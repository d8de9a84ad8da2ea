"""Where the particles start, and how finely their motion must be stepped."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mcstudy.dust.lattice import Array, lattice_sites, pair_distances
from mcstudy.dust.parameters import Plasma
from mcstudy.dust.units import Physics

PHASE_PER_STEP = 0.2
"""The fastest motion turns by at most this angle in a step: RK4 then errs by 3e-6 radians."""

_RELAXED_FORCE = 2e-4  # RMS, as a share of a nearest neighbour's
_MOST_RELAXATION_STEPS = 5000


def is_relaxed(plasma: Plasma, physics: Physics) -> bool:
    """Say whether the lattice settles first. Without a trap or a pair force it has nowhere to."""
    wanted = plasma.particles > 7 if plasma.relax == "auto" else plasma.relax
    return wanted and physics.trap > 0 and physics.pair.strength > 0 and plasma.particles > 1


def starting_sites(plasma: Plasma, physics: Physics) -> Array:
    """Return (axis, particle), in pixels from the trap's centre."""
    if is_relaxed(plasma, physics):
        forces = physics.particles, physics.pair, physics.spacing, physics.cutoff, physics.trap
        return _relaxed_sites(Physics(*forces, 0.0, 0.0, 0.0, 0.0))
    return lattice_sites(physics.particles) * physics.spacing


def closest_sites(plasma: Plasma, physics: Physics) -> float:
    """Return the least distance between two starting sites."""
    if not is_relaxed(plasma, physics):
        return physics.spacing
    from scipy.spatial import KDTree

    sites = starting_sites(plasma, physics).T
    return float(KDTree(sites).query(sites, 2)[0][:, 1].min())


def steps_per_frame(plasma: Plasma, physics: Physics, closest: float | None = None) -> int:
    """Choose the steps from the stiffness at the closest approach that is to be expected."""
    if plasma.steps_per_frame != "auto":
        return plasma.steps_per_frame
    if closest is None:
        closest = _closest_breath(physics)
    closest = max(closest - 3 * physics.jitter, closest / 4)
    rate = max(fastest_rate(physics, closest), 4 * physics.damping)
    return max(1, math.ceil(min(rate / PHASE_PER_STEP, 1e9)))


def fastest_rate(physics: Physics, distance: Any) -> Any:
    """Estimate the highest angular frequency of a lattice whose neighbours are so far apart."""
    stiffness = abs(physics.pair.stiffness(distance)) if physics.particles > 1 else 0.0
    return np.sqrt(physics.trap + 4 * stiffness)


def _closest_breath(physics: Physics) -> float:
    """Return the least spacing that the lattice's energy allows as it breathes in the trap."""
    if physics.particles == 1 or physics.pair.strength == 0:
        return physics.spacing
    distances, counts = pair_distances(physics.particles)
    spacings = physics.spacing * np.geomspace(1, 0.01, 461)
    energy = physics.pair.energy(np.outer(spacings, distances[:200])) @ counts[:200]
    energy += physics.trap / 2 * np.sum(lattice_sites(physics.particles) ** 2) * spacings**2
    heat = 4 * physics.thermal_variance * physics.particles
    return float(spacings[energy <= energy[0] + heat].min())


@lru_cache(maxsize=16)
def _relaxed_sites(physics: Physics) -> Array:
    from mcstudy.dust.layout import force_law
    from mcstudy.kernels.dynamics import relax
    from mcstudy.kernels.neighbours import make_grid
    from mcstudy.kernels.slots import whole_lanes

    count = physics.particles
    sites = np.zeros((2, whole_lanes(count)))
    sites[:, :count] = lattice_sites(count) * physics.spacing
    step = 1 / float(fastest_rate(physics, 0.7 * _closest_breath(physics)))
    tolerance = _RELAXED_FORCE * min(
        abs(physics.pair.force(physics.spacing)), physics.trap * physics.spacing * count
    )
    relax(force_law(physics), make_grid(count), sites, step, tolerance, _MOST_RELAXATION_STEPS)
    return sites[:, :count]
