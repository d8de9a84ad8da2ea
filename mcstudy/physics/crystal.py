"""Where the particles start, and how finely their motion must be stepped."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mcstudy.physics.lattice import Array, lattice_sites, pair_distances
from mcstudy.physics.parameters import Camera, Drive, Plasma
from mcstudy.physics.units import Forcing, Physics, forcing_of, to_pixels

_PHASE_PER_STEP = 0.2  # The angle by which the fastest motion turns. RK4 then errs by 3e-6 radians.
_MOST_PHASE_PER_STEP = 0.5
_HARDEST_COLLISION = 15  # in units of kT

_RELAXED_FORCE = 2e-4  # RMS, as a share of a nearest neighbour's
_MOST_RELAXATION_STEPS = 5000


def is_relaxed(plasma: Plasma, physics: Physics) -> bool:
    """Say whether the lattice relaxes first. Without a trap or a pair force it has no minimum."""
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


def steps_per_frame(
    plasma: Plasma, camera: Camera, drive: Drive, closest: float | None = None
) -> int:
    """Return the steps to take. ``closest`` is a relaxed crystal's least distance, if known."""
    if plasma.steps_per_frame != "auto":
        return plasma.steps_per_frame
    physics, forcing = to_pixels(plasma, camera), forcing_of(drive, camera)
    collision = _closest_collision(physics, camera.frames, _driven_speed(forcing))
    apart = min(collision, _closest_start(physics, closest))
    return _steps_for(physics, forcing, apart, _PHASE_PER_STEP)


def fewest_steps(plasma: Plasma, camera: Camera, drive: Drive) -> int:
    """Return the steps below which RK4 visibly damps the lattice's motion, or blurs a drive."""
    physics, forcing = to_pixels(plasma, camera), forcing_of(drive, camera)
    return _steps_for(physics, forcing, _closest_start(physics, None), _MOST_PHASE_PER_STEP)


def _steps_for(physics: Physics, forcing: Forcing | None, distance: float, phase: float) -> int:
    rate = max(fastest_rate(physics, distance), 4 * physics.damping, _driven_rate(forcing))
    return max(1, math.ceil(min(rate / phase, 1e9)))


def _driven_speed(forcing: Forcing | None) -> float:
    """Estimate the speed that a drive gives a free particle, which may leave it before it ends."""
    if forcing is None:
        return 0.0
    span = math.sqrt(2 * math.pi) * forcing.width
    time = min(2 / math.pi * forcing.duration, span / abs(forcing.speed or 1e-300))
    return min(abs(forcing.peak) * time, math.sqrt(2 * abs(forcing.peak) * span))


def _driven_rate(forcing: Forcing | None) -> float:
    """Return how fast a drive changes for a particle, in radians per frame."""
    if forcing is None:
        return 0.0
    passing = (abs(forcing.speed) + _driven_speed(forcing)) / forcing.width
    return max(math.pi / 2 / forcing.ramp, 2 * passing)


def fastest_rate(physics: Physics, distance: Any) -> Any:
    """Estimate the highest angular frequency of a lattice whose neighbours are so far apart."""
    stiffness = abs(physics.pair.stiffness(distance)) if physics.particles > 1 else 0.0
    return np.sqrt(physics.trap + 4 * stiffness)


def _closest_start(physics: Physics, closest: float | None) -> float:
    distance = _least_breathing_spacing(physics) if closest is None else closest
    return max(distance - 3 * physics.jitter, distance / 4)


def _closest_collision(physics: Physics, frames: int, driven_speed: float) -> float:
    """Return how near heat and a drive can bring two particles.

    Brownian noise adds to the heat all the time. In a shock, pairs meet at half the driven speed.
    """
    gained = physics.diffusion * frames * fastest_rate(physics, physics.spacing) ** 2 / 2
    distances = physics.spacing * np.geomspace(1, 0.01, 461)
    energy = physics.pair.energy(distances) - physics.pair.energy(physics.spacing)
    heat = _HARDEST_COLLISION * (max(physics.thermal_variance, physics.initial_variance) + gained)
    impact = (driven_speed / 2) ** 2 / 4
    return float(distances[energy <= heat + impact].min(initial=physics.spacing))


def _least_breathing_spacing(physics: Physics) -> float:
    """Return the least spacing that the lattice's energy allows as it breathes in the trap."""
    if physics.particles == 1 or physics.pair.strength == 0:
        return physics.spacing
    distances, counts = pair_distances(physics.particles)
    spacings = physics.spacing * np.geomspace(1, 0.01, 461)
    energy = physics.pair.energy(np.outer(spacings, distances[:200])) @ counts[:200]
    energy += physics.trap / 2 * np.sum(lattice_sites(physics.particles) ** 2) * spacings**2
    return float(spacings[energy <= energy[0]].min())


@lru_cache(maxsize=16)
def _relaxed_sites(physics: Physics) -> Array:
    from mcstudy.kernels.motion.dynamics import relax
    from mcstudy.kernels.motion.neighbours import make_grid
    from mcstudy.kernels.motion.slots import whole_lanes
    from mcstudy.physics.kernel_arguments import force_law

    count = physics.particles
    sites = np.zeros((2, whole_lanes(count)))
    sites[:, :count] = lattice_sites(count) * physics.spacing
    step = 1 / float(fastest_rate(physics, 0.7 * _least_breathing_spacing(physics)))
    tolerance = _RELAXED_FORCE * min(
        abs(physics.pair.force(physics.spacing)), physics.trap * physics.spacing * count
    )
    relax(force_law(physics), make_grid(count), sites, step, tolerance, _MOST_RELAXATION_STEPS)
    return sites[:, :count]
