"""Metrics with their Monte Carlo standard errors, on plain arrays.

The independent units (members, or groups of them) lie along the last axis, and NaN marks one that
is left out. Data comes in slabs along that axis, so that memory does not grow with the ensemble.
An estimator that needs two passes takes a function that yields the slabs afresh.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.common.errors import InputError
from mcstudy.model.metrics import RMS, Faults, Mean, Metric, Nonuniformity, Proportion

Array = NDArray[Any]
Slabs = Callable[[], Iterable[Array]]
_KINDS = {kind.kind: kind for kind in (Mean, Faults, RMS, Proportion, Nonuniformity)}


class Estimate(NamedTuple):
    """A figure, its standard error, and the number of independent units behind them."""

    value: Array
    mcse: Array
    units: Array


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


def read_metric(name: str, table: dict[str, Any]) -> Metric:
    """Return the metric that a store defines."""
    if table.get("kind") not in _KINDS:
        raise InputError(f'Metric "{name}" is of a kind that this mcstudy lacks. Upgrade it.')
    return _KINDS[table["kind"]](**{key: value for key, value in table.items() if key != "kind"})


def estimate(metric: Metric, slabs: Slabs) -> Estimate:
    """Estimate a metric from its output: (..., member), or (..., bin, group) for a histogram."""
    if isinstance(metric, Nonuniformity):
        return _jackknife(_distance_from_uniform, slabs)
    mean = Moments(_terms(metric, slab) for slab in slabs()).mean()
    if isinstance(metric, RMS):
        return Estimate(np.sqrt(mean.value), mean.mcse * _root_slope(mean.value), mean.units)
    if isinstance(metric, Proportion):
        # If all members agree, the binomial error is zero. Wilson's interval says what is true.
        binomial = np.sqrt(mean.value * (1 - mean.value) / np.maximum(mean.units, 1))
        return mean._replace(mcse=np.where(binomial == 0, 1 / (mean.units + 1), binomial))
    return mean


def estimate_difference(metric: Metric, pairs: Slabs) -> Estimate:
    """Estimate a metric at one point less that at another, over the units that both have.

    Each slab holds the two points along its first axis.
    """

    def shared() -> Iterable[Array]:
        return (np.where(np.isnan(pair).any(axis=0), np.nan, pair) for pair in pairs())

    if isinstance(metric, Nonuniformity):
        return _jackknife(lambda h: np.subtract(*_distance_from_uniform(h)), shared)
    both = Moments(_terms(metric, pair) for pair in shared()).mean().value
    slope = _root_slope(both) if isinstance(metric, RMS) else np.ones_like(both)
    spread = Moments(np.subtract(*(_terms(metric, p) * slope[..., None])) for p in shared()).mean()
    return spread._replace(value=np.subtract(*(np.sqrt(both) if isinstance(metric, RMS) else both)))


def histograms(sums: Array, bin_axes: int) -> Array:
    """Arrange sums of shape (..., group, *bins, chunk) as (..., bin, group of any chunk)."""
    leading, (groups, *bins, chunks) = sums.shape[: -bin_axes - 2], sums.shape[-bin_axes - 2 :]
    flat = sums.reshape(*leading, groups, -1, chunks)
    return np.moveaxis(flat, -3, -1).reshape(*leading, int(np.prod(bins)), chunks * groups)


def _terms(metric: Metric, slab: Array) -> Array:
    """Return the values whose mean a metric takes."""
    slab = np.asarray(slab, np.float64)
    if isinstance(metric, RMS) and not metric.squared:
        return slab**2
    return np.abs(np.sign(slab)) if isinstance(metric, Proportion) else slab


def _root_slope(mean: Array) -> Array:
    return 0.5 / np.sqrt(np.where(mean == 0, np.inf, mean))


def _distance_from_uniform(counts: Array) -> Array:
    """Reduce (..., bin, histogram) to (..., histogram). Bins that are NaN are padding."""
    total = np.nansum(counts, axis=-2, keepdims=True)
    bins = np.maximum((~np.isnan(counts)).sum(axis=-2, keepdims=True), 1)
    shares = counts / np.where(total > 0, total, np.nan)
    return np.where(total[..., 0, :] > 0, np.nansum(abs(shares - 1 / bins), axis=-2) / 2, np.nan)


def _jackknife(statistic: Callable[[Array], Array], slabs: Slabs) -> Estimate:
    """Leave out one group at a time, with Busing's weights for groups of unequal size."""
    total: Any = 0.0
    known: Any = False
    for slab in slabs():
        total = total + np.nansum(slab, axis=-1, keepdims=True, dtype=np.float64)
        known = known | ~np.isnan(slab).all(axis=-1, keepdims=True)
    total = np.where(known, total, np.nan)
    value = statistic(total)
    paired = tuple(range(total.ndim - value.ndim - 1))
    size = np.nansum(total, axis=(*paired, -2))
    groups: Any = 0
    sums: Any = 0.0
    for slab in slabs():
        own = np.nansum(slab, axis=(*paired, -2), dtype=np.float64)
        used = (own > 0) & (own < size)
        weight = np.where(used, own / np.where(used, size - own, 1), 0)
        change = np.where(used, value - statistic(total - slab), 0)
        pseudo = change / np.where(used, weight, 1)
        terms = [pseudo * own / np.maximum(size, 1), weight, change, change * pseudo]
        groups, sums = groups + (own > 0).sum(axis=-1), sums + np.sum(terms, axis=-1)
    shift, weights, first, second = sums
    squares = np.maximum(second - 2 * shift * first + shift**2 * weights, 0)
    return Estimate(value[..., 0], np.sqrt(squares / np.where(groups > 1, groups, np.nan)), groups)
