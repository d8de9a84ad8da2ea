"""The camera's sensor, one tile of 8x8 pixels at a time: light, noise, rounding and clipping.

A pixel's read noise depends on its address alone. The normal distribution is cut in two at
`OUTLIER` standard deviations: tiles draw from the part below, and a separate sparse list names the
few pixels that take a value from the part above. Together they are exactly normal, and a pixel
that is not on the list has a known upper bound without being drawn.

Lanes hold two rows of a tile, two apart, since one counter serves a square of 2x2 pixels.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.jit import formula, step
from mcstudy.kernels.lanes import (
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
from mcstudy.kernels.maths import erf32
from mcstudy.kernels.random import (
    ATTEMPT,
    OUTLIER_PLACE,
    OUTLIER_SIZE,
    READ_NOISE,
    Words,
    normal_beyond,
    normals,
    uniform_pair,
)
from mcstudy.kernels.simd import LANES, Lanes

Pixels = NDArray[np.float32]

TILE = 8
ROW_ADDRESS = 1 << 16
OUTLIER = 4.0
SUPPORT = 5.5
"""A spot ends this many standard deviations from its centre, which loses 1e-7 of its light."""

_LOG_INLIER_SHARE = math.log1p(-0.5 * math.erfc(OUTLIER / math.sqrt(2)))
_FIRST_ROWS = (0, 4, 1, 5)

_lane = np.arange(LANES)
_in_first_half = constant((_lane < TILE).astype(np.int32))
_offsets = constant((_lane % TILE).astype(np.float32))
_square_addresses = constant((_lane // 4 * ROW_ADDRESS + _lane % 4).astype(np.uint64))
_first_half_twice = permutation(_lane % TILE)
_weave_low = permutation(_lane // 2 + _lane % 2 * LANES)
_weave_high = permutation(_lane // 2 + _lane % 2 * LANES + TILE)


class Camera(NamedTuple):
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


def make_pixels(camera: Camera) -> Pixels:
    """Allocate an image with a margin, so that a tile may start on any of its pixels."""
    return np.zeros((camera.height + TILE, -(-camera.width // LANES) * LANES + LANES), np.float32)


@formula
def support(camera: Camera) -> float:
    return SUPPORT * camera.psf_sigma + 0.5


@formula
def clear_tile(camera: Camera, light: Pixels, row: int, column: int) -> None:
    for first in _FIRST_ROWS:
        level = splat(np.float32(camera.background))
        store_halves(light, (row + first, column), (row + first + 2, column), level)


@formula
def light_tile(
    camera: Camera, light: Pixels, row: int, column: int, x: float, y: float, flux: float
) -> None:
    """Add a Gaussian spot at (x, y), integrated over each pixel."""
    # Whole pixels first, so that a pixel's distance rounds alike in every tile that holds it.
    whole_x, whole_y, across = math.floor(x), math.floor(y), _in_first_half() == 1
    whole = _offsets() + where(across, np.float32(column - whole_x), np.float32(row - whole_y))
    distance = whole - where(across, np.float32(x - whole_x), np.float32(y - whole_y))
    scale = math.sqrt(0.5) / camera.psf_sigma
    twice_share = erf32((distance + 0.5) * scale) - erf32((distance - 0.5) * scale)
    twice_share = where(absolute(distance) < support(camera), twice_share, 0.0)
    by_column = _first_half_twice(twice_share, twice_share) * (0.25 * flux)
    for first in _FIRST_ROWS:
        by_row = where(across, lane(twice_share, TILE + first), lane(twice_share, TILE + first + 2))
        upper, lower = (row + first, column), (row + first + 2, column)
        store_halves(light, upper, lower, fma(by_column, by_row, load_halves(light, upper, lower)))


@formula
def read_tile(
    camera: Camera, shot: Shot, light: Pixels, image: Pixels, row: int, column: int
) -> None:
    """Turn a tile's light into counts, but for outliers. ``row`` and ``column`` are even."""
    a, b, c, d = _inliers(camera, shot, row // 2 * ROW_ADDRESS + column // 2)
    noises = _weave_low(a, b), _weave_high(a, b), _weave_low(c, d), _weave_high(c, d)
    for part in range(4):
        upper, lower = (row + _FIRST_ROWS[part], column), (row + _FIRST_ROWS[part] + 2, column)
        counts = _counts(camera, load_halves(light, upper, lower), noises[part])
        store_halves(image, upper, lower, counts)


@formula
def mark_tile(
    camera: Camera,
    image: Pixels,
    row: int,
    column: int,
    threshold: float,
    marks: NDArray[np.uint64],
) -> None:
    """Add the tile's pixels that lie above a whole-numbered threshold to a bitmap."""
    word, shift = u(column >> 6), u(column & 63)
    inside = _offsets() < camera.width - column
    for first in _FIRST_ROWS:
        counts = load_halves(image, (row + first, column), (row + first + 2, column))
        both = u(bits((counts > threshold) & inside))
        for at, above in ((u(row + first), both & u(255)), (u(row + first + 2), both >> u(TILE))):
            marks[at, word] |= above << shift
            if shift > u(64 - TILE) and column + 64 - np.int64(shift) < camera.width:
                marks[at, word + u(1)] |= above >> (u(64) - shift)


@formula
def next_outlier(camera: Camera, shot: Shot, previous: int) -> int:
    """Return the next outlier after a pixel (or -1), counting in raster order."""
    chance, _ = uniform_pair((previous + 1, shot.frame, shot.member, OUTLIER_PLACE), camera.seed, 0)
    return previous + 1 + int(math.log(chance) / _LOG_INLIER_SHARE)


@step
def read_outlier(camera: Camera, shot: Shot, light: float, pixel: int) -> float:
    """Return an outlier's counts, which are at least those that its tile gave it."""
    noise = normal_beyond(OUTLIER, (pixel, shot.frame, shot.member, OUTLIER_SIZE), camera.seed)
    return lane(_counts(camera, splat(np.float32(light)), splat(np.float32(noise))), 0)


@formula
def _counts(camera: Camera, light: Lanes, noise: Lanes) -> Lanes:
    return at_most(at_least(rint(fma(noise, camera.read_noise, light)), 0.0), camera.full_scale)


@formula
def _inliers(camera: Camera, shot: Shot, address: int) -> Words:
    """Draw a tile's normals, and draw again each one that is an outlier's size."""
    squares, frame, member = (
        _square_addresses() + address,
        splat(u(shot.frame)),
        splat(u(shot.member)),
    )
    a = b = c = d = splat(np.float32(np.inf))
    stream = READ_NOISE
    while bits(at_least(at_least(a, b), at_least(c, d)) > OUTLIER):
        new = normals((squares, frame, member, splat(u(stream))), camera.seed)
        a, b = where(a > OUTLIER, new[0], a), where(b > OUTLIER, new[1], b)
        c, d = where(c > OUTLIER, new[2], c), where(d > OUTLIER, new[3], d)
        stream += ATTEMPT
    return a, b, c, d
