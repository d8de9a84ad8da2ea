"""Camera frames: drawn whole, or only where a pixel can pass a threshold.

Both ways give every pixel that they draw the same counts, so the centroids of the lazy way are
exactly those of the whole frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.camera.sensor import (
    OUTLIER,
    ROW_ADDRESS,
    TILE,
    Pixels,
    Sensor,
    Shot,
    Spot,
    Tile,
    add_spot,
    background_tile,
    draw_noise,
    load_tile,
    make_pixels,
    mark_tile,
    next_outlier,
    read_outlier,
    read_tile,
    store_tile,
    support,
)
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, lean_kernel, step
from mcstudy.kernels.vector.lanes import absolute, align_stack, bits, lane, load
from mcstudy.kernels.vector.maths import lane_numbers
from mcstudy.kernels.vector.random import SHOT_NOISE, poisson
from mcstudy.kernels.vector.simd import LANES
from mcstudy.kernels.vector.strips import lowest_one

_MOST_LAZY_SPOTS = 64
_MOST_BLUR_SEGMENTS = 256
_STRAY_LIGHT = 0.05  # counts, from all the spots but the nearest


class Canvas(NamedTuple):
    """Room to draw in. The images have margins, which hold no meaning."""

    light: Pixels
    image: Pixels
    spots: Array  # (axis, spot)


class Shortcut(NamedTuple):
    """Where pixels can pass a threshold, if no two spots are closer than ``separation``."""

    threshold: float  # a whole number
    reach: float  # from a spot, along either axis
    separation: float


def make_canvas(sensor: Sensor, spots: int) -> Canvas:
    return Canvas(make_pixels(sensor), make_pixels(sensor), aligned((2, whole_lanes(spots))))


def find_shortcut(sensor: Sensor, spots: int, threshold: float) -> Shortcut | None:
    """Return the bounds that lazy drawing needs, or None if there are none."""
    sigma, whole = sensor.psf_sigma, math.floor(threshold)
    peak = sensor.flux / (2 * math.pi * sigma**2)
    rounding = 1e-5 * (sensor.flux + whole)
    allowed = whole + 0.5 - sensor.background - OUTLIER * sensor.read_noise
    allowed -= _STRAY_LIGHT + rounding
    if allowed <= 0 or sensor.shot_noise_gain or sensor.exposure or spots > _MOST_LAZY_SPOTS:
        return None

    def share(distance: float) -> float:
        scale = math.sqrt(0.5) / sigma
        return (math.erf((distance + 0.5) * scale) - math.erf((distance - 0.5) * scale)) / 2

    near, far = 0.0, 1 + 10 * sigma
    while far - near > 1e-3:
        middle = (near + far) / 2
        bright = sensor.flux * share(0) * share(middle) > allowed
        near, far = (middle, far) if bright else (near, middle)
    fading = sigma * math.sqrt(2 * math.log(max(peak * spots / _STRAY_LIGHT, 1)))
    return Shortcut(float(whole), far, 2 * (fading + math.sqrt(0.5)))


@lean_kernel
def draw_frame(
    sensor: Sensor, canvas: Canvas, shot: Shot, position: Array, velocity: Array
) -> None:
    """Draw a whole frame into ``canvas.image``, from (particle, axis) arrays."""
    draw_whole(sensor, canvas, shot, position, velocity)


@step
def draw_whole(
    sensor: Sensor, canvas: Canvas, shot: Shot, position: Array, velocity: Array
) -> None:
    align_stack()
    light, image = canvas.light, canvas.image
    for row in range(0, sensor.height, TILE):
        for column in range(0, sensor.width, TILE):
            store_tile(light, row, column, background_tile(sensor))
    for spot in range(len(position)):
        dx, dy = velocity[spot, 0] * sensor.exposure, velocity[spot, 1] * sensor.exposure
        _light_streak(sensor, light, position[spot, 0], position[spot, 1], dx, dy)
    if sensor.shot_noise_gain > 0.0:
        _count_photons(sensor, shot, light)
    for row in range(0, sensor.height, TILE):
        for column in range(0, sensor.width, TILE):
            noise = draw_noise(sensor, shot, row, column)
            store_tile(image, row, column, read_tile(sensor, load_tile(light, row, column), noise))
    pixel = next_outlier(sensor, shot, -1)
    while pixel < sensor.width * sensor.height:
        row, column = pixel // sensor.width, pixel % sensor.width
        image[row, column] = read_outlier(sensor, shot, light[row, column], pixel)
        pixel = next_outlier(sensor, shot, pixel)


@formula
def _light_streak(sensor: Sensor, light: Pixels, x: float, y: float, dx: float, dy: float) -> None:
    """Add a spot that moves by (dx, dy), through (x, y), while the shutter is open.

    The path is integrated by two-point Gauss quadrature, on segments as short as the spot's width.
    """
    length = math.sqrt(dx * dx + dy * dy) / sensor.psf_sigma
    points = 2 * int(min(length + 1.0, _MOST_BLUR_SEGMENTS)) if length > 0.0 else 1
    for point in range(points):
        time = (point // 2 * 2 + 1 + (point % 2 * 2 - 1) / math.sqrt(3.0)) / points - 0.5
        spot = Spot(x + time * dx, y + time * dy, sensor.flux / points)
        for row in _tiles(spot.y, support(sensor), sensor.height):
            for column in _tiles(spot.x, support(sensor), sensor.width):
                lit = add_spot(sensor, load_tile(light, row, column), row, column, spot)
                store_tile(light, row, column, lit)


@formula
def _count_photons(sensor: Sensor, shot: Shot, light: Pixels) -> None:
    for row in range(sensor.height):
        for column in range(sensor.width):
            address = row * ROW_ADDRESS + column, shot.frame, shot.member, SHOT_NOISE
            mean = max(light[row, column], 0.0) / sensor.shot_noise_gain
            light[row, column] = sensor.shot_noise_gain * poisson(mean, address, sensor.seed)


@formula
def draw_bright(
    sensor: Sensor,
    canvas: Canvas,
    shot: Shot,
    position: Array,
    shortcut: Shortcut,
    marks: NDArray[np.uint64],
) -> bool:
    """Mark the pixels above the threshold, and draw at least those. ``marks`` needs a margin.

    Returns False, having drawn nothing, if two spots are too close for the shortcut.
    """
    spots, count = canvas.spots, len(position)
    for spot in range(count):
        spots[0, spot], spots[1, spot] = position[spot, 0], position[spot, 1]
    for row in range(marks.shape[0]):
        for word in range(marks.shape[1]):
            marks[row, word] = 0
    if _are_crowded(spots, count, shortcut.separation):
        return False
    for spot in range(count):
        for row in _tiles(spots[1, spot], shortcut.reach, sensor.height):
            for column in _tiles(spots[0, spot], shortcut.reach, sensor.width):
                light = _gather_light(sensor, row, column, spots, count)
                tile = read_tile(sensor, light, draw_noise(sensor, shot, row, column))
                store_tile(canvas.image, row, column, tile)
                mark_tile(sensor, tile, row, column, shortcut.threshold, marks)
    pixel = next_outlier(sensor, shot, -1)
    while pixel < sensor.width * sensor.height:
        row, column = pixel // sensor.width, pixel % sensor.width
        corner = lane(_gather_light(sensor, row, column, spots, count)[0], 0)
        counts = read_outlier(sensor, shot, corner, pixel)
        canvas.image[row, column] = counts
        marks[row, column >> 6] |= u(counts > shortcut.threshold) << u(column & 63)
        pixel = next_outlier(sensor, shot, pixel)
    return True


@formula
def _tiles(centre: float, reach: float, size: int) -> range:
    """Return the even starts of tiles that cover the pixels within reach, along one axis."""
    first = math.ceil(min(max(centre - reach, 0.0), size + 1.0))
    last = math.floor(max(min(centre + reach, size - 1.0), -1.0))
    return range(first & ~1, last + 1, TILE)


@formula
def _are_crowded(spots: Array, count: int, separation: float) -> bool:
    close = 0
    for spot in range(1, count):
        for first in range(0, spot, LANES):
            dx = load(spots, (0, first)) - spots[0, spot]
            dy = load(spots, (1, first)) - spots[1, spot]
            close |= bits((dx * dx + dy * dy < separation**2) & (lane_numbers() < spot - first))
    return close != 0


@formula
def _gather_light(sensor: Sensor, row: int, column: int, spots: Array, count: int) -> Tile:
    """Light one tile with every spot that reaches it, in the order that a whole frame takes."""
    light, middle, reach = background_tile(sensor), (TILE - 1) / 2, support(sensor) + TILE / 2
    for first in range(0, count, LANES):
        dx = absolute(load(spots, (0, first)) - (column + middle))
        dy = absolute(load(spots, (1, first)) - (row + middle))
        near = bits((dx < reach) & (dy < reach) & (lane_numbers() < count - first))
        while near:
            at = u(first + lowest_one(near))
            spot = Spot(spots[0, at], spots[1, at], sensor.flux)
            light = add_spot(sensor, light, row, column, spot)
            near &= near - 1
    return light
