"""Whether members that were computed again agree with those in a store."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.engine.batch import Array

_OF_SPREAD = 1e-8
FAR_APART = 7  # standard errors
_ENOUGH_MEMBERS = 16
_FAR_BEYOND = 1000  # Times the change between two calls. Chance gives that once in 1,500 tries.
_OF_VALUE = {"float64": 1e-11, "float32": 1e-5}


def agrees(stored: Any, fresh: Any, spread: Any = 0.0, dtype: str = "float64") -> NDArray[np.bool_]:
    """Tell where values differ by no more than another processor or library may round them."""
    with np.errstate(all="ignore"):
        close = abs(fresh - stored) <= _OF_SPREAD * spread + _OF_VALUE[dtype] * abs(stored)
    return np.asarray(close | (fresh == stored) | (np.isnan(fresh) & np.isnan(stored)))


def sums_agree(stored: Array, fresh: Array) -> bool:
    scale = np.fmax.reduce(abs(stored), axis=None)
    return bool(agrees(stored, fresh, scale, stored.dtype.name).all())


def members_agree(stored: Array, fresh: Array, places: Array, had_failed: Array) -> bool:
    """Compare two arrays of (variant, member, ...) at some places among the members.

    A member that had failed, perhaps by a fault that is fixed now, has nothing to disagree with.
    """
    spread = np.fmax.reduce(stored, 1, keepdims=True) - np.fmin.reduce(stored, 1, keepdims=True)
    old, new = stored[:, places], fresh[:, places]
    is_excused = np.isnan(old) & had_failed[places].reshape(-1, *[1] * (old.ndim - 2))
    return bool((agrees(old, new, spread, stored.dtype.name) | is_excused).all())


def has_drifted(stored: Array, fresh: Array, again: Array) -> bool:
    """Tell whether members that differ each time lie further from the stored than by chance."""
    gaps, noise = (np.ma.masked_invalid(each - fresh).astype(float) for each in (stored, again))
    count = np.ma.count(gaps, axis=1)
    is_far = abs(gaps.mean(axis=1)) * np.sqrt(count) > FAR_APART * gaps.std(axis=1)
    is_far &= abs(gaps.mean(axis=1)) > abs(noise).mean(axis=1)
    largest, usual = (np.ma.filled(abs(each), 0).max() for each in (gaps, noise))
    is_beyond = largest > _FAR_BEYOND * usual > 0
    return bool(is_beyond or np.ma.filled(is_far & (count >= _ENOUGH_MEMBERS), False).any())
