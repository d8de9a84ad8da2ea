"""The force field: screened pair forces and a parabolic trap, with their Jacobian.

Positions are arrays (axis, slot), in a layout of `mcstudy.kernels.slots`. A cell has no ``grid``,
and sums over all pairs. A crystal has one, and its lanes run over each particle's neighbours.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.jit import formula, kernel, step
from mcstudy.kernels.lanes import at_most, lane, load, splat, store, total, where
from mcstudy.kernels.maths import exp, inverse_sqrt, lane_numbers
from mcstudy.kernels.neighbours import Grid, run_near, sort_into_cells, strips_near
from mcstudy.kernels.simd import LANES, Lanes

Array = NDArray[np.float64]
Push = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]

PUSH_ROWS = 5
"""The rows of a push: the acceleration (x, y), then its derivatives by position (xx, xy, yy)."""


class ForceLaw(NamedTuple):
    """In pixels and frames. The pair force is ``strength * exp(-s) * (1/s**2 + 1/s + tail)``."""

    strength: float
    debye_length: float
    tail: float
    cutoff: float
    trap: float  # the square of its angular frequency
    particles: int


@formula
def pair_push(law: ForceLaw, dx: Lanes, dy: Lanes, counts: Lanes) -> Push:
    """The push from a neighbour at minus (dx, dy), in those lanes where it counts."""
    square = dx * dx + dy * dy
    inverse_r = inverse_sqrt(square)
    inverse_s = law.debye_length * inverse_r
    screened = law.strength * exp(square * inverse_r * (-1.0 / law.debye_length)) * inverse_r
    shape = inverse_s * inverse_s + inverse_s + law.tail
    force_over_r = screened * shape
    # (dF/dr - F/r) / r**2, with the powers of 1/s gathered.
    powers = ((3.0 * inverse_s + 3.0) * inverse_s + (1.0 + law.tail)) * inverse_s + law.tail
    bend = screened * inverse_r * (-1.0 / law.debye_length) * powers
    counts = counts & (square <= law.cutoff * law.cutoff)
    return (
        where(counts, force_over_r * dx, 0.0),
        where(counts, force_over_r * dy, 0.0),
        where(counts, force_over_r + bend * dx * dx, 0.0),
        where(counts, bend * dx * dy, 0.0),
        where(counts, force_over_r + bend * dy * dy, 0.0),
    )


@formula
def _added(a: Push, b: Push) -> Push:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]


@formula
def no_push() -> Push:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero


@formula
def accelerate(
    law: ForceLaw, grid: Grid | None, position: Array, out: Array, closest: Array
) -> None:
    """Find every particle's acceleration, with the trap at the origin.

    ``closest`` keeps, by lane, the least squared distance that any pair has had.
    """
    for i in range(0, position.shape[1], LANES):
        store(out, (0, i), -law.trap * load(position, (0, i)))
        store(out, (1, i), -law.trap * load(position, (1, i)))
    if grid is None:
        _add_cell_forces(law, position, out, closest)
    else:
        _add_crystal_forces(law, grid, position, position, out, closest)


@step
def _add_cell_forces(law: ForceLaw, position: Array, out: Array, closest: Array) -> None:
    least = load(closest, 0)
    for i in range(LANES, law.particles * LANES, LANES):
        x, y = load(position, (0, i)), load(position, (1, i))
        ax, ay = load(out, (0, i)), load(out, (1, i))
        for j in range(0, i, LANES):
            dx, dy = x - load(position, (0, j)), y - load(position, (1, j))
            square = dx * dx + dy * dy
            least = at_most(least, square)
            push = pair_push(law, dx, dy, square > 0.0)
            ax, ay = ax + push[0], ay + push[1]
            store(out, (0, j), load(out, (0, j)) - push[0])
            store(out, (1, j), load(out, (1, j)) - push[1])
        store(out, (0, i), ax)
        store(out, (1, i), ay)
    store(closest, 0, least)


@formula
def _add_crystal_forces(
    law: ForceLaw, grid: Grid, sources: Array, position: Array, out: Array, closest: Array | None
) -> None:
    """Add accelerations to ``out``; and without ``closest`` to keep, their derivatives too."""
    extent = sort_into_cells(grid, sources, law.particles, law.cutoff)
    least = splat(math.inf)
    for i in range(min(law.particles, out.shape[1])):
        x, y = position[0, i], position[1, i]
        push = no_push()
        first_strip, end_strip = strips_near(extent, y, law.cutoff)
        for strip in range(first_strip, end_strip):
            first, end = run_near(grid, extent, strip, x, y, law.cutoff)
            for j in range(first, end, LANES):
                dx, dy = x - load(grid.position, (0, j)), y - load(grid.position, (1, j))
                square = dx * dx + dy * dy
                counts = (lane_numbers() < end - j) & (load(grid.particle, j) != i)
                least = at_most(least, where(counts, square, math.inf))
                push = _added(push, pair_push(law, dx, dy, counts & (square > 0.0)))
        out[0, i] += total(push[0])
        out[1, i] += total(push[1])
        if closest is None:
            out[2, i] += total(push[2])
            out[3, i] += total(push[3])
            out[4, i] += total(push[4])
    if closest is not None:
        for each in range(LANES):
            closest[0] = min(closest[0], lane(least, each))


@formula
def trap_push(law: ForceLaw, steady: Array, position: Array, i: int) -> Push:
    """The push of the trap on sixteen slots. ``steady`` is the acceleration at the origin."""
    ax = load(steady, (0, i)) - law.trap * load(position, (0, i))
    ay = load(steady, (1, i)) - law.trap * load(position, (1, i))
    return ax, ay, splat(-law.trap), splat(0.0), splat(-law.trap)


@formula
def _store_push(out: Array, i: int, push: Push) -> None:
    store(out, (0, i), push[0])
    store(out, (1, i), push[1])
    store(out, (2, i), push[2])
    store(out, (3, i), push[3])
    store(out, (4, i), push[4])


@formula
def linearise(
    law: ForceLaw, grid: Grid | None, sources: Array, steady: Array, position: Array, out: Array
) -> None:
    """Find the push on each slot of ``out``, at ``position``, from all other slots of ``sources``.

    A source that is NaN exerts no force. ``steady`` (axis, slot) is ``law.trap`` times the trap's
    centre, plus any constant acceleration.
    """
    for i in range(0, out.shape[1], LANES):
        push = trap_push(law, steady, position, i)
        if grid is None and law.strength != 0.0:
            x, y = load(position, (0, i)), load(position, (1, i))
            for j in range(0, law.particles * LANES, LANES):
                if j != i:
                    dx, dy = x - load(sources, (0, j)), y - load(sources, (1, j))
                    push = _added(push, pair_push(law, dx, dy, dx * dx + dy * dy > 0.0))
        _store_push(out, i, push)
    if grid is not None and law.strength != 0.0:
        _add_crystal_forces(law, grid, sources, position, out, None)


@kernel
def pushes(
    law: ForceLaw, grid: Grid | None, sources: Array, steady: Array, position: Array
) -> Array:
    """Return what `linearise` finds, for callers in Python."""
    out = np.empty((PUSH_ROWS, position.shape[1]))
    linearise(law, grid, sources, steady, position, out)
    return out
