"""The Gaussian band-pass: a narrow blur, which damps the noise, minus a wide one, the background.

Both blurs run row by row, so the work stays in cache. The image is mirrored at its edges.

A wide blur is split into two equal blurs down the columns. After the first, every few rows say all
that there is to say, so only those are blurred across, and the second fills in the rest. That is
the same Gaussian to a part in a thousand, at a cost that hardly grows with its width.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import align_stack, load, permutation, store
from mcstudy.kernels.vector.simd import LANES
from mcstudy.kernels.vector.strips import WORD, store_strip, weigh_line, weigh_rows

_REACH_SIGMAS = 3.5
_ROWS_PER_SIGMA = 0.85

_reversed = permutation(np.arange(LANES)[::-1])


class Blur(NamedTuple):
    """A Gaussian blur of images of one size."""

    down: np.ndarray  # The taps of the first blur down the columns.
    across: np.ndarray
    fill: np.ndarray  # The taps of the second, for each row from one kept row to the next.
    rows: np.ndarray  # The image's rows, with mirrored margins.
    columns: np.ndarray  # Its columns, likewise.
    line: np.ndarray  # One row, with mirrored margins. Its first pixel begins a cache line,
    # and there is room before its start.
    ring: np.ndarray  # The latest kept rows.
    ring_rows: np.ndarray  # The rows of the ring, twice over.


class BandPass(NamedTuple):
    smooth: Blur
    background: Blur
    filtered: np.ndarray  # The result, with padded rows.


def aligned_image(height: int, width: int) -> np.ndarray:
    """Make a float32 image whose rows are whole strips, each on its own cache lines."""
    return aligned((height, -(-width // WORD) * WORD), dtype=np.float32)


def gaussian_taps(sigma: float) -> np.ndarray:
    reach = int(_REACH_SIGMAS * sigma + 0.5)
    return _gaussian(np.arange(-reach, reach + 1), sigma) if reach else np.ones(1, np.float32)


def _gaussian(offsets: np.ndarray, sigma: float) -> np.ndarray:
    taps = np.exp(-0.5 * (offsets / sigma) ** 2)
    return (taps / taps.sum(axis=-1, keepdims=True)).astype(np.float32)


def _mirrored(size: int, before: int, after: int) -> np.ndarray:
    places = np.arange(-before, size + after) % (2 * size)
    return np.minimum(places, 2 * size - 1 - places)


def make_blur(height: int, width: int, sigma: float) -> Blur:
    down = across = gaussian_taps(sigma)
    fill, lead, every = np.ones((1, 1), np.float32), 0, int(_ROWS_PER_SIGMA * sigma)
    if every > 1:
        half = sigma / math.sqrt(2)
        down = gaussian_taps(half)
        lead = len(down) // 2 // every * every
        fill = _gaussian(
            np.arange(-lead, lead + every + 1, every) - np.arange(every)[:, None], half
        )
    ring, margin = aligned_image(fill.shape[1], width), len(down) // 2 + lead
    before = WORD + -(len(across) // 2) % WORD
    return Blur(
        down=down,
        across=across,
        fill=fill,
        rows=_mirrored(height, margin, margin + every),
        columns=_mirrored(width, len(across) // 2, len(across) // 2),
        line=aligned_image(1, width + len(across) + 4 * WORD)[0, before:],
        ring=ring,
        ring_rows=np.arange(2 * len(ring)) % len(ring),
    )


def make_band_pass(
    height: int, width: int, smooth_sigma: float, background_sigma: float
) -> BandPass:
    return BandPass(
        smooth=make_blur(height, width, smooth_sigma),
        background=make_blur(height, width, background_sigma),
        filtered=aligned_image(height, width),
    )


@step
def band_pass(image: np.ndarray, band: BandPass) -> None:
    """Fill ``band.filtered`` from an image of float32, uint16 or uint8."""
    align_stack()
    filtered, smooth, background = band.filtered, band.smooth, band.background
    blurred = 0  # Rows that hold the background.
    for row in range(0, len(filtered), len(smooth.fill)):
        while blurred < min(row + len(smooth.fill), len(filtered)):
            _blur_rows(image, background, blurred, filtered, False)
            blurred += len(background.fill)
        _blur_rows(image, smooth, row, filtered, True)


@formula
def _blur_rows(image: np.ndarray, blur: Blur, row: int, out: np.ndarray, subtract: bool) -> None:
    """Write the blur from one kept row to the next, minus what is there if ``subtract``.

    Rows must be asked for in order, from 0.
    """
    every, depth = blur.fill.shape
    if every == 1:
        _blur_kept_row(image, blur, row, out[row], subtract)
        return
    first = row // every
    for kept in range(first + depth - 1 if row else 0, first + depth):
        _blur_kept_row(image, blur, kept * every, blur.ring[kept % depth], False)
    ring_rows = blur.ring_rows[first % depth :]
    for at in range(0, out.shape[1], WORD):  # Outermost, so that the ring's strip stays in cache.
        for phase in range(min(every, len(out) - row)):
            strip = weigh_rows(blur.ring, at, WORD, ring_rows, blur.fill[phase])
            store_strip(out[row + phase], at, strip, subtract)


@formula
def _blur_kept_row(
    image: np.ndarray, blur: Blur, first_row: int, out: np.ndarray, subtract: bool
) -> None:
    line, rows, reach = blur.line, blur.rows[first_row:], len(blur.across) // 2
    width = len(blur.columns) - 2 * reach
    for at in range(0, width, WORD):
        store_strip(line, reach + at, weigh_rows(image, at, width - at, rows, blur.down), False)
    _mirror_margins(blur, reach, width)
    for at in range(0, width, WORD):
        store_strip(out, at, weigh_line(line, at, blur.across), subtract)


@formula
def _mirror_margins(blur: Blur, reach: int, width: int) -> None:
    line, end = blur.line, reach + width
    in_lanes = reach if width >= reach + LANES else 0  # A narrow row is mirrored again and again.
    for at in range(0, in_lanes, LANES):
        first, last = load(line, reach + at), load(line, end - at - LANES)
        store(line, reach - at - LANES, _reversed(first, first))
        store(line, end + at, _reversed(last, last))
    for left in range(in_lanes, reach):
        right = u(end + left)
        line[u(left)] = line[u(reach + blur.columns[u(left)])]
        line[right] = line[u(reach + blur.columns[right])]
