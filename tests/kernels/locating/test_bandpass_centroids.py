import numpy as np
import pytest
from scipy import ndimage

from mcstudy.kernels.locating.bandpass_centroids import MOMENT_FILTERED, QUADRATIC
from mcstudy.kernels.locating.uneven_spots import MASS, SIGNAL, X, Y
from mcstudy.tracking.locating.finder import Finder

SHAPE = (60, 150)
ROWS, COLUMNS = np.indices(SHAPE)
FINDER = Finder(SHAPE, 1.0, 4.0)
HILLS = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 9, SHAPE), 1.5).astype("f4")


def test_the_fit_finds_the_top_of_any_tilted_gaussian():
    for x, y, tilt in np.random.default_rng(1).uniform([20, 20, -0.3], [130, 40, 0.3], (20, 3)):
        dx, dy = COLUMNS - x, ROWS - y
        image = np.exp(-0.2 * dx**2 - 0.5 * dy**2 - tilt * dx * dy).astype(np.float32)
        np.testing.assert_allclose(
            FINDER.blobs(image, QUADRATIC, 0.1, 1)[:, :2], [[x, y]], atol=1e-5
        )


def test_the_moment_stands_in_where_there_is_no_peak_to_fit():
    image = np.zeros(SHAPE, np.float32)
    image[0, 5:8], image[9, 9], image[20:25, 30:34] = [2, 4, 3], 3, 5
    for method in QUADRATIC, MOMENT_FILTERED:
        found = FINDER.blobs(image, method, 1, 2)[:, :2]
        np.testing.assert_allclose(found, [[6 + 1 / 6, 0], [31.5, 22]])


def slow_spots(image, threshold, share):
    """Yield x, y, mass and height for each pixel that tops all that it is joined to.

    A finder of this smoothing takes more than 1000 pixels for a ridge of the background.
    """
    for row, column in np.argwhere(image > threshold):
        level = share * float(image[row, column])
        labels, _ = ndimage.label(image.astype(float) > level)
        spot = np.where(labels == labels[row, column], image.astype(float), 0)
        if spot.argmax() == row * image.shape[1] + column and np.count_nonzero(spot) <= 1000:
            y, x = ndimage.center_of_mass((spot - level).clip(0))
            yield x, y, spot.sum(), image[row, column]


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("image", [HILLS, HILLS.round(), HILLS.clip(None, 2)])
def test_each_spot_is_the_connected_region_below_its_own_peak(image, share):
    image = np.pad(image[6:-6, 6:-6], 6)  # Near an edge, the threshold is higher.
    found = FINDER.spots(image, image, np.ones((2, 5)), 1.2, level=share)
    expected = list(slow_spots(image, 1.2, share))
    np.testing.assert_allclose(found[:, [X, Y, MASS, SIGNAL]], expected, atol=1e-6)
