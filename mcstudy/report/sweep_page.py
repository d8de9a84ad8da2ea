"""The page of a sweep, for any model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.model.code.loading import ModelCode
from mcstudy.report.canvas import point_text, with_units
from mcstudy.report.figure_sections import members_section, metrics_section, sensitivity_section
from mcstudy.report.model_figures import best_along, model_sections
from mcstudy.report.parts import (
    MOST_ROWS,
    Page,
    PageSection,
    Table,
    counted,
    points_table,
    provenance,
    value_text,
)
from mcstudy.report.sweep import Sweep, at
from mcstudy.results.optima import optimum_texts
from mcstudy.results.samples import SEED, Samples
from mcstudy.results.sensitivity import has_indices, noise_warnings
from mcstudy.results.status import status
from mcstudy.results.tables import (
    COUNTS,
    INTERVAL_NOTE,
    has_rare,
    interval_names,
    members_text,
    notes,
    own_dims,
    result_warnings,
)

_MOST_ERRORS = 10


def sweep_page(sweep: Sweep, code: ModelCode | None) -> Page:
    manifest, summary = sweep.manifest, sweep.summary
    lead = f"Model “{manifest.model}”, {members_text(summary)}"
    if sweep.dims:
        sizes = " × ".join(f"{summary.sizes[dim]:,} {dim}" for dim in sweep.dims)
        lead += f" at each of {summary['members'].size:,} points ({sizes})"
    if sweep.samples.is_combined:
        lead += f", combined from {counted(len(np.unique(sweep.dataset[SEED])), 'seed')}"
    sections, warnings = [], list(notes(summary))
    if any(summary[name].notnull().any() for name in sweep.metrics):
        tuned = _tuned_dim(sweep, best_along(code))
        sections = [_results(sweep, tuned), *model_sections(code, sweep)]
        sections += [metrics_section(sweep, tuned), members_section(sweep)]
        if has_indices(sweep.samples):
            sections.insert(0, _sensitivity(sweep))
            warnings += [f"Warning: {sentence}" for sentence in result_warnings(sweep.indices)]
    warnings = [*dict.fromkeys(warnings), *["No member has a result yet."] * (not sections)]
    title = manifest.title or f"A study of {manifest.model}"
    return Page(title, f"{lead}.", warnings, [_failures(sweep), *sections, provenance(manifest)])


def _tuned_dim(sweep: Sweep, preferred: Sequence[str]) -> str | None:
    """Return the parameter along which to seek the least objective."""
    numeric = sweep.numeric(sweep.summary[sweep.objective].dims) if sweep.objective else []
    return next((dim for dim in (*preferred, *numeric[-1:]) if dim in numeric), None)


def _results(sweep: Sweep, tuned: str | None) -> PageSection:
    section, summary = PageSection("Results", _least(sweep)), sweep.summary
    by_dims = defaultdict(list)
    for name in (name for name in sweep.metrics if summary[name].ndim):
        by_dims[own_dims(summary, name)].append(name)
    if tuned:
        _add_best(section, sweep, tuned, by_dims[()])
    for own, names in sorted(by_dims.items(), key=lambda item: len(item[0])):
        caption = f"By {' and '.join(own)}" if own else "Points"
        section.tables.append(_table(sweep, caption, summary, [*sweep.dims, *own], names))
    section.text = f"{section.text} {INTERVAL_NOTE * has_rare(summary, sweep.metrics)}".strip()
    if fixed := [name for name in sweep.metrics if not summary[name].ndim]:
        caption = "The same at every point" if sweep.dims else "Metrics"
        rows = [
            [with_units(summary[name]), value_text(summary, name), summary[name].long_name]
            for name in fixed
        ]
        section.tables.append(Table(caption, ["metric", "value", "meaning"], rows))
    return section


def _least(sweep: Sweep) -> str:
    if not sweep.objective or not (dims := sweep.summary[sweep.objective].dims):
        return ""
    point = {dim: value for dim, value in sweep.best().items() if dim in dims}
    least = at(sweep.summary, point)
    figure = value_text(least, sweep.objective)
    point |= {name: least[name].item() for name in sweep.inputs(dims)}
    name = with_units(sweep.summary[sweep.objective])
    return f"The least {name} is {figure}, at {point_text(point)}."


def _add_best(section: PageSection, sweep: Sweep, tuned: str, metrics: Sequence[str]) -> None:
    """Tabulate the best value of one parameter for each value of the others."""
    best, objective = sweep.at_best(tuned).reset_coords(tuned), sweep.summary[sweep.objective]
    values, matters = sweep.summary[tuned].values, objective.max(tuned) > objective.min(tuned)
    if ends := int((best[tuned].isin([values.min(), values.max()]) & matters).sum()):
        cases = f" in {ends:,} of {matters.size:,} cases" * (matters.size > 1)
        section.text += f" The best {tuned} lies at an end of its range{cases}: try a wider one."
    best[tuned] = best[tuned].copy(data=np.where(matters, best[tuned].astype(object), "-"))
    keys = [*map(str, matters.dims), tuned]
    shown = [name for name in metrics if set(best[name].dims) <= set(keys)]
    if optima := optimum_texts(Samples(sweep.dataset), str(sweep.objective), tuned):
        section.text += " The metrics beside each optimum are those of its best grid point."
        keys.append(f"{tuned} between grid points")
        best[keys[-1]] = (
            optima.dims,
            optima.values,
            {"units": sweep.summary[tuned].attrs.get("units", "")},
        )
    caption = f"The best {tuned}, by least {sweep.objective}"
    section.tables.append(_table(sweep, caption, best, keys, shown))


def _sensitivity(sweep: Sweep) -> PageSection:
    indices = sweep.indices
    names = [name for name in sweep.metrics if indices[f"{name}_total"].notnull().any()]
    section = sensitivity_section(sweep, names)
    section.lacking += noise_warnings(indices)
    for name in names:
        kinds = [f"{name}_first", f"{name}_total"]
        table = _table(sweep, f"Sobol indices of {name}", indices, indices[kinds[0]].dims, kinds)
        section.tables.append(replace(table, folded=table.folded or name != names[0]))
    return section


def _failures(sweep: Sweep) -> PageSection:
    if sweep.store is None or not sweep.summary["failed"].any():
        return PageSection("Failures")
    alike = defaultdict(list)
    for failure in status(sweep.store).failures:
        alike[failure.stage, failure.error].append(failure)
    rows = [
        [f"{first.member}{', …' * bool(others)}", first.stage, point_text(first.point), first.error]
        for first, *others in list(alike.values())[:_MOST_ERRORS]
    ]
    table = Table("The first errors", ["member", "stage", "at", "error"], rows)
    return PageSection(
        "Failures", "The command mcstudy replay runs a failed member alone.", [table]
    )


def _table(
    sweep: Sweep, caption: str, data: xr.Dataset, keys: Sequence[Any], metrics: Sequence[str]
) -> Table:
    """Tabulate points. Of too many, keep the best or the first."""
    dims = [key for key in keys if key in data.dims]
    keys = [name for key in keys for name in (key, *sweep.inputs([key]))]
    counts = [name for name in COUNTS if name in data and data[name].any()]
    counts = [name for name in counts if set(data[name].dims) <= set(dims)]
    beside = [n for m in metrics for n in (f"{m}_mcse", f"{m}_members", *interval_names(data, m))]
    data = data[[*keys, *metrics, *(name for name in beside if name in data), *counts]]
    shape = [data.sizes[dim] for dim in dims]
    rows = np.arange(np.prod(shape, dtype=int))
    if len(rows) > MOST_ROWS:
        if sweep.objective in metrics:
            values = data[sweep.objective].variable.set_dims(dict(zip(dims, shape, strict=True)))
            rows = np.argsort(values.values.ravel(), kind="stable")
        which = "best" if sweep.objective in metrics else "first"
        caption += f": the {which} {MOST_ROWS} of {len(rows):,}"
        caption += " (mcstudy summary --csv has all)" * (metrics[0] in sweep.metrics)
    places = np.unravel_index(rows[:MOST_ROWS], shape) if dims else ()
    picked = data.isel({d: xr.Variable(" row", p) for d, p in zip(dims, places, strict=True)})
    return points_table(caption, picked, keys, metrics, counts)
