"""The Gaussian band-pass: a narrow blur, which calms the noise, less a wide one, the background.

Both blurs run row by row through a ring of recent rows, so the work stays in cache. The image is
mirrored at its edges.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.jit import step
from mcstudy.kernels.strips import WORD, weigh_strips

_REACH_SIGMAS = 3.5


class Blur(NamedTuple):
    """A Gaussian blur of images of one size."""

    taps: np.ndarray
    columns: np.ndarray  # The image's column behind each place of `line`.
    across: np.ndarray  # 0, 1, 2, ...: the offsets of the taps in `line`.
    down: np.ndarray  # Where in `ring` each row lies, from the mirrored rows above the image on.
    line: np.ndarray  # One row, with mirrored margins.
    ring: np.ndarray  # Recent rows, blurred across.


class BandPass(NamedTuple):
    smooth: Blur
    background: Blur
    level: np.ndarray  # The background of one row.
    filtered: np.ndarray  # The result, with padded rows.


def aligned_image(height: int, width: int) -> np.ndarray:
    """Make a float32 image whose rows are whole strips, each on its own cache lines."""
    padded = -(-width // WORD) * WORD
    room = np.zeros(height * padded + 16, np.float32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + height * padded].reshape(height, padded)


def gaussian_taps(sigma: float) -> np.ndarray:
    reach = int(_REACH_SIGMAS * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2) if reach else np.ones(1)
    return (taps / taps.sum()).astype(np.float32)


def make_blur(height: int, width: int, sigma: float) -> Blur:
    taps = gaussian_taps(sigma)
    reach = len(taps) // 2
    ring = aligned_image(min(height, len(taps)), width)
    return Blur(
        taps=taps,
        columns=np.pad(np.arange(width), reach, "symmetric"),
        across=np.arange(len(taps)),
        down=np.pad(np.arange(height), reach, "symmetric") % len(ring) * ring.shape[1],
        line=np.zeros(ring.shape[1] + 2 * reach, np.float32),
        ring=ring,
    )


def make_band_pass(
    height: int, width: int, smooth_sigma: float, background_sigma: float
) -> BandPass:
    return BandPass(
        smooth=make_blur(height, width, smooth_sigma),
        background=make_blur(height, width, background_sigma),
        level=aligned_image(1, width),
        filtered=aligned_image(height, width),
    )


@step
def band_pass(image: np.ndarray, band: BandPass) -> None:
    """Fill ``band.filtered``."""
    filtered, level = band.filtered, band.level
    for row in range(filtered.shape[0]):
        blur_row(image, band.smooth, row, filtered, row)
        blur_row(image, band.background, row, level, row % len(level))
        for column in range(filtered.shape[1]):
            filtered[u(row), u(column)] -= level[0, u(column)]


@step
def blur_row(image: np.ndarray, blur: Blur, row: int, out: np.ndarray, out_row: int) -> None:
    """Write one row of the blurred image. Rows must be asked for in order, from 0."""
    taps, line, ring = blur.taps, blur.line, blur.ring
    reach, padded = len(taps) // 2, ring.shape[1]
    height, width = len(blur.down) - 2 * reach, len(blur.columns) - 2 * reach
    for new in range(row + reach if row else 0, min(row + reach + 1, height)):
        for column in range(width):
            line[u(reach + column)] = image[u(new), u(column)]
        for left in range(reach):
            right = u(reach + width + left)
            line[u(left)] = image[u(new), u(blur.columns[u(left)])]
            line[right] = image[u(new), u(blur.columns[right])]
        for at in range(0, padded, WORD):
            weigh_strips(line, at, blur.across, taps, ring, blur.down[u(new + reach)] + at)
    for at in range(0, padded, WORD):
        weigh_strips(ring, at, blur.down[row:], taps, out, out_row * padded + at)
