"""The force field: screened pair forces and a parabolic trap, with their Jacobian.

Positions are arrays (axis, slot), in a layout of `slots`. A cell has no ``grid``,
and sums over all pairs. A crystal has one, and its lanes run over each particle's neighbours.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.motion.crystal_forces import add_crystal_forces
from mcstudy.kernels.motion.neighbours import Grid
from mcstudy.kernels.motion.pairs import (
    FORCE_ROWS,
    Force,
    ForceLaw,
    Separation,
    add_pair,
    separation,
    store_force,
    zero_force,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, kernel, step
from mcstudy.kernels.vector.lanes import align_stack, at_most, load, pick, splat, store, where
from mcstudy.kernels.vector.simd import LANES


@formula
def _between(position: Array, i: int, sources: Array, j: int) -> Separation:
    dx = load(position, (0, i)) - load(sources, (0, j))
    dy = load(position, (1, i)) - load(sources, (1, j))
    return separation(dx, dy)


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
        add_crystal_forces(law, grid, position, position, out, closest)


@step
def _add_cell_forces(law: ForceLaw, position: Array, out: Array, closest: Array) -> None:
    # The next pair's square root is begun an iteration early, so the processor need not wait.
    align_stack()
    end, least = law.particles * LANES, load(closest, 0)
    following = _between(position, min(LANES, end - LANES), position, 0)
    for i in range(LANES, end, LANES):
        ax, ay = load(out, (0, i)), load(out, (1, i))
        for j in range(0, i, LANES):
            pair = following
            next_i, next_j = (i, j + LANES) if j + LANES < i else (min(i + LANES, end - LANES), 0)
            following = _between(position, next_i, position, next_j)
            least = at_most(least, pair.square)
            force = add_pair(zero_force(), law, pair)
            ax, ay = ax + force[0], ay + force[1]
            store(out, (0, j), load(out, (0, j)) - force[0])
            store(out, (1, j), load(out, (1, j)) - force[1])
        store(out, (0, i), ax)
        store(out, (1, i), ay)
    store(closest, 0, least)


@formula
def trap_force(law: ForceLaw, steady: Array, position: Array, i: int) -> Force:
    """The force of the trap on sixteen slots. ``steady`` is the acceleration at the origin."""
    ax = load(steady, (0, i)) - law.trap * load(position, (0, i))
    ay = load(steady, (1, i)) - law.trap * load(position, (1, i))
    return ax, ay, splat(-law.trap), splat(0.0), splat(-law.trap)


@formula
def _other(i: int, k: int) -> int:
    """Return the first slot of a cell's k-th particle, passing over the one at slot i."""
    return (k + (k * LANES >= i)) * LANES


@formula
def linearise(
    law: ForceLaw, grid: Grid | None, sources: Array, steady: Array, position: Array, out: Array
) -> None:
    """Find the force on each slot of ``out``, at ``position``, from all other slots of ``sources``.

    A source that is NaN exerts no force. ``steady`` (axis, slot) is ``law.trap`` times the trap's
    centre, plus any constant acceleration.
    """
    for i in range(0, out.shape[1], LANES):
        force = trap_force(law, steady, position, i)
        if grid is None and law.strength != 0.0 and law.particles > 1:
            following = _between(position, i, sources, _other(i, 0))
            for k in range(1, law.particles):
                pair = following
                if k < law.particles - 1:
                    following = _between(position, i, sources, _other(i, k))
                force = add_pair(force, law, pair)
        store_force(out, i, force)
    if grid is not None and law.strength != 0.0:
        add_crystal_forces(law, grid, sources, position, out, None)


class Field(NamedTuple):
    """The forces that a filter believes in."""

    law: ForceLaw
    steady: Array  # as `linearise` takes it
    # (partner, slot): the slots that act on it, or -1. Empty for all slots.
    partners: NDArray[np.int64]


@formula
def linearise_field(
    field: Field, grid: Grid | None, sources: Array, position: Array, out: Array
) -> None:
    """Like `linearise`, but with each slot's own partners, if the field names them."""
    if field.partners.size:
        _linearise_partners(field, sources, position, out)
    else:
        linearise(field.law, grid, sources, field.steady, position, out)


@step
def _linearise_partners(field: Field, sources: Array, position: Array, out: Array) -> None:
    for i in range(0, out.shape[1], LANES):
        force = trap_force(field.law, field.steady, position, i)
        for k in range(len(field.partners)):
            partner = load(field.partners, (k, i))
            slot = where(partner >= 0, partner, 0)
            dx = where(partner >= 0, load(position, (0, i)) - pick(sources[0], slot), math.nan)
            pair = separation(dx, load(position, (1, i)) - pick(sources[1], slot))
            force = add_pair(force, field.law, pair)
        store_force(out, i, force)


@kernel
def linearised_forces(field: Field, grid: Grid | None, position: Array) -> Array:
    """Return the force on each slot from the others, for callers in Python."""
    out = np.empty((FORCE_ROWS, position.shape[1]))
    linearise_field(field, grid, position, position, out)
    return out


def whole_field(law: ForceLaw, steady: Array) -> Field:
    return Field(law, steady, np.empty((0, 0), np.int64))
