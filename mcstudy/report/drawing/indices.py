"""The figure of a metric's Sobol indices."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, INK, NotDrawn, plain
from mcstudy.report.drawing import marks
from mcstudy.report.sweep import Results, Sweep, at, typical
from mcstudy.results.sensitivity import INPUT

_KINDS = {"first": "first order", "total": "total"}
_MOST_BARS = 20


def sensitivity(results: Results, name: str | None = None) -> Figure:
    """Draw a metric's first-order and total Sobol indices, with two standard errors to each side.

    They are bars, or curves along one other swept parameter. Any further ones are held in
    mid-range, as the figure says. Of many inputs, it shows those with the greatest total.

    Args:
        results: A store whose cases have ``sample = "saltelli"``, or a dataset opened from one, or
            a selection of that which keeps all those cases.
        name: The metric. By default the model's objective, or else its first.
    """
    sweep = Sweep.of(results)
    name = sweep.metric(name)
    indices = sweep.indices
    total = indices[f"{name}_total"]
    if total.isnull().all():
        raise NotDrawn(f"{name} does not vary over the sampled cases, beyond its own noise.")
    others = sorted(map(str, total.dims[:-1]), key=lambda dim: total.sizes[dim])
    held = {dim: typical(total[dim]) for dim in others[:-1]}
    order = np.argsort(-total.max(others).values, kind="stable")
    most = len(COLOURS) if others else _MOST_BARS
    notes = [
        canvas.point_text(held),
        f"the first {most} of {len(order)} inputs" * (len(order) > most),
    ]
    figure = canvas.new_figure(note="; ".join(filter(None, notes)))
    shown = at(indices, held).isel({INPUT: order[:most]})
    if others:
        _along(figure, shown, name, others[-1])
    else:
        _bars(figure, shown, name)
    return figure


def _bars(figure: Figure, indices: xr.Dataset, name: str) -> None:
    axes = canvas.add_axes(figure, xlabel=plain(f"share of the variance of {name}", 60))
    y, entries = np.arange(indices.sizes[INPUT]), []
    axes.set_yticks(y, [plain(each, 26) for each in indices[INPUT].values.tolist()])
    axes.set_ylim(len(y) - 0.5, -0.5)
    axes.grid(False, axis="y")
    for k, (kind, text) in enumerate(_KINDS.items()):
        value, mcse = (indices[f"{name}_{kind}{ending}"].values for ending in ("", "_mcse"))
        bars = axes.barh(y + 0.36 * k - 0.18, value, 0.34, color=COLOURS[k])
        axes.errorbar(value, y + 0.36 * k - 0.18, xerr=BAND_ERRORS * mcse, fmt="none", ecolor=INK)
        entries.append((bars, text))
    axes.axvline(0, color=INK, linewidth=0.8)
    canvas.legend(figure, entries)
    figure.set_figheight(1.5 + 0.36 * len(y))


def _along(figure: Figure, indices: xr.Dataset, name: str, dim: str) -> None:
    axes = None
    for place, (kind, text) in enumerate(_KINDS.items()):
        axes = canvas.add_axes(figure, 1, 2, place + 1, sharex=axes, sharey=axes)
        data = marks.ranges(indices, f"{name}_{kind}").assign_attrs(label="share of the variance")
        artists = marks.draw(axes, data, dim, xr.zeros_like(data))  # Shares need a linear scale.
        axes.set_title(text, size=10)
        axes.label_outer()
    marks.series_legend(figure, artists, indices[INPUT])
