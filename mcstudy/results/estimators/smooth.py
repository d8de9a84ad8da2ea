"""The estimators of the metrics that are smooth functions of means."""

import numpy as np

from mcstudy.model.metrics import RMS, Metric
from mcstudy.results.estimators.moments import Array, Estimate, Moments, Slabs, complete, divide

CLEAR_OF_ZERO = 4
"""Standard errors between a denominator and zero, for a ratio to be about normal."""

_WIDEST_SPREAD_ERROR = 0.25
_HEAVY_KURTOSIS = 50


class MetricFit:
    """A metric, fitted to its slabs.

    Attributes:
        centre: The mean of the units' influences.
    """

    estimate: Estimate
    centre: Array

    def __init__(self, metric: Metric, slabs: Slabs) -> None:
        self.metric, self.slabs = metric, slabs
        self._fit()

    def _fit(self) -> None:
        raise NotImplementedError

    def influence(self, slab: Array) -> Array:
        """Return a number for each unit, whose mean errs by chance as the metric does."""
        raise NotImplementedError

    def error_parts(self, slab: Array) -> Array:
        """Return each unit's part of the error. Their squares add up to its variance."""
        count = self.estimate.units[..., None]
        scale = divide(1, np.sqrt(count * (count - 1.0).clip(0)), 0)
        return np.asarray((self.influence(slab) - self.centre[..., None]) * scale)

    def paired_error(self, slopes: Array) -> Array:
        """Return the standard error of a weighted sum of the two points along the first axis."""
        weighted = (slopes[..., None] * self.influence(slab) for slab in self.slabs())
        return Moments(pair[0] + pair[1] for pair in weighted).mean().mcse


class MeanFit(MetricFit):
    def _fit(self) -> None:
        self.estimate = Moments(map(self.influence, self.slabs())).mean()
        self.centre = self.estimate.value

    def influence(self, slab: Array) -> Array:
        return slab


class ProportionFit(MeanFit):
    def _fit(self) -> None:
        super()._fit()
        share, _, count, _ = self.estimate
        # If all members agree, the binomial error is zero. Wilson's interval says what is true.
        binomial = np.sqrt(share * (1 - share) / np.maximum(count, 1))
        self.estimate = Estimate(share, np.where(binomial == 0, 1 / (count + 1), binomial), count)

    def influence(self, slab: Array) -> Array:
        return np.abs(np.sign(slab))


class RootFit(MetricFit):
    metric: RMS

    def _fit(self) -> None:
        mean = Moments(map(self._squares, self.slabs())).mean()
        root = np.sqrt(mean.value)
        self._slope = divide(0.5, root, 0)
        self.estimate, self.centre = Estimate(root, mean.mcse * self._slope, mean.units), root / 2

    def _squares(self, slab: Array) -> Array:
        return slab if self.metric.squared else slab**2

    def influence(self, slab: Array) -> Array:
        return self._squares(slab) * self._slope[..., None]


class SpreadFit(MetricFit):
    """The jackknife's error, which holds for skewed outputs where s/√(2n) is far too small."""

    def _fit(self) -> None:
        self._mean, error, count, _ = Moments(self.slabs()).mean()
        spread = error * np.sqrt(count)
        self._spread = np.where(spread <= np.spacing(abs(self._mean)) * 8, 0, spread)
        self._count = np.where(count > 2, count, np.nan)
        self.centre, mcse, _, _ = Moments(map(self.influence, self.slabs())).mean()
        # The jackknife sees no error in an even split between two values. This is the least.
        mcse = np.maximum(mcse, self._spread / np.sqrt(2 * self._count * (self._count - 1)))
        share = divide(mcse, self._spread)
        is_heavy = (share > _WIDEST_SPREAD_ERROR) & (4 * count * share**2 > _HEAVY_KURTOSIS)
        self.estimate = Estimate(self._spread, mcse, count, is_heavy)

    def influence(self, slab: Array) -> Array:
        n, mean, spread = (each[..., None] for each in (self._count, self._mean, self._spread))
        drop = (n / (n - 1) * (slab - mean) ** 2 - spread**2) / (n - 2)  # in variance, without it
        without = np.sqrt(np.maximum(spread**2 - drop, 0))
        return (n - 1) * drop * divide(1, spread + without, 0) * (spread > 0)


class RatioFit(MetricFit):
    """The delta method. Slabs have the shape (..., 2, member), with the numerator first."""

    def _fit(self) -> None:
        both = Moments(complete(slab, -2) for slab in self.slabs()).mean()
        self._top, self._bottom = np.moveaxis(both.value, -1, 0)
        self._ratio = divide(self._top, self._bottom)
        self.centre, mcse, _, _ = Moments(map(self.influence, self.slabs())).mean()
        unreliable = is_near_zero(self._bottom, both.mcse[..., 1])
        self.estimate = Estimate(self._ratio, mcse, both.units[..., 1], unreliable)

    def influence(self, slab: Array) -> Array:
        top, bottom, ratio = (each[..., None] for each in (self._top, self._bottom, self._ratio))
        return divide(slab[..., 0, :] - top - ratio * (slab[..., 1, :] - bottom), bottom)


def is_near_zero(value: Array, mcse: Array) -> Array:
    return np.asarray((value == 0) | (abs(value) < CLEAR_OF_ZERO * mcse))


def exact_interval(found: Estimate) -> tuple[Array, Array]:
    """Return Clopper and Pearson's 95% interval of a proportion."""
    from scipy.special import betaincinv

    hits = np.round(found.value * found.units)
    misses = found.units - hits
    low = np.where(hits == 0, 0, betaincinv(hits, misses + 1, 0.025))
    return low, np.where(misses == 0, 1, betaincinv(hits + 1, misses, 0.975))
