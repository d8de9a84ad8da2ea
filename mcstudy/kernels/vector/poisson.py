"""Poisson counts by inversion: the quantile at which a given normal deviate stands.

Lanes take a series or a short search, in float32. Each has a known error, and a lane that lies
within it of the next count is recomputed alone, in float64.
"""

import math

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import (
    absolute,
    align_stack,
    at_least,
    at_most,
    bits,
    floor,
    fma,
    lane,
    load,
    splat,
    sqrt,
    store,
    where,
)
from mcstudy.kernels.vector.maths import erf32, exp32
from mcstudy.kernels.vector.simd import LANES, Lanes
from mcstudy.kernels.vector.strips import lowest_one

MEAN, NORMAL, POISSON_ROWS = range(3)

_FEW = 2.0
_MANY = 600.0  # From here on the series is as right as float32.
_SEARCH_ERROR = 2e-6


@step
def poisson(rows: NDArray[np.float32], size: int, scale: float) -> None:
    """Replace the first means in ``rows``, times a scale, by counts. It reads a vector too many."""
    align_stack()
    following = _roots(load(rows, (MEAN, 0)), scale)  # An iteration early, since they are slow.
    for at in range(0, size, LANES):
        (mean, root, inverse), normal = following, load(rows, (NORMAL, at))
        following, few = _roots(load(rows, (MEAN, at + LANES)), scale), mean < _FEW
        count, ambiguous = splat(np.float32(0.0)), 0
        if bits(~few):
            count, ambiguous = _by_series(mean, root, inverse, normal)
        if bits(few):
            found, unsure = _by_search(where(few, mean, 0.0), normal)
            count, ambiguous = where(few, found, count), ambiguous & ~bits(few) | unsure & bits(few)
        store(rows, (MEAN, at), count)
        while ambiguous:
            each = lowest_one(ambiguous)
            rows[MEAN, u(at + each)] = _by_sum(lane(mean, each), lane(normal, each))
            ambiguous &= ambiguous - 1


@formula
def most_poisson(mean: float, normal: Lanes) -> Lanes:
    """Return a bound on the count, which rises with both arguments (Short, 2013)."""
    w = at_least(normal, 0.0)
    return fma(fma(w, 1 / 6, math.sqrt(mean)), w, mean + 1.0)


@formula
def _roots(value: Lanes, scale: float) -> tuple[Lanes, Lanes, Lanes]:
    mean = at_least(value, 0.0) * scale
    root = sqrt(at_least(mean, _FEW))
    return mean, root, 1.0 / root


@formula
def _by_series(mean: Lanes, root: Lanes, s: Lanes, w: Lanes) -> tuple[Lanes, int]:
    """The count is the whole part of a Cornish-Fisher series in s = 1 / root (Giles, 2016)."""
    w2, whole = w * w, floor(mean)
    third = w * fma(fma(w2, -23 / 17280, -137 / 38880), w2, 671 / 38880)
    second = fma(fma(w2, 1 / 270, 7 / 810), w2, -8 / 405)
    first = w * fma(w2, -1 / 72, -1 / 36)
    skew = fma(fma(fma(third, s, second), s, first), s, fma(w2, 1 / 6, 1 / 3))
    rest = fma(root, w, skew + (mean - whole))
    s2 = s * s
    error = fma(w2 * w2, 0.0027 * w2, 0.027) * (s2 * s2)
    below = floor(rest + error)
    return at_least(whole + below, 0.0), bits((rest - error < below) & (mean < _MANY))


@formula
def _by_search(mean: Lanes, normal: Lanes) -> tuple[Lanes, int]:
    term = exp32(-mean)
    rest = fma(erf32(normal * math.sqrt(0.5)), 0.5, 0.5) - term
    count, nearest, k = splat(np.float32(0.0)), absolute(rest), 1.0
    while bits(rest > _SEARCH_ERROR):
        count = count + where(rest > 0.0, np.float32(1.0), np.float32(0.0))
        term = term * (mean * (1.0 / k))
        rest, k = rest - term, k + 1.0
        nearest = at_most(nearest, absolute(rest))
    return count, bits(nearest <= _SEARCH_ERROR)


@formula
def _by_sum(mean: float, normal: float) -> float:
    count, term = 0.0, math.exp(-np.float64(mean))
    rest = 0.5 * math.erfc(-math.sqrt(0.5) * normal) - term
    while rest > 0.0 and (count < mean or term > 1e-16):
        count += 1.0
        term *= mean / count
        rest -= term
    return count
