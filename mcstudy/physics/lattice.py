"""The hexagonal patch from which a simulation starts, in units of its spacing."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@lru_cache(maxsize=32)
def lattice_sites(particles: int) -> Array:
    """Return (axis, particle): from the centre outwards, and around each shell from the x axis."""
    return _to_plane(*_indices(particles))


@lru_cache(maxsize=32)
def pair_distances(particles: int) -> tuple[Array, Array]:
    """Return the distances that occur between two sites, and how many pairs have each."""
    i, j = _indices(particles)
    size = 4 * int(max(np.abs(i).max(), np.abs(j).max())) + 1
    occupied = np.zeros((size, size))
    occupied[i, j] = 1
    pairs = np.rint(np.fft.irfft2(np.abs(np.fft.rfft2(occupied)) ** 2, occupied.shape))
    steps = np.rint(np.fft.fftfreq(size) * size).astype(int)
    di, dj = np.meshgrid(steps, steps, indexing="ij")
    counts = np.bincount((di * di + di * dj + dj * dj).ravel(), pairs.ravel()) / 2
    squares = np.flatnonzero(counts)[1:]
    return np.sqrt(squares), counts[squares]


def _indices(particles: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    reach = math.isqrt(particles) + 1
    i, j = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    x, y = _to_plane(i, j)
    order = np.lexsort((np.arctan2(y, x) % (2 * np.pi), i * i + i * j + j * j))[:particles]
    return i[order], j[order]


def _to_plane(i: NDArray[np.int64], j: NDArray[np.int64]) -> Array:
    return np.array([i + j / 2, j * math.sqrt(3) / 2])
