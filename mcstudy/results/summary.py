"""Summaries of a store: each metric with its Monte Carlo standard error."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstudy.common.errors import InputError, suggest
from mcstudy.common.warnings import warn
from mcstudy.model.metrics import Metric, Nonuniformity, Quantile
from mcstudy.model.parameters import show
from mcstudy.results.diagnostics import (
    MEMBERS,
    Diagnostics,
    at_some,
    near_zero,
    too_few,
    zero_error,
)
from mcstudy.results.estimators.smooth import MetricFit
from mcstudy.results.lost_gaps import LOST_GAPS
from mcstudy.results.repeats import REPEATED
from mcstudy.results.samples import Metrics, Samples
from mcstudy.results.statistics import Array, compare, fit, fit_pair
from mcstudy.results.tables import metric_names, result_warnings
from mcstudy.results.variables import interval_variables, table_of, variables_of
from mcstudy.store.files import Location
from mcstudy.store.labelled import LightDataset, Variable
from mcstudy.store.reading import open_store

if TYPE_CHECKING:
    import xarray as xr

_PRINTED_PRECISION = 1e-3


def summarize(results: xr.Dataset | Location, *, metrics: Metrics = None) -> xr.Dataset:
    """Return each metric, its standard error ``NAME_mcse``, and its count ``NAME_members``.

    A metric has the sweep dimensions that it depends on, and those of the array that it reads. It
    is taken over the finished members that have a value for it. A proportion also has a 95%
    interval, from ``NAME_low`` to ``NAME_high``. ``members``, ``failed`` and ``pending`` count
    members at each point. It warns of whatever makes its estimates unreliable.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        metrics: The names of those to compute, by default all. Or new ones of the outputs that
            the results hold, such as ``{"p99": Quantile("estimate_mse", 0.99)}``.
    """
    return issue_warnings(summary_of(Samples(results), metrics))


def summary_of(samples: Samples, metrics: Metrics = None) -> xr.Dataset:
    """Summarise without warning, for a caller that shows the summary's notes."""
    return summary_table(samples, metrics).to_xarray()


def summary_table(samples: Samples, metrics: Metrics = None) -> LightDataset:
    """Return what `summary_of` does, without loading xarray."""
    variables: dict[str, Variable] = {}
    chosen = samples.metrics(metrics)
    for name, metric in chosen.items():
        fitted, warnings = fit_watched(samples, name, metric)
        variables |= variables_of(samples, name, metric, fitted.estimate, samples.dims(metric))
        variables |= interval_variables(samples, name, metric, fitted.estimate, chosen)
        variables[name].attrs |= warnings
    return table_of(samples, variables | samples.counts)


def fit_watched(samples: Samples, name: str, metric: Metric) -> tuple[MetricFit, dict[str, Any]]:
    """Fit a metric, and return with it the attributes that hold its warnings."""
    diagnostics = Diagnostics(metric)
    fitted = fit(metric, partial(_watched, samples, metric, diagnostics))
    swept = len(samples.sweep_dims(*metric.outputs))
    is_replay = samples.manifest.first_member is not None and samples.manifest.members == 1
    few = [] if is_replay else list(too_few(name, metric, fitted.estimate, swept))
    return fitted, _warning_attributes(samples, name, metric, diagnostics, few)


def early_warnings(store: Location) -> list[str]:
    """Return a summary's warnings, from the first members wherever those are enough."""
    dataset = open_store(store, chunks=None, create_default_indexes=False)
    first = dataset.isel(member=slice(MEMBERS)).drop_dims("chunk", errors="ignore")
    summary = summary_of(Samples(first))
    unsettled = [name for name in metric_names(summary) if "too_few" in summary[name].attrs]
    if unsettled and dataset.sizes["member"] > MEMBERS:
        summary.update(summary_of(Samples(dataset), unsettled))
    return result_warnings(summary)


def difference(
    results: xr.Dataset | Location,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    *,
    metrics: Metrics = None,
    relative: bool = False,
) -> xr.Dataset:
    """Return each metric at the ``first`` point less that at the ``second``, as `summarize` does.

    A member meets the same noise at both points, so the standard error of the difference is often
    far below that of either estimate. Only members with a value at both points count.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        first: Values of swept parameters, or labels of cases or of an array's elements. Those left
            out remain as dimensions.
        second: Other values of the same names. One left out is as in ``first``.
        metrics: The names of those to compute, by default all. Or new ones, as `summarize` takes.
        relative: Give the first over the second, less 1.
    """
    samples = Samples(results)
    for point in (first, second):
        if not isinstance(point, Mapping):
            raise InputError(f'Give each point as {{"NAME": value}}, not as {show(point)}.')
    chosen = samples.metrics(metrics)
    places = [_places(samples, point, chosen) for point in (first, {**first, **second})]
    if lacking := [name for name in second if name not in first]:
        raise InputError(f"The first point needs a value of {lacking[0]}, as the second has one.")
    variables: dict[str, Variable] = {}
    for name, metric in chosen.items():
        diagnostics = Diagnostics(metric)
        both = fit_pair(metric, partial(_pairs, samples, metric, diagnostics, places))
        found, unsure = compare(both, relative=bool(relative))
        swept = set(samples.sweep_dims(*metric.outputs)).difference(first)
        few = list(too_few(name, metric, found, len(swept)))
        if any(places[0].get(dim) != places[1].get(dim) for dim in samples.dims(metric)):
            few += zero_error(name, metric, found)
        if unsure.any():
            subject = f"The relative difference in {name}"
            few.append(near_zero(subject, "its value at the second point", at_some(unsure)))
        dims = tuple(dim for dim in samples.dims(metric) if dim not in first)
        prefix = "relative difference in " if relative else "difference in "
        variables |= variables_of(samples, name, metric, found, dims, prefix, unitless=relative)
        variables[name].attrs |= _warning_attributes(samples, name, metric, diagnostics, few)
    return issue_warnings(table_of(samples, variables, list(first)).to_xarray())


def issue_warnings(summary: xr.Dataset) -> xr.Dataset:
    """Issue a summary's warnings to the caller of a public function, and return the summary."""
    for sentence in result_warnings(summary):
        warn(sentence, stacklevel=3)
    return summary


def _watched(samples: Samples, metric: Metric, diagnostics: Diagnostics) -> Iterator[Array]:
    """Yield a metric's slabs. Only the first pass over them is watched."""
    slabs = samples.slabs(metric)
    is_watched = not isinstance(metric, Nonuniformity) and not diagnostics.has_begun
    return diagnostics.watch(slabs) if is_watched else slabs


def _warning_attributes(
    samples: Samples, name: str, metric: Metric, diagnostics: Diagnostics, few: list[str]
) -> dict[str, Any]:
    """``too_few`` holds those of the warnings that more members may settle."""
    seen = list(diagnostics.warnings(name, samples.is_in_order)) if diagnostics.has_begun else []
    seen += map(LOST_GAPS.format, samples.with_lost_gaps(metric))
    warnings = {
        "doubt": "\n".join([*[REPEATED] * samples.repeats_members, *seen, *few]),
        "too_few": "\n".join(few),
        # A quantile among tied values has no error, although its members are not all the same.
        "members_differ": int(isinstance(metric, Quantile) and diagnostics.members_differ),
    }
    return {key: value for key, value in warnings.items() if value}


def _places(
    samples: Samples, point: Mapping[str, Any], chosen: Mapping[str, Metric]
) -> dict[str, int]:
    """Find a point's place along its dimensions. A number may be as rounded as a table has it."""
    metrics = [*samples.metrics(None).values(), *chosen.values()]
    own = (dim for metric in metrics for dim in samples.dims(metric))
    dims = list(dict.fromkeys([*map(str, samples.counts["members"].dims), *own]))
    places = {}
    for name, value in point.items():
        if name not in dims:
            if dim := samples.manifest.set_by_cases.get(name):
                raise InputError(f'"{name}" is set by cases. Give a label of "{dim}" instead.')
            raise InputError(f'"{name}" is not swept in these results. {suggest(name, dims)}')
        labels = samples.source[name].values.tolist()
        wanted = np.asarray(value).tolist()
        if isinstance(labels[0], float) and isinstance(wanted, int | float):
            nearest = labels[int(np.argmin(np.abs(np.subtract(labels, wanted))))]
            wanted = (
                nearest if abs(nearest - wanted) <= _PRINTED_PRECISION * abs(nearest) else wanted
            )
        if wanted not in labels:
            raise InputError(f"{name} = {show(wanted)} is not in the sweep, {show(labels)}.")
        places[name] = labels.index(wanted)
    return places


def _pairs(
    samples: Samples, metric: Metric, diagnostics: Diagnostics, places: list[dict[str, int]]
) -> Iterator[Array]:
    dims, slabs = samples.dims(metric), _watched(samples, metric, diagnostics)
    indices = [tuple(place.get(dim, slice(None)) for dim in dims) for place in places]
    return (np.stack([slab[index] for index in indices]) for slab in slabs)
