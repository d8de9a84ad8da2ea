"""Which of the sampled inputs decide a metric: its Sobol indices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.model.metrics import Metric
from mcstudy.results.diagnostics import at_some
from mcstudy.results.estimators.moments import Estimate
from mcstudy.results.estimators.smooth import CLEAR_OF_ZERO
from mcstudy.results.estimators.sobol import Indices, sobol_indices
from mcstudy.results.estimators.surrogate import Design
from mcstudy.results.samples import Metrics, Samples
from mcstudy.results.summary import fit_watched, issue_warnings
from mcstudy.results.variables import table_of, with_mcse
from mcstudy.store.files import Location
from mcstudy.store.labelled import Variable

if TYPE_CHECKING:
    import xarray as xr

INPUT = "input"
_FEWEST_ROWS = 16
_KINDS = {"first": "first-order", "total": "total"}


def sensitivity(results: xr.Dataset | Location, *, metrics: Metrics = None) -> xr.Dataset:
    """Return each metric's Sobol indices, ``NAME_first`` and ``NAME_total``, with their ``_mcse``.

    They lie along ``input``, and along the metric's other dimensions. The first is the share of
    the metric's variance over the cases that an input explains alone, and the total includes its
    interactions. The metric's own Monte Carlo noise is taken out. The errors cover both the choice
    of cases and that of members. A metric that does not vary beyond its noise has NaN.

    Args:
        results: A store whose cases have ``sample = "saltelli"``, or a dataset opened from one, or
            a selection of that which keeps all those cases.
        metrics: The names of those to analyse, by default all. Or new ones, as `summarize` takes.
    """
    indices = indices_of(Samples(results), metrics)
    # Among many metrics, some may well be mere noise.
    if metrics or all(each.isnull().all() for each in indices.values()):
        for sentence in noise_warnings(indices):
            warn(sentence, stacklevel=2)
    return issue_warnings(indices)


def noise_warnings(indices: xr.Dataset) -> list[str]:
    """Return a sentence on the metrics that have no indices, since they are mostly noise."""
    names = ", ".join(each.attrs["drowned"] for each in indices.values() if "drowned" in each.attrs)
    return [
        f"No Sobol indices for {names}: what the inputs change is lost in the Monte Carlo noise. "
        "More members, or a larger num, may show it."
    ] * bool(names)


def has_indices(samples: Samples) -> bool:
    try:
        _design_dim(samples)
    except InputError:
        return False
    return True


def indices_of(samples: Samples, metrics: Metrics = None) -> xr.Dataset:
    """Analyse without warning, for a caller that shows the warnings itself."""
    dim = _design_dim(samples)
    design = Design(samples.manifest.cases[dim].entry, samples.manifest.study["seed"])
    variables: dict[str, Variable] = {}
    for name, metric in samples.metrics(metrics).items():
        dims = [*(each for each in samples.dims(metric) if each != dim), INPUT]
        shape = [*(samples.source.sizes[each] for each in dims[:-1]), len(design.inputs)]
        found, warnings = _analyse(samples, name, metric, design, dim)
        for (kind, meaning), index in zip(_KINDS.items(), found, strict=True):
            value, mcse = (np.resize(each, shape) for each in index[:2])
            shaped = index._replace(value=value, mcse=mcse)
            variables |= with_mcse(f"{name}_{kind}", shaped, dims, f"{meaning} index of {name}")
        variables[f"{name}_total"].attrs |= {key: text for key, text in warnings.items() if text}
    labels = (INPUT, design.inputs, {"long_name": "sampled input"})
    return table_of(samples, variables, [dim]).to_xarray().assign_coords({INPUT: labels})


def _analyse(
    samples: Samples, name: str, metric: Metric, design: Design, dim: str
) -> tuple[Sequence[Estimate], dict[str, str]]:
    """Return both kinds of index, and the attributes that qualify them."""
    if dim not in samples.dims(metric):
        return [Estimate(*np.full((3, 1), np.nan))] * 2, {}
    fitted, warnings = fit_watched(samples, name, metric)
    found = sobol_indices(fitted, design, samples.dims(metric).index(dim))
    messages = [*warnings.get("doubt", "").splitlines(), *_warnings(name, found, design)]
    if np.isfinite(found.total.value).any():
        count = fitted.estimate.units
        is_random = any(samples.source[each].attrs.get("random") for each in metric.outputs)
        if is_random and (np.isnan(fitted.estimate.mcse) & (count > 0)).any():
            messages.append(
                f"{name} has too few members to tell its noise from the inputs' effect, so its "
                "Sobol indices include that noise. Use more members."
            )
        if (failed := samples.counts["failed"].values).any():
            messages.append(
                f"Members failed at {int((failed > 0).sum()):,} of {failed.size:,} points. Sobol "
                "indices leave them out, and are biased if failing goes with the inputs."
            )
    elif not found.total.units.any() and (
        fitted.estimate.units.any() or samples.counts["failed"].values.any()
    ):
        messages.append(f"{name} has no Sobol indices, since too many cases have no value of it.")
    lost = (name + at_some(found.noise_dominated)) * bool(found.noise_dominated.any())
    return [found.first, found.total], {"doubt": "\n".join(messages), "drowned": lost}


def _warnings(name: str, found: Indices, design: Design) -> Iterator[str]:
    rows, used = design.shape[1], found.total.units
    if (short := used[(used < rows) & (used > 0)]).size:
        yield (
            f"{name} has no value at some cases, so its Sobol indices rest on {short.min():,} of "
            f"the design's {rows:,} rows, and may be biased. Narrow the inputs' distributions."
        )
    if rows < _FEWEST_ROWS and np.isfinite(found.total.value).any():
        yield (
            f"With num = {rows}, the Sobol indices and their errors may be far off. "
            f"Use at least {_FEWEST_ROWS}."
        )
    elif found.total.unreliable.any():
        where = at_some(found.total.unreliable)
        yield (
            f"The Sobol indices of {name} may be far off{where}: its variance "
            f"over the cases is within {CLEAR_OF_ZERO} standard errors of zero. Use a larger num."
        )


def _design_dim(samples: Samples) -> str:
    """Return the one dimension along which Saltelli's cases lie, whole and in order."""
    manifest, dataset = samples.manifest, samples.source
    designs = [dim for dim, cases in manifest.cases.items() if cases.sample == "saltelli"]
    if not designs:
        raise InputError(
            f'{samples.name} has no cases with sample = "saltelli", which Sobol indices need. '
            "Put the uncertain inputs in such a table of [sweep], and run that study."
        )
    dim, *others = [each for each in designs if each in dataset.sizes] or designs[:1]
    if others:
        raise InputError(f'Sobol indices need one design. Select one case of "{others[0]}".')
    if dim not in dataset.coords or dataset[dim].values.tolist() != manifest.sweep[dim]:
        raise InputError(f'Sobol indices need every case of "{dim}", in order. Select no cases.')
    for metric in samples.metrics(None).values():
        if dim != INPUT and INPUT in (*samples.dims(metric), *samples.counts["members"].dims):
            raise InputError(f'Sobol indices lie along "{INPUT}". Rename that of the results.')
    return dim
