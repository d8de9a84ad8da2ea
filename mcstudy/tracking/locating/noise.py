"""A recording's noise, and the threshold that sets its particles apart from it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from mcstudy.kernels.locating.bandpass import gaussian_taps
from mcstudy.kernels.locating.uneven_spots import SIGNAL, TILE, X, Y

_MOST_VALUES = 2**14
_SIGMAS = np.array([4.5, 5.0, 5.5, 6.0, 7.0])
_FALSE_SHARE = 0.01
_FAINTEST = 0.02  # Of a spot's height. Below it lie its ripples and ghosts.
_RIPPLE_SIGMAS = 16  # How far they reach, in sigmas of the smoothing.
_WIDEST_RANGE = 1e4  # Of the heights of particles. Anything fainter is an error of rounding.


class ImageNoise(NamedTuple):
    white: float  # The standard deviation that shows from one pixel to the next.
    shared: bool  # Neighbouring pixels may share more, as they do in video.
    tiles: np.ndarray  # The factor by which each tile is noisier than the rest, if it is.
    ignored: np.ndarray | None  # Pixels that say nothing of the noise, or of the particles.


def without(frames: np.ndarray, ignored: np.ndarray | None) -> np.ndarray:
    """Put NaN for ignored pixels. It spreads to all that they enter, and `thinned` drops it."""
    return frames if ignored is None else np.where(ignored, np.float32(np.nan), frames)


def white_noise(frames: np.ndarray) -> tuple[float, float]:
    """Return the noise of (frame, row, column) between pixels that are one and two apart.

    It is measured by second differences, which spots and slopes barely touch.
    """
    every, hidden = max(frames.size // _MOST_VALUES, 1), _hidden_noise(frames)
    near, far = (
        max(_clipped_rms(thinned(_roughness(frames, lag, every))), hidden)
        for lag in (1, 2 if min(frames.shape[1:]) > 4 else 1)
    )
    return near, far


def measure_noise(frames: np.ndarray, ignored: np.ndarray | None) -> ImageNoise:
    frames = without(frames, ignored)
    white, farther = white_noise(frames)
    return ImageNoise(white, farther > 1.3 * white, _noisier_tiles(frames, white), ignored)


def _roughness(frames: np.ndarray, lag: int, every: int) -> np.ndarray:
    """Return squares whose mean is the variance of white noise, for every few rows."""
    down = (
        frames[:, : -2 * lag : every] - 2 * frames[:, lag:-lag:every] + frames[:, 2 * lag :: every]
    )
    both = down[..., : -2 * lag] - 2 * down[..., lag:-lag] + down[..., 2 * lag :]
    return np.square((both / 6).astype(float))


def _noisier_tiles(frames: np.ndarray, white: float) -> np.ndarray:
    """Light brings noise with it, so uneven light has uneven noise."""
    every = 4 if frames.size > 4 * _MOST_VALUES else 1
    squares = np.minimum(_roughness(frames, 1, every), 25 * white**2).mean(axis=0)
    squares[np.isnan(squares)] = white**2
    tiles = [-(-size // TILE) for size in frames.shape[1:]]
    high = TILE // every
    missing = [(0, tiles[0] * high - len(squares)), (0, tiles[1] * TILE - squares.shape[1])]
    means = (
        np.pad(squares, missing, "symmetric").reshape(tiles[0], high, -1, TILE).mean(axis=(1, 3))
    )
    # The median of nine tiles follows the light, and not single particles.
    local = np.median(sliding_window_view(np.pad(means, 1, "edge"), (3, 3)), axis=(2, 3))
    return np.maximum(np.sqrt(local / max(white**2, np.median(local))), 1.0)


def thinned(values: np.ndarray) -> np.ndarray:
    """Return an even sample of an array, at a stride that no row length is likely to share.

    NaN is left out.
    """
    flat = values.ravel()
    if flat.dtype.kind == "f" and np.isnan(flat.max(initial=0)):
        flat = flat[~np.isnan(flat)]
    stride = flat.size // _MOST_VALUES | 1
    while math.gcd(stride, values.shape[-1]) > 1:
        stride += 2
    return flat[::stride].astype(float)


def quantiles(ordered: np.ndarray, *shares: float) -> np.ndarray:
    """Read sorted values. Sorting is several times as quick as NumPy's own quantiles."""
    return ordered[(np.array(shares) * len(ordered)).astype(int)]


def _clipped_rms(squares: np.ndarray) -> float:
    if not len(squares):
        return 0.0
    squares = np.sort(squares)
    (variance,) = quantiles(squares, 0.68)
    for _ in range(3):  # A Gaussian cut at three sigmas keeps 0.973 of its variance.
        variance = squares[: np.searchsorted(squares, 9 * variance, "right")].mean() / 0.973
    return math.sqrt(variance)


def _hidden_noise(frames: np.ndarray) -> float:
    levels, counts = np.unique(thinned(frames), return_counts=True)
    span = float(np.fmax.reduce(frames, axis=None) - levels[0])
    # Few levels say nothing of the step between them: a drawing may have only two.
    step = float(np.diff(levels).min()) if len(levels) > 8 else 0.0
    least = max(step / math.sqrt(12), 1e-6 * max(span, np.abs(levels).max(), 1e-24))
    if counts.max() > 0.3 * counts.sum():
        # The background is clipped or rounded flat. Noise shows only as lone pixels above it.
        flat = levels[counts.argmax()]
        lit = frames > flat
        beside = lit[:, 1:-1, :-2] | lit[:, 1:-1, 2:] | lit[:, :-2, 1:-1] | lit[:, 2:, 1:-1]
        lone = frames[:, 1:-1, 1:-1][lit[:, 1:-1, 1:-1] & ~beside] - flat
        if len(lone) > 10:
            crowding = min(len(lone) / _count(frames) / 0.05, 1.0) ** 0.25
            least = max(least, 1.5 * crowding * float(np.median(lone)))
    return least


def _count(values: np.ndarray) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))


def band_pass_gains(smooth_sigma: float, background_sigma: float) -> tuple[float, float]:
    """Return what the band-pass leaves of white noise, and of a lone pixel."""
    narrow, wide = gaussian_taps(smooth_sigma), gaussian_taps(background_sigma)
    narrow = np.pad(narrow, (len(wide) - len(narrow)) // 2)
    power = (narrow @ narrow) ** 2 - 2 * (narrow @ wide) ** 2 + (wide @ wide) ** 2
    return math.sqrt(max(power, 1e-12)), float(narrow.max() ** 2 - wide.max() ** 2)


def edge_noise(size: int, smooth_sigma: float) -> np.ndarray:
    """Return the factor by which mirroring raises the smoothed noise, along one axis."""
    to_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sqrt(1 + np.exp(-((to_edge / max(smooth_sigma, 0.1)) ** 2)))


class Contrast:
    """The spread of a band-passed sample, and the threshold that follows from it."""

    def __init__(
        self, filtered: np.ndarray, noise: ImageNoise, gain: float, smooth_sigma: float
    ) -> None:
        share = 1.0 if noise.ignored is None else 1 - noise.ignored.mean()
        filtered = without(filtered, noise.ignored)
        values = np.sort(thinned(filtered))
        low, lower, middle, upper, high, top = quantiles(values, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
        self._white = white = noise.white * gain
        # Noise that neighbouring pixels share, as in video, is stronger than the white noise says.
        # The band-passed values show it, but also the moats round bright particles. Their
        # curvature is free of the moats, and shows at least half of the shared noise.
        curved = _curvature_noise(filtered, max(smooth_sigma, 1.0))
        self._background = max(min(_core_sigma(values), 2 * curved), white)
        # Particles that fill the image make it lopsided, or cut off its tails. Noise does neither.
        lopsided = high - middle > (1.5 if noise.shared else 1.15) * (middle - low)
        self._crowded = lopsided or top - middle < 1.4 * (upper - lower)
        self._crowded_share = 0.35 if noise.shared else 0.05
        self._spots_of_noise = 0.032 * share * filtered.size / max(smooth_sigma, 0.7) ** 2
        self._ripple_px = _RIPPLE_SIGMAS * max(smooth_sigma, 1.0)
        self.floor = _SIGMAS[0] * white

    def threshold(self, spots: np.ndarray) -> float:
        """Choose a threshold, given all spots above `floor`."""
        if not len(spots):
            return _SIGMAS[-1] * self._background
        heights = np.sort(spots[:, SIGNAL])
        power = np.cumsum(heights**2)
        bright = heights[np.searchsorted(power, power[-1] / 2)]
        threshold = self._above(heights, self._background)
        if self._crowded:
            crowd = min(bright, 1.5 * quantiles(heights, 0.9)[0])  # Not a clump or two.
            least = max(self._above(heights, 1.1 * self._white), self._crowded_share * crowd)
            threshold = min(threshold, least)
        if threshold < _FAINTEST * bright:
            clear = spots[spots[:, SIGNAL] > max(threshold, bright / _WIDEST_RANGE)]
            threshold = max(threshold, _FAINTEST * self._usual_height(clear, bright))
        return float(threshold)

    def _usual_height(self, spots: np.ndarray, bright: float) -> float:
        """Count the faint spots far from bright ones too, or one clump would hide all the rest."""
        places, strong = spots[:, [X, Y]], spots[:, SIGNAL] > _FAINTEST * bright
        distances, _ = KDTree(places[strong]).query(places)
        real = strong | (distances > self._ripple_px)
        return min(float(np.median(spots[real, SIGNAL])), bright)

    def _above(self, heights: np.ndarray, sigma: float) -> float:
        """Reach down towards the noise only where that finds many more particles than noise."""
        false = self._spots_of_noise * _SIGMAS * np.exp(-(_SIGMAS**2) / 2)  # Rice's formula.
        found = len(heights) - np.searchsorted(heights, _SIGMAS * sigma)
        worth = np.where(false < _FALSE_SHARE * (found[-2] - 2), found - 10 * false, -np.inf)
        return sigma * _SIGMAS[-1 - np.argmax(worth[::-1])]


def _core_sigma(ordered: np.ndarray) -> float:
    """Return the sigma of a Gaussian whose narrowest third is as wide as that of sorted values."""
    third = len(ordered) // 3
    return float((ordered[third:] - ordered[: len(ordered) - third]).min()) / 0.861


def _curvature_noise(filtered: np.ndarray, smooth_sigma: float) -> float:
    """Return the smoothed white noise that would be as curved as the quiet parts of the image."""
    lag = round(2.7 * smooth_sigma)
    if min(filtered.shape[1:]) < 8 * lag:
        return math.inf
    coarse = filtered[:, ::lag, ::lag]
    near, far = np.exp(-((np.array([lag, 2 * lag]) / (2 * smooth_sigma)) ** 2))
    curvature = thinned(np.diff(np.diff(coarse, 2, axis=1), 2, axis=2))
    if len(curvature) < 36:
        return math.inf
    return _core_sigma(np.sort(curvature)) / (6 - 8 * near + 2 * far)
