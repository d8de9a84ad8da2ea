"""Summaries of a store: each metric with its Monte Carlo standard error."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import RMS, Faults, Mean, Metric, Nonuniformity
from mcstudy.model.parameters import show
from mcstudy.results.samples import Samples
from mcstudy.results.scrutiny import Scrutiny
from mcstudy.results.statistics import Array, Estimate, estimate, estimate_difference
from mcstudy.results.tables import doubts
from mcstudy.store.files import Location

_COUNTS = {
    "members": "members that are done",
    "failed": "members that failed",
    "pending": "members not yet computed",
}
_PRINTED_PRECISION = 1e-3


def summarize(
    results: xr.Dataset | Location, *, metrics: Sequence[str] | None = None
) -> xr.Dataset:
    """Return each metric, its standard error ``NAME_mcse``, and its count ``NAME_members``.

    A metric has the sweep dimensions that it depends on, and is taken over the finished members
    that have a value for it. ``members``, ``failed`` and ``pending`` count members at each point.
    It warns of whatever speaks against its figures.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        metrics: Those to compute. By default, all.
    """
    return _warning(summary_of(Samples(results), metrics))


def summary_of(samples: Samples, metrics: Sequence[str] | None = None) -> xr.Dataset:
    """Summarise without warning, for a caller that shows the summary's notes."""
    variables: dict[str, xr.Variable] = {}
    for name, metric in samples.metrics(metrics).items():
        scrutiny = Scrutiny(metric)
        found = estimate(metric, partial(_watched, samples, metric, scrutiny))
        variables |= _variables(name, metric, found, samples.sweep_dims(metric.output), samples)
        variables[name].attrs |= _doubts(samples, name, scrutiny)
    for name, count in samples.counts.items():
        variables[name] = xr.Variable(count.dims, count.values, _described(_COUNTS[name], "1"))
    return _dataset(variables, samples, ())


def difference(
    results: xr.Dataset | Location,
    first: Mapping[str, Any],
    second: Mapping[str, Any],
    *,
    metrics: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return each metric at the ``first`` point less that at the ``second``, as `summarize` does.

    A member meets the same noise at both points, so the standard error of the difference is often
    far below that of either figure. Only members with a value at both points count.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        first: Values of swept parameters. Those left out remain as dimensions.
        second: Other values of the same parameters. One left out is as in ``first``.
        metrics: Those to compute. By default, all.
    """
    samples = Samples(results)
    places = [_places(samples, point) for point in (first, {**first, **second})]
    if lacking := [name for name in second if name not in first]:
        raise InputError(f"The first point needs a value of {lacking[0]}, as the second has one.")
    variables: dict[str, xr.Variable] = {}
    for name, metric in samples.metrics(metrics).items():
        scrutiny = Scrutiny(metric)
        found = estimate_difference(metric, partial(_pairs, samples, metric, scrutiny, places))
        dims = tuple(dim for dim in samples.sweep_dims(metric.output) if dim not in first)
        variables |= _variables(name, metric, found, dims, samples, "difference in ")
        variables[name].attrs |= _doubts(samples, name, scrutiny)
    return _warning(_dataset(variables, samples, list(first)))


def _warning(summary: xr.Dataset) -> xr.Dataset:
    for sentence in doubts(summary):
        warnings.warn(sentence, stacklevel=3)
    return summary


def _watched(samples: Samples, metric: Metric, scrutiny: Scrutiny) -> Iterator[Array]:
    """Yield a metric's slabs. Only the first pass over them is watched."""
    slabs = samples.slabs(metric.output)
    is_watched = not isinstance(metric, Nonuniformity) and not scrutiny.has_begun
    return scrutiny.watch(slabs) if is_watched else slabs


def _doubts(samples: Samples, name: str, scrutiny: Scrutiny) -> dict[str, str]:
    sentences = list(scrutiny.doubts(name, samples.is_in_order)) if scrutiny.has_begun else []
    return {"doubt": "\n".join(sentences)} if sentences else {}


def _places(samples: Samples, point: Mapping[str, Any]) -> dict[str, int]:
    """Find a point's place along its dimensions. A number may be as rounded as a table has it."""
    dims = [str(dim) for dim in samples.counts["members"].dims]
    places = {}
    for name, value in point.items():
        if name not in dims:
            raise InputError(f'"{name}" is not swept in these results. {suggest(name, dims)}')
        labels = samples.dataset[name].values.tolist()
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
    samples: Samples, metric: Metric, scrutiny: Scrutiny, places: list[dict[str, int]]
) -> Iterator[Array]:
    dims, slabs = samples.sweep_dims(metric.output), _watched(samples, metric, scrutiny)
    indices = [tuple(place.get(dim, slice(None)) for dim in dims) for place in places]
    return (np.stack([slab[index] for index in indices]) for slab in slabs)


def _variables(
    name: str,
    metric: Metric,
    found: Estimate,
    dims: tuple[str, ...],
    samples: Samples,
    prefix: str = "",
) -> dict[str, xr.Variable]:
    source = samples.dataset[metric.output].attrs
    units = source.get("units", "1") if isinstance(metric, Mean | RMS) else "1"
    if isinstance(metric, RMS) and metric.squared:
        units = _root_of(units)
    kind = {"rms": "RMS", "mean": "mean"}.get(metric.kind, f"{metric.kind} of")
    meaning = prefix + (metric.meaning or f"{kind} {source.get('long_name', metric.output)}")
    variables = {
        name: xr.Variable(dims, found.value, _described(meaning, units)),
        f"{name}_mcse": xr.Variable(
            dims, found.mcse, _described(f"standard error of {name}", units)
        ),
    }
    if isinstance(metric, Faults):
        variables[name].attrs["caution"] = metric.caution
    if not isinstance(metric, Nonuniformity):  # Its units are groups, which hide their members.
        counted = _described(f"members behind {name}", "1")
        variables[f"{name}_members"] = xr.Variable(dims, found.units, counted)
    return variables


def _root_of(units: str) -> str:
    """Return the units of a root: px for px2, px^2, px**2 or px², and m/s for (m/s)^2."""
    roots = []
    for factor in [units] if units.startswith("(") else units.split("/"):
        ending = next((e for e in ("**2", "^2", "²", "2") if factor.endswith(e)), None)
        if ending is None and factor != "1":
            return f"sqrt({units})"
        roots.append(factor.removesuffix(ending or "").strip("()"))
    return "/".join(roots)


def _described(meaning: str, units: str) -> dict[str, str]:
    return {"long_name": meaning, "units": units}


def _dataset(
    variables: dict[str, xr.Variable], samples: Samples, gone: Sequence[str]
) -> xr.Dataset:
    dims = {*samples.counts["members"].dims}.difference(gone)
    # A list gives text NumPy's fixed-width type. xarray cannot plot along Zarr's type.
    coords = {
        name: (coord.dims, np.array(coord.values.tolist()), coord.attrs)
        for name, coord in samples.dataset.coords.items()
        if dims.issuperset(coord.dims) and (coord.dims or name in samples.manifest.sweep)
    }
    return xr.Dataset(variables, coords, samples.dataset.attrs)
