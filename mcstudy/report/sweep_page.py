"""The page of a sweep, for any model."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from mcstudy.model.code.loading import ModelCode
from mcstudy.report import sweep_figures
from mcstudy.report.canvas import point_text, with_units
from mcstudy.report.model_figures import best_along, model_sections
from mcstudy.report.parts import (
    MOST_ROWS,
    Page,
    Section,
    Table,
    counted,
    figure_text,
    points_table,
    provenance,
)
from mcstudy.report.sweep import Sweep, at
from mcstudy.results.status import status
from mcstudy.results.tables import notes

_MOST_FIGURES = 24
_MOST_ERRORS = 10


def sweep_page(sweep: Sweep, code: ModelCode | None) -> Page:
    manifest, summary = sweep.manifest, sweep.summary
    lead = f"Model “{manifest.model}”, {counted(sweep.dataset.sizes['member'], 'member')}"
    if sweep.dims:
        sizes = " × ".join(f"{summary.sizes[dim]:,} {dim}" for dim in sweep.dims)
        lead += f" at each of {summary['members'].size:,} points ({sizes})"
    sections = []
    if any(summary[name].notnull().any() for name in sweep.metrics):
        tuned = _tuned_dim(sweep, best_along(code))
        general = _metrics(sweep, tuned) if sweep.dims else _members(sweep)
        sections = [_results(sweep, tuned), *model_sections(code, sweep), general]
    warnings = [*notes(summary), *["No member has a result yet."] * (not sections)]
    title = manifest.title or f"A study of {manifest.model}"
    return Page(title, f"{lead}.", warnings, [_failures(sweep), *sections, provenance(manifest)])


def _tuned_dim(sweep: Sweep, preferred: Sequence[str]) -> str | None:
    """Return the parameter along which to seek the least objective."""
    numeric = sweep.numeric(sweep.summary[sweep.objective].dims) if sweep.objective else []
    return next((dim for dim in (*preferred, *numeric[-1:]) if dim in numeric), None)


def _results(sweep: Sweep, tuned: str | None) -> Section:
    section, summary = Section("Results", _least(sweep)), sweep.summary
    varying = [name for name in sweep.metrics if summary[name].ndim]
    if tuned:
        _add_best(section, sweep, tuned, varying)
    if varying:
        section.tables.append(_table(sweep, "Points", summary, sweep.dims, varying))
    if fixed := [name for name in sweep.metrics if name not in varying]:
        caption = "The same at every point" if sweep.dims else "Metrics"
        rows = [
            [with_units(summary[name]), figure_text(summary, name), summary[name].long_name]
            for name in fixed
        ]
        section.tables.append(Table(caption, ["metric", "value", "meaning"], rows))
    return section


def _least(sweep: Sweep) -> str:
    if not sweep.objective or not (dims := sweep.summary[sweep.objective].dims):
        return ""
    point = {dim: value for dim, value in sweep.best().items() if dim in dims}
    figure = figure_text(at(sweep.summary, point), sweep.objective)
    name = with_units(sweep.summary[sweep.objective])
    return f"The least {name} is {figure}, at {point_text(point)}."


def _add_best(section: Section, sweep: Sweep, tuned: str, metrics: Sequence[str]) -> None:
    """Tabulate the best value of one parameter for each value of the others."""
    best, objective = sweep.at_best(tuned).reset_coords(tuned), sweep.summary[sweep.objective]
    values, matters = sweep.summary[tuned].values, objective.max(tuned) > objective.min(tuned)
    if ends := int((best[tuned].isin([values.min(), values.max()]) & matters).sum()):
        cases = f" in {ends:,} of {matters.size:,} cases" * (matters.size > 1)
        section.text += f" The best {tuned} lies at an end of its range{cases}: try a wider one."
    best[tuned] = best[tuned].copy(data=np.where(matters, best[tuned].astype(object), "-"))
    keys = [*map(str, matters.dims), tuned]
    shown = [name for name in metrics if set(best[name].dims) <= set(keys)]
    caption = f"The best {tuned}, by least {sweep.objective}"
    section.tables.append(_table(sweep, caption, best, keys, shown))


def _failures(sweep: Sweep) -> Section:
    if sweep.store is None or not sweep.summary["failed"].any():
        return Section("Failures")
    alike = defaultdict(list)
    for failure in status(sweep.store).failures:
        alike[failure.stage, failure.error].append(failure)
    rows = [
        [f"{first.member}{', …' * bool(others)}", first.stage, point_text(first.point), first.error]
        for first, *others in list(alike.values())[:_MOST_ERRORS]
    ]
    table = Table("The first errors", ["member", "stage", "at", "error"], rows)
    return Section("Failures", "The command mcstudy replay runs a failed member alone.", [table])


def _table(
    sweep: Sweep, caption: str, data: xr.Dataset, keys: Sequence[str], metrics: Sequence[str]
) -> Table:
    """Tabulate points. Of too many, keep the best or the first."""
    dims = [key for key in keys if key in data.dims]
    counts = [name for name in ("members", "failed", "pending") if data[name].any()]
    counts = [name for name in counts if set(data[name].dims) <= set(dims)]
    data = data[[*keys, *metrics, *(f"{name}_mcse" for name in metrics), *counts]]
    shape = [data.sizes[dim] for dim in dims]
    rows = np.arange(np.prod(shape, dtype=int))
    if len(rows) > MOST_ROWS:
        if sweep.objective in metrics:
            values = data[sweep.objective].variable.set_dims(dict(zip(dims, shape, strict=True)))
            rows = np.argsort(values.values.ravel(), kind="stable")
        which = "best" if sweep.objective in metrics else "first"
        caption += f": the {which} {MOST_ROWS} of {len(rows):,} (mcstudy summary --csv has all)"
    places = np.unravel_index(rows[:MOST_ROWS], shape) if dims else ()
    picked = data.isel({d: xr.Variable(" row", p) for d, p in zip(dims, places, strict=True)})
    return points_table(caption, picked, keys, metrics, counts)


def _metrics(sweep: Sweep, tuned: str | None) -> Section:
    """Draw each metric that varies. A table shows two values out of many as well as a figure."""
    summary = sweep.summary
    best_over = tuned if sweep.objective and summary[sweep.objective].ndim > 2 else None
    section = Section("Metrics")
    drawings = []
    for name in sweep.metrics:
        values, meaning = summary[name], _sentence(summary[name].attrs["long_name"])
        if values.max() > values.min() and values.size >= min(3, summary["members"].size):
            draw = partial(sweep_figures.metric, sweep, name)
            drawings.append((name, meaning, partial(draw, best_over=best_over)))
            if name == sweep.metrics[0] or not sweep.objective:
                for dim in _unseen(values, best_over):
                    options = {"along": dim, "best_over": None if dim == best_over else best_over}
                    drawings.append((f"{name} along {dim}", meaning, partial(draw, **options)))
    for drawing in drawings[:_MOST_FIGURES]:
        section.draw(*drawing)
    if rest := [title for title, *_ in drawings[_MOST_FIGURES:]]:
        section.lacking.append(f"{', '.join(rest)}: mcstudy.figures draws these on request.")
    return section


def _members(sweep: Sweep) -> Section:
    """Draw the spread of the members in each output that a metric reads."""
    section, summary = Section("Members"), sweep.summary
    spread = (n for n in sweep.metrics if f"{n}_members" in summary and summary[f"{n}_mcse"] > 0)
    outputs = {sweep.manifest.metrics[name]["output"]: name for name in spread}
    for output, name in list(outputs.items())[:_MOST_FIGURES]:
        meaning = _sentence(sweep.dataset[output].attrs["long_name"])
        section.draw(output, meaning, partial(sweep_figures.distribution, sweep, name))
    return section


def _unseen(values: xr.DataArray, best_over: str | None) -> list[str]:
    """Return the parameters that a metric's first figure does not show."""
    if best_over and best_over in values.dims:
        return [best_over, *sweep_figures.ranked(values.isel({best_over: 0}))[2:]]
    return sweep_figures.ranked(values)[2:]


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."
