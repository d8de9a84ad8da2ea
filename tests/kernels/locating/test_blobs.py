import numpy as np
import pytest
from numba import njit
from scipy import ndimage

from mcstudy.kernels.locating.blobs import (
    MOMENT,
    MOMENT_BASELINE,
    THRESHOLD,
    blob_centroids,
    find_blobs,
    make_blobs,
    make_marks,
    mark_above,
    most_blobs,
)


@njit
def _locate(image, width, threshold, method, min_area, marks, blobs, x, y):
    mark_above(image, width, threshold, marks)
    unmarked_spoilt = np.where(image > threshold, image, np.float32(np.nan))
    count = find_blobs(unmarked_spoilt, marks, blobs)
    return blob_centroids(blobs, count, method, threshold, min_area, x, y)


def centroids(image, threshold, method=MOMENT, min_area=1, padding=0):
    padded = np.pad(image, ((0, 0), (0, padding)), constant_values=1e9).astype(np.float32)
    scratch = make_marks(*image.shape), make_blobs(*image.shape)
    x, y = np.empty((2, most_blobs(*image.shape)))
    count = _locate(padded, image.shape[1], float(threshold), method, min_area, *scratch, x, y)
    return np.c_[x[:count], y[:count]]


def scipy_centroids(image, threshold, method=MOMENT, min_area=1):
    image = image.astype(np.float32).astype(float)
    labels, count = ndimage.label(image > threshold, np.ones((3, 3)))
    kept = 1 + np.flatnonzero(np.bincount(labels.ravel(), minlength=count + 1)[1:] >= min_area)
    weights = {THRESHOLD: np.ones_like(image), MOMENT: image, MOMENT_BASELINE: image - threshold}
    return np.reshape(ndimage.center_of_mass(weights[method], labels, kept), (-1, 2))[:, ::-1]


@pytest.mark.parametrize("shape", [(1, 1), (1, 200), (70, 1), (64, 64), (37, 65), (50, 192)])
@pytest.mark.parametrize("lit", [0.0, 0.02, 0.25, 0.41, 0.5, 0.9, 1.0])
def test_centroids_equal_scipys_at_any_density(shape, lit):
    image = np.random.default_rng(1).uniform(1, 101, shape)
    threshold = 101 - 100 * lit
    for method, min_area, padding in (THRESHOLD, 1, 0), (MOMENT, 3, 5), (MOMENT_BASELINE, 1, 64):
        np.testing.assert_allclose(
            centroids(image, threshold, method, min_area, padding),
            scipy_centroids(image, threshold, method, min_area),
            atol=1e-7,
        )


@pytest.mark.parametrize("rows", [1, 2])
def test_the_most_runs_and_blobs_fit_the_scratch_space(rows):
    image = np.zeros((33, 131))
    image[::rows, ::2] = 9
    np.testing.assert_allclose(centroids(image, 1), scipy_centroids(image, 1))


def test_a_pixel_is_compared_with_the_exact_threshold():
    image = np.array([[40, 0, np.float32(0.1)]])
    assert len(centroids(image, 40)) == 0
    assert len(centroids(image, 40 - 1e-9)) == 1
    assert len(centroids(image, 0.1)) == 2  # float32 rounds 0.1 up.
