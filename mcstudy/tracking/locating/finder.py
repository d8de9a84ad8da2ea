"""The locating kernels and their scratch space, for images of one size and one band-pass."""

import math
from functools import cached_property

import numpy as np

from mcstudy.kernels.locating.bandpass import make_band_pass
from mcstudy.kernels.locating.blob_table import describe_blobs
from mcstudy.kernels.locating.blobs import Blobs, make_blobs, make_marks
from mcstudy.kernels.locating.uneven_spots import (
    COLUMNS,
    SpotRules,
    SpotScratch,
    filter_image,
    find_spots,
    rate_spikes,
)
from mcstudy.physics.kernel_arguments import frozen
from mcstudy.tracking.locating.noise import band_pass_gains, edge_noise

_LARGEST_SPOT_SIGMAS = 1000  # In squares of the smoothing's sigma. More is a ridge of background.


class Finder:
    """Tables of spots have the columns of `mcstudy.kernels.locating.uneven_spots`."""

    def __init__(
        self, shape: tuple[int, ...], smooth_sigma: float, background_sigma: float
    ) -> None:
        self._height, self._width = height, width = shape
        self._band = make_band_pass(height, width, smooth_sigma, background_sigma)
        self.noise_gain, self._spike_gain = band_pass_gains(smooth_sigma, background_sigma)
        self._spots = np.empty((height * width // 2 + 2, COLUMNS))
        self._edges = edge_noise(height, smooth_sigma), edge_noise(width, smooth_sigma)
        self._reach = math.ceil(1.5 * background_sigma)
        self._seen = np.zeros(shape, bool)
        largest = _LARGEST_SPOT_SIGMAS * max(smooth_sigma, background_sigma / 4, 1) ** 2
        self._queue = np.empty(int(min(largest, height * width)) + 5, np.uint64)

    def band_pass(self, image: np.ndarray) -> np.ndarray:
        """Return the band-passed image, with padded rows. The next call overwrites it."""
        filter_image(frozen(image), self._band)
        return self._band.filtered

    def spots(
        self,
        image: np.ndarray,
        filtered: np.ndarray,
        tiles: np.ndarray,
        threshold: float,
        *,
        level: float,
        fit_size: float = 0.0,
        min_area: int = 1,
    ) -> np.ndarray:
        """Find spots, each above a share of its own peak."""
        rules = SpotRules(float(threshold), float(level), fit_size, min_area, self._reach)
        work = SpotScratch(tiles, *self._edges, self._seen, self._queue)
        spots = self._spots[: find_spots(filtered, rules, work, self._spots)].copy()
        rate_spikes(frozen(image), self._width, self._spike_gain, spots)
        return spots

    def blobs(self, image: np.ndarray, method: int, threshold: float, min_area: int) -> np.ndarray:
        """Find whole blobs above one threshold, exactly as a study does."""
        rules = method, float(threshold), min_area
        count = describe_blobs(image, self._width, *rules, *self._labels, self._spots)
        return self._spots[:count].copy()

    @cached_property
    def _labels(self) -> tuple[np.ndarray, Blobs]:
        return make_marks(self._height, self._width), make_blobs(self._height, self._width)
