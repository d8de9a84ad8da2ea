"""Yukawa forces and stiffnesses between given points, at unit strength.

``bonds`` are (bond, 2): the indices of the two points of each interacting pair.
"""

from typing import Any

import numpy as np
from scipy import sparse

from mcstudy.inference.fitting.detections import Points
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import PairForce
from mcstudy.tracking.points import kd_tree, pairs


def unit_force(debye_length: Any) -> PairForce:
    """Return the force that tends to 1/r² at short range."""
    return PairForce(debye_length**-2, debye_length, 0.0)


def bonds_within(points: Points, distance: float) -> tuple[np.ndarray, Array]:
    """Return the bonds, with the lesser index first, and their lengths."""
    bonds = kd_tree(points).query_pairs(distance, output_type="ndarray").astype(np.int32)
    return bonds, abs(points[bonds[:, 0]] - points[bonds[:, 1]])


def bond_forces(apart: Points, debye_length: float) -> Points:
    r = np.maximum(abs(apart), 1e-9 * debye_length)
    return apart / r * unit_force(debye_length).force(r)


def sum_by(index: np.ndarray, values: Points, size: int) -> Points:
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def net_forces(points: Points, bonds: np.ndarray, debye_length: float) -> Points:
    i, j = bonds.T
    each = bond_forces(points[i] - points[j], debye_length)
    return sum_by(i, each, len(points)) - sum_by(j, each, len(points))


def block_matrix(
    rows: np.ndarray, columns: np.ndarray, blocks: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Add up 2x2 blocks. ``shape`` counts blocks."""
    i, j = np.broadcast_arrays(
        2 * rows[:, None, None] + np.arange(2)[:, None], 2 * columns[:, None, None] + np.arange(2)
    )
    return sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), (2 * shape[0], 2 * shape[1]))


def sum_blocks_by(index: np.ndarray, blocks: Array, size: int) -> Array:
    sums = [np.bincount(index, entry, size) for entry in blocks.reshape(-1, 4).T]
    return np.stack(sums, axis=1).reshape(size, 2, 2).astype(float)


def stiffness_matrix(
    points: Points, bonds: np.ndarray, debye_length: float, coupled: float
) -> sparse.csr_array:
    """Return the Hessian. Bonds longer than ``coupled`` add to its diagonal only."""
    (i, j), count = bonds.T, len(points)
    blocks = unit_force(debye_length).hessian(pairs(points[i] - points[j]))
    own = sum_blocks_by(i, blocks, count) + sum_blocks_by(j, blocks, count)
    close, each = abs(points[i] - points[j]) < coupled, np.arange(count)
    rows, columns = np.r_[i[close], j[close], each], np.r_[j[close], i[close], each]
    values = np.concatenate([-blocks[close], -blocks[close], own])
    return block_matrix(rows, columns, values, (count, count))
