"""The first stage: the true motion of each member's particles."""

import math
from typing import Any

import numpy as np

from mcstudy.kernels.motion.dynamics import Integrator, Paths, integrate, make_state, trap_offsets
from mcstudy.model.streams import Streams
from mcstudy.physics.crystal import (
    closest_sites,
    fastest_rate,
    is_relaxed,
    starting_sites,
    steps_per_frame,
)
from mcstudy.physics.kernel_arguments import by_slot, force_law, frozen, grid_for, layouts
from mcstudy.physics.parameters import NO_DRIVE, Camera, Drive, Plasma
from mcstudy.physics.units import Physics, forcing_of, to_pixels

_UNRESOLVED_PHASE = 1.5
"""A step that turns a close pair's oscillation by more than this cannot be trusted."""


def simulate_batch(
    plasma: Plasma, camera: Camera, streams: Streams, drive: Drive = NO_DRIVE
) -> dict[str, Any]:
    physics, members = to_pixels(plasma, camera), frozen(streams.members)
    sites = starting_sites(plasma, physics).T
    closest = closest_sites(plasma, physics) if is_relaxed(plasma, physics) else None
    integrator = _integrator(physics, steps_per_frame(plasma, camera, drive, closest), streams.seed)
    middle = (camera.width_px - 1) / 2, (camera.height_px - 1) / 2
    centre = trap_offsets(members, integrator.seed) + middle
    shape = len(members), camera.frames, plasma.particles, 2
    truth, velocity = np.empty(shape), np.empty(shape)
    law, grid = force_law(physics), grid_for(plasma.particles)
    outside = forcing_of(drive, camera)
    batch = list(layouts(members, plasma.particles))
    states = [make_state(by_slot(sites, s.particle), by_slot(centre, s.row)) for s in batch]
    for slots, state in zip(batch, states, strict=True):
        integrate(law, grid, integrator, slots, state, Paths(truth, velocity), outside)
    closest_squares = [s.closest if grid is None else [s.closest.min()] for s in states]
    nearest = np.sqrt(np.concatenate(closest_squares)[: len(members)])
    (diverged,) = np.nonzero(~np.isfinite(truth[:, -1]).all(axis=(1, 2)))
    failed = dict.fromkeys(diverged.tolist(), "the motion diverged")
    failed |= _unresolved(physics, integrator.steps_per_frame, nearest)
    return {"truth": truth, "truth_velocity": velocity, "trap_centre": centre, "failed": failed}


def _integrator(physics: Physics, steps: int, seed: int) -> Integrator:
    return Integrator(
        steps_per_frame=steps,
        jitter=physics.jitter,
        initial_speed=math.sqrt(physics.initial_variance),
        position_noise=math.sqrt(2 * physics.diffusion / steps),
        velocity_noise=math.sqrt(physics.thermal_variance * math.tanh(physics.damping / steps)),
        damping=physics.damping,
        seed=np.uint64(seed),
    )


def _unresolved(physics: Physics, steps: int, nearest: np.ndarray) -> dict[int, str]:
    """Fail the members in which two particles came closer than the step can follow."""
    if physics.particles == 1 or physics.pair.strength == 0:
        return {}
    phases = fastest_rate(physics, np.clip(nearest, 1e-9, 1e9)) / steps
    rows = np.flatnonzero(phases > _UNRESOLVED_PHASE)
    reason = f"two particles came too close for {steps} step(s) per frame: raise steps_per_frame"
    return dict.fromkeys(rows.tolist(), reason)
