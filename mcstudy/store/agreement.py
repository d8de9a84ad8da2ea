"""Whether members that were computed again agree with those in a store."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.store.arrays import DONE, StoredArray

_OF_SPREAD = 1e-8
FAR_APART = 7  # standard errors
_ENOUGH_MEMBERS = 16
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
    *,
    on_average: bool = False,
) -> list[str]:
    """Name the arrays that differ between two sets of a chunk's files. ``status`` is the last.

    A member that had failed, perhaps by a fault that is fixed now, has nothing to disagree with.
    ``on_average``, only means over the members count, and only if they are far apart.
    """

    def both(array: StoredArray) -> list[NDArray[Any]]:
        return [array.decode(files[array.key(chunk)]) for files in (stored, fresh)]

    *outputs, status = arrays
    was_done = both(status)[0] == DONE
    names = []
    for array in outputs:
        old, new = both(array)
        if on_average:
            same = _are_near(old, new, list(array.chunk_shape))
        elif "member" in array.chunk_shape:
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
            same = agrees(old, new, scale, array.dtype)
        if not same.all():
            names.append(array.name)
    return names


def _are_near(old: NDArray[Any], new: NDArray[Any], dims: list[str]) -> NDArray[np.bool_]:
    if "member" not in dims:
        return np.array(True)
    gaps = np.ma.masked_invalid(np.moveaxis(new - old, dims.index("member"), 0).astype(float))
    count = gaps.count(axis=0)
    is_far = abs(gaps.mean(axis=0)) * np.sqrt(count) > FAR_APART * gaps.std(axis=0)
    return ~np.ma.filled(is_far & (count >= _ENOUGH_MEMBERS), False)
