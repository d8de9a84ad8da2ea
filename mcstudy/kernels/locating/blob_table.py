"""The blobs that a study would find in an image, as a table of spots."""

import math

import numpy as np

from mcstudy.kernels.locating.bandpass_centroids import MOMENT_FILTERED, filtered_centroids
from mcstudy.kernels.locating.blobs import (
    AREA,
    COLUMN,
    LENGTH,
    PARENT,
    ROW,
    Blobs,
    blob_centroids,
    count_runs,
    find_blobs,
    mark_above,
)
from mcstudy.kernels.locating.blobs import MASS as BLOB_MASS
from mcstudy.kernels.locating.uneven_spots import EDGE, MASS, SIZE, X, Y
from mcstudy.kernels.vector.jit import kernel


@kernel
def describe_blobs(
    image: np.ndarray,
    width: int,
    method: int,
    threshold: float,
    min_area: int,
    marks: np.ndarray,
    blobs: Blobs,
    spots: np.ndarray,
) -> int:
    """Fill X, Y, MASS, SIZE and EDGE for each blob, and return the count."""
    mark_above(image, width, threshold, marks)
    count = find_blobs(image, marks, blobs)
    x, y, at_edge = np.empty(count), np.empty(count), np.zeros(count)
    if method < MOMENT_FILTERED:
        blob_centroids(blobs, count, method, threshold, min_area, x, y)
    else:
        filtered_centroids(image, width, blobs, count, method, threshold, min_area, x, y)
    for run in blobs.runs[: count_runs(blobs)]:
        if (
            run[ROW] % (len(image) - 1) == 0
            or run[COLUMN] == 0
            or run[COLUMN] + run[LENGTH] == width
        ):
            at_edge[run[PARENT]] = 1.0
    kept = 0
    for blob in range(count):
        area, spot = blobs.sums[blob, AREA], spots[kept]
        if area >= min_area:
            spot[X], spot[Y], spot[MASS] = x[kept], y[kept], blobs.sums[blob, BLOB_MASS]
            spot[SIZE], spot[EDGE] = math.sqrt(area / (2 * math.pi)), at_edge[blob]
            kept += 1
    return kept
