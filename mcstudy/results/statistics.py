"""Metrics and their paired differences, with Monte Carlo standard errors, on plain arrays."""

from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.model import metrics
from mcstudy.model.metrics import Metric
from mcstudy.results.estimators import smooth
from mcstudy.results.estimators.histograms import HistogramFit
from mcstudy.results.estimators.moments import Array, Estimate, Moments, Slabs, complete, divide
from mcstudy.results.estimators.quantiles import QuantileFit
from mcstudy.results.estimators.smooth import MetricFit, is_near_zero

__all__ = ["Array", "Estimate", "Moments", "estimate", "estimate_difference", "fit", "read_metric"]

ROUNDING = 1e-14
_FITS: dict[type[Metric], type[MetricFit]] = {
    metrics.Mean: smooth.MeanFit,
    metrics.Faults: smooth.MeanFit,
    metrics.RMS: smooth.RootFit,
    metrics.Proportion: smooth.ProportionFit,
    metrics.StandardDeviation: smooth.SpreadFit,
    metrics.Ratio: smooth.RatioFit,
    metrics.Quantile: QuantileFit,
    metrics.Nonuniformity: HistogramFit,
}
_KINDS = {kind.kind: kind for kind in _FITS}


def read_metric(name: str, table: dict[str, Any]) -> Metric:
    """Return the metric that a store defines."""
    if table.get("kind") not in _KINDS:
        raise InputError(f'Metric "{name}" is of a kind that this mcstudy lacks. Upgrade it.')
    options = {key: value for key, value in table.items() if key not in ("kind", "output")}
    return _KINDS[table["kind"]](table["output"], **options)


def fit(metric: Metric, slabs: Slabs) -> MetricFit:
    """Fit a metric to slabs of shape (..., member).

    Those of a ratio are (..., 2, member), and those of a histogram (..., bin, group).
    """
    return _FITS[_KINDS[metric.kind]](metric, lambda: (np.asarray(s, float) for s in slabs()))


def estimate(metric: Metric, slabs: Slabs) -> Estimate:
    return fit(metric, slabs).estimate


def estimate_difference(metric: Metric, pairs: Slabs, *, relative: bool = False) -> Estimate:
    """Estimate a metric at one point less that at another, over the units that both have.

    Each slab holds the two points along its first axis.
    """
    return compare(fit_pair(metric, pairs), relative=relative)[0]


def fit_pair(metric: Metric, pairs: Slabs) -> MetricFit:
    return fit(metric, lambda: (complete(pair, 0) for pair in pairs()))


def compare(both: MetricFit, *, relative: bool) -> tuple[Estimate, Array]:
    """Return the difference of a pair, and where it divides by a value that may be zero."""
    (first, second), errors, units, unreliable = both.estimate
    scale = divide(1, second) if relative else np.ones_like(second)
    mcse = both.paired_error(np.stack([scale, -first * scale**2 if relative else -scale]))
    if relative:  # No member bears on a proportion of zero, which is uncertain all the same.
        mcse = np.where(first == 0, np.maximum(mcse, errors[0] * abs(scale)), mcse)
    value = (first - second) * scale
    is_exact = (mcse <= 100 * ROUNDING * abs(first * scale)) | ((first == 0) & (second == 0))
    unsure = relative & is_near_zero(second, errors[1]) & ~is_exact
    unreliable = np.broadcast_to(unreliable, errors.shape).any(axis=0)
    return Estimate(value, mcse, np.asarray(units[0]), np.asarray(unreliable)), np.asarray(unsure)
