"""How the particles are arranged: spacing, pair correlation, bond order and defects. In pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, Delaunay, QhullError

from mcstudy.inference.fitting.detections import Points, neighbour_distances
from mcstudy.inference.fitting.forces import sum_by
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import kd_tree, pairs

_LONGEST_DISTANCE, _BIN = 6.0, 0.04  # in spacings
_FLATTEST = np.cos(np.radians(110))  # The widest angle of a triangle that is not a rim's sliver.


class BondOrder(NamedTuple):
    psi6: Points
    neighbours: NDArray[np.int64]
    rim: NDArray[np.bool_]
    triangles: NDArray[np.int64]


def bond_order(points: Points) -> BondOrder:
    """Neighbours are Delaunay's, without the slivers that fill the bays of the rim."""
    count = len(points)
    try:
        mesh = Delaunay(pairs(points - points.mean()))
    except QhullError:  # Under three points, or all in a line.
        none = np.zeros(count, int)
        return BondOrder(np.full(count, np.nan, complex), none, none == 0, np.zeros((0, 3), int))
    corners = points[mesh.simplices]
    ahead, behind = np.roll(corners, 1, 1) - corners, np.roll(corners, -1, 1) - corners
    flat = (ahead * behind.conj()).real < _FLATTEST * abs(ahead * behind)
    kept = np.r_[np.ones(len(corners), bool), False]  # The last is what lies outside.
    while (peeled := kept[:-1] & (flat & ~kept[mesh.neighbors]).any(1)).any():
        kept[:-1] &= ~peeled
    triangles = mesh.simplices[kept[:-1]].astype(np.int64)
    sides = np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2), axis=1)
    codes, uses = np.unique(sides[:, 0] * count + sides[:, 1], return_counts=True)
    i, j = np.divmod(codes, count)
    ends, phases = np.r_[i, j], np.tile(np.exp(6j * np.angle(points[i] - points[j])), 2)
    neighbours = np.bincount(ends, minlength=count)
    rim = (np.bincount(ends, np.tile(uses == 1, 2), count) > 0) | (neighbours == 0)
    with np.errstate(invalid="ignore"):
        return BondOrder(sum_by(ends, phases, count) / neighbours, neighbours, rim, triangles)


def lattice_spacing(points: Points) -> float:
    """Return that of the hexagonal lattice which is as dense as the points usually are."""
    a, b, c = points[bond_order(points).triangles].T
    if not len(a):
        return float(np.median(neighbour_distances(points, 1)))
    return float(np.sqrt(np.median(abs(((b - a).conj() * (c - a)).imag)) * 2 / np.sqrt(3)))


def pair_correlation(snapshots: Sequence[Points], spacing: float) -> tuple[Array, Array]:
    """Return distances, and the density there around a particle over the mean density.

    The particles fill their hull, widened by half a spacing. Only the part of a ring that lies in
    it is expected to hold any.
    """
    edges = spacing * np.arange(0, _LONGEST_DISTANCE + _BIN / 2, _BIN)
    r, found, expected = (edges[1:] + edges[:-1]) / 2, 0.0, 0.0
    rings = np.outer(r[::10], np.exp(2j * np.pi * (np.arange(36) + 0.5) / 36))
    for points in snapshots:
        tree = kd_tree(points)
        found += np.diff(tree.count_neighbors(tree, edges))
        rim = points[:, None] + 0.45 * spacing * np.exp(2j * np.pi * np.arange(8) / 8)
        hull = ConvexHull(pairs(rim.ravel()))
        some = points[np.linspace(0, len(points) - 1, min(len(points), 150)).astype(int)]
        places = pairs(some[:, None, None] + rings)
        inside = (places @ hull.equations[:, :2].T < -hull.equations[:, 2]).all(-1).mean((0, 2))
        share = np.interp(r, r[::10], inside)
        expected += len(points) ** 2 / hull.volume * np.pi * np.diff(edges**2) * share
    enough = share > 0.1
    return r[enough], np.divide(found, np.maximum(expected, 1e-300))[enough]
