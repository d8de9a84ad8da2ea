"""Points of the plane as complex numbers x + iy."""

import numpy as np
from scipy.spatial import KDTree


def pairs(points: np.ndarray) -> np.ndarray:
    """Turn x + iy into a last axis (x, y)."""
    return np.ascontiguousarray(points)[..., None].view(float)


def typical_spacing(points: np.ndarray, otherwise: float) -> float:
    """The distance to the third neighbour is about one spacing, in a lattice and in a gas."""
    points = np.unique(points)
    if len(points) < 2:
        return otherwise
    some = points[:: len(points) // 300 + 1]
    distances, _ = kd_tree(points).query(pairs(some), [min(4, len(points))])
    return float(np.median(distances))


def kd_tree(points: np.ndarray) -> KDTree:
    return KDTree(pairs(points), balanced_tree=False)
