"""Figures of any model's sweep."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcstudy.model.metrics import Nonuniformity
from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, MARKERS, NotDrawn, plain, with_units
from mcstudy.report.sweep import Results, Sweep, at
from mcstudy.results.tables import label

_MOST_MARKERS = 30
_BINS = 40


def metric(
    results: Results,
    name: str | None = None,
    *,
    along: str | None = None,
    best_over: str | None = None,
) -> Figure:
    """Draw a metric against up to two swept parameters, with two standard errors to either side.

    The second parameter gives the curves, or the rows of a colour map if it has over eight values.
    Any others are held where the model's objective is least, or else in mid-range, as the figure
    says. To hold them elsewhere, pass a selection.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        name: The metric. By default the model's objective, or else its first.
        along: The parameter on the main axis. By default the numeric one with most values.
        best_over: Put this parameter, at each point, where the model's objective is least.
    """
    sweep = Sweep.of(results)
    name = sweep.metric(name)
    summary, notes = sweep.summary, []
    if best_over is not None and sweep.swept(best_over) in summary[name].dims:
        summary = sweep.at_best(best_over)
        notes.append(f"{best_over} at its best for each point")
    if along is not None and sweep.swept(along) not in summary[name].dims:
        raise NotDrawn(f"{name} does not vary along {along} here.")
    dims = ranked(summary[name], along)
    if not dims:
        raise NotDrawn(f"{name} depends on no swept parameter. `distribution` shows its members.")
    held = {dim: value for dim, value in sweep.best().items() if dim in dims[2:]}
    value, mcse = (at(summary[each], held) for each in (name, f"{name}_mcse"))
    if not np.isfinite(value).any():
        raise NotDrawn(f"{name} has no value at {canvas.point_text(held)}.")
    figure = canvas.new_figure(note="; ".join(filter(None, [*notes, canvas.point_text(held)])))
    axes = canvas.add_axes(figure)
    if len(dims) > 1 and value.sizes[dims[1]] > len(COLOURS):
        canvas.colour_bar(axes, canvas.heat_map(axes, value, *dims[:2]), with_units(value))
        return figure
    draw = _curves if canvas.is_numeric(value[dims[0]]) else _dots
    artists = draw(axes, value.transpose(..., dims[0]), mcse.transpose(..., dims[0]))
    if len(dims) > 1:
        texts = map(label, value[dims[1]].values.tolist())
        canvas.legend(figure, list(zip(artists, texts, strict=True)), with_units(value[dims[1]]))
    elif draw is _dots:
        figure.set_figheight(min(1.5 + 0.35 * value.size, 3.7))
    return figure


def distribution(results: Results, name: str | None = None) -> Figure:
    """Draw the histogram of the members' values behind a metric.

    Args:
        results: A store, or a dataset opened from one, or a selection of that. Of a sweep, the
            figure shows the point where the model's objective is least, or else one in mid-range.
        name: The metric. By default the model's objective, or else its first.
    """
    sweep = Sweep.of(results)
    name = sweep.metric(name)
    definition = sweep.samples.metrics([name])[name]
    if isinstance(definition, Nonuniformity):
        raise NotDrawn(f"{name} belongs to the ensemble, and has no value for one member.")
    point = {dim: v for dim, v in sweep.best().items() if dim in sweep.summary[name].dims}
    samples = Sweep(at(sweep.dataset, point)).samples

    def slabs() -> Iterator[np.ndarray]:
        finite = (slab[np.isfinite(slab)] for slab in samples.slabs(definition.output))
        return (slab.astype(float) for slab in finite if slab.size)

    ends = [end for slab in slabs() for end in (slab.min(), slab.max())]
    if not ends or np.ptp(ends) <= 1e-12 * np.abs(ends).max():
        raise NotDrawn(f"The members do not differ in {definition.output}.")
    members = int(at(sweep.summary[f"{name}_members"], point))
    edges = np.histogram_bin_edges(ends, int(np.clip(members**0.5, 5, _BINS)))
    counts = sum(np.histogram(slab, edges)[0] for slab in slabs())
    figure = canvas.new_figure(2.8, canvas.point_text(point))
    axes = canvas.add_axes(figure, ylabel="members")
    axes.stairs(counts, edges, fill=True, color=COLOURS[0])
    axes.locator_params(axis="x", nbins=6)
    axes.locator_params(axis="y", integer=True)
    axes.set_xlabel(plain(with_units(sweep.dataset[definition.output]), 60))
    return figure


def ranked(values: xr.DataArray, first: str | None = None) -> list[str]:
    """Order dimensions: the best for an axis, the best for telling curves apart, and the rest."""
    dims = [str(dim) for dim in values.dims]
    dims.sort(key=lambda dim: (dim == first, canvas.is_numeric(values[dim]), values.sizes[dim]))
    return dims[-1:] + dims[:-1]


def _series(value: xr.DataArray, mcse: xr.DataArray) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    colours = canvas.series_colours(value[value.dims[0]]) if value.ndim > 1 else COLOURS
    rows = zip(np.atleast_2d(value.values), np.atleast_2d(mcse.values), strict=True)
    for k, (row, errors) in enumerate(rows):
        yield row, errors, {"color": colours[k], "marker": MARKERS[k]}


def _curves(axes: Axes, value: xr.DataArray, mcse: xr.DataArray) -> list[Any]:
    x = canvas.positions(axes, "x", value[value.dims[-1]])
    canvas.scale_values(axes, "y", value.values)
    axes.set_ylabel(plain(with_units(value)))
    bare = {"marker": ""} if len(x) > _MOST_MARKERS else {}
    return [canvas.curve(axes, x, *row, **style | bare) for *row, style in _series(value, mcse)]


def _dots(axes: Axes, value: xr.DataArray, mcse: xr.DataArray) -> list[Any]:
    y = canvas.positions(axes, "y", value[value.dims[-1]])
    canvas.scale_values(axes, "x", value.values)
    axes.set(xlabel=plain(with_units(value), 60), ylim=(len(y) - 0.5, -0.5))
    series = list(_series(value, mcse))
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * 0.6 / len(series)
    look: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "elinewidth": 1}
    look["rasterized"] = value.size > canvas.MOST_VECTOR_POINTS
    if len(series) > 1 and len(y) <= _MOST_MARKERS:
        axes.grid(False, axis="y")
        for row in y[::2]:
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    return [
        axes.errorbar(row, y + shift, xerr=BAND_ERRORS * errors, **style | look)[0]
        for (row, errors, style), shift in zip(series, shifts, strict=True)
    ]
