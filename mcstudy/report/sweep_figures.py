"""The figure of a metric over any model's sweep."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, NotDrawn, with_units
from mcstudy.report.drawing import marks, panels
from mcstudy.report.drawing.indices import sensitivity
from mcstudy.report.drawing.members import distribution
from mcstudy.report.sweep import Results, Sweep, at, typical

__all__ = ["distribution", "metric", "ranked", "sensitivity"]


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
    says. To hold them elsewhere, pass a selection. The dimensions of an array count as parameters.
    Sampled cases give a scatter plot against each of their first twelve inputs.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        name: The metric. By default the model's objective, or else its first.
        along: The parameter or sampled input on the main axis. By default the numeric parameter
            with most values.
        best_over: Put this parameter, at each point, where the model's objective is least.
    """
    sweep = Sweep.of(results)
    name = sweep.metric(name)
    summary, notes = sweep.summary, []
    if best_over is not None and sweep.swept(best_over) in summary[name].dims:
        summary = sweep.at_best(best_over)
        notes.append(f"{best_over} at its best for each point")
    values = summary[name]
    inputs = sweep.inputs(values.dims)
    if along is not None and along not in (*values.dims, *inputs):
        name_of = along if along in sweep.inputs(sweep.dims) else sweep.swept(along)
        raise NotDrawn(f"{name} does not vary along {name_of} here.")
    main = inputs.get(along or next(iter(inputs), ""), along)
    if not (dims := ranked(values, main)):
        raise NotDrawn(f"{name} depends on no swept parameter. `distribution` shows its members.")
    is_sampled = main in inputs.values()
    # Sampled cases have no order, and so neither give nor cross a colour map.
    seconds = [
        dim
        for dim in dims[1:]
        if values.sizes[dim] <= len(COLOURS) or not (is_sampled or dim in inputs.values())
    ]
    best = {dim: typical(values[dim]) for dim in dims} | sweep.best()
    held = {dim: best[dim] for dim in map(str, values.dims) if dim not in (dims[0], *seconds[:1])}
    if not np.isfinite(at(values, held)).any():
        raise NotDrawn(f"{name} has no value at {canvas.point_text(held)}.")
    data = marks.ranges(at(summary, held), name)
    notes.append(canvas.point_text(held))
    if is_sampled:
        names = [along] if along in inputs else [n for n in inputs if inputs[n] == main]
        note = "; ".join(filter(None, notes))
        return panels.scatter(data, dims[0], names[: panels.MOST_PANELS], note)
    if seconds and values.sizes[seconds[0]] > len(COLOURS):
        figure = canvas.new_figure(note="; ".join(filter(None, notes)))
        _colour_map(canvas.add_axes(figure), at(values, held), dims[0], seconds[0])
        return figure
    figure = canvas.new_figure(note=marks.notes(data, *notes))
    artists = marks.draw(canvas.add_axes(figure), data, dims[0])
    if seconds:
        marks.series_legend(figure, artists, data[seconds[0]])
    elif not canvas.is_numeric(data[dims[0]]):
        figure.set_figheight(min(1.5 + 0.35 * data.sizes[dims[0]], 3.7))
    return figure


def ranked(values: xr.DataArray, first: str | None = None) -> list[str]:
    """Order dimensions: the best for an axis, the best for telling curves apart, and the rest."""
    dims = [str(dim) for dim in values.dims]
    dims.sort(key=lambda dim: (dim == first, canvas.is_numeric(values[dim]), values.sizes[dim]))
    return dims[-1:] + dims[:-1]


def _colour_map(axes: Axes, values: xr.DataArray, x: str, y: str) -> None:
    cells = canvas.heat_map(axes, values, x, y)
    if is_wide := marks.spans_to_zero(values.values):
        least = 10 ** np.floor(np.log10(float(values.where(values > 0).min())))
        cells.set_norm(SymLogNorm(least, 0.5, vmin=0, vmax=float(values.max())))
    canvas.colour_bar(axes, cells, with_units(values))
    if is_wide:
        cells.colorbar.set_ticks(ticker.SymmetricalLogLocator(linthresh=least, base=10))
        cells.colorbar.formatter = ticker.StrMethodFormatter("{x:g}")
