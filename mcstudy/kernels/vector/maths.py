"""Elementary functions on `Lanes`, as inlined polynomials. The C library's take one at a time.

Those that end in 32 work in float32, to a few units in its last place; the others in float64.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import (
    absolute,
    at_least,
    constant,
    convert,
    fma,
    polynomial,
    reinterpret,
    where,
)
from mcstudy.kernels.vector.simd import LANES, Lanes

lane_numbers = constant(np.arange(LANES))


def _series(term: Callable[[int], float], count: int) -> tuple[float, ...]:
    return tuple(term(k) for k in range(count))


def _economised(
    series: tuple[float, ...], low: float, high: float, count: int
) -> tuple[float, ...]:
    """Shorten a power series for an interval, by dropping its last Chebyshev terms."""
    shorter = Polynomial(series).convert(kind=Chebyshev, domain=[low, high]).truncate(count)
    return tuple(float(each) for each in shorter.convert(kind=Polynomial).coef)


_LN2 = math.log(2)
_POWER_OF_TWO = _series(lambda k: _LN2**k / math.factorial(k), 18)
_EXP2 = _economised(_POWER_OF_TWO, -0.5, 0.5, 11)
_EXP2_32 = _economised(_POWER_OF_TWO, -0.5, 0.5, 7)
_ATANH = _economised(_series(lambda k: 2 / (2 * k + 1), 14), 0, 0.0295, 8)
_LOG1P_32 = _economised(_series(lambda k: (-1) ** k / (k + 1), 30), -0.293, 0.415, 9)
_SINE_32 = _economised(_series(lambda k: (-1) ** k / math.factorial(2 * k + 1), 9), 0, 2.47, 5)
_COSINE_32 = _economised(_series(lambda k: (-1) ** k / math.factorial(2 * k), 9), 0, 2.47, 5)
# Abramowitz and Stegun, 7.1.26: within 1.5e-7.
_ERFC_32 = (0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROOT_HALF_BITS_32 = int(np.float32(math.sqrt(0.5)).view(np.int32))


@formula
def exp_of_product(x: Lanes, factor: float) -> Lanes:
    """For products within 700 of zero."""
    # Adding 1.5 * 2**52 rounds to a whole number, and leaves that in the low bits.
    rounder = 1.5 * 2.0**52 + 1023
    shifted = fma(x, factor / _LN2, rounder)
    fraction = fma(x, factor / _LN2, rounder - shifted)
    return polynomial(fraction, _EXP2) * reinterpret(
        reinterpret(shifted, np.int64) << 52, np.float64
    )


@formula
def exp32(x: Lanes) -> Lanes:
    """For x up to 80. Below -80 it gives about 1e-35."""
    power = at_least(x, -80.0) * (1 / _LN2)
    shifted = power + 1.5 * 2.0**23
    fraction = power - (shifted - 1.5 * 2.0**23)
    scale = reinterpret((reinterpret(shifted, np.int32) + 127) << 23, np.float32)
    return polynomial(fraction, _EXP2_32) * scale


@formula
def log(x: Lanes) -> Lanes:
    """For positive, finite x; others give NaN."""
    raw = reinterpret(x, np.int64)
    exponent = (raw - _ROOT_HALF_BITS) >> 52
    mantissa = reinterpret(raw - (exponent << 52), np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    whole = convert(convert(exponent, np.int32), np.float64)
    result = whole * _LN2 + ratio * polynomial(ratio * ratio, _ATANH)
    return where((x > 0.0) & (x < np.inf), result, np.nan)


@formula
def log32(x: Lanes) -> Lanes:
    """For positive, finite x."""
    raw = reinterpret(x, np.int32)
    exponent = (raw - _ROOT_HALF_BITS_32) >> 23
    excess = reinterpret(raw - (exponent << 23), np.float32) - 1.0
    return fma(convert(exponent, np.float32), _LN2, excess * polynomial(excess, _LOG1P_32))


@formula
def inverse_sqrt(x: Lanes) -> Lanes:
    """For x from 1e-37 to 1e37, without the slow divider.

    Halving a float32's bits halves its exponent, which is right to 3.5%. Two Newton steps make that
    5e-6, and a cubic step in float64 does the rest.
    """
    narrow = convert(x, np.float32)
    rough = reinterpret(0x5F375A86 - (reinterpret(narrow, np.int32) >> 1), np.float32)
    for _ in range(2):
        rough = rough * fma(-0.5 * narrow * rough, rough, 1.5)
    guess = convert(rough, np.float64)
    error = 1.0 - x * guess * guess
    return guess + guess * error * (0.5 + 0.375 * error)


@formula
def cos_sin32(angle: Lanes) -> tuple[Lanes, Lanes]:
    """For angles within a quarter turn of zero."""
    square = angle * angle
    return polynomial(square, _COSINE_32), angle * polynomial(square, _SINE_32)


@formula
def erf32(x: Lanes) -> Lanes:
    t = 1.0 / fma(absolute(x), 0.3275911, 1.0)
    size = fma(-t * polynomial(t, _ERFC_32), exp32(-(x * x)), 1.0)
    return where(x < 0.0, -size, size)
