"""The camera's sensor, one tile of 8x8 pixels at a time: light, noise, rounding and clipping.

A pixel's read noise depends on its address alone. The normal distribution is cut in two at
`OUTLIER` standard deviations: tiles draw from the part below, and a separate sparse list names the
few pixels that take a value from the part above. Together they are exactly normal, and a pixel
that is not on the list has a known upper bound without being drawn.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import (
    absolute,
    at_least,
    at_most,
    bits,
    constant,
    fma,
    lane,
    load_halves,
    permutation,
    rint,
    splat,
    store_halves,
    where,
)
from mcstudy.kernels.vector.maths import erf32
from mcstudy.kernels.vector.random import (
    ATTEMPT,
    OUTLIER_PLACE,
    OUTLIER_SIZE,
    READ_NOISE,
    normal_beyond,
    normals,
    uniform_pair,
)
from mcstudy.kernels.vector.simd import LANES, Lanes

Pixels = NDArray[np.float32]
Tile = tuple[Lanes, Lanes, Lanes, Lanes]
"""Rows 0 and 2, 4 and 6, 1 and 3, 5 and 7: as they come from one counter per 2x2 pixels."""

TILE = 8
ROW_ADDRESS = 1 << 16
OUTLIER = 4.0
SUPPORT = 5.5
"""A spot ends this many standard deviations from its centre, which loses 1e-7 of its light."""

_LOG_INLIER_SHARE = math.log1p(-0.5 * math.erfc(OUTLIER / math.sqrt(2)))

_lane = np.arange(LANES)
_in_first_half = constant((_lane < TILE).astype(np.int32))
_offsets = constant((_lane % TILE).astype(np.float32))
_square_addresses = constant((_lane // 4 * ROW_ADDRESS + _lane % 4).astype(np.uint64))
_columns = permutation(_lane % TILE)
_rows_0_2, _rows_4_6, _rows_1_3, _rows_5_7 = (
    permutation(TILE + first + _lane // TILE * 2) for first in (0, 4, 1, 5)
)
_weave_low = permutation(_lane // 2 + _lane % 2 * LANES)
_weave_high = permutation(_lane // 2 + _lane % 2 * LANES + TILE)


class Sensor(NamedTuple):
    """In pixels, frames and counts."""

    width: int
    height: int
    psf_sigma: float
    flux: float
    background: float
    read_noise: float
    full_scale: float
    shot_noise_gain: float
    exposure: float
    seed: np.uint64


class Shot(NamedTuple):
    """The address of one frame's noise."""

    member: int
    frame: int


class Spot(NamedTuple):
    x: float
    y: float
    flux: float


def make_pixels(sensor: Sensor) -> Pixels:
    """Allocate an image with a margin, so that a tile may start on any of its pixels."""
    return np.zeros((sensor.height + TILE, -(-sensor.width // LANES) * LANES + LANES), np.float32)


@formula
def support(sensor: Sensor) -> float:
    return SUPPORT * sensor.psf_sigma + 0.5


@formula
def load_tile(pixels: Pixels, row: int, column: int) -> Tile:
    return (
        load_halves(pixels, (row, column), (row + 2, column)),
        load_halves(pixels, (row + 4, column), (row + 6, column)),
        load_halves(pixels, (row + 1, column), (row + 3, column)),
        load_halves(pixels, (row + 5, column), (row + 7, column)),
    )


@formula
def store_tile(pixels: Pixels, row: int, column: int, tile: Tile) -> None:
    store_halves(pixels, (row, column), (row + 2, column), tile[0])
    store_halves(pixels, (row + 4, column), (row + 6, column), tile[1])
    store_halves(pixels, (row + 1, column), (row + 3, column), tile[2])
    store_halves(pixels, (row + 5, column), (row + 7, column), tile[3])


@formula
def background_tile(sensor: Sensor) -> Tile:
    level = splat(np.float32(sensor.background))
    return level, level, level, level


@formula
def add_spot(sensor: Sensor, light: Tile, row: int, column: int, spot: Spot) -> Tile:
    """Add a Gaussian spot, integrated over each pixel."""
    # The first half of the lanes goes across the tile, and the second down. Whole pixels are
    # subtracted first, so that a pixel's distance rounds alike in every tile that holds it.
    whole_x, whole_y, across = np.floor(spot.x), np.floor(spot.y), _in_first_half() == 1
    whole = _offsets() + where(across, np.float32(column - whole_x), np.float32(row - whole_y))
    distance = whole - where(across, np.float32(spot.x - whole_x), np.float32(spot.y - whole_y))
    scale = math.sqrt(0.5) / sensor.psf_sigma
    twice_share = erf32((distance + 0.5) * scale) - erf32((distance - 0.5) * scale)
    twice_share = where(absolute(distance) < support(sensor), twice_share, 0.0)
    by_column = _columns(twice_share, twice_share) * (0.25 * spot.flux)
    return (
        fma(by_column, _rows_0_2(twice_share, twice_share), light[0]),
        fma(by_column, _rows_4_6(twice_share, twice_share), light[1]),
        fma(by_column, _rows_1_3(twice_share, twice_share), light[2]),
        fma(by_column, _rows_5_7(twice_share, twice_share), light[3]),
    )


@formula
def draw_noise(sensor: Sensor, shot: Shot, row: int, column: int) -> Tile:
    """Draw a tile's normals, and again each that is an outlier's size. Its corner is even."""
    squares = _square_addresses() + (row // 2 * ROW_ADDRESS + column // 2)
    frame, member, stream = splat(u(shot.frame)), splat(u(shot.member)), READ_NOISE
    a = b = c = d = splat(np.float32(np.inf))
    while bits(at_least(at_least(a, b), at_least(c, d)) > OUTLIER):
        new = normals((squares, frame, member, splat(u(stream))), sensor.seed)
        a, b = where(a > OUTLIER, new[0], a), where(b > OUTLIER, new[1], b)
        c, d = where(c > OUTLIER, new[2], c), where(d > OUTLIER, new[3], d)
        stream += ATTEMPT
    return _weave_low(a, b), _weave_high(a, b), _weave_low(c, d), _weave_high(c, d)


@formula
def read_tile(sensor: Sensor, light: Tile, noise: Tile) -> Tile:
    """Turn light into counts."""
    return (
        _counts(sensor, light[0], noise[0]),
        _counts(sensor, light[1], noise[1]),
        _counts(sensor, light[2], noise[2]),
        _counts(sensor, light[3], noise[3]),
    )


@formula
def mark_tile(
    sensor: Sensor, counts: Tile, row: int, column: int, threshold: float, marks: NDArray[np.uint64]
) -> None:
    """Add the tile's pixels that lie above a whole-numbered threshold to a bitmap."""
    level = where(_offsets() < sensor.width - column, np.float32(threshold), np.float32(np.inf))
    even = bits(counts[0] > level) | bits(counts[1] > level) << LANES
    odd = bits(counts[2] > level) | bits(counts[3] > level) << LANES
    word, shift = u(column >> 6), column & 63
    straddles = shift > 64 - TILE and column - shift + 64 < sensor.width
    for k in range(TILE):
        above = u((odd if k % 2 else even) >> k // 2 * TILE & 255)
        marks[u(row + k), word] |= above << u(shift)
        if straddles:
            marks[u(row + k), word + u(1)] |= above >> u(64 - shift)


@formula
def next_outlier(sensor: Sensor, shot: Shot, previous: int) -> int:
    """Return the next outlier after a pixel (or -1), counting in raster order."""
    chance, _ = uniform_pair((previous + 1, shot.frame, shot.member, OUTLIER_PLACE), sensor.seed, 0)
    return previous + 1 + int(math.log(chance) / _LOG_INLIER_SHARE)


@step
def read_outlier(sensor: Sensor, shot: Shot, light: float, pixel: int) -> float:
    """Return an outlier's counts, which are at least those that its tile gave it."""
    noise = normal_beyond(OUTLIER, (pixel, shot.frame, shot.member, OUTLIER_SIZE), sensor.seed)
    return lane(_counts(sensor, splat(np.float32(light)), splat(np.float32(noise))), 0)


@formula
def _counts(sensor: Sensor, light: Lanes, noise: Lanes) -> Lanes:
    return at_most(at_least(rint(fma(noise, sensor.read_noise, light)), 0.0), sensor.full_scale)
