import numpy as np
import pytest
from numba import njit
from scipy.ndimage import gaussian_filter

from mcstudy.kernels.locating.bandpass import band_pass, make_band_pass


@njit
def _band_pass(image, band):
    band_pass(image, band)


@pytest.mark.parametrize("shape", [(1, 1), (5, 200), (64, 64), (131, 70)])
@pytest.mark.parametrize("sigmas", [(0.1, 2), (1, 2.5), (1.5, 5), (3, 9.9), (6, 80)])
def test_the_band_pass_equals_scipys_difference_of_gaussians(shape, sigmas):
    image = np.random.default_rng(0).uniform(0, 1, shape).astype(np.float32)
    image[:, shape[1] // 3 :] += 1
    image[shape[0] // 3 :] += 1
    band = make_band_pass(*shape, *sigmas)
    _band_pass(np.full(shape, 9, np.float32), band)  # Leaves nothing behind.
    _band_pass(np.pad(image, ((0, 0), (0, 3)), constant_values=np.nan), band)
    narrow, wide = (gaussian_filter(image.astype(float), sigma, truncate=8) for sigma in sigmas)
    np.testing.assert_allclose(band.filtered[:, : shape[1]], narrow - wide, atol=1e-3)
