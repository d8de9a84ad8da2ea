"""The outliers: the few pixels of a frame whose noise lies beyond a cut.

Tiles draw from within the cut, and a sparse list names the pixels that take their values from
beyond it. Together they are exactly normal, and a pixel that is not on the list has a known upper
bound without being drawn. ``gain`` is as in `noise`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.camera.sensor import Pixels, Sensor, Shot, read_out
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import (
    align_stack,
    bits,
    convert,
    fma,
    load,
    reinterpret,
    splat,
    store,
)
from mcstudy.kernels.vector.maths import lane_numbers, log32
from mcstudy.kernels.vector.poisson import MEAN, NORMAL, POISSON_ROWS, most_poisson, poisson
from mcstudy.kernels.vector.random import (
    OUTLIER_PLACE,
    OUTLIER_SIZE,
    SHOT_OUTLIERS,
    box_muller,
    normal_beyond,
    philox,
    uniform32,
    uniform_pair,
)
from mcstudy.kernels.vector.simd import LANES, Lanes

OUTLIER = 4.0
"""Without shot noise, an outlier's deviate lies above this."""

PAIR_SHARE = 2.0**-7
OUTLYING_RADIUS = math.sqrt(-2 * math.log(PAIR_SHARE))
"""With shot noise, an outlier's pair of deviates lies this far from zero, or farther."""

_LOG_INLIER_SHARE = math.log1p(-0.5 * math.erfc(OUTLIER / math.sqrt(2)))
_LOG_INLYING_PAIR_SHARE = math.log1p(-PAIR_SHARE)

LIGHT, PHOTON, READ = MEAN, NORMAL, POISSON_ROWS
"""The rows of an array of pixels: their light, and their two normal deviates."""


class Outliers(NamedTuple):
    """A buffer for those of one frame."""

    places: NDArray[np.int32]  # (outlier, row or column)
    values: NDArray[np.float32]  # (row, outlier)


def make_outliers(sensor: Sensor) -> Outliers:
    most = (sensor.width * sensor.height // 1024 + 8) * LANES  # Over 20 standard deviations more.
    values = aligned((READ + 1, most + LANES), dtype=np.float32)
    return Outliers(np.zeros((most, 2), np.int32), values)


@formula
def to_counts(sensor: Sensor, gain: float | None, pixels: np.ndarray, at: int) -> Lanes:
    """With shot noise, the row of light must hold photons by now."""
    signal = load(pixels, (LIGHT, at))
    if gain is not None:
        signal = gain * signal
    return read_out(sensor, signal, load(pixels, (READ, at)))


@formula
def list_outliers(sensor: Sensor, gain: float | None, shot: Shot, outliers: Outliers) -> int:
    """Fill in the places and the deviates of a frame's outliers, and count them."""
    if gain is None:
        return _list_single_outliers(sensor, shot, outliers)
    return _list_outlying_pairs(sensor, shot, outliers)


@formula
def _list_single_outliers(sensor: Sensor, shot: Shot, outliers: Outliers) -> int:
    pixel, seed = -1, sensor.seed
    for count in range(len(outliers.places)):
        chance, _ = uniform_pair((pixel + 1, shot.frame, shot.member, OUTLIER_PLACE), seed, 0)
        pixel += 1 + int(math.log(chance) / _LOG_INLIER_SHARE)
        if pixel >= sensor.width * sensor.height:
            return count
        outliers.places[count, 0], outliers.places[count, 1] = divmod(pixel, sensor.width)
        address = pixel, shot.frame, shot.member, OUTLIER_SIZE
        outliers.values[READ, count] = normal_beyond(OUTLIER, address, seed)
    return len(outliers.places)


@step
def _list_outlying_pairs(sensor: Sensor, shot: Shot, outliers: Outliers) -> int:
    align_stack()
    pixel, width, values = -1, u(sensor.width), outliers.values
    for first in range(0, len(outliers.places), LANES):
        items = reinterpret(lane_numbers() + first, np.uint64)
        counter = items, splat(u(shot.frame)), splat(u(shot.member)), splat(u(SHOT_OUTLIERS))
        gap, coarse, fine, angle = philox(counter, sensor.seed)
        chance = convert(convert(coarse, np.uint32), np.float32)
        chance = (chance + uniform32(convert(fine, np.uint32))) * (PAIR_SHARE * 2.0**-32)
        photon, read = box_muller(chance, convert(angle, np.uint32))
        store(values, (PHOTON, first), photon)
        store(values, (READ, first), read)
        gaps = log32(uniform32(convert(gap, np.uint32))) * (1 / _LOG_INLYING_PAIR_SHARE)
        store(values, (LIGHT, first), gaps)
        for count in range(first, first + LANES):
            pixel += 1 + int(values[LIGHT, u(count)])
            if pixel >= sensor.width * sensor.height:
                return count
            outliers.places[u(count), 0], outliers.places[u(count), 1] = divmod(u(pixel), width)
    return len(outliers.places)


@formula
def outliers_above(
    sensor: Sensor, gain: float | None, outliers: Outliers, first: int, light: float, level: float
) -> int:
    """Return a bit for each of sixteen outliers: whether this light may take it above a level."""
    signal = splat(np.float32(light))
    if gain is not None:
        signal = gain * most_poisson(light / gain, load(outliers.values, (PHOTON, first)))
    return bits(fma(load(outliers.values, (READ, first)), sensor.read_noise, signal) > level)


@step
def expose_outliers(
    sensor: Sensor, gain: float | None, outliers: Outliers, count: int, light: Pixels, image: Pixels
) -> None:
    places, values = outliers.places, outliers.values
    for each in range(count):
        values[LIGHT, u(each)] = light[u(places[u(each), 0]), u(places[u(each), 1])]
    if gain is not None:
        poisson(values, count, 1.0 / gain)
    for at in range(0, count, LANES):
        store(values, (LIGHT, at), to_counts(sensor, gain, values, at))
    for each in range(count):
        image[u(places[u(each), 0]), u(places[u(each), 1])] = values[LIGHT, u(each)]
