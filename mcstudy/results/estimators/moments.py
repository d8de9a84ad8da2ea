"""What all estimators build on: slabs of members, and their running moments.

The independent units (members, or groups of them) lie along the last axis, and NaN marks one that
is left out. Data comes in slabs along that axis, so that memory does not grow with the ensemble.
An estimator that needs several passes takes a function that yields the slabs afresh.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mcstudy.engine.batch import Array

Slabs = Callable[[], Iterable[Array]]


class Estimate(NamedTuple):
    """A value, its standard error, and the number of independent units behind them.

    Attributes:
        unreliable: Where those are too few for the standard error to hold.
    """

    value: Array
    mcse: Array
    units: Array
    unreliable: Any = False


class Moments:
    """The count, mean and spread of all the slabs added, by Chan's pairwise update."""

    def __init__(self, slabs: Iterable[Array] = ()) -> None:
        self.count: Any = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0
        for slab in slabs:
            self.add(slab)

    def add(self, slab: Array) -> None:
        present = ~np.isnan(slab)
        count = present.sum(axis=-1)
        mean = np.where(present, slab, 0).sum(axis=-1) / np.maximum(count, 1)
        squares = (np.where(present, slab - mean[..., None], 0) ** 2).sum(axis=-1)
        shift, share = mean - self._mean, count / np.maximum(self.count + count, 1)
        self._squares = self._squares + squares + shift**2 * self.count * share
        self._mean = self._mean + shift * share
        self.count = self.count + count

    def mean(self) -> Estimate:
        count = np.asarray(self.count)
        variance = self._squares / np.where(count > 1, count * (count - 1.0), np.nan)
        return Estimate(np.where(count > 0, self._mean, np.nan), np.sqrt(variance), count)


def divide(numerator: Any, denominator: Any, otherwise: float = np.nan) -> Array:
    """Divide, and give ``otherwise`` where the denominator is zero."""
    is_zero = np.equal(denominator, 0)
    return np.where(is_zero, otherwise, numerator / np.where(is_zero, 1, denominator))


def complete(slab: Array, axis: int) -> Array:
    """Leave out the units that lack a value anywhere along an axis."""
    return np.where(np.isnan(slab).any(axis=axis, keepdims=True), np.nan, slab)
