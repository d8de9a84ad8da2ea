"""Motion in the force field: RK4 with thermal noise, and relaxation into the trap."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.motion.drive import add_drive
from mcstudy.kernels.motion.forcing import Forcing
from mcstudy.kernels.motion.neighbours import Grid
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.kernels.motion.slots import Slots, scatter
from mcstudy.kernels.motion.yukawa import accelerate
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, kernel, lean_kernel, step
from mcstudy.kernels.vector.lanes import align_stack, convert, load, splat, store
from mcstudy.kernels.vector.random import JITTER, THERMAL, TRAP_CENTRE, Words, normals, uniform_pair
from mcstudy.kernels.vector.simd import LANES, Lanes


class Integrator(NamedTuple):
    """In pixels and frames. The noises are standard deviations per axis."""

    steps_per_frame: int
    jitter: float
    initial_speed: float
    position_noise: float  # per step
    velocity_noise: float  # per half step
    damping: float
    seed: np.uint64


class ParticleState(NamedTuple):
    """Arrays are (axis, slot), and positions are from the trap's centre."""

    q: Array
    v: Array
    centre: Array  # in the image
    work: Array  # five such arrays
    closest: Array  # by lane, the least squared distance that two particles have had


class Paths(NamedTuple):
    """Arrays (member, frame, particle, axis), in the image."""

    position: Array
    velocity: Array


def make_state(sites: Array, centre: Array) -> ParticleState:
    shape = sites.shape
    work, closest = aligned((5, *shape)), aligned((LANES,), math.inf)
    return ParticleState(
        aligned(shape, sites), aligned(shape), aligned(shape, centre), work, closest
    )


@kernel
def trap_offsets(members: NDArray[np.int64], seed: np.uint64) -> Array:
    """Draw each member's offset of the trap, uniform within half a pixel."""
    offsets = np.empty((len(members), 2))
    for row in range(len(members)):
        x, y = uniform_pair((0, 0, members[row], TRAP_CENTRE), seed, 0)
        offsets[row, 0], offsets[row, 1] = x - 0.5, y - 0.5
    return offsets


@lean_kernel
def integrate(
    law: ForceLaw,
    grid: Grid | None,
    integrator: Integrator,
    slots: Slots,
    state: ParticleState,
    paths: Paths,
    drive: Forcing | None,
) -> None:
    """Start near the sites in ``state.q``, and fill the paths."""
    align_stack()
    q, steps, seen = state.q, integrator.steps_per_frame, state.work[0]
    for i in range(0, q.shape[1], LANES):
        x, y, vx, vy = _draw(integrator, slots, i, 0, JITTER)
        store(q, (0, i), load(q, (0, i)) + integrator.jitter * x)
        store(q, (1, i), load(q, (1, i)) + integrator.jitter * y)
        store(state.v, (0, i), load(state.v, (0, i)) + integrator.initial_speed * vx)
        store(state.v, (1, i), load(state.v, (1, i)) + integrator.initial_speed * vy)
    for frame in range(paths.position.shape[1]):
        for count in range(max(frame - 1, 0) * steps, frame * steps):
            _noisy_step(law, grid, integrator, slots, state, count, drive)
        for i in range(0, q.shape[1], LANES):
            store(seen, (0, i), load(q, (0, i)) + load(state.centre, (0, i)))
            store(seen, (1, i), load(q, (1, i)) + load(state.centre, (1, i)))
        scatter(slots, seen, frame, paths.position)
        scatter(slots, state.v, frame, paths.velocity)


@formula
def _draw(integrator: Integrator, slots: Slots, i: int, count: int, stream: int) -> Words:
    particle, member = load(slots.particle, i), load(slots.member, i)
    counter = particle, splat(np.uint64(count)), member, splat(np.uint64(stream))
    a, b, c, d = normals(counter, integrator.seed)
    wide = np.float64
    return convert(a, wide), convert(b, wide), convert(c, wide), convert(d, wide)


@formula
def _noisy_step(
    law: ForceLaw,
    grid: Grid | None,
    integrator: Integrator,
    slots: Slots,
    state: ParticleState,
    count: int,
    drive: Forcing | None,
) -> None:
    """Take one RK4 step, with the noise outside its stages.

    A velocity kick comes in two halves, before and after, which keeps equipartition to second order
    in the damping per step.
    """
    q, v, work, h = state.q, state.v, state.work, 1.0 / integrator.steps_per_frame
    trial_q, trial_v, a, old_q, old_v = work[0], work[1], work[2], work[3], work[4]
    rk4 = q, v, trial_q, trial_v, old_q, old_v
    for i in range(0, q.shape[1], LANES):
        noise = _draw(integrator, slots, i, count, THERMAL)
        for axis in range(2):
            at = axis, i
            position, kicked = load(q, at), load(v, at) + integrator.velocity_noise * noise[axis]
            store(old_q, at, position)
            store(old_v, at, kicked)
            store(trial_q, at, position)
            store(trial_v, at, kicked)
            store(q, at, position + integrator.position_noise * noise[axis])
            store(v, at, kicked + integrator.velocity_noise * noise[2 + axis])
    time = count * h
    for weight, ahead in rk4_stages(h):
        accelerate(law, grid, trial_q, a, state.closest)
        if drive is not None:
            add_drive(drive, time, trial_q, a)
            time = count * h + ahead
        for axis in range(2):
            for i in range(0, q.shape[1], LANES):
                at = axis, i
                dv = load(a, at) - integrator.damping * load(trial_v, at)
                rk4_update(rk4, at, dv, weight, ahead)


@formula
def rk4_stages(h: float) -> tuple[tuple[float, float], ...]:
    """Return each stage's weight, and how far into the step the next stage lies."""
    return (h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)


@formula
def rk4_update(
    arrays: tuple[Array, ...], at: tuple[int, ...], dv: Lanes, weight: float, ahead: float
) -> None:
    """Add a stage with the acceleration ``dv`` to the state, and set the next trial state."""
    q, v, trial_q, trial_v, old_q, old_v = arrays
    dq = load(trial_v, at)
    store(q, at, load(q, at) + weight * dq)
    store(v, at, load(v, at) + weight * dv)
    store(trial_q, at, load(old_q, at) + ahead * dq)
    store(trial_v, at, load(old_v, at) + ahead * dv)


@kernel
def relax(
    law: ForceLaw, grid: Grid, q: Array, step_size: float, tolerance: float, limit: int
) -> None:
    """Move a crystal ``q`` (axis, slot) downhill, until its RMS acceleration is within tolerance.

    This is the FIRE method (Bitzek and others, 2006): coast, steer towards the force, and stop dead
    when going uphill. It needs no energy, which a cut-off makes discontinuous.
    """
    v, a, closest = np.zeros(q.shape), np.empty(q.shape), np.zeros(LANES)
    h, steering = step_size, 0.1
    for _ in range(limit):
        accelerate(law, grid, q, a, closest)
        force, speed = math.sqrt(_dot(a, a, law.particles)), math.sqrt(_dot(v, v, law.particles))
        if not force > tolerance * math.sqrt(law.particles):
            break
        if _dot(a, v, law.particles) >= 0.0:
            keep, turn = 1.0 - steering, steering * speed / force
            h, steering = min(1.1 * h, step_size), 0.99 * steering
        else:
            keep, turn, h, steering = 0.0, 0.0, 0.5 * h, 0.1
        for axis in range(2):
            for i in range(law.particles):
                v[axis, i] = keep * v[axis, i] + (turn + h) * a[axis, i]
                q[axis, i] += h * v[axis, i]


@step
def _dot(a: Array, b: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += a[0, i] * b[0, i] + a[1, i] * b[1, i]
    return result
