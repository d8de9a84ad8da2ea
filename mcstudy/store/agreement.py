"""Whether members that were computed again agree with those in a store."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.store.arrays import DONE, StoredArray

_OF_SPREAD = 1e-8
_OF_VALUE = {"float64": 1e-11, "float32": 1e-5}


def agrees(stored: Any, fresh: Any, spread: Any = 0.0, dtype: str = "float64") -> NDArray[np.bool_]:
    """Tell where values differ by no more than another processor or library may round them."""
    with np.errstate(all="ignore"):
        close = abs(fresh - stored) <= _OF_SPREAD * spread + _OF_VALUE[dtype] * abs(stored)
    return np.asarray(close | (fresh == stored) | (np.isnan(fresh) & np.isnan(stored)))


def differing(
    arrays: Sequence[StoredArray],
    chunk: int,
    stored: Mapping[str, bytes],
    fresh: Mapping[str, bytes],
) -> list[str]:
    """Name the arrays that differ between two sets of a chunk's files. ``status`` is the last.

    A member that had failed, perhaps by a fault that is mended now, has nothing to disagree with.
    """

    def both(array: StoredArray) -> list[NDArray[Any]]:
        return [array.decode(files[array.key(chunk)]) for files in (stored, fresh)]

    *outputs, status = arrays
    was_done, is_done = (flags == DONE for flags in both(status))
    names = []
    for array in outputs:
        old, new = both(array)
        if "member" in array.chunk_shape:
            axis = list(array.chunk_shape).index("member")
            spread = np.fmax.reduce(old, axis, keepdims=True) - np.fmin.reduce(
                old, axis, keepdims=True
            )
            others = tuple(
                n for n, d in enumerate(status.chunk_shape) if d not in array.chunk_shape
            )
            judged = was_done.any(axis=others)
            judged = judged.reshape(judged.shape + (1,) * (old.ndim - judged.ndim))
            same = agrees(old, new, spread, array.dtype) | (~judged & np.isnan(old))
        else:
            scale = np.fmax.reduce(abs(old), axis=None)
            same = agrees(old, new, scale, array.dtype) | (was_done != is_done).any()
        if not same.all():
            names.append(array.name)
    return names
