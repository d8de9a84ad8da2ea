"""The centroid methods that work on the band-passed image: its moment, and a fit to its peak."""

import math

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.locating.blobs import (
    AREA,
    COLUMN,
    LENGTH,
    MOMENT_BASELINE,
    PARENT,
    ROW,
    Blobs,
    blob_centroids,
    count_runs,
)
from mcstudy.kernels.vector.jit import formula, step

MOMENT_FILTERED, QUADRATIC = 3, 4


@step
def filtered_centroids(
    filtered: np.ndarray,
    width: int,
    blobs: Blobs,
    count: int,
    method: int,
    threshold: float,
    min_area: int,
    x: np.ndarray,
    y: np.ndarray,
) -> int:
    """Like `blob_centroids`, for the blobs of a band-passed image.

    The moment weighs a pixel by its excess over the threshold, so that it does not jump when a
    pixel joins the blob. It also stands in where a peak has no fit.
    """
    if method == MOMENT_FILTERED:
        return blob_centroids(blobs, count, MOMENT_BASELINE, threshold, min_area, x, y)
    _find_peaks(filtered, blobs, x, y)
    kept = 0
    for blob in range(count):
        if blobs.sums[blob, AREA] >= min_area:
            x[kept], y[kept] = fit_peak(filtered, width, int(y[blob]), int(x[blob]))
            if math.isnan(x[kept]):
                alone = Blobs(blobs.sums[blob:], blobs.runs, blobs.first_run, blobs.merging)
                blob_centroids(alone, 1, MOMENT_BASELINE, threshold, 1, x[kept:], y[kept:])
            kept += 1
    return kept


@step
def fit_peak(image: np.ndarray, width: int, row: int, column: int) -> tuple[float, float]:
    """Return the top (x, y) of a quadratic through the logarithms of 3×3 pixels, or NaN.

    The logarithm of a Gaussian spot is a quadratic, so the fit has no sub-pixel bias.
    """
    if not (0 < row < image.shape[0] - 1 and 0 < column < width - 1):
        return math.nan, math.nan
    r, c, one = u(row), u(column), u(1)
    top = float(image[r, c])
    left, right = math.log(image[r, c - one] / top), math.log(image[r, c + one] / top)
    up, down = math.log(image[r - one, c] / top), math.log(image[r + one, c] / top)
    diagonal = float(image[r - one, c - one]) * image[r + one, c + one]
    other_diagonal = float(image[r - one, c + one]) * image[r + one, c - one]
    gx, gy, hxx, hyy = (right - left) / 2, (down - up) / 2, left + right, up + down
    hxy = math.log(diagonal / other_diagonal) / 4
    determinant = hxx * hyy - hxy * hxy
    dx, dy = (hxy * gy - hyy * gx) / determinant, (hxy * gx - hxx * gy) / determinant
    if determinant > 0 and hxx < 0 and abs(dx) < 1 and abs(dy) < 1:
        return column + dx, row + dy
    return math.nan, math.nan


@formula
def _find_peaks(image: np.ndarray, blobs: Blobs, x: np.ndarray, y: np.ndarray) -> None:
    """Write the column and the row of each blob's brightest pixel."""
    runs, seen = blobs.runs, 0
    for run in range(count_runs(blobs)):
        blob, row, first = runs[run, PARENT], runs[run, ROW], runs[run, COLUMN]
        if blob == seen:
            x[blob], y[blob], seen = first, row, seen + 1
        top = image[int(y[blob]), int(x[blob])]
        for column in range(first, first + runs[run, LENGTH]):
            if image[row, column] > top:
                x[blob], y[blob], top = column, row, image[row, column]
