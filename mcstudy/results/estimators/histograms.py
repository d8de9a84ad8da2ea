"""The estimator of a histogram's distance from uniform. Its units are groups of members."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mcstudy.results.estimators.moments import Array, Estimate, Moments, Slabs
from mcstudy.results.estimators.smooth import MetricFit


class HistogramFit(MetricFit):
    """Slabs have the shape (..., bin, group)."""

    def _fit(self) -> None:
        self._total = _total(self.slabs)
        self.estimate = _jackknife(_distance_from_uniform, self._total, self.slabs)

    def influence(self, slab: Array) -> Array:
        value, _, groups, _ = self.estimate
        change = value[..., None] - _distance_from_uniform(self._total - slab)
        return np.where(np.nansum(slab, axis=-2) > 0, (groups[..., None] - 1) * change, np.nan)

    @cached_property
    def centre(self) -> Array:  # type: ignore[override]
        return Moments(map(self.influence, self.slabs())).mean().value

    def paired_error(self, slopes: Array) -> Array:
        def weighted(counts: Array) -> Array:
            return (slopes[..., None] * _distance_from_uniform(counts)).sum(axis=0)

        return _jackknife(weighted, self._total, self.slabs).mcse


def histograms(sums: Array, bin_axes: int) -> Array:
    """Arrange sums of shape (..., group, *bins, chunk) as (..., bin, group of any chunk)."""
    leading, (groups, *bins, chunks) = sums.shape[: -bin_axes - 2], sums.shape[-bin_axes - 2 :]
    flat = sums.reshape(*leading, groups, -1, chunks)
    return np.moveaxis(flat, -3, -1).reshape(*leading, int(np.prod(bins)), chunks * groups)


def _distance_from_uniform(counts: Array) -> Array:
    """Reduce (..., bin, histogram) to (..., histogram). Bins that are NaN are padding."""
    total = np.nansum(counts, axis=-2, keepdims=True)
    bins = np.maximum((~np.isnan(counts)).sum(axis=-2, keepdims=True), 1)
    shares = counts / np.where(total > 0, total, np.nan)
    return np.where(total[..., 0, :] > 0, np.nansum(abs(shares - 1 / bins), axis=-2) / 2, np.nan)


def _total(slabs: Slabs) -> Array:
    total: Any = 0.0
    known: Any = False
    for slab in slabs():
        total = total + np.nansum(slab, axis=-1, keepdims=True, dtype=np.float64)
        known = known | ~np.isnan(slab).all(axis=-1, keepdims=True)
    return np.where(known, total, np.nan)


def _jackknife(statistic: Callable[[Array], Array], total: Array, slabs: Slabs) -> Estimate:
    """Leave out one group at a time, with Busing's weights for groups of unequal size."""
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
