"""Walks along each track of a table that is sorted by time. Points are complex numbers x + iy."""

import math

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.jit import formula, kernel

_NEARBY = 6  # Bends on either side that tell how rough a track is around one of them.
_JUMP_NEARBY = 25.0
_LAG = 3
_LAGS = 4
_RUN, _DIVERGING = 8, 5.0  # A run of innovations diverges if their mean square exceeds this.


@kernel
def by_track(number: np.ndarray) -> np.ndarray:
    """Return the stable order of some small whole numbers, by counting them."""
    places = np.zeros(number.max() + 2 if len(number) else 1, np.int64)
    for each in number:
        places[u(each + 1)] += 1
    for k in range(1, len(places)):
        places[k] += places[k - 1]
    order = np.empty(len(number), np.int64)
    for row, each in enumerate(number):
        order[u(places[u(each)])] = row
        places[u(each)] += 1
    return order


@kernel
def bends(number: np.ndarray, tick: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the square of each change of step. Rows are sorted by track; its first two get NaN."""
    result = np.full(len(number), np.nan)
    for k in range(2, len(number)):
        if number[u(k)] == number[u(k - 2)]:
            result[u(k)] = _square(_step(tick, points, k) - _step(tick, points, k - 1))
    return result


@kernel
def find_jumps(
    number: np.ndarray, tick: np.ndarray, points: np.ndarray, bent: np.ndarray, least: float
) -> list[tuple[int, complex, float]]:
    """Return each row at which a track jumps, with its likely velocity there and that one's error.

    A jump is a bend above ``least`` that is also far sharper than the track's own nearby.
    """
    jumps, velocity = [(0, 0j, 0.0)][:0], 0j
    for k in range(2, len(number)):
        follows = len(jumps) > 0 and jumps[-1][0] == k - 1 and number[k] == number[k - 1]
        if not follows and not bent[u(k)] > least:
            continue
        own, velocity = _step(tick, points, k), velocity if follows else _step(tick, points, k - 1)
        before = _mean_bend(number, bent, k, k - _NEARBY - 2 * follows)
        nearby = max(before, _mean_bend(number, bent, k, k + 3))
        if _square(own - velocity) > max(least, _JUMP_NEARBY * nearby):
            # The next step tells a jump in position from one in velocity.
            other = velocity
            if k + 1 < len(number) and number[k + 1] == number[k]:
                other = _step(tick, points, k + 1)
                own = own if abs(own - other) < abs(velocity - other) else velocity
                velocity = (own + other) / 2
            else:
                velocity = own
            jumps.append((k, velocity, abs(own - other) / 3))
    return jumps


@kernel
def cut_pieces(
    number: np.ndarray, tick: np.ndarray, points: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut tracks into even pieces of three to about ``longest`` rows.

    Return their first and end rows, and how lively they are along x and y: the RMS distance of a
    point from the line between two others, a few rows before and after it.
    """
    spans, lively = np.empty((len(number) // 3, 2), np.int64), np.empty((len(number) // 3, 2))
    count = first = 0
    for end in range(1, len(number) + 1):
        if end < len(number) and number[u(end)] == number[u(first)]:
            continue
        parts = -((first - end) // longest) if end - first > 2 else 0
        for part in range(parts):
            low, high = (
                first + (end - first) * part // parts,
                first + (end - first) * (part + 1) // parts,
            )
            lag, across, down = min(_LAG, (high - low - 1) // 2), 0.0, 0.0
            for k in range(low + lag, high - lag):
                a, b, c = u(k - lag), u(k), u(k + lag)
                share = (tick[b] - tick[a]) / (tick[c] - tick[a])
                off = points[b] - points[a] - share * (points[c] - points[a])
                across, down = across + off.real**2, down + off.imag**2
            spans[count, 0], spans[count, 1] = low, high
            lively[count, 0] = math.sqrt(across / (high - low - 2 * lag))
            lively[count, 1] = math.sqrt(down / (high - low - 2 * lag))
            count += 1
        first = end
    return spans[:count], lively[:count]


@kernel
def innovation_sums(
    order: np.ndarray, age: np.ndarray, whitened: np.ndarray
) -> tuple[int, float, np.ndarray, int, int]:
    """Sum standardised innovations (axis, row), from each track's third on. ``order`` is by track.

    Return their count; their squares; their products at each lag from 0, with outliers clipped; the
    number of runs; and the number of runs that diverge.
    """
    count = runs = diverging = held = 0
    squares, run, products = 0.0, 0.0, np.zeros(_LAGS + 1)
    recent = np.zeros(_LAGS + 1, np.complex128)
    for place, row in enumerate(order):
        if age[u(row)] != age[u(order[u(max(place - 1, 0))])] + 1:
            held, run = 0, 0.0
        if age[u(row)] <= 2:
            continue
        x, y = whitened[0, u(row)], whitened[1, u(row)]
        for lag in range(_LAGS, 0, -1):
            recent[lag] = recent[lag - 1]
        recent[0] = complex(min(max(x, -4.0), 4.0), min(max(y, -4.0), 4.0))
        for lag in range(min(held, _LAGS) + 1):
            products[lag] += recent[0].real * recent[lag].real + recent[0].imag * recent[lag].imag
        count, squares, held, run = (
            count + 2,
            squares + x * x + y * y,
            held + 1,
            run + _square(recent[0]),
        )
        if held % _RUN == 0:
            runs, diverging, run = runs + 1, diverging + (run > 2 * _RUN * _DIVERGING), 0.0
    return count, squares, products, runs, diverging


@formula
def _mean_bend(number: np.ndarray, bent: np.ndarray, row: int, first: int) -> float:
    total, count = 0.0, 0
    for k in range(max(first, 0), min(first + _NEARBY, len(number))):
        if number[k] == number[row] and not math.isnan(bent[k]):
            total, count = total + bent[k], count + 1
    return total / max(count, 1)


@formula
def _step(tick: np.ndarray, points: np.ndarray, k: int) -> complex:
    return (points[u(k)] - points[u(k - 1)]) * (1 / (tick[u(k)] - tick[u(k - 1)]))


@formula
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
