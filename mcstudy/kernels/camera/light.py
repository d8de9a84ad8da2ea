"""The light on each pixel: the background, and Gaussian spots that may move while they are seen.

A whole frame is lit spot by spot, and a lone tile from the spots that reach it. Both add the same
terms in the same order, so a pixel has the same bits either way.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.camera.sensor import (
    TILE,
    Pixels,
    Sensor,
    Tile,
    load_tile,
    store_tile,
    tile_columns,
)
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import (
    absolute,
    bits,
    constant,
    fma,
    load,
    load_halves,
    permutation,
    splat,
    store,
    store_halves,
    where,
)
from mcstudy.kernels.vector.maths import erf32, lane_numbers
from mcstudy.kernels.vector.simd import LANES, Lanes
from mcstudy.kernels.vector.strips import lowest_one

SUPPORT = 5.5
"""A spot ends this many standard deviations from its centre, which loses 1e-7 of its light."""

X, Y, DX, DY = range(4)
"""The rows of an array of streaks. While it is seen, a spot moves by (DX, DY) through (X, Y)."""

_MOST_SEGMENTS = 256

_lane = np.arange(LANES)
_in_first_half = constant((_lane < TILE).astype(np.int32))
_columns = permutation(_lane % TILE)
_rows_0_2, _rows_4_6, _rows_1_3, _rows_5_7 = (
    permutation(TILE + first + _lane // TILE * 2) for first in (0, 4, 1, 5)
)


class Spot(NamedTuple):
    x: float
    y: float
    flux: float


def make_streaks(spots: int) -> Array:
    return aligned((4, whole_lanes(spots)))


def make_profiles(sensor: Sensor) -> Pixels:
    """Allocate one spot's shares of each column, and of each row."""
    return aligned((2, whole_lanes(max(sensor.width, sensor.height) + TILE)), dtype=np.float32)


@formula
def place_streaks(sensor: Sensor, position: Array, velocity: Array, streaks: Array) -> float:
    """Fill ``streaks`` from (particle, axis) arrays. Returns the longest move along an axis."""
    longest = 0.0
    for spot in range(len(position)):
        at = u(spot)
        dx, dy = velocity[at, 0] * sensor.exposure, velocity[at, 1] * sensor.exposure
        streaks[X, at], streaks[Y, at] = position[at, 0], position[at, 1]
        streaks[DX, at], streaks[DY, at] = dx, dy
        longest = max(longest, abs(dx), abs(dy))
    return longest


@formula
def tiles_near(centre: float, reach: float, size: int) -> range:
    """Return the even starts of tiles that cover the pixels within reach, along one axis."""
    first = math.ceil(min(max(centre - reach, 0.0), size + 1.0))
    last = math.floor(max(min(centre + reach, size - 1.0), -1.0))
    return range(first & ~1, last + 1, TILE)


@step
def light_frame(
    sensor: Sensor, streaks: Array, count: int, profiles: Pixels, light: Pixels
) -> None:
    level = splat(np.float32(sensor.background))
    for row in range(len(light)):
        for column in range(0, light.shape[1], LANES):
            store(light, (row, column), level)
    for streak in range(count):
        points = _count_points(sensor, streaks, u(streak))
        for point in range(points):
            _light_spot(sensor, _point(sensor, streaks, u(streak), point, points), profiles, light)


@formula
def _light_spot(sensor: Sensor, spot: Spot, profiles: Pixels, light: Pixels) -> None:
    """The tiles on a diagonal hold the shares of all the rows and columns."""
    rows = tiles_near(spot.y, _support(sensor), sensor.height)
    columns = tiles_near(spot.x, _support(sensor), sensor.width)
    for at in range(0, max(rows.stop - rows.start, columns.stop - columns.start), TILE):
        shares = _shares(sensor, rows.start + at, columns.start + at, spot)
        store_halves(profiles, (0, at), (1, at), shares)
    for row in rows:
        for column in columns:
            shares = load_halves(profiles, (0, column - columns.start), (1, row - rows.start))
            store_tile(light, row, column, _add(load_tile(light, row, column), shares, spot.flux))


@formula
def light_tile(
    sensor: Sensor, streaks: Array, count: int, longest: float, row: int, column: int
) -> Tile:
    level = splat(np.float32(sensor.background))
    light = level, level, level, level
    middle, reach = (TILE - 1) / 2, _support(sensor) + TILE / 2 + longest / 2
    for first in range(0, count, LANES):
        dx = absolute(load(streaks, (X, first)) - (column + middle))
        dy = absolute(load(streaks, (Y, first)) - (row + middle))
        near = bits((dx < reach) & (dy < reach) & (lane_numbers() < count - first))
        while near:
            streak = u(first + lowest_one(near))
            points = _count_points(sensor, streaks, streak) if longest else 1
            for point in range(points):
                spot = _point(sensor, streaks, streak, point, points)
                light = _add(light, _shares(sensor, row, column, spot), spot.flux)
            near &= near - 1
    return light


@formula
def _support(sensor: Sensor) -> float:
    return SUPPORT * sensor.psf_sigma + 0.5


@formula
def _count_points(sensor: Sensor, streaks: Array, streak: np.uint64) -> int:
    """Count the points of Gauss's two-point rule, on segments as short as a spot's width."""
    dx, dy = streaks[DX, streak], streaks[DY, streak]
    length = math.sqrt(dx * dx + dy * dy) / sensor.psf_sigma
    return 2 * int(min(length + 1.0, _MOST_SEGMENTS)) if length > 0.0 else 1


@formula
def _point(sensor: Sensor, streaks: Array, streak: np.uint64, point: int, points: int) -> Spot:
    x, y = streaks[X, streak], streaks[Y, streak]
    if points == 1:
        return Spot(x, y, sensor.flux)
    time = (point // 2 * 2 + 1 + (point % 2 * 2 - 1) / math.sqrt(3.0)) / points - 0.5
    x, y = x + time * streaks[DX, streak], y + time * streaks[DY, streak]
    return Spot(x, y, sensor.flux / points)


@formula
def _shares(sensor: Sensor, row: int, column: int, spot: Spot) -> Lanes:
    """Return twice the share of a spot's light in each of a tile's columns, then in its rows."""
    # Whole pixels are subtracted first, so that a pixel's distance rounds alike in every tile.
    whole_x, whole_y, across = np.floor(spot.x), np.floor(spot.y), _in_first_half() == 1
    whole = tile_columns() + where(across, np.float32(column - whole_x), np.float32(row - whole_y))
    distance = whole - where(across, np.float32(spot.x - whole_x), np.float32(spot.y - whole_y))
    scale = math.sqrt(0.5) / sensor.psf_sigma
    twice_share = erf32((distance + 0.5) * scale) - erf32((distance - 0.5) * scale)
    return where(absolute(distance) < _support(sensor), twice_share, 0.0)


@formula
def _add(light: Tile, shares: Lanes, flux: float) -> Tile:
    by_column = _columns(shares, shares) * (0.25 * flux)
    return (
        fma(by_column, _rows_0_2(shares, shares), light[0]),
        fma(by_column, _rows_4_6(shares, shares), light[1]),
        fma(by_column, _rows_1_3(shares, shares), light[2]),
        fma(by_column, _rows_5_7(shares, shares), light[3]),
    )
