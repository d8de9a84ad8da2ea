"""One frame of a crystal's motion, under sixteen trial plasmas at once. A lane is a plasma.

Arrays of states are (particle, axis, lane), in axes that rotate with the crystal. The first
particles are *free*, and move by their forces. The rest, the *boundary*, move as measured.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.motion.dynamics import rk4_stages, rk4_update
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import align_stack, at_most, load, store
from mcstudy.kernels.vector.maths import exp_of_product, inverse_sqrt

STRENGTH, RATE, TRAP, CENTRE_X, CENTRE_Y, DRAG, FAR, OUTER_STIFFNESS, OUTER, LOCKING = range(10)
"""The rows of ``plasmas``. The pair force is ``STRENGTH * exp(-RATE r) * (1/r**2 + RATE/r)``.
``FAR``, ``OUTER_STIFFNESS`` and ``OUTER`` scale the `Crystal`'s corresponding forces."""

WORK_ARRAYS = 6


class Crystal(NamedTuple):
    path: Array  # (frame, particle, axis): as measured, with the gaps filled
    sites: Array  # (particle, axis)
    near: NDArray[np.int32]  # (bond, 2): evaluated in each stage of a step
    distant: NDArray[np.int32]  # likewise: evaluated once, halfway through a step
    far_force: Array  # (free, axis): the steady force from beyond the cut-off
    outer_stiffness: Array  # (free, 3): the (xx, xy, yy) that unseen particles add if they rest
    outer_force: Array  # (frame, free, axis): theirs if they move with the rim. May have no frames.
    origin: NDArray[np.complex128]  # by frame: where the axes lie in the image,
    rotation: NDArray[np.complex128]  # and how they are rotated
    spin: float  # radians per frame
    steps: int  # per frame
    whole: bool  # If not, the trap's centre cannot be told from the steady forces.


@step
def add_pair_forces(plasmas: Array, bonds: NDArray[np.int32], q: Array, out: Array) -> None:
    align_stack()
    strength, rate = load(plasmas, (STRENGTH, 0)), load(plasmas, (RATE, 0))
    for bond in range(len(bonds)):
        i, j = bonds[bond, 0], bonds[bond, 1]
        dx, dy = load(q, (i, 0, 0)) - load(q, (j, 0, 0)), load(q, (i, 1, 0)) - load(q, (j, 1, 0))
        square = dx * dx + dy * dy
        inverse = inverse_sqrt(square)
        decay = exp_of_product(at_most(square * inverse * rate, 600.0), -1.0)
        over_r = strength * (inverse + rate) * inverse * inverse * decay
        store(out, (i, 0, 0), load(out, (i, 0, 0)) + over_r * dx)
        store(out, (i, 1, 0), load(out, (i, 1, 0)) + over_r * dy)
        store(out, (j, 0, 0), load(out, (j, 0, 0)) - over_r * dx)
        store(out, (j, 1, 0), load(out, (j, 1, 0)) - over_r * dy)


@step
def advance(
    crystal: Crystal, plasmas: Array, frame: int, q: Array, v: Array, steady: Array, work: Array
) -> None:
    """Move the free particles from ``frame`` to the next, by RK4."""
    align_stack()
    free, h = len(v), 1.0 / crystal.steps
    trial_q, trial_v, a, slow, old_q, old_v = work[0], work[1], work[2], work[3], work[4], work[5]
    rk4 = q, v, trial_q, trial_v, old_q, old_v
    drag, trap = load(plasmas, (DRAG, 0)), load(plasmas, (TRAP, 0)) - crystal.spin**2
    for substep in range(crystal.steps):
        time = substep * h
        _slow_forces(crystal, plasmas, frame, time + h / 2, q, v, steady, trial_q, slow)
        for i in range(free):
            for axis in range(2):
                at = i, axis, 0
                store(old_q, at, load(q, at))
                store(old_v, at, load(v, at))
                store(trial_q, at, load(q, at))
                store(trial_v, at, load(v, at))
        for weight, ahead in rk4_stages(h):
            _place_boundary(crystal.path, frame, time, free, trial_q)
            time = substep * h + ahead
            for i in range(free):
                for axis in range(2):
                    at, sideways = (i, axis, 0), load(trial_v, (i, 1 - axis, 0))
                    force = load(slow, at) - trap * load(trial_q, at) - drag * load(trial_v, at)
                    store(a, at, force + (2 - 4 * axis) * crystal.spin * sideways)
            add_pair_forces(plasmas, crystal.near, trial_q, a)
            for i in range(free):
                for axis in range(2):
                    rk4_update(rk4, (i, axis, 0), load(a, (i, axis, 0)), weight, ahead)


@step
def _slow_forces(
    crystal: Crystal,
    plasmas: Array,
    frame: int,
    time: float,
    q: Array,
    v: Array,
    steady: Array,
    middle: Array,
    out: Array,
) -> None:
    """Find the forces that are kept constant through a step, at ``time`` after the frame."""
    align_stack()
    far, stiffness = load(plasmas, (FAR, 0)), load(plasmas, (OUTER_STIFFNESS, 0))
    hessian, outer = crystal.outer_stiffness, crystal.outer_force
    trap, drag = load(plasmas, (TRAP, 0)), load(plasmas, (DRAG, 0))
    origin = (1 - time) * crystal.origin[frame] + time * crystal.origin[frame + 1]
    rotation = (1 - time) * crystal.rotation[frame] + time * crystal.rotation[frame + 1]
    # What the axes' own place and motion add. In part of a crystal the steady forces hold it.
    drift, weight = crystal.origin[frame + 1] - crystal.origin[frame], 1.0 * crystal.whole
    x = trap * (load(plasmas, (CENTRE_X, 0)) - origin.real) - drag * drift.real
    y = trap * (load(plasmas, (CENTRE_Y, 0)) - origin.imag) - drag * drift.imag
    x, y = weight * (x + crystal.spin * drift.imag), weight * (y - crystal.spin * drift.real)
    inwards = rotation.real * x + rotation.imag * y, rotation.real * y - rotation.imag * x
    for i in range(len(v)):
        for axis in range(2):
            at = i, axis, 0
            store(middle, at, load(q, at) + 0.5 / crystal.steps * load(v, at))
        dx = load(middle, (i, 0, 0)) - crystal.sites[i, 0]
        dy = load(middle, (i, 1, 0)) - crystal.sites[i, 1]
        for axis in range(2):
            force = load(steady, (i, axis, 0)) + inwards[axis] + far * crystal.far_force[i, axis]
            force -= stiffness * (hessian[i, axis] * dx + hessian[i, axis + 1] * dy)
            if len(outer):
                before, after = outer[frame, i, axis], outer[frame + 1, i, axis]
                force += load(plasmas, (OUTER, 0)) * (before + time * (after - before))
            store(out, (i, axis, 0), force)
    _place_boundary(crystal.path, frame, time, len(v), middle)
    add_pair_forces(plasmas, crystal.distant, middle, out)


@formula
def _place_boundary(path: Array, frame: int, time: float, free: int, q: Array) -> None:
    """Put the boundary particles on the cubic through the four nearest frames."""
    first = max(min(frame - 1, len(path) - 4), 0)
    s = frame + time - first
    w0, w1 = (1 - s) * (2 - s) * (3 - s) / 6, s * (2 - s) * (3 - s) / 2
    w2, w3 = s * (s - 1) * (3 - s) / 2, s * (s - 1) * (s - 2) / 6
    for i in range(free, len(q)):
        for axis in range(2):
            early = w0 * path[first, i, axis] + w1 * path[first + 1, i, axis]
            late = w2 * path[first + 2, i, axis] + w3 * path[first + 3, i, axis]
            store(q, (i, axis, 0), early + late)
