"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

The key is the seed. The counter is (item, step, member, stream), where the item is a particle or a
group of pixels. So any number can be drawn alone, in any order, on any worker.
"""

import math

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import convert, fma, reinterpret, sqrt
from mcstudy.kernels.vector.maths import cos_sin32, log32
from mcstudy.kernels.vector.simd import Lanes

# Streams. A draw that may be rejected adds ATTEMPT to its stream for each new try.
JITTER, THERMAL, TRAP_CENTRE, READ_NOISE, OUTLIER_PLACE, OUTLIER_SIZE, SHOT_NOISE = range(7)
ATTEMPT = 16

Address = tuple[int, int, int, int]
Words = tuple[Lanes, Lanes, Lanes, Lanes]

_LOW, _HALF_WIDTH = np.uint64(0xFFFFFFFF), np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


@formula
def philox(counter: Words, seed: np.uint64) -> Words:
    """Turn four 32-bit words into four random ones. All are uint64: scalars, or all lanes."""
    a, b, c, d = counter
    low_key, high_key = seed & _LOW, seed >> _HALF_WIDTH
    # Only the low halves matter, and the multiply ignores the high ones, so they stay unmasked.
    for _ in range(10):
        first, second = (a & _LOW) * _MULTIPLIERS[0], (c & _LOW) * _MULTIPLIERS[1]
        a, c = (second >> _HALF_WIDTH) ^ b ^ low_key, (first >> _HALF_WIDTH) ^ d ^ high_key
        b, d = second, first
        low_key, high_key = low_key + _KEY_STEPS[0], high_key + _KEY_STEPS[1]
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@formula
def uniform_pair(address: Address, seed: np.uint64, attempt: int) -> tuple[float, float]:
    """Draw two scalars, uniform in the open interval from 0 to 1, with 52 random bits each."""
    item, moment, member, stream = address
    counter = u(item), u(moment), u(member), u(stream + attempt * ATTEMPT)
    a, b, c, d = philox(counter, seed)
    return _unit(a, b), _unit(c, d)


@formula
def _unit(high: np.uint64, low: np.uint64) -> float:
    return (np.int64(((high << _HALF_WIDTH) | low) >> np.uint64(12)) + 0.5) * 2.0**-52


@formula
def normals(counter: Words, seed: np.uint64) -> Words:
    """Draw four standard normals per lane, in float32. They reach 6.7 standard deviations."""
    a, b, c, d = philox(counter, seed)
    first, second = _box_muller(convert(a, np.uint32), convert(b, np.uint32))
    third, fourth = _box_muller(convert(c, np.uint32), convert(d, np.uint32))
    return first, second, third, fourth


@formula
def _box_muller(for_radius: Lanes, for_angle: Lanes) -> tuple[Lanes, Lanes]:
    radius = sqrt(-2.0 * log32(fma(convert(for_radius, np.float32), 2.0**-32, 2.0**-33)))
    # The angle covers half a turn; the word's lowest bit, as the radius's sign, gives the rest.
    signed = reinterpret(reinterpret(radius, np.uint32) ^ (for_angle << 31), np.float32)
    turn = convert(reinterpret(for_angle | 1, np.int32), np.float32)
    cosine, sine = cos_sin32(turn * (math.pi * 2.0**-32))
    return signed * cosine, signed * sine


@formula
def normal_beyond(bound: float, address: Address, seed: np.uint64) -> float:
    """Draw from the standard normal's tail above a positive bound (Marsaglia, 1964)."""
    attempt = 0
    while True:
        size, chance = uniform_pair(address, seed, attempt)
        value = math.sqrt(bound * bound - 2.0 * math.log(size))
        if chance * value < bound:
            return value
        attempt += 1


@step
def poisson(mean: float, address: Address, seed: np.uint64) -> float:
    """Draw a Poisson count: by inversion for a small mean, else by Hörmann's PTRS (1993)."""
    if mean < 30.0:
        chance, _ = uniform_pair(address, seed, 0)
        count, term = 0.0, math.exp(-mean)
        while chance > term > 0.0:
            chance, count = chance - term, count + 1.0
            term *= mean / count
        return count
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    attempt = 0
    while True:
        place, chance = uniform_pair(address, seed, attempt)
        margin = 0.5 - abs(place - 0.5)
        count = np.floor((2.0 * a / margin + b) * (place - 0.5) + mean + 0.43)
        if margin >= 0.07 and chance <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        height = chance * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
        if count >= 0 and math.log(height) <= count * math.log(mean) - mean - math.lgamma(
            count + 1
        ):
            return count
        attempt += 1
