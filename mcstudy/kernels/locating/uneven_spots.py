"""Spots: the particles of a band-passed image whose brightness varies from one to the next.

No single threshold suits such an image: a low one joins bright neighbours, and a high one loses the
faint. So each peak above the threshold gets its own level, a share of its height, and its spot is
the connected region above that level. A peak that is joined to a higher one is only a shoulder, so
a streak or a flat top is found once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.locating.bandpass import BandPass, band_pass
from mcstudy.kernels.locating.bandpass_centroids import fit_peak
from mcstudy.kernels.vector.jit import formula, lean_kernel, signed
from mcstudy.kernels.vector.strips import WORD, bits_above, bits_greater, lowest_one, prefetch_strip

# The columns of a table of spots.
X, Y, MASS, SIZE, SIGNAL, EDGE, ELONGATION, TOP_ROW, TOP_COLUMN, SPIKE, COLUMNS = range(11)
TILE = 32  # Pixels a side of one entry of `SpotScratch.noise`.
_ROWS_AHEAD = 6  # A flood fill runs ahead of the scan, and would wait for memory at each row.

Pixel = tuple[np.uint64, np.uint64]


class SpotRules(NamedTuple):
    threshold: float  # The least height of a peak.
    level: float  # As a share of the peak's height.
    fit_size: float  # A smaller spot is placed by `fit_peak`, and not by its moment.
    min_area: int
    reach: int  # How far from an edge its mirror image shows in the background.


class SpotScratch(NamedTuple):
    """How the noise varies over the image, as factors on the threshold; and scratch space."""

    noise: np.ndarray  # By tile.
    row_noise: np.ndarray  # Mirroring makes the edges noisier.
    column_noise: np.ndarray
    seen: np.ndarray  # By pixel: all false between flood fills.
    queue: np.ndarray  # Packed pixels. Its length limits a spot's area.


@lean_kernel
def filter_image(image: np.ndarray, band: BandPass) -> None:
    band_pass(image, band)


@lean_kernel
def find_spots(filtered: np.ndarray, rules: SpotRules, work: SpotScratch, spots: np.ndarray) -> int:
    """Fill a row of ``spots`` for each spot, and return the count. The threshold is positive."""
    height, width, count = len(filtered), len(work.column_noise), 0
    for row in range(height):
        for first in range(0, width, WORD):
            prefetch_strip(filtered, (row + _ROWS_AHEAD) * filtered.shape[1] + first)
            prefetch_strip(work.seen, (row + _ROWS_AHEAD) * width + first)
            peaks = _peaks(filtered, width, row, first, rules.threshold)
            while peaks:
                column = first + lowest_one(peaks)
                peaks &= peaks - u(1)
                noise = work.noise[u(row // TILE), u(column // TILE)]
                noise *= work.row_noise[u(row)] * work.column_noise[u(column)]
                ridge = _ridge(filtered, width, row, column, rules.reach)
                if filtered[u(row), u(column)] > rules.threshold * noise + ridge:
                    count += _measure(filtered, rules, work, row, column, spots[count])
    return count


@formula
def _peaks(image: np.ndarray, width: int, row: int, first: int, threshold: float) -> np.uint64:
    """Return a bit for each pixel of a strip that is above the threshold and its neighbours.

    Of equal pixels, the first in raster order counts as the higher.
    """
    stride, count = image.shape[1], width - first
    at = row * stride + first
    bits = bits_above(image, at, count, np.float32(threshold))
    if bits:
        bits &= ~bits_greater(image, at + 1, at, count - 1)
        if first:
            bits &= bits_greater(image, at, at - 1, count)
        else:
            bits &= bits_greater(image, at + 1, at, count - 1) << u(1) | u(1)
        if row:
            bits &= bits_greater(image, at, at - stride, count)
        if row + 1 < len(image):
            bits &= ~bits_greater(image, at + stride, at, count)
    return bits


@formula
def _ridge(image: np.ndarray, width: int, row: int, column: int, reach: int) -> float:
    """Return the height of the ridge that a sloping background leaves along a mirrored edge."""
    ridge, height = 0.0, len(image)
    if not reach <= row < height - reach:
        ridge += _local_minimum(image[row, :width], column, reach)
    if not reach <= column < width - reach:
        ridge += _local_minimum(image[:, column], row, reach)
    return ridge


@formula
def _local_minimum(line: np.ndarray, place: int, reach: int) -> float:
    """Return the lowest value near a place, if it is positive. Between spots, it is not."""
    lowest = math.inf
    for near in range(max(place - reach, 0), min(place + reach + 1, len(line))):
        lowest = min(lowest, line[u(near)])
    return max(lowest, 0.0)


@formula
def _flood_fill(image: np.ndarray, work: SpotScratch, row: int, column: int, level: float) -> int:
    """Queue the connected pixels above a level, and count them; or 0 for a shoulder."""
    queue, seen, top = work.queue, work.seen, image[u(row), u(column)]
    last_row, last_column, one = u(len(image) - 1), u(len(work.column_noise) - 1), u(1)
    peak = queue[0] = _packed(u(row), u(column))
    seen[u(row), u(column)] = True
    done, count, highest = u(0), one, True
    while highest & (done < count):
        r, c = _unpacked(queue[done])
        highest = (image[r, c] < top) | ((image[r, c] == top) & (queue[done] >= peak))
        done += one
        around = (
            (max(r, one) - one, c),
            (r, max(c, one) - one),
            (r, min(c + one, last_column)),
            (min(r + one, last_row), c),
        )
        # All four are read before any is written, so that no load waits for a store's address.
        new = (
            _is_new(image, seen, around[0], level),
            _is_new(image, seen, around[1], level),
            _is_new(image, seen, around[2], level),
            _is_new(image, seen, around[3], level),
        )
        for side in range(4):
            seen[around[side]] |= new[side]
        for side in range(4):
            queue[count] = _packed(around[side][0], around[side][1])
            count += u(new[side])
        highest &= count + u(4) < u(len(queue))
    for place in range(count):
        seen[_unpacked(queue[place])] = False
    return signed(count) if highest else 0  # type: ignore[return-value]


@formula
def _is_new(image: np.ndarray, seen: np.ndarray, pixel: Pixel, level: float) -> bool:
    return (image[pixel] > level) & ~seen[pixel]


@formula
def _packed(row: np.uint64, column: np.uint64) -> np.uint64:
    return row << u(32) | column


@formula
def _unpacked(packed: np.uint64) -> Pixel:
    return packed >> u(32), packed & u(0xFFFFFFFF)


@formula
def _measure(
    filtered: np.ndarray,
    rules: SpotRules,
    work: SpotScratch,
    row: int,
    column: int,
    spot: np.ndarray,
) -> bool:
    """Describe the spot round a peak, and tell whether there is one."""
    top, queue = float(filtered[u(row), u(column)]), work.queue
    level, width = rules.level * top, len(work.column_noise)
    area = _flood_fill(filtered, work, row, column, level)
    if area < rules.min_area:
        return False
    mass = sx = sy = sxx = sxy = syy = 0.0
    margin = width
    for place in range(area):
        pixel = _unpacked(queue[u(place)])
        r, c = signed(pixel[0]), signed(pixel[1])
        weight, dx, dy = filtered[pixel] - level, float(c - column), float(r - row)
        mass, sx, sy = mass + weight, sx + weight * dx, sy + weight * dy
        sxx, sxy, syy = sxx + weight * dx * dx, sxy + weight * dx * dy, syy + weight * dy * dy
        margin = min(margin, min(min(r, len(filtered) - 1 - r), min(c, width - 1 - c)))
    dx, dy = sx / mass, sy / mass
    # A pixel is a square, whose own variance is 1/12.
    xx, xy, yy = sxx / mass - dx * dx + 1 / 12, sxy / mass - dx * dy, syy / mass - dy * dy + 1 / 12
    spot[X], spot[Y], spot[MASS], spot[SIGNAL] = column + dx, row + dy, mass + level * area, top
    spot[SIZE] = math.sqrt(xx + yy)
    spot[ELONGATION] = math.sqrt((xx - yy) ** 2 + 4 * xy * xy) / (xx + yy)
    # The mirror image of a spot pulls at it from farther off than its own pixels reach.
    spot[EDGE] = margin < 0.5 + math.sqrt(min(xx, yy))
    spot[TOP_ROW], spot[TOP_COLUMN] = row, column
    if spot[SIZE] < rules.fit_size:
        x, y = fit_peak(filtered, width, row, column)
        if (x - spot[X]) ** 2 + (y - spot[Y]) ** 2 < (spot[SIZE] / 3) ** 2:  # Else it is lopsided.
            spot[X], spot[Y] = x, y
    return True


@lean_kernel
def rate_spikes(image: np.ndarray, width: int, gain: float, spots: np.ndarray) -> None:
    """Fill SPIKE: the share of a spot's height that one pixel gives, by topping those beside it.

    ``gain`` is what the band-pass leaves of a lone pixel.
    """
    for spot in spots:
        row, column, total, count = int(spot[TOP_ROW]), int(spot[TOP_COLUMN]), 0.0, 0
        for r, c in (row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1):
            if 0 <= r < len(image) and 0 <= c < width:
                total, count = total + image[u(r), u(c)], count + 1
        spot[SPIKE] = gain * (image[u(row), u(column)] - total / count) / spot[SIGNAL]
