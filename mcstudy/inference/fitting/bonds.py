"""Yukawa forces and stiffnesses between given points, at unit strength."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mcstudy.inference.fitting.detections import Points, xy
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import DROPPED_FORCE, PairForce

_LONGEST_CUTOFF = 101  # spacings


def unit_force(debye_length: Any) -> PairForce:
    """Return the force that tends to 1/r² at short range."""
    return PairForce(debye_length**-2, debye_length, 0.0)


def reach(debye_length: float, spacing: float, dropped: float = DROPPED_FORCE) -> float:
    """Return the distance at which the force has fallen to a share of a nearest neighbour's."""
    force = unit_force(debye_length).force
    distances = spacing * np.geomspace(1.5, _LONGEST_CUTOFF, 1000)
    return float(distances[force(distances) >= dropped * force(spacing)].max(initial=distances[0]))


def pairs_within(points: Points, distance: float) -> tuple[np.ndarray, Array]:
    """Return (pair, 2), with the lesser index first, and the pairs' lengths."""
    pairs = KDTree(xy(points)).query_pairs(distance, output_type="ndarray").astype(np.int32)
    return pairs, abs(points[pairs[:, 0]] - points[pairs[:, 1]])


def push_of(apart: Points, debye_length: float) -> Points:
    r = np.maximum(abs(apart), 1e-9 * debye_length)
    return apart / r * unit_force(debye_length).force(r)


def summed(index: np.ndarray, values: Points, size: int) -> Points:
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def pushes(points: Points, pairs: np.ndarray, debye_length: float) -> Points:
    i, j = pairs.T
    each = push_of(points[i] - points[j], debye_length)
    return summed(i, each, len(points)) - summed(j, each, len(points))


def springs(apart: Points, pair: PairForce) -> Array:
    """Return (bond, 2, 2): minus the derivative of a bond's push by its first end's position."""
    r = np.maximum(abs(apart), 1e-9 * pair.debye_length)
    direction, across = xy(apart / r), (-pair.force(r) / r)[:, None, None]
    along = direction[:, :, None] * direction[:, None, :]
    return (pair.stiffness(r)[:, None, None] - across) * along + across * np.eye(2)


def block_matrix(
    rows: np.ndarray, columns: np.ndarray, blocks: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Add up 2x2 blocks. ``shape`` counts blocks."""
    i, j = np.broadcast_arrays(
        2 * rows[:, None, None] + np.arange(2)[:, None], 2 * columns[:, None, None] + np.arange(2)
    )
    return sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), (2 * shape[0], 2 * shape[1]))


def summed_blocks(index: np.ndarray, blocks: Array, size: int) -> Array:
    sums = [np.bincount(index, entry, size) for entry in blocks.reshape(-1, 4).T]
    return np.stack(sums, axis=1).reshape(size, 2, 2).astype(float)


def stiffness_matrix(
    points: Points, pairs: np.ndarray, debye_length: float, coupled: float
) -> sparse.csr_array:
    """Return the Hessian. Pairs farther apart than ``coupled`` add to its diagonal only."""
    (i, j), count = pairs.T, len(points)
    blocks = springs(points[i] - points[j], unit_force(debye_length))
    own = summed_blocks(i, blocks, count) + summed_blocks(j, blocks, count)
    close, each = abs(points[i] - points[j]) < coupled, np.arange(count)
    rows, columns = np.r_[i[close], j[close], each], np.r_[j[close], i[close], each]
    values = np.concatenate([-blocks[close], -blocks[close], own])
    return block_matrix(rows, columns, values, (count, count))
