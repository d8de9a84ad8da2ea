"""Estimates as the variables of a table, with their meanings, units and coordinates."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcstudy.model.metrics import RMS, Faults, Metric, Nonuniformity, Proportion, Quantile, Ratio
from mcstudy.results.estimators.smooth import exact_interval
from mcstudy.results.samples import Samples
from mcstudy.results.statistics import Estimate
from mcstudy.store.labelled import LightDataset, Variable
from mcstudy.store.reading import reading


def variables_of(
    samples: Samples,
    name: str,
    metric: Metric,
    found: Estimate,
    dims: Sequence[str],
    prefix: str = "",
    *,
    unitless: bool = False,
) -> dict[str, Variable]:
    """Return a value, its error and its count."""
    meaning = prefix + meaning_of(samples, metric)
    variables = with_mcse(
        name, found, dims, meaning, "1" if unitless else units_of(samples, metric)
    )
    if isinstance(metric, Faults):
        variables[name].attrs["caution"] = metric.caution
    if not isinstance(metric, Nonuniformity):  # Its units are groups, which hide their members.
        counted = _described(f"members behind {name}")
        variables[f"{name}_members"] = Variable(tuple(dims), found.units, counted)
    return variables


def with_mcse(
    name: str, found: Estimate, dims: Sequence[str], meaning: str, units: str = "1"
) -> dict[str, Variable]:
    error = _described(f"standard error of {name}", units)
    return {
        name: Variable(tuple(dims), found.value, _described(meaning, units)),
        f"{name}_mcse": Variable(tuple(dims), found.mcse, error),
    }


def interval_variables(
    samples: Samples, name: str, metric: Metric, found: Estimate, others: Iterable[str]
) -> dict[str, Variable]:
    """Return the ends of a proportion's interval, unless other metrics have taken their names."""
    ends = {f"{name}_low": "lower", f"{name}_high": "upper"}
    taken = {*samples.manifest.metrics, *others, *samples.source.coords}
    if not isinstance(metric, Proportion) or not taken.isdisjoint(ends):
        return {}
    return {
        key: Variable(samples.dims(metric), end, _described(f"{side} 95% limit of {name}"))
        for (key, side), end in zip(ends.items(), exact_interval(found), strict=True)
    }


def table_of(
    samples: Samples, variables: Mapping[str, Variable], gone: Sequence[str] = ()
) -> LightDataset:
    """Label variables as the results are, but for the dimensions that are gone."""
    own = (dim for variable in variables.values() for dim in variable.dims)
    dims = {*samples.counts["members"].dims, *own}.difference(gone)
    swept = {*samples.manifest.study["sweep"], *samples.manifest.set_by_cases}
    # A list gives text NumPy's fixed-width type. xarray cannot plot along Zarr's type.
    known: Mapping[Any, Any] = samples.source.coords
    with reading(samples.name):
        coords = {
            name: Variable(each.dims, np.array(each.values.tolist()), dict(each.attrs))
            for name, each in known.items()
            if dims.issuperset(each.dims) and (each.dims or name in swept) and name not in variables
        }
    return LightDataset(dict(variables), coords, dict(samples.source.attrs))


def meaning_of(samples: Samples, metric: Metric) -> str:
    what = (samples.source[output].attrs.get("long_name", output) for output in metric.outputs)
    kind = {"rms": "RMS", "mean": "mean", "ratio": "mean"}.get(metric.kind, f"{metric.kind} of")
    level = f"{metric.q:.15g} " if isinstance(metric, Quantile) else ""
    return metric.meaning or f"{level}{kind.replace('_', ' ')} {' over mean '.join(what)}"


def units_of(samples: Samples, metric: Metric) -> str:
    units = [samples.source[output].attrs.get("units", "1") for output in metric.outputs]
    if isinstance(metric, Ratio):
        return _quotient(*units)
    if isinstance(metric, RMS) and metric.squared:
        return _root_of(units[0])
    return "1" if isinstance(metric, Proportion | Nonuniformity) else str(units[0])


def _quotient(top: str, bottom: str) -> str:
    if top == bottom or bottom in ("", "1"):
        return "1" if top == bottom else top
    return f"{top or 1}/{bottom if bottom.isalnum() else f'({bottom})'}"


def _root_of(units: str) -> str:
    """Return the units of a root: px for px2, px^2, px**2 or px², and m/s for (m/s)^2."""
    roots = []
    for factor in [units] if units.startswith("(") else units.split("/"):
        ending = next((e for e in ("**2", "^2", "²", "2") if factor.endswith(e)), None)
        if ending is None and factor != "1":
            return f"sqrt({units})"
        roots.append(factor.removesuffix(ending or "").strip("()"))
    return "/".join(roots)


def _described(meaning: str, units: str = "1") -> dict[str, str]:
    return {"long_name": meaning, "units": units}
