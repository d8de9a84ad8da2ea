"""Figures with a panel for each slice of a grid, or for each sampled input."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, plain
from mcstudy.report.drawing import marks
from mcstudy.report.sweep import Point, at

MOST_PANELS = 12
_MOST_BARS = 64
_MOST_DOTS = 10_000
_CASES_PER_STEP = 30
_MOST_STEPS = 16


def slices(values: xr.DataArray, along: str, most: int) -> list[Point]:
    """Return the points at which panels show all of a grid, or none if that takes too many."""
    others = [str(dim) for dim in values.dims if dim != along]
    if few := [dim for dim in others if values.sizes[dim] <= len(COLOURS)]:
        others.remove(
            max(few, key=lambda dim: (values.sizes[dim], not canvas.is_numeric(values[dim])))
        )
    if np.prod([values.sizes[dim] for dim in others]) > most:
        return []
    labels = (values[dim].values.tolist() for dim in others)
    return [dict(zip(others, each, strict=True)) for each in product(*labels)]


def grid(data: xr.Dataset, along: str, points: Sequence[Point]) -> Figure:
    """Draw ranges at each of some points, on shared axes."""
    figure, panels = _panels(len(points), marks.notes(data), share_x=True)
    for axes, point in zip(panels, points, strict=True):
        part = at(data, point)
        artists = marks.draw(axes, part, along, data)
        titles = (plain(canvas.point_text({dim: v}), 28, lines=1) for dim, v in point.items())
        axes.set_title("\n".join(titles), size=8)
    _label_once(figure, panels, columns_too=True)
    for dim in set(part["_value"].dims) - {along}:
        marks.series_legend(figure, artists, data[dim])
    return figure


def scatter(data: xr.Dataset, dim: str, inputs: Sequence[str], note: str = "") -> Figure:
    """Draw ranges against each of some sampled inputs. A second dimension gives the colours."""
    data, count = data.transpose(..., dim), data.sizes[dim]
    dots = max(_MOST_DOTS * count // data["_value"].size, 1)
    said = [note, f"dots: the first {dots:,} of {count:,} cases" * (dots < count)]
    said += ["lines: the mean over nearby cases" * (count >= 2 * _CASES_PER_STEP)]
    figure, panels = _panels(len(inputs), marks.notes(data, *said), share_x=False)
    size = float(np.clip(40 / min(data["_value"].size, _MOST_DOTS) ** 0.4, 1, 4))
    for axes, name in zip(panels, inputs, strict=True):
        x, artists = _positions(axes, data[name]), []
        marks.scale(axes, "y", data["_value"].values)
        axes.set_ylabel(plain(data.attrs["label"]))
        # Dots at a few values would hide each other.
        levels = np.unique(x)
        step = np.diff(levels).min() if 1 < len(levels) <= min(_MOST_STEPS, len(x) / 2) else 0
        apart = x + step * 0.4 * (np.random.default_rng(0).random(len(x)) - 0.5)
        for (value, low, high, is_limit), style in marks.series(data):
            look: dict[str, Any] = {"color": style["color"], "rasterized": count > _MOST_BARS}
            faint: dict[str, Any] = {
                "markersize": size,
                "alpha": min(0.2 * size + 0.1, 1),
                "markeredgewidth": 0,
            }
            axes.plot(apart[:dots], np.where(is_limit, np.nan, value)[:dots], "o", **look | faint)
            if is_limit.any():
                shown = np.flatnonzero(is_limit[:dots])
                axes.plot(apart[shown], value[shown], "v", ms=size + 1, mfc="none", mew=0.4, **look)
            if count <= _MOST_BARS:
                axes.vlines(apart, np.where(is_limit, np.nan, low), high, linewidth=0.7, **look)
            trend = _trend(x, np.where(is_limit, 0, value), by_level=bool(step))
            if axes.get_yscale() == "log":
                trend = trend[0], [y or np.nan for y in trend[1]]
            colour = style["color"] if data["_value"].ndim > 1 else canvas.INK
            dotted = "o" if step else "-"
            artists += axes.plot(*trend, dotted, color=colour, mec=canvas.INK, lw=1.5, zorder=3)
    _label_once(figure, panels, columns_too=False)
    for other in data["_value"].dims[:-1]:
        marks.series_legend(figure, artists, data[other])
    return figure


def _positions(axes: Axes, coordinate: xr.DataArray) -> np.ndarray:
    """A sampled input lies on the scale on which its median is nearer the middle."""
    if not canvas.is_numeric(coordinate):
        _, firsts, codes = np.unique(coordinate.values, return_index=True, return_inverse=True)
        axes.set_xlim(-0.5, len(firsts) - 0.5)
        return canvas.positions(axes, "x", coordinate[firsts])[codes]
    low, middle, high = np.quantile(coordinate.values, [0, 0.5, 1])
    is_log = 0 < 8 * low < high and middle < ((low * high) ** 0.5 + (low + high) / 2) / 2
    return canvas.positions(axes, "x", coordinate.assign_attrs(log=is_log))


def _trend(x: np.ndarray, y: np.ndarray, *, by_level: bool) -> tuple[list[float], list[float]]:
    """Return the mean at each value of x, or in runs of neighbours."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if (steps := min(len(x) // _CASES_PER_STEP, _MOST_STEPS)) < 2:
        return [], []
    levels = [np.flatnonzero(x == level) for level in np.unique(x)] if by_level else []
    runs = levels or np.array_split(np.argsort(x), steps)
    return [float(np.median(x[run])) for run in runs], [y[run].mean() for run in runs]


def _panels(count: int, note: str, *, share_x: bool) -> tuple[Figure, list[Axes]]:
    columns = _columns(count)
    rows = -(-count // columns)
    figure = canvas.new_figure(max(3.5, 1.2 + 1.6 * rows), note)
    panels: list[Axes] = []
    for place in range(count):
        first = panels[0] if panels else None
        shared = {"sharey": first, "sharex": first if share_x else None}
        panels.append(axes := canvas.add_axes(figure, rows, columns, place + 1, **shared))
        axes.tick_params(labelsize=8, labelleft=place % columns == 0)
        axes.xaxis.label.set_fontsize(9)
    return figure, panels


def _label_once(figure: Figure, panels: Sequence[Axes], columns_too: bool) -> None:
    """Name the y axis once, beside all panels, and perhaps the x axis only under the last ones."""
    figure.supylabel(panels[0].get_ylabel(), size=10)
    for place, axes in enumerate(panels):
        axes.set_ylabel("")
        if columns_too:
            is_last = place >= len(panels) - _columns(len(panels))
            axes.set_xlabel(plain(axes.get_xlabel().replace(r"\$", "$"), 22) * is_last)


def _columns(panels: int) -> int:
    return {1: 1, 2: 2, 4: 2}.get(panels, 3)
