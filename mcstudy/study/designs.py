"""Designs in the unit cube, whose values a seed decides for good.

SciPy and NumPy keep the right to change how they shuffle and scramble. So only what is fixed by
definition is taken from them: the Sobol sequence of Joe and Kuo, and the raw bits of Philox.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

SAMPLES = ("random", "latin", "sobol", "saltelli")

_BITS = 52
_SOBOL_BITS = 30
_NO_MEMBER = 2**64 - 1  # The second word of a member's key is its number.


def count_cases(sample: str, num: int, inputs: int) -> int:
    return num * (inputs + 2 if sample == "saltelli" else 1)


def unit_design(sample: str, num: int, names: Sequence[str], seed: int) -> NDArray[np.float64]:
    """Return (input, case), strictly between 0 and 1. But for "latin", a larger num adds to it.

    Saltelli's cases are blocks of ``num``: A, B, and for each input A with that input from B.
    """
    if sample == "random":
        return np.array([_fractions(_bits(seed, name, 0, num)) for name in names])
    if sample == "latin":
        return np.array([_latin(seed, name, num) for name in names])
    matrices = 2 if sample == "saltelli" else 1
    plain = _sobol(matrices * len(names), num).reshape(matrices, len(names), num)
    a, *others = (
        np.array([_scrambled(row, seed, name, part) for name, row in zip(names, rows, strict=True)])
        for part, rows in enumerate(plain)
    )
    swaps = np.eye(len(names), dtype=bool)[:, :, None]
    return np.hstack([a, *others, *(np.where(swap, b, a) for b in others for swap in swaps)])


def _bits(seed: int, name: str, part: int, count: int) -> NDArray[np.uint64]:
    """Each input has streams of its own, which no member meets."""
    word = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
    key, counter = np.array([seed, _NO_MEMBER], np.uint64), np.array([0, 0, part, word], np.uint64)
    return np.random.Philox(key=key, counter=counter).random_raw(count) >> np.uint64(64 - _BITS)


def _fractions(bits: NDArray[np.uint64]) -> NDArray[np.float64]:
    return (bits + 0.5) / 2.0**_BITS


def _latin(seed: int, name: str, num: int) -> NDArray[np.float64]:
    strata = np.argsort(_bits(seed, name, 1, num), kind="stable")
    return np.minimum((strata + _fractions(_bits(seed, name, 0, num))) / num, 1 - 2.0**-53)


def _sobol(dimensions: int, num: int) -> NDArray[np.uint64]:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=_SOBOL_BITS)
    return (engine.random_base2((num - 1).bit_length())[:num].T * 2**_SOBOL_BITS).astype(np.uint64)


def _scrambled(plain: NDArray[np.uint64], seed: int, name: str, part: int) -> NDArray[np.float64]:
    """Matoušek's linear scramble and a digital shift: each digit flips random ones below it."""
    shift, *columns = _bits(seed, name, 2 + part, 1 + _SOBOL_BITS).tolist()
    bits = np.full(len(plain), shift, np.uint64)
    for digit, column in enumerate(columns):
        is_set = plain >> np.uint64(_SOBOL_BITS - 1 - digit) & np.uint64(1)
        bits ^= is_set * np.uint64((column | 1 << _BITS - 1) >> digit)
    return _fractions(bits)
