"""How a filter steps a particle one frame on, with one evaluation of the forces.

The paper's step takes the forces at the start of the frame, which is right to first order only.
Verlet's takes them halfway along the particle's drift, which is right to second order, and allows
for drag. Where an argument ``verlet`` is None, the step is the paper's.
"""

import math
from typing import NamedTuple

from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import load, store, where
from mcstudy.kernels.vector.matrix import Matrix, matrix
from mcstudy.kernels.vector.simd import LANES


class Verlet(NamedTuple):
    """What a frame of drag makes of a unit velocity. Without drag these are 1, 1 and 1/2."""

    decay: float  # the velocity that is left
    drift: float  # the distance covered
    half: float  # that distance, on average over the frame


def make_verlet(damping: float) -> Verlet:
    """``damping`` is per frame."""
    if damping < 1e-5:  # The closed forms would cancel.
        return Verlet(math.exp(-damping), 1 - damping / 2, 1 / 2 - damping / 6)
    drift = -math.expm1(-damping) / damping
    return Verlet(math.exp(-damping), drift, (1 - drift) / damping)


@formula
def force_point(q: Matrix, v: Matrix, verlet: Verlet | None) -> Matrix:
    """Return where the step takes the forces."""
    if verlet is None:
        return q
    return q + verlet.half * v


@formula
def fill_halfway(
    state: Array, seen: Array, last_seen: Array, tracked: bool, verlet: Verlet, out: Array
) -> None:
    """Write each slot's `force_point` to ``out[0]``, and unless ``tracked`` fill ``out[1]`` too.

    That is where it stands as a neighbour: midway between its last two measurements.
    """
    own, measured = out[0], out[1]
    for axis in range(2):
        for i in range(0, state.shape[1], LANES):
            q, v = load(state, (axis, i)), load(state, (2 + axis, i))
            store(own, (axis, i), force_point(q, v, verlet))
    if tracked:
        return
    for i in range(0, measured.shape[1], LANES):
        x, y = load(seen, (0, i)), load(seen, (1, i))
        whole = (x == x) & (y == y)
        for axis in range(2):
            old = load(last_seen, (axis, i))
            store(measured, (axis, i), where(whole, 0.5 * (old + load(seen, (axis, i))), old))


@formula
def moved(q: Matrix, v: Matrix, a: Matrix, verlet: Verlet | None) -> tuple[Matrix, Matrix]:
    """Return the next position and velocity, which are exact for a constant force."""
    if verlet is None:
        return q + v + 0.5 * a, v + a
    return q + verlet.drift * v + verlet.half * a, verlet.decay * v + verlet.drift * a


@formula
def transition(jacobian: Matrix, verlet: Verlet | None) -> Matrix:
    """Return F, the step's derivative by (q, v), given the acceleration's by position."""
    one = matrix(((1.0, 0.0), (0.0, 1.0)))
    if verlet is None:
        return matrix(((one + 0.5 * jacobian, one), (jacobian, one)))
    decay, drift, half = verlet
    return matrix(
        (
            (one + half * jacobian, drift * one + half * half * jacobian),
            (drift * jacobian, decay * one + drift * half * jacobian),
        )
    )
