"""Covering the pixels to be ignored with the background beside them, so that no step is left."""

import numpy as np
from scipy import ndimage

from mcstudy.kernels.locating.uneven_spots import EDGE, SIZE, X, Y

_REACH_PX = 6
_BLOCK_PX = 3  # Rim pixels this close together share a level.
_PULLED_SIZES = 3.0  # How far from the rim a spot is biased, in its radii of gyration.


class Cover:
    def __init__(self, hidden: np.ndarray) -> None:
        self.hidden = hidden
        self._pixels = np.nonzero(hidden)
        self._distance = ndimage.distance_transform_edt(~hidden)
        nearest = ndimage.distance_transform_edt(
            hidden, return_distances=False, return_indices=True
        )
        rows, columns = nearest[0][self._pixels], nearest[1][self._pixels]
        blocks = rows // _BLOCK_PX * hidden.shape[1] + columns // _BLOCK_PX
        _, first, self._owners = np.unique(blocks, return_index=True, return_inverse=True)
        down, across = np.mgrid[-_REACH_PX : _REACH_PX + 1, -_REACH_PX : _REACH_PX + 1]
        near = (down**2 + across**2 <= _REACH_PX**2) & ((down + across) % 2 == 0)
        self._beside = (
            (rows[first, None] + down[near]).clip(0, hidden.shape[0] - 1),
            (columns[first, None] + across[near]).clip(0, hidden.shape[1] - 1),
        )
        self._unusable = hidden[self._beside]
        counts = np.count_nonzero(~self._unusable, axis=1)
        self._middle = np.arange(len(first))[:, None], np.c_[(counts - 1) // 2, counts // 2]

    def fill(self, image: np.ndarray) -> None:
        """Give each hidden pixel the median of the pixels round the nearest one that shows."""
        beside = np.sort(np.where(self._unusable, np.inf, image[self._beside]), axis=1)
        image[self._pixels] = beside[self._middle].mean(axis=1)[self._owners]

    def outside(self, spots: np.ndarray) -> np.ndarray:
        """Return the spots that are not hidden, with EDGE set where the cover is near."""
        room = values_at(self._distance, spots)
        spots[room < 1 + _PULLED_SIZES * spots[:, SIZE], EDGE] = 1
        return spots[room > 0]


def values_at(image: np.ndarray, spots: np.ndarray) -> np.ndarray:
    rows, columns = (
        spots[:, axis].round().astype(int).clip(0, size - 1)
        for axis, size in zip((Y, X), image.shape, strict=True)
    )
    return image[rows, columns]
