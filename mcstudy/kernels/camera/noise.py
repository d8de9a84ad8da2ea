"""The noise of whole tiles, which depends on each pixel's address alone, and their counts.

Read noise takes one normal deviate. Shot noise takes a second, whose Poisson quantile is the number
of photons. Both are drawn from within the cut of `outliers`.

``gain`` is in counts per photon, or None for no shot noise.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.camera.outliers import LIGHT, OUTLIER, PAIR_SHARE, PHOTON, READ, to_counts
from mcstudy.kernels.camera.sensor import (
    TILE,
    Corners,
    Pixels,
    Sensor,
    Shot,
    corner,
    greatest,
    load_tile,
    read_out,
    store_tile,
)
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import (
    align_stack,
    bits,
    constant,
    convert,
    fma,
    load,
    permutation,
    reinterpret,
    splat,
    store,
    where,
)
from mcstudy.kernels.vector.poisson import poisson
from mcstudy.kernels.vector.random import (
    ATTEMPT,
    READ_NOISE,
    SHOT_NOISE,
    Words,
    normals,
    on_circle,
    philox,
    squared_radius,
    uniform32,
)
from mcstudy.kernels.vector.simd import LANES, Lanes

_GOLDEN = 0x4F1BC5A1  # Over 2**31, its continued fraction has no term above 3.
_ROW_ADDRESS = 1 << 16
_TILES_AT_ONCE = 16

_lane = np.arange(LANES)
_square_addresses = constant((_lane // 4 * _ROW_ADDRESS + _lane % 4).astype(np.uint64))
_interleave_low = permutation(_lane // 2 + _lane % 2 * LANES)
_interleave_high = permutation(_lane // 2 + _lane % 2 * LANES + TILE)


class NoiseScratch(NamedTuple):
    """Scratch space for the pixels of some tiles."""

    words: NDArray[np.uint32]
    pixels: NDArray[np.float32]  # (row, pixel)


def make_noise_scratch() -> NoiseScratch:
    size = _TILES_AT_ONCE * TILE**2
    words = aligned((size,), dtype=np.uint32)
    return NoiseScratch(words, aligned((READ + 1, size + LANES), dtype=np.float32))


@step
def expose_tiles(
    sensor: Sensor,
    gain: float | None,
    shot: Shot,
    corners: Corners,
    noise: NoiseScratch,
    light: Pixels,
    image: Pixels,
) -> None:
    """Turn light into counts, as if no pixel were an outlier."""
    # Each step has its own short loop, whose iterations the processor can overlap.
    align_stack()
    for first in range(0, len(corners), _TILES_AT_ONCE):
        some = corners[first : first + _TILES_AT_ONCE]
        if gain is None:
            _draw_words(sensor, shot, READ_NOISE, some, noise.words)
            _expose_plain(sensor, shot, some, noise, light, image)
        else:
            _draw_words(sensor, shot, SHOT_NOISE, some, noise.words)
            _expose_to_photons(sensor, gain, some, noise, light, image)


@formula
def _counter(shot: Shot, stream: int, row: int, column: int) -> Words:
    squares = _square_addresses() + ((row >> 1) * _ROW_ADDRESS + (column >> 1))
    return squares, splat(u(shot.frame)), splat(u(shot.member)), splat(u(stream))


@formula
def _draw_words(sensor: Sensor, shot: Shot, stream: int, corners: Corners, out: np.ndarray) -> None:
    for tile in range(len(corners)):
        words = philox(_counter(shot, stream, *corner(corners, tile)), sensor.seed)
        at = tile * TILE**2
        store(out, at, convert(words[0], np.uint32))
        store(out, at + LANES, convert(words[1], np.uint32))
        store(out, at + 2 * LANES, convert(words[2], np.uint32))
        store(out, at + 3 * LANES, convert(words[3], np.uint32))


@formula
def _expose_plain(
    sensor: Sensor, shot: Shot, corners: Corners, noise: NoiseScratch, light: Pixels, image: Pixels
) -> None:
    words, deviates = noise.words, noise.pixels[READ]
    for at in range(0, len(corners) * TILE**2, 2 * LANES):
        store(deviates, at, squared_radius(uniform32(load(words, at))))
    for at in range(0, len(corners) * TILE**2, 2 * LANES):
        first, second = on_circle(load(deviates, at), load(words, at + LANES))
        store(deviates, at, first)
        store(deviates, at + LANES, second)
    for tile in range(len(corners)):
        (row, column), at = corner(corners, tile), tile * TILE**2
        a, b = load(deviates, at), load(deviates, at + LANES)
        c, d = load(deviates, at + 2 * LANES), load(deviates, at + 3 * LANES)
        if bits(greatest((a, b, c, d)) > OUTLIER):
            a, b, c, d = _redraw(sensor, shot, row, column, (a, b, c, d))
        lit = load_tile(light, row, column)
        counts = (
            read_out(sensor, lit[0], _interleave_low(a, b)),
            read_out(sensor, lit[1], _interleave_high(a, b)),
            read_out(sensor, lit[2], _interleave_low(c, d)),
            read_out(sensor, lit[3], _interleave_high(c, d)),
        )
        store_tile(image, row, column, counts)


@step
def _redraw(sensor: Sensor, shot: Shot, row: int, column: int, deviates: Words) -> Words:
    """Replace each deviate that is an outlier's size."""
    (a, b, c, d), stream = deviates, READ_NOISE
    while bits(greatest((a, b, c, d)) > OUTLIER):
        stream += ATTEMPT
        new = normals(_counter(shot, stream, row, column), sensor.seed)
        a, b = where(a > OUTLIER, new[0], a), where(b > OUTLIER, new[1], b)
        c, d = where(c > OUTLIER, new[2], c), where(d > OUTLIER, new[3], d)
    return a, b, c, d


@formula
def _expose_to_photons(
    sensor: Sensor, gain: float, corners: Corners, noise: NoiseScratch, light: Pixels, image: Pixels
) -> None:
    words, pixels, size = noise.words, noise.pixels, len(corners) * TILE**2
    for tile in range(len(corners)):
        lit, at = load_tile(light, *corner(corners, tile)), tile * TILE**2
        _line_up(words, pixels, at, lit[0], lit[1])
        _line_up(words, pixels, at + 2 * LANES, lit[2], lit[3])
    inlying_pairs(words, pixels, size)
    poisson(pixels, size, 1.0 / gain)
    for tile in range(len(corners)):
        (row, column), at = corner(corners, tile), tile * TILE**2
        counts = (
            to_counts(sensor, gain, pixels, at),
            to_counts(sensor, gain, pixels, at + LANES),
            to_counts(sensor, gain, pixels, at + 2 * LANES),
            to_counts(sensor, gain, pixels, at + 3 * LANES),
        )
        store_tile(image, row, column, counts)


@formula
def _line_up(words: np.ndarray, pixels: np.ndarray, at: int, upper: Lanes, lower: Lanes) -> None:
    """Store the light of half a tile, and put its words in the same order."""
    left, right = load(words, at), load(words, at + LANES)
    store(words, at, _interleave_low(left, right))
    store(words, at + LANES, _interleave_high(left, right))
    store(pixels, (LIGHT, at), upper)
    store(pixels, (LIGHT, at + LANES), lower)


@formula
def inlying_pairs(words: np.ndarray, pixels: np.ndarray, size: int) -> None:
    """Turn each word into a pixel's two normal deviates, within `OUTLYING_RADIUS`.

    The word and its multiple are a point of a lattice that covers the square evenly. The chance
    of any count is then right to 1e-7, as with two words and float32.
    """
    for at in range(0, size, LANES):
        signed = convert(reinterpret(load(words, at), np.int32), np.float32)
        chance = fma(signed, (1 - PAIR_SHARE) * 2.0**-32, (1 + PAIR_SHARE) / 2)
        store(pixels, (READ, at), squared_radius(chance))
    for at in range(0, size, LANES):
        photon, read = on_circle(load(pixels, (READ, at)), load(words, at) * _GOLDEN)
        store(pixels, (PHOTON, at), photon)
        store(pixels, (READ, at), read)
