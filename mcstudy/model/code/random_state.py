"""The state of NumPy's and Python's global generators."""

import ctypes
import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# ruff: noqa: NPY002

_TWISTER_BYTES = 625 * 4


class RandomState:
    """The two as they are now."""

    def __init__(self) -> None:
        self._numpy: Any = np.random.get_state(legacy=False)
        self._python = random.getstate()
        self._glance = self._numpy_now()

    def has_moved(self) -> bool:
        return self._numpy_now() != self._glance or random.getstate() != self._python

    def restore(self) -> None:
        if self.has_moved():
            np.random.set_state(self._numpy)
            random.setstate(self._python)

    def _numpy_now(self) -> bytes:
        return _numpy_state() if self._numpy["has_gauss"] else numpy_glance()


def numpy_glance() -> bytes:
    """Return NumPy's state, but for a normal that it has in stock. Asking NumPy is slow."""
    bits: Any = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(bits) is np.random.MT19937:
        return ctypes.string_at(bits.ctypes.state_address, _TWISTER_BYTES)
    return _numpy_state()


def _numpy_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))


@contextmanager
def keeping_random_state() -> Iterator[None]:
    """Give the caller its generators back as they were. Dask and models draw from them."""
    before = RandomState()
    try:
        yield
    finally:
        before.restore()


@contextmanager
def fixed_randomness() -> Iterator[None]:
    """Within this, a model draws the same numbers on every worker."""
    with keeping_random_state():
        np.random.seed(0x6D63)
        random.seed(0x7374)
        yield
