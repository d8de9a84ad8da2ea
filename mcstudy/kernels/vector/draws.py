"""Float64 uniforms and normals for users' models, as `Streams` hands them out.

Philox's counter is (pair, call, member's low half, its high half + 2**31), and gives two
neighbours of a member's row. No stream of the dust model has that last bit. The lanes run on from
one row into the next, so short rows fill them as well as long ones.
"""

import math

import numpy as np

from mcstudy.kernels.vector.jit import formula, lean_kernel
from mcstudy.kernels.vector.lanes import (
    at_least,
    convert,
    fma,
    permutation,
    pick,
    polynomial,
    reinterpret,
    splat,
    sqrt,
    store,
    where,
)
from mcstudy.kernels.vector.maths import lane_numbers, log
from mcstudy.kernels.vector.random import Words, philox
from mcstudy.kernels.vector.simd import LANES, Lanes

_STEP = 2 * LANES
_USERS = np.uint64(2**31)
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))

_INTERLEAVED = np.arange(_STEP).reshape(2, LANES).T.ravel()
_first_pairs, _last_pairs = permutation(_INTERLEAVED[:LANES]), permutation(_INTERLEAVED[LANES:])


def draws(key: int, call: int, members: np.ndarray, count: int, *, normal: bool) -> np.ndarray:
    """Return ``count`` numbers for each member. Asking for more leaves the first as they are."""
    pairs = -(-count // 2)
    size = len(members) * 2 * pairs
    numbers = np.empty(-(-size // _STEP) * _STEP)
    if size:
        _fill(numbers, members.astype(np.uint64), pairs, call, np.uint64(key), normal)
    return np.ascontiguousarray(numbers[:size].reshape(len(members), 2 * pairs)[:, :count])


@lean_kernel
def _fill(
    numbers: np.ndarray, members: np.ndarray, pairs: int, call: int, key: np.uint64, normal: bool
) -> None:
    row = convert(convert(lane_numbers(), np.float64) / pairs, np.int64)
    pair = lane_numbers() - row * pairs
    last, rows_on, pairs_on = len(members) - 1, LANES // pairs, LANES % pairs
    for start in range(0, len(numbers), _STEP):
        member = pick(members, where(row > last, last, row))
        counter = (
            reinterpret(pair, np.uint64),
            splat(np.uint64(call)),
            member,
            member >> 32 | _USERS,
        )
        words = philox(counter, key)
        first, second = _normals(words) if normal else _uniforms(words)
        store(numbers, start, _first_pairs(first, second))
        store(numbers, start + LANES, _last_pairs(first, second))
        pair = pair + pairs_on
        row = row + where(pair >= pairs, rows_on + 1, rows_on)
        pair = where(pair >= pairs, pair - pairs, pair)


@formula
def _uniforms(words: Words) -> tuple[Lanes, Lanes]:
    """Multiples of 2**-53. Half the least of them stands in for zero."""
    a, b, c, d = words
    return at_least(_fraction(a, b), 2.0**-54), at_least(_fraction(c, d), 2.0**-54)


@formula
def _normals(words: Words) -> tuple[Lanes, Lanes]:
    """Box and Muller's pair. The radius has 64 bits, and so reaches 9.4 standard deviations."""
    a, b, c, d = words
    chance = fma(_exact(a), 2.0**-32, (_exact(b) + 0.5) * 2.0**-64)
    radius = sqrt(-2.0 * log(chance))
    # The angle covers half a turn; a bit that it leaves over, as the radius's sign, gives the rest.
    signed = reinterpret(reinterpret(radius, np.uint64) ^ (d << 63), np.float64)
    angle = (_fraction(c, d) - 0.5 + 2.0**-54) * math.pi
    square = angle * angle
    return signed * polynomial(square, _COSINE), signed * angle * polynomial(square, _SINE)


@formula
def _fraction(high: Lanes, low: Lanes) -> Lanes:
    """The first 53 bits of two words, after the binary point."""
    return fma(_exact(high), 2.0**-32, _exact(low >> 11) * 2.0**-53)


@formula
def _exact(word: Lanes) -> Lanes:
    """Convert by way of the bits of 2**52 + word, since AVX2 has no instruction for it."""
    return reinterpret(word | 0x4330000000000000, np.float64) - 2.0**52
