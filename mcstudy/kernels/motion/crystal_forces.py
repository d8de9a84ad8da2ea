"""Pair forces in a crystal, whose lanes run over each particle's neighbours.

A particle's separations, their inverses and the forces each have a loop of their own. In one loop,
the processor would wait on a chain of dependent steps that is too long for it to look past.
"""

import math

from mcstudy.kernels.motion.neighbours import Extent, Grid, run_near, sort_into_cells, strips_near
from mcstudy.kernels.motion.pairs import ForceLaw, Separation, add_pair, zero_force
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import at_most, lane, load, splat, store, total, where
from mcstudy.kernels.vector.maths import inverse_sqrt, lane_numbers
from mcstudy.kernels.vector.simd import LANES

_DX, _DY, _SQUARE, _INVERSE = range(4)  # The rows of `Grid.work`.


@formula
def add_crystal_forces(
    law: ForceLaw, grid: Grid, sources: Array, position: Array, out: Array, closest: Array | None
) -> None:
    """Add accelerations to ``out``; and without ``closest`` to keep, their derivatives too."""
    extent = sort_into_cells(grid, sources, law.particles, law.cutoff)
    least = splat(math.inf)
    for i in range(min(law.particles, out.shape[1])):
        count = _list_neighbours(law, grid, extent, position[0, i], position[1, i], i)
        force = zero_force()
        for at in range(0, count, LANES):
            pair = _listed(grid, at)
            least, force = at_most(least, pair.square), add_pair(force, law, pair)
        out[0, i] += total(force[0])
        out[1, i] += total(force[1])
        if closest is None:
            out[2, i] += total(force[2])
            out[3, i] += total(force[3])
            out[4, i] += total(force[4])
    if closest is not None:
        for each in range(LANES):
            closest[0] = min(closest[0], lane(least, each))


@formula
def _list_neighbours(law: ForceLaw, grid: Grid, extent: Extent, x: float, y: float, i: int) -> int:
    """List particle i's separations from the others that are near. Returns the lanes filled."""
    work, count = grid.work, 0
    first_strip, end_strip = strips_near(extent, y, law.cutoff)
    for strip in range(first_strip, end_strip):
        first, end = run_near(grid, extent, strip, x, y, law.cutoff)
        for j in range(first, end, LANES):
            is_other = (lane_numbers() < end - j) & (load(grid.particle, j) != i)
            dx = where(is_other, x - load(grid.position, (0, j)), math.nan)
            dy = y - load(grid.position, (1, j))
            store(work, (_DX, count), dx)
            store(work, (_DY, count), dy)
            store(work, (_SQUARE, count), dx * dx + dy * dy)
            count += LANES
    for at in range(0, count, LANES):
        store(work, (_INVERSE, at), inverse_sqrt(load(work, (_SQUARE, at))))
    return count


@formula
def _listed(grid: Grid, at: int) -> Separation:
    dx, dy = load(grid.work, (_DX, at)), load(grid.work, (_DY, at))
    return Separation(dx, dy, load(grid.work, (_SQUARE, at)), load(grid.work, (_INVERSE, at)))
