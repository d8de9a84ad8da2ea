"""Motion in the force field: RK4 with thermal noise, and relaxation into the trap."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.jit import formula, kernel, step
from mcstudy.kernels.lanes import convert, load, splat, store
from mcstudy.kernels.neighbours import Grid
from mcstudy.kernels.random import JITTER, THERMAL, TRAP_CENTRE, Words, normals, uniform_pair
from mcstudy.kernels.simd import LANES
from mcstudy.kernels.slots import Slots, scatter
from mcstudy.kernels.yukawa import Array, ForceLaw, accelerate


class Motion(NamedTuple):
    """In pixels and frames. The noises are standard deviations per axis."""

    steps_per_frame: int
    jitter: float
    position_noise: float  # per step
    velocity_noise: float  # per half step
    damping: float
    seed: np.uint64


@kernel
def trap_offsets(members: NDArray[np.int64], seed: np.uint64) -> Array:
    """Draw each member's offset of the trap, uniform within half a pixel."""
    offsets = np.empty((len(members), 2))
    for row in range(len(members)):
        x, y = uniform_pair((0, 0, members[row], TRAP_CENTRE), seed, 0)
        offsets[row, 0], offsets[row, 1] = x - 0.5, y - 0.5
    return offsets


@kernel
def integrate(
    law: ForceLaw,
    grid: Grid | None,
    motion: Motion,
    slots: Slots,
    sites: Array,
    centre: Array,
    truth: Array,
    velocity: Array,
) -> Array:
    """Fill ``truth`` and ``velocity`` (row, frame, particle, axis), from rest near ``sites``.

    ``sites`` is relative to the trap's ``centre``; both are (axis, slot). Returns, by lane, the
    least squared distance between two particles.
    """
    size = sites.shape[1]
    q, v, work = np.empty((2, size)), np.zeros((2, size)), np.empty((5, 2, size))
    seen, closest = np.empty((2, size)), np.empty(LANES)
    store(closest, 0, math.inf)
    for i in range(0, size, LANES):
        x, y, _, _ = _draw(motion, slots, i, 0, JITTER)
        store(q, (0, i), load(sites, (0, i)) + motion.jitter * x)
        store(q, (1, i), load(sites, (1, i)) + motion.jitter * y)
    for frame in range(truth.shape[1]):
        for count in range(
            max(frame - 1, 0) * motion.steps_per_frame, frame * motion.steps_per_frame
        ):
            _noisy_step(law, grid, motion, slots, count, q, v, work, closest)
        for i in range(0, size, LANES):
            store(seen, (0, i), load(q, (0, i)) + load(centre, (0, i)))
            store(seen, (1, i), load(q, (1, i)) + load(centre, (1, i)))
        scatter(slots, seen, frame, truth)
        scatter(slots, v, frame, velocity)
    return closest


@formula
def _draw(motion: Motion, slots: Slots, i: int, count: int, stream: int) -> Words:
    particle, member = load(slots.particle, i), load(slots.member, i)
    counter = particle, splat(np.uint64(count)), member, splat(np.uint64(stream))
    a, b, c, d = normals(counter, motion.seed)
    wide = np.float64
    return convert(a, wide), convert(b, wide), convert(c, wide), convert(d, wide)


@formula
def _noisy_step(
    law: ForceLaw,
    grid: Grid | None,
    motion: Motion,
    slots: Slots,
    count: int,
    q: Array,
    v: Array,
    work: Array,
    closest: Array,
) -> None:
    """Take one RK4 step, with the noise outside its stages.

    A velocity kick comes in two halves, before and after, which keeps equipartition to second order
    in the damping per step.
    """
    trial_q, trial_v, a, next_q, next_v = work[0], work[1], work[2], work[3], work[4]
    h = 1.0 / motion.steps_per_frame
    for i in range(0, q.shape[1], LANES):
        noise = _draw(motion, slots, i, count, THERMAL)
        for axis, (early, late) in enumerate(((noise[0], noise[2]), (noise[1], noise[3]))):
            at = axis, i
            kicked = load(v, at) + motion.velocity_noise * early
            store(v, at, kicked)
            store(trial_q, at, load(q, at))
            store(trial_v, at, kicked)
            store(next_q, at, load(q, at) + motion.position_noise * early)
            store(next_v, at, kicked + motion.velocity_noise * late)
    for weight, ahead in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
        accelerate(law, grid, trial_q, a, closest)
        for axis in range(2):
            for i in range(0, q.shape[1], LANES):
                at = axis, i
                dq = load(trial_v, at)
                dv = load(a, at) - motion.damping * dq
                store(next_q, at, load(next_q, at) + weight * dq)
                store(next_v, at, load(next_v, at) + weight * dv)
                store(trial_q, at, load(q, at) + ahead * dq)
                store(trial_v, at, load(v, at) + ahead * dv)
    for axis in range(2):
        for i in range(0, q.shape[1], LANES):
            store(q, (axis, i), load(next_q, (axis, i)))
            store(v, (axis, i), load(next_v, (axis, i)))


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
