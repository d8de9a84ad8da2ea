"""Arrays that start on a cache line. A vector load that straddles two lines costs double."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_LINE_BYTES = 64


def aligned(shape: tuple[int, ...], fill: Any = 0, dtype: Any = np.float64) -> np.ndarray:
    """Return a new array, filled with a value or with another array, or with None not at all."""
    size = np.dtype(dtype).itemsize
    buffer = np.empty(math.prod(shape) + _LINE_BYTES // size, dtype)
    skip = -buffer.__array_interface__["data"][0] % _LINE_BYTES // size
    array = buffer[skip : skip + math.prod(shape)].reshape(shape)
    if fill is not None:
        array[...] = fill
    return array
