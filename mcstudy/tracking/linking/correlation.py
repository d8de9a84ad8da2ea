"""Steps of many spacings, found as the peak of a cross-correlation. Points are x + iy.

A lattice has a peak at every lattice vector, so of peaks that are about as high, the slowest wins.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mcstudy.kernels.linking.correlate import count_steps
from mcstudy.tracking.points import pairs

_BIN_SPACINGS, _BINS = 0.2, 81  # So steps of up to eight spacings are found.
_TILE_POINTS, _MOST_TILES = 40, 36
_MOST_ORIGINS = 1200
_SIGMAS = 6.0  # By how much a peak must stand above chance.
_SHARED = 0.3  # The variance of a bin's count over its mean, since each step is shared among bins.


def common_step(origins: np.ndarray, points: np.ndarray, spacing: float) -> complex | None:
    """Return the one step that takes most origins to points, if any stands out."""
    origins = origins[:: len(origins) // 300 + 1]
    counts = _counts([(origins, np.zeros(len(origins), int), points)], 1, spacing)
    step = _peaks(counts)[0] * spacing
    if np.isnan(step):
        return None
    tree = KDTree(pairs(points), balanced_tree=False)
    for reach in 0.3, 0.2, 0.2:
        distances, nearest = tree.query(pairs(origins + step))
        if (near := distances < reach * spacing).any():
            step = np.median(pairs(points[nearest[near]] - origins[near]), axis=0) @ [1, 1j]
    return complex(step)


def local_steps(
    frames: Sequence[tuple[np.ndarray, np.ndarray]], spacing: float
) -> np.ndarray | None:
    """Return the likely step of each origin, in the first of some (origins, points).

    Each tile of the image has its own peak. One without takes the whole image's, or its nearest
    neighbour's. With no peak anywhere, return None.
    """
    origins = frames[0][0]
    centres = _tile_centres(origins)
    tree, every = KDTree(pairs(centres)), len(origins) // _MOST_ORIGINS + 1
    tiled = [(old[::every], tree.query(pairs(old[::every]))[1], new) for old, new in frames]
    counts = _counts(tiled, len(centres), spacing)
    steps, overall = _peaks(counts), _peaks(counts.sum(axis=0, keepdims=True))[0]
    known = ~np.isnan(steps)
    if np.isnan(overall) and not known.any():
        return None
    if np.isnan(overall) or known.mean() > 0.5:
        centres, steps = centres[known], steps[known]
    else:
        steps[~known] = overall
    return spacing * steps[KDTree(pairs(centres)).query(pairs(origins))[1]]


def _tile_centres(points: np.ndarray) -> np.ndarray:
    """Halve the points along their longer side, again and again."""
    tiles = [points]
    while len(tiles[0]) >= 1.5 * _TILE_POINTS and 2 * len(tiles) <= _MOST_TILES:
        sides = [max(each.real, each.imag, key=np.std) for each in tiles]
        ordered = [each[np.argsort(side)] for each, side in zip(tiles, sides, strict=True)]
        tiles = [half for each in ordered for half in np.array_split(each, 2)]
    return np.array([each.mean() for each in tiles])


def _counts(
    frames: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], tiles: int, spacing: float
) -> np.ndarray:
    counts = np.zeros((tiles, _BINS, _BINS))
    for origins, tile, points in frames:
        ordered = points[np.argsort(points.imag)]
        count_steps(np.ascontiguousarray(origins), tile, ordered, _BIN_SPACINGS * spacing, counts)
    return counts


def _peaks(counts: np.ndarray) -> np.ndarray:
    """Return each tile's step in spacings, or NaN."""
    offsets = (np.arange(_BINS) - _BINS // 2) * _BIN_SPACINGS
    steps, flat = (offsets + 1j * offsets[:, None]).ravel(), counts.reshape(len(counts), -1)
    # The mean count where there are any points to step to.
    chance = np.einsum("ij,ij->i", flat, flat) / (flat.sum(axis=1) + 1e-9)
    top = flat.max(axis=1)
    found = np.full(len(flat), complex(np.nan))
    for tile in np.flatnonzero(top > chance + _SIGMAS * np.sqrt(_SHARED * chance) + 1):
        high = np.flatnonzero(flat[tile] >= top[tile] - 0.25 * (top[tile] - chance[tile]))
        slowest = steps[high[np.abs(steps[high]).argmin()]]
        near = high[np.abs(steps[high] - slowest) < 0.5]
        found[tile] = np.average(steps[near], weights=flat[tile, near])
    return found
