"""Sobol indices of a metric on Saltelli's design, without the part that its own noise plays.

The first-order estimator is Saltelli's of 2010 and the total one Jansen's, as in SciPy. Each index
is a ratio of two quadratic forms in the metric. Its Monte Carlo error is a sum of independent
parts, one from each member, and adds on average the forms of those parts. So they are subtracted,
which is right however the noise is correlated between cases.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcstudy.results.estimators.moments import Array, Estimate, divide
from mcstudy.results.estimators.smooth import CLEAR_OF_ZERO, MetricFit
from mcstudy.results.estimators.surrogate import Design, Surrogate

_RUNS = 8
_NOISY = 1.2
_ROUNDING = 1e-13
_SHARE_OF_NOISE = 1e-5  # A spread of members at an offset is rounded far more than its size says.
_PIECE_VALUES = 2**18
_PAIRED_MEMBERS = 256


class Indices(NamedTuple):
    """Sobol indices, of shape (series, input).

    Their ``units`` count each series' rows that have a value in every block. ``unreliable`` marks
    where those are too few to pin down the variance.

    Attributes:
        noise_dominated: The series whose variance is lost in noise. They have no indices.
    """

    first: Estimate
    total: Estimate
    noise_dominated: Array


def sobol_indices(fitted: MetricFit, design: Design, axis: int) -> Indices:
    """Return the indices along one axis of a fitted metric. Its other axes are the series."""

    def arranged(array: Array) -> Array:
        """Turn (..., unit) into (unit, series, block, row)."""
        moved = np.moveaxis(array, (-1, axis), (0, -1))
        return moved.reshape(len(moved), -1, *design.shape)

    (values,) = arranged(fitted.estimate.value[..., None])
    forms = _Forms(np.isfinite(values).all(axis=1))
    sizes, noises = (
        np.nan_to_num(abs(arranged(each[..., None])[0])).max(axis=(1, 2))
        for each in fitted.estimate[:2]
    )
    rounding = _ROUNDING * sizes + _SHARE_OF_NOISE * noises
    is_flat = ~(np.ptp(forms.centred(values), axis=(1, 2)) > rounding)
    values = forms.centred(values) * ~is_flat[:, None, None]
    count = fitted.estimate.units

    def noise() -> Iterator[Array]:
        """Yield the parts of the error, a few members at a time."""
        for slab in fitted.slabs() if (fitted.estimate.mcse > 0).any() else ():
            pieces = min(values.size * slab.shape[-1] // _PIECE_VALUES, slab.shape[-1] // 4)
            for piece in np.array_split(slab, max(pieces, 1), axis=-1):
                yield forms.centred(np.nan_to_num(arranged(fitted.error_parts(piece))))

    terms = forms.of(values, values)
    raw = terms[:, 0].mean(axis=-1)
    for parts in noise():
        terms = terms - forms.of(parts, parts).sum(axis=0)
    means = terms.mean(axis=-1)
    variance = np.where(is_flat | (means[:, 0] <= 0), np.nan, means[:, 0])
    shares = means / variance[:, None]

    def errors(terms: Array) -> Array:
        """Give what each row adds to the error of the variance's logarithm, and of each index."""
        spread = terms[..., :1, :]
        both = [spread, terms[..., 1:, :] - shares[:, 1:, None] * spread]
        return np.concatenate(both, axis=-2) / variance[:, None, None]

    by_members = _member_variance(noise(), lambda u, v: errors(forms.of(u, v)), values, count)
    by_design = _design_variance(design, forms, values, terms, errors)
    mcse = np.sqrt(by_design + by_members)
    changes = abs(terms[:, 1 + len(design.inputs) :]).max(axis=-1)
    is_idle = np.tile(changes <= (_ROUNDING * sizes[:, None]) ** 2, 2)
    shares[:, 1:][is_idle] = mcse[:, 1:][is_idle] = 0  # No row changes with such an input.
    # Noise that scales the whole metric leaves the indices alone, while its size is clear of zero.
    of_scale = CLEAR_OF_ZERO**2 * by_members[:, 0] / 4
    is_unsure = ~is_flat & ~(CLEAR_OF_ZERO**2 * by_design[:, 0] + of_scale < 1)
    is_noisy = ~(of_scale < 1) | (raw > _NOISY * variance)
    noise_dominated = is_unsure & is_noisy
    is_void = (is_flat | noise_dominated)[:, None]
    found, error = (np.hsplit(np.where(is_void, np.nan, each[:, 1:]), 2) for each in (shares, mcse))
    first, total = (
        Estimate(found[k], error[k], forms.rows, is_unsure & ~noise_dominated) for k in range(2)
    )
    return Indices(first, total, noise_dominated)


class _Forms:
    """The bilinear forms behind the indices, over the rows that each series can use."""

    def __init__(self, usable: Array) -> None:
        self.rows = usable.sum(axis=-1)
        self._usable = usable[:, None]
        self._weight = divide(usable.shape[-1], self.rows, 0)[:, None, None]

    def centred(self, values: Array) -> Array:
        if not self._usable.all():
            values = np.where(self._usable, values, 0)
        mean = values[..., :2, :].mean(axis=(-2, -1), keepdims=True) * self._weight
        return (values - mean) * self._usable

    def of(self, u: Array, v: Array) -> Array:
        """Turn (..., block, row) into each row's variance, first-order parts and total parts."""
        (ua, ub, uab), (va, vb, vab) = (np.split(each, [1, 2], axis=-2) for each in (u, v))
        du, dv = uab - ua, vab - va
        parts = [ua * va + ub * vb, ub * dv + vb * du, du * dv]
        return np.concatenate(parts, axis=-2) * (self._weight / 2)


def _design_variance(
    design: Design, forms: _Forms, values: Array, terms: Array, errors: Callable[[Array], Array]
) -> Array:
    """Add the surrogate's spread over fresh scrambles, and that of the rest over runs of rows."""
    surrogate = Surrogate(design, values * (forms.rows == design.shape[1])[:, None, None])

    def emulated(shares: Array) -> Array:
        centred = forms.centred(surrogate.at(shares))
        return errors(forms.of(centred, centred))

    scrambled = np.var([emulated(each).mean(axis=-1) for each in design.others], axis=0, ddof=1)
    return scrambled + _over_runs(errors(terms) - emulated(design.own))[1]


def _member_variance(
    noise: Iterator[Array], form: Callable[[Array, Array], Array], values: Array, count: Array
) -> Array:
    """Return the jackknife's variance, less what it counts twice.

    That is each pair of members, and whatever differs from row to row, which the design's has.
    If the noise happens to average out, the jackknife sees nothing, yet too much was subtracted
    for it: by the root of half the pairs' part.

    Neighbours stand for all pairs. Where cases stop at different counts, the members between two
    counts are alike, and stand for the pairs whose later member is among them.
    """

    def square(rows: Array) -> Array:
        mean, variance = _over_runs(rows)
        return np.asarray(mean**2 - variance)

    members, stops = count.max(), np.union1d(0, count)
    singles = doubles = np.zeros((len(values), 2 * values.shape[1] - 3))
    total, seen, weight = singles, 0, 0
    for parts in noise:
        rows = 2 * form(values - parts, parts)
        singles, total = singles + square(rows).sum(axis=0), total + rows.mean(axis=-1).sum(axis=0)
        if seen < _PAIRED_MEMBERS or len(stops) > 2:
            span = np.searchsorted(stops[:-1], seen + np.arange(1, len(parts)), side="right")
            weights = stops[span - 1] + stops[span] - 1
            doubles = doubles + np.tensordot(weights, square(form(parts[1:], parts[:-1])), 1)
            weight += weights.sum()
        seen += len(parts)
    singles = np.maximum(singles - total**2 / max(members, 1), 0)
    doubles = np.maximum(2 * doubles * members * (members - 1) / max(weight, 1), 0)
    return np.maximum(singles - doubles, np.maximum(singles, doubles) / 2)


def _over_runs(rows: Array) -> tuple[Array, Array]:
    """Return the mean of rows and its variance. A run of a Sobol sequence is itself even."""
    runs = [run.mean(axis=-1) for run in np.array_split(rows, min(_RUNS, rows.shape[-1]), axis=-1)]
    return rows.mean(axis=-1), np.var(runs, axis=0, ddof=1) / len(runs)
