"""How the joint filter moves one member's cell a frame on: its forces, and their Jacobian.

A state lists x, y, vx, vy of the first particle, then of the next.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.filtering.stepping import Verlet, force_point, moved
from mcstudy.kernels.motion.pairs import (
    FORCE_ROWS,
    ForceLaw,
    add_pair,
    separation,
    store_force,
    zero_force,
)
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.motion.yukawa import Field
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.dense import SPAN, get, make_rows, put, weigh
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import load
from mcstudy.kernels.vector.simd import LANES


class Cell(NamedTuple):
    """One member's forces. A coordinate is x or y of a particle."""

    law: ForceLaw
    steady: Array  # (coordinate)
    pairs: NDArray[np.uint64]  # (pair, 2): the particles that push each other
    points: Array  # (coordinate): where the forces are taken, or NaN
    pushes: Array  # (row of a push, pair)
    acceleration: Array  # (coordinate)
    jacobian: Array  # (coordinate, coordinate), and symmetric
    rows: Array  # (coordinate, entry): scratch


def make_cell(field: Field, lane: int) -> Cell:
    """Take one member out of the field of sixteen."""
    count = field.law.particles
    pairs = np.transpose(np.tril_indices(count, -1))
    if field.partners.size:
        pushed, pushing = pairs.T * LANES + lane
        pairs = pairs[(field.partners[:, pushed] == pushing).any(axis=0)]
    return Cell(
        law=field.law,
        steady=field.steady[:, lane::LANES].T.flatten(),
        pairs=np.ascontiguousarray(pairs, np.uint64),
        points=np.empty(2 * count),
        pushes=aligned((FORCE_ROWS, whole_lanes(len(pairs)))),
        acceleration=np.empty(2 * count),
        jacobian=np.empty((2 * count, 2 * count)),
        rows=make_rows(2 * count, 4 * count),
    )


@formula
def _entry(coordinate: int) -> int:
    """Return where a coordinate stands in the state. Its velocity comes two later."""
    return 2 * coordinate - (coordinate & 1)


@step
def move_mean(
    cell: Cell, mean: Array, first_frames: Array, frame: int, out: Array, verlet: Verlet | None
) -> None:
    """Step on from a frame, and leave the Jacobian there in ``cell``.

    A particle that had not been seen by then feels no force, and exerts none.
    """
    a, jacobian, points, trap = cell.acceleration, cell.jacobian, cell.points, cell.law.trap
    for each in range(jacobian.size):
        jacobian.flat[u(each)] = 0.0
    for k in range(len(a)):
        points[k], a[k] = np.nan, 0.0
        if first_frames[k >> 1] <= frame:
            points[k] = force_point(mean[_entry(k)], mean[_entry(k) + 2], verlet)
            a[k], jacobian[k, k] = cell.steady[k] - trap * points[k], -trap
    _add_pair_forces(cell)
    for k in range(len(a)):
        out[_entry(k)], out[_entry(k) + 2] = moved(
            mean[_entry(k)], mean[_entry(k) + 2], a[k], verlet
        )


@formula
def _add_pair_forces(cell: Cell) -> None:
    pairs, pushes, points, one, two = cell.pairs, cell.pushes, cell.points, u(1), u(2)
    for pair in range(len(pairs)):
        i, j = two * pairs[pair, 0], two * pairs[pair, 1]
        pushes[0, pair], pushes[1, pair] = points[i] - points[j], points[i + one] - points[j + one]
    for first in range(0, len(pairs), LANES):
        apart = separation(load(pushes, (0, first)), load(pushes, (1, first)))
        store_force(pushes, first, add_pair(zero_force(), cell.law, apart))
    for pair in range(len(pairs)):
        i, j = two * pairs[pair, 0], two * pairs[pair, 1]
        for row in (u(0), one):
            cell.acceleration[i + row] += pushes[row, pair]
            cell.acceleration[j + row] -= pushes[row, pair]
            for column in (u(0), one):
                slope = pushes[two + row + column, pair]
                cell.jacobian[i + row, i + column] += slope
                cell.jacobian[j + row, j + column] += slope
                cell.jacobian[i + row, j + column] = cell.jacobian[j + row, i + column] = -slope


@step
def move_rows(cell: Cell, out: Array, a: Array, verlet: Verlet | None) -> None:
    """Set out = F a, where F is the last step's derivative by the state. ``out`` may be ``a``."""
    count = len(cell.jacobian)
    for column in range(0, a.shape[1], SPAN):
        for k in range(count):
            q, v = get(a, _entry(k), column), get(a, _entry(k) + 2, column)
            put(cell.rows, k, column, force_point(q, v, verlet))
        for k in range(count):
            push = weigh(cell.jacobian, k, cell.rows, column, 0, count)
            q, v = moved(get(a, _entry(k), column), get(a, _entry(k) + 2, column), push, verlet)
            put(out, _entry(k), column, q)
            put(out, _entry(k) + 2, column, v)


@step
def kept_share(cell: Cell, out: Array, gain: Array, verlet: Verlet | None) -> None:
    """Set out = I - F' gain. The step is linear, so unit arguments give its coefficients."""
    count, half = len(cell.jacobian), force_point(0.0, 1.0, verlet)
    (drift, decay), (to_q, to_v) = moved(0.0, 1.0, 0.0, verlet), moved(0.0, 0.0, 1.0, verlet)
    for column in range(0, gain.shape[1], SPAN):
        for k in range(count):
            q, v = get(gain, _entry(k), column), get(gain, _entry(k) + 2, column)
            put(cell.rows, k, column, to_q * q + to_v * v)
        for k in range(count):
            q, v = get(gain, _entry(k), column), get(gain, _entry(k) + 2, column)
            pull = weigh(cell.jacobian, k, cell.rows, column, 0, count)
            put(out, _entry(k), column, -1.0 * (q + pull))
            put(out, _entry(k) + 2, column, -1.0 * (drift * q + decay * v + half * pull))
    for i in range(len(out)):
        out[u(i), u(i)] += 1.0
