"""A metric on one pair of axes, as curves or dots with the reach of its errors."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, MARKERS, plain, with_units
from mcstudy.results.tables import interval_names, label

_MOST_MARKERS = 30
_DECADES = 100
_LIMIT_NOTE = "open marks: none seen, so the 95% upper limit"


def ranges(summary: xr.Dataset, name: str) -> xr.Dataset:
    """Return a metric's ``value``, and the ``low`` and ``high`` ends of its band.

    ``is_limit`` marks the zeros of a rate that spans decades. A logarithmic axis has no place for
    them, so their value is the high end.
    """
    value, reach = summary[name], BAND_ERRORS * summary[f"{name}_mcse"]
    ends = [summary[end] for end in interval_names(summary, name)]
    low, high = ends or (value - reach, value + reach)
    shown = value.where(value != 0, high)
    is_limit = (value == 0) & bool(ends and shown.max() > _DECADES * shown.min())
    # No parameter's name begins with an underscore, so no coordinate has one of these.
    parts = {"_value": shown.where(is_limit, value), "_low": low, "_high": high, "_limit": is_limit}
    return xr.Dataset(parts, attrs={"label": with_units(value)})


def notes(data: xr.Dataset, *others: str) -> str:
    return "; ".join(filter(None, [*others, _LIMIT_NOTE * bool(data["_limit"].any())]))


def draw(axes: Axes, data: xr.Dataset, along: str, whole: xr.Dataset | None = None) -> list[Any]:
    """Draw ranges of one or two dimensions, on a scale that suits the ``whole`` of them."""
    is_curve = canvas.is_numeric(data[along])
    places = canvas.positions(axes, "x" if is_curve else "y", data[along])
    scale(axes, "y" if is_curve else "x", (data if whole is None else whole)["_value"].values)
    return (_curves if is_curve else _dots)(axes, places, data.transpose(..., along))


def scale(axes: Axes, which: str, values: np.ndarray) -> None:
    """Choose the scale of an axis. Values that span decades down to zero keep their zero."""
    if not spans_to_zero(values):
        canvas.scale_values(axes, which, values)
        return
    least = 10 ** np.floor(np.log10(values[values > 0].min()))
    getattr(axes, f"set_{which}scale")("symlog", linthresh=least, linscale=0.5)
    getattr(axes, f"{which}axis").set_major_formatter("{x:g}")
    axes.set(**{f"{which}lim": (-least / 2, 2 * np.nanmax(values))})


def spans_to_zero(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(
        positive.size and np.nanmin(values) == 0 and positive.max() > _DECADES * positive.min()
    )


def series_legend(figure: Figure, artists: Sequence[Any], coordinate: xr.DataArray) -> None:
    texts = map(label, coordinate.values.tolist())
    canvas.legend(figure, list(zip(artists, texts, strict=True)), with_units(coordinate))


def series(data: xr.Dataset) -> Iterator[tuple[list[np.ndarray], dict[str, Any]]]:
    """Yield each row of ranges, as its value, ends and limits, with its look."""
    dims = data["_value"].dims
    colours = canvas.series_colours(data[dims[0]]) if len(dims) > 1 else COLOURS
    parts = (np.atleast_2d(data[name].values) for name in ("_value", "_low", "_high", "_limit"))
    for k, row in enumerate(zip(*parts, strict=True)):
        yield list(row), {"color": colours[k], "marker": MARKERS[k]}


def _curves(axes: Axes, x: np.ndarray, data: xr.Dataset) -> list[Any]:
    axes.set_ylabel(plain(data.attrs["label"]))
    order, lines = np.argsort(x), []
    look: dict[str, Any] = {"linewidth": 1.4, "markersize": 3.5}
    bare: dict[str, Any] = {"marker": ""} if len(x) > _MOST_MARKERS else {}
    x = x[order]
    for row, style in series(data):
        value, low, high, is_limit = (each[order] for each in row)
        lines += axes.plot(x, np.where(is_limit, np.nan, value), **look | style | bare)
        band = axes.fill_between(x, low, high, where=~is_limit, alpha=0.25, linewidth=0)
        band.set(color=style["color"], rasterized=len(x) > canvas.MOST_VECTOR_POINTS)
        # A band needs two neighbours. A point without any gets a bar.
        known = np.pad(np.isfinite(value) & ~is_limit, 1)
        if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
            axes.vlines(x[alone], low[alone], high[alone], color=style["color"], linewidth=1)
        _limits(axes, x[is_limit], value[is_limit], "v", style["color"])
    return lines


def _dots(axes: Axes, y: np.ndarray, data: xr.Dataset) -> list[Any]:
    axes.set(xlabel=plain(data.attrs["label"], 60), ylim=(len(y) - 0.5, -0.5))
    rows, dots = list(series(data)), []
    shifts = (np.arange(len(rows)) - (len(rows) - 1) / 2) * 0.6 / len(rows)
    look: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "elinewidth": 1}
    look["rasterized"] = data["_value"].size > canvas.MOST_VECTOR_POINTS
    if len(rows) > 1 and len(y) <= _MOST_MARKERS:
        axes.grid(False, axis="y")
        for row in y[::2]:
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    for ((value, low, high, is_limit), style), shift in zip(rows, shifts, strict=True):
        seen, reach = np.where(is_limit, np.nan, value), abs(np.array([low, high]) - value)
        dots.append(axes.errorbar(seen, y + shift, xerr=reach, **style | look)[0])
        _limits(axes, value[is_limit], y[is_limit] + shift, "<", style["color"])
    return dots


def _limits(axes: Axes, x: np.ndarray, y: np.ndarray, marker: str, colour: Any) -> None:
    if len(x):
        axes.plot(x, y, marker, color=colour, markerfacecolor="none", markersize=6)
