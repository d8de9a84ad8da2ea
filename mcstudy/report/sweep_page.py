"""The page of a sweep, for any model."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from mcstudy.report import dust_page, sweep_figures
from mcstudy.report.canvas import with_units
from mcstudy.report.dust_points import is_dust
from mcstudy.report.parts import MOST_ROWS, Page, Section, Table, counted, points_table, provenance
from mcstudy.report.sweep import Sweep
from mcstudy.study.tables import notes, with_error

_MOST_FIGURES = 24
_HEAD = ("metric", "value", "meaning")


def sweep_page(sweep: Sweep) -> Page:
    manifest, summary = sweep.manifest, sweep.summary
    lead = f"Model “{manifest.model}”, {counted(sweep.dataset.sizes['member'], 'member')}"
    if sweep.dims:
        sizes = " × ".join(f"{summary.sizes[dim]:,} {dim}" for dim in sweep.dims)
        lead += f" at each of {summary['members'].size:,} points ({sizes})"
    sections = []
    if any(summary[name].notnull().any() for name in sweep.metrics):
        dust = dust_page.sections(sweep) if is_dust(manifest) else []
        sections = [_results(sweep), *dust, _metrics(sweep)]
    warnings = [*notes(summary), *["No member has a result yet."] * (not sections)]
    title = manifest.title or f"A study of {manifest.model}"
    return Page(title, f"{lead}.", warnings, [*sections, provenance(manifest)])


def _tuned_dim(sweep: Sweep) -> str | None:
    """Return the parameter along which to seek the least objective."""
    numeric = sweep.numeric(sweep.summary[sweep.objective].dims) if sweep.objective else []
    if "sigma_q" in numeric and is_dust(sweep.manifest):
        return "sigma_q"
    return numeric[-1] if numeric else None


def _results(sweep: Sweep) -> Section:
    section, summary = Section("Results"), sweep.summary
    varying = [name for name in sweep.metrics if summary[name].ndim]
    if tuned := _tuned_dim(sweep):
        best = sweep.at_best(tuned).reset_coords(tuned)
        keys = [*map(str, best[tuned].dims), tuned]
        metrics = [name for name in varying if set(best[name].dims) <= set(keys)]
        best[tuned] = best[tuned].where(best[sweep.objective].notnull())
        caption = f"The best {tuned}, by least {sweep.objective}"
        section.tables.append(_table(sweep, caption, best, keys, metrics))
        section.text = _edge_note(sweep, best[tuned])
    if varying:
        section.tables.append(_table(sweep, "Every point", summary, sweep.dims, varying))
    if fixed := [name for name in sweep.metrics if name not in varying]:
        caption = "The same at every point" if sweep.dims else "Metrics"
        section.tables.append(Table(caption, _HEAD, [_row(summary, name) for name in fixed]))
    return section


def _row(summary: xr.Dataset, name: str) -> list[str]:
    figure = with_error(float(summary[name]), float(summary[f"{name}_mcse"]))
    return [with_units(summary[name]), figure, summary[name].attrs["long_name"]]


def _edge_note(sweep: Sweep, best: xr.DataArray) -> str:
    values, objective = sweep.summary[best.name].values, sweep.summary[sweep.objective]
    matters = objective.max(best.name) > objective.min(best.name)
    ends = int((best.isin([values.min(), values.max()]) & matters).sum())
    if not ends:
        return ""
    where = f" in {ends:,} of {best.size:,} cases" * (best.size > 1)
    return f"The best {best.name} lies at an end of its range{where}: a better one may lie beyond."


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
        caption += f": the {which} {MOST_ROWS} of {len(rows):,}. `mcstudy summary --csv` has all"
    places = np.unravel_index(rows[:MOST_ROWS], shape) if dims else ()
    picked = data.isel({d: xr.Variable(" row", p) for d, p in zip(dims, places, strict=True)})
    return points_table(caption, picked, keys, metrics, counts)


def _metrics(sweep: Sweep) -> Section:
    """Draw each metric that varies, or the members behind each if nothing is swept."""
    summary, tuned = sweep.summary, _tuned_dim(sweep)
    best_over = tuned if sweep.objective and summary[sweep.objective].ndim > 2 else None
    section = Section("Metrics" if sweep.dims else "Members")
    drawings = []
    for name in sweep.metrics:
        values, meaning = summary[name], _sentence(summary[name].attrs["long_name"])
        if not values.ndim and not sweep.dims and summary.get(f"{name}_members", 0) > 1:
            drawings.append((name, meaning, partial(sweep_figures.distribution, sweep, name)))
        elif values.max() > values.min():
            draw = partial(sweep_figures.metric, sweep, name)
            drawings.append((name, meaning, partial(draw, best_over=best_over)))
            if name == sweep.metrics[0] or not sweep.objective:
                drawings += [
                    (f"{name} along {dim}", meaning, partial(draw, along=dim))
                    for dim in _unseen(values, best_over)
                ]
    for drawing in drawings[:_MOST_FIGURES]:
        section.draw(*drawing)
    if rest := [title for title, *_ in drawings[_MOST_FIGURES:]]:
        section.lacking.append(f"{', '.join(rest)}: `mcstudy.figures` draws these on request.")
    return section


def _unseen(values: xr.DataArray, best_over: str | None) -> list[str]:
    """Return the parameters that a metric's first figure does not show."""
    if best_over in values.dims:
        return [best_over, *sweep_figures.ranked(values.isel({best_over: 0}))[2:]]
    return sweep_figures.ranked(values)[2:]


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."
