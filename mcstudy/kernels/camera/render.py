"""Camera frames: drawn whole, or only where a pixel can pass a threshold.

Both ways give every pixel that they draw the same counts, so the centroids of the lazy way are
exactly those of the whole frame.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.camera.bounds import Bounds
from mcstudy.kernels.camera.light import (
    X,
    Y,
    light_frame,
    light_tile,
    make_profiles,
    make_streaks,
    place_streaks,
    tiles_near,
)
from mcstudy.kernels.camera.noise import NoiseScratch, expose_tiles, make_noise_scratch
from mcstudy.kernels.camera.outliers import (
    Outliers,
    expose_outliers,
    list_outliers,
    make_outliers,
    outliers_above,
)
from mcstudy.kernels.camera.sensor import (
    Corners,
    Pixels,
    Sensor,
    Shot,
    all_corners,
    corner,
    greatest,
    load_tile,
    make_pixels,
    mark_tile,
    store_tile,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, lean_kernel
from mcstudy.kernels.vector.lanes import bits, load
from mcstudy.kernels.vector.maths import lane_numbers
from mcstudy.kernels.vector.simd import LANES
from mcstudy.kernels.vector.strips import lowest_one


class Canvas(NamedTuple):
    """The buffers of one frame. The images have margins, which hold no meaning."""

    light: Pixels
    image: Pixels
    streaks: Array
    profiles: Pixels
    noise: NoiseScratch
    outliers: Outliers
    every_tile: Corners
    chosen_tiles: Corners


def make_canvas(sensor: Sensor, spots: int) -> Canvas:
    outliers, tiles = make_outliers(sensor), all_corners(sensor)
    return Canvas(
        light=make_pixels(sensor),
        image=make_pixels(sensor),
        streaks=make_streaks(spots),
        profiles=make_profiles(sensor),
        noise=make_noise_scratch(),
        outliers=outliers,
        every_tile=tiles,
        chosen_tiles=np.empty((len(tiles) + len(outliers.places), 2), np.int32),
    )


@lean_kernel
def draw_frames(
    sensor: Sensor,
    gain: float | None,
    canvas: Canvas,
    first: Shot,
    position: Array,
    velocity: Array,
    out: NDArray[np.uint16],
) -> None:
    """Draw whole frames from ``first`` on, given (frame, particle, axis) arrays."""
    for k in range(len(position)):
        shot = Shot(first.member, first.frame + k)
        draw_whole(sensor, gain, canvas, shot, position[k], velocity[k])
        for row in range(sensor.height):
            counts, line = canvas.image[row], out[k, row]
            for column in range(sensor.width):
                line[u(column)] = np.int32(counts[u(column)])


@formula
def draw_whole(
    sensor: Sensor, gain: float | None, canvas: Canvas, shot: Shot, position: Array, velocity: Array
) -> None:
    light, image, noise = canvas.light, canvas.image, canvas.noise
    place_streaks(sensor, position, velocity, canvas.streaks)
    light_frame(sensor, canvas.streaks, len(position), canvas.profiles, light)
    expose_tiles(sensor, gain, shot, canvas.every_tile, noise, light, image)
    outliers = list_outliers(sensor, gain, shot, canvas.outliers)
    expose_outliers(sensor, gain, canvas.outliers, outliers, light, image)


@formula
def draw_bright(
    sensor: Sensor,
    gain: float | None,
    canvas: Canvas,
    shot: Shot,
    position: Array,
    velocity: Array,
    bounds: Bounds,
    marks: NDArray[np.uint64],
) -> None:
    """Mark the pixels above the threshold, and draw at least those. ``marks`` needs a margin."""
    light, image, noise, streaks = canvas.light, canvas.image, canvas.noise, canvas.streaks
    spots, longest = len(position), place_streaks(sensor, position, velocity, streaks)
    count = _tiles_of_lone_spots(sensor, canvas, spots, longest, bounds)
    is_lit = count < 0
    if is_lit:
        light_frame(sensor, streaks, spots, canvas.profiles, light)
        count = _bright_tiles(canvas, bounds)
    outliers = list_outliers(sensor, gain, shot, canvas.outliers)
    tiles = canvas.chosen_tiles[
        : _add_outliers_tiles(sensor, gain, canvas, outliers, bounds, count)
    ]
    for tile in range(0 if is_lit else len(tiles)):
        row, column = corner(tiles, tile)
        store_tile(light, row, column, light_tile(sensor, streaks, spots, longest, row, column))
    expose_tiles(sensor, gain, shot, tiles, noise, light, image)
    if outliers:
        expose_outliers(sensor, gain, canvas.outliers, outliers, light, image)
    for word in range(marks.size):
        marks.flat[u(word)] = 0
    for tile in range(len(tiles)):
        row, column = corner(tiles, tile)
        mark_tile(sensor, image, row, column, bounds.threshold, marks)


@formula
def _tiles_of_lone_spots(
    sensor: Sensor, canvas: Canvas, spots: int, longest: float, bounds: Bounds
) -> int:
    """Choose tiles around each spot, and count them. Returns -1 if they are crowded, or many."""
    streaks, chosen, reach = canvas.streaks, canvas.chosen_tiles, bounds.reach + longest / 2
    if not reach < np.inf or _are_crowded(streaks, spots, bounds.separation + 1.5 * longest):
        return -1
    count = 0
    for spot in range(spots):
        for row in tiles_near(streaks[Y, u(spot)], reach, sensor.height):
            for column in tiles_near(streaks[X, u(spot)], reach, sensor.width):
                if 2 * count >= len(canvas.every_tile):
                    return -1
                chosen[u(count), 0], chosen[u(count), 1] = row, column
                count += 1
    return count


@formula
def _are_crowded(streaks: Array, count: int, separation: float) -> bool:
    close = 0
    for spot in range(1, count):
        for first in range(0, spot, LANES):
            dx = load(streaks, (X, first)) - streaks[X, u(spot)]
            dy = load(streaks, (Y, first)) - streaks[Y, u(spot)]
            close |= bits((dx * dx + dy * dy < separation**2) & (lane_numbers() < spot - first))
    return close != 0


@formula
def _bright_tiles(canvas: Canvas, bounds: Bounds) -> int:
    """Choose the tiles of a lit frame that are not dim all over, and count them."""
    count, chosen = 0, canvas.chosen_tiles
    for tile in range(len(canvas.every_tile)):
        row, column = corner(canvas.every_tile, tile)
        chosen[u(count), 0], chosen[u(count), 1] = row, column
        count += bits(greatest(load_tile(canvas.light, row, column)) > bounds.dim) != 0
    return count


@formula
def _add_outliers_tiles(
    sensor: Sensor, gain: float | None, canvas: Canvas, outliers: int, bounds: Bounds, count: int
) -> int:
    """Choose a tile, too, for each outlier that may pass in dim light. Returns the new count."""
    listed, chosen, level = canvas.outliers, canvas.chosen_tiles, bounds.threshold * 0.9999 + 0.49
    for first in range(0, outliers, LANES):
        may_pass = outliers_above(sensor, gain, listed, first, bounds.dim, level)
        may_pass &= (1 << min(outliers - first, LANES)) - 1
        while may_pass:
            row, column = corner(listed.places, first + lowest_one(may_pass))
            chosen[u(count), 0], chosen[u(count), 1] = row & ~1, column & ~1
            count, may_pass = count + 1, may_pass & may_pass - 1
    return count
