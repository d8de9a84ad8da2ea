"""The look that all figures share. Nothing here touches pyplot or matplotlib's settings."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mcstudy.common.errors import InputError, printable
from mcstudy.results.estimators.curves import is_logarithmic
from mcstudy.results.tables import label

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555")
"""Mostly Okabe and Ito's, which readers with any common colour blindness can tell apart."""

MARKERS = "osD^v<>P"
INK, FAINT = "#222222", "#777777"
BAND_ERRORS = 2
"""Bands and bars reach this many standard errors to either side."""

MOST_VECTOR_POINTS = 2000
"""An artist with more is stored as pixels, which keeps a page small."""

_WIDTH_IN = 5.6
_MOST_TICKS = 14
_ROUND_STEPS = (1, 2, 5, 10)
_LEGEND_CHARACTERS = 76


class NotDrawn(InputError):
    """These results cannot give this figure. A report says why, and goes on."""


class NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def new_figure(height: float = 3.7, note: str = "") -> Figure:
    """Return an empty figure. A ``note`` on top says what is held fixed in it."""
    figure = NotebookFigure((_WIDTH_IN, height), layout="constrained")
    if note:
        figure.suptitle(plain(note, 85, lines=3), size=8, color=FAINT, x=0.99, ha="right")
    return figure


def add_axes(figure: Figure, *place: Any, **options: Any) -> Axes:
    axes = figure.add_subplot(*place, **options)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def plain(text: str, width: int = 40, *, lines: int = 2) -> str:
    """Return a user's text so that matplotlib shows it as it is, and has room for it."""
    wrapped = textwrap.wrap(printable(text), width, break_on_hyphens=False)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [wrapped[lines - 1][: width - 1] + "…"]
    # A pair of dollars would begin a formula, and a legend drops what begins with an underscore.
    text = "\n".join(wrapped).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def with_units(array: xr.DataArray) -> str:
    units = array.attrs.get("units", "")
    return str(array.name) if units in ("", "1") else f"{array.name} ({units})"


def point_text(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {label(value)}" for name, value in point.items())


def is_numeric(array: xr.DataArray) -> bool:
    return array.dtype.kind in "fiu"


def has_wide_range(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 10 * values.min())


def log_axis(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers on it."""
    axes.set(**{f"{which}scale": "log"})
    plain_log_ticks(getattr(axes, f"{which}axis"))


def plain_log_ticks(axis: Axis) -> None:
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


class _LogTicks(ticker.Locator):
    """Powers of ten, with round numbers between them as far as there is room."""

    def __call__(self) -> Any:
        axis = cast(Axis, self.axis)
        low, high = sorted(axis.get_view_interval())
        if high < 3 * low:
            ticks = ticker.MaxNLocator(6, steps=_ROUND_STEPS).tick_values(low, high)
            return [tick for tick in ticks if tick > 0]
        room = min(axis.get_tick_space(), 9) / np.log10(high / low)  # in ticks per decade
        between = (1, 2, 5) if room > 3.5 else (1, 3) if room > 2.3 else (1,)
        return ticker.LogLocator(subs=between, numticks=8).tick_values(low, high)


def scale_values(axes: Axes, which: str, values: np.ndarray) -> None:
    """Choose the scale of an axis, so that a few huge values do not flatten the others."""
    sizes = np.abs(values[np.isfinite(values)])
    if has_wide_range(values):
        log_axis(axes, which)
    elif sizes.size and 0 < 100 * np.median(sizes) < sizes.max():
        getattr(axes, f"set_{which}scale")(
            "symlog", linthresh=10 ** np.ceil(np.log10(np.median(sizes)))
        )
        getattr(axes, f"{which}axis").set_major_formatter("{x:g}")


def positions(axes: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Lay a parameter along the "x" or "y" axis, and return where its values lie."""
    axis = getattr(axes, f"{which}axis")
    axis.set_label_text(plain(with_units(coordinate)))
    values = coordinate.values
    if is_numeric(coordinate):
        if coordinate.attrs.get("log", is_logarithmic(values)):
            log_axis(axes, which)
        elif values.dtype.kind != "f":
            axis.set_major_locator(ticker.MaxNLocator(8, steps=_ROUND_STEPS, integer=True))
        return values.astype(float)
    order = {value: place for place, value in enumerate(dict.fromkeys(values.tolist()))}
    shown = list(order)[:: -(-len(order) // _MOST_TICKS)]
    slant = {"rotation": 30, "ha": "right"} if which == "x" and len(shown) > 3 else {}
    axis.set_ticks([order[v] for v in shown], [plain(label(v), 22) for v in shown], **slant)
    return np.array([order[value] for value in values.tolist()], float)


def series_colours(coordinate: xr.DataArray) -> Sequence[Any]:
    """Numbers get colours in their order, and choices get colours that differ."""
    if not is_numeric(coordinate) or coordinate.size < 4:
        return COLOURS
    ranks = np.argsort(np.argsort(coordinate.values))
    return list(colormaps["viridis"](0.85 * ranks / ranks.max()))


def curve(axes: Axes, x: Any, value: Any, mcse: Any, **style: Any) -> Any:
    """Draw a line in its error band, and return the line."""
    order = np.argsort(np.asarray(x))
    x, value, reach = (np.asarray(each)[order] for each in (x, value, BAND_ERRORS * mcse))
    style = {"linewidth": 1.4, "markersize": 3.5} | style
    (line,) = axes.plot(x, value, **style)
    band = axes.fill_between(x, value - reach, value + reach, alpha=0.25, linewidth=0)
    band.set(color=line.get_color(), rasterized=len(x) > MOST_VECTOR_POINTS)
    return line


def legend(figure: Figure, entries: Sequence[tuple[Any, str]], title: str = "") -> None:
    """Put a legend of (artist, text) below the axes, where it hides no data."""
    texts = [plain(text, 60) for _, text in entries]
    widths = sorted((len(text) + 7 for text in texts), reverse=True)
    rows = -(-len(texts) // max(1, int(np.searchsorted(np.cumsum(widths), _LEGEND_CHARACTERS))))
    figure.legend(
        [artist for artist, _ in entries],
        texts,
        loc="outside lower center",
        ncols=-(-len(texts) // rows),
        frameon=False,
        fontsize=9,
        title=plain(title) or None,
        title_fontsize=9,
        columnspacing=1.4,
    )


def colour_scale(values: np.ndarray, *, maximize: bool = False) -> dict[str, Any]:
    """Return a colour map and its range. Far outliers on the bad side lie beyond that range."""
    finite = values[np.isfinite(values)]
    colours = "viridis" if maximize else "viridis_r"
    if has_wide_range(finite):
        return {"cmap": colours, "norm": LogNorm(finite.min(), finite.max())}
    best, worst = (finite.max(), finite.min()) if maximize else (finite.min(), finite.max())
    typical = np.median(finite) - best
    if 0 < 4 * abs(typical) < abs(worst - best):
        worst = best + 2 * typical
    return {"cmap": colours, "norm": Normalize(min(best, worst), max(best, worst))}


def colour_bar(axes: Axes, drawn: Any, text: str, **options: Any) -> None:
    values = drawn.get_array()
    beyond = int(values.min() < drawn.norm.vmin) + 2 * int(values.max() > drawn.norm.vmax)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = axes.figure.colorbar(drawn, extend=options.pop("extend", extend), **options)
    bar.set_label(plain(text), size=9)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    axis = bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis
    if isinstance(drawn.norm, LogNorm):
        plain_log_ticks(axis)
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=_ROUND_STEPS))


def heat_map(axes: Axes, values: xr.DataArray, x: str, y: str) -> Any:
    """Colour a cell for each pair of two parameters' values, and return the cells."""
    values = values.sortby([dim for dim in (x, y) if is_numeric(values[dim])]).transpose(y, x)
    across, up = (_edges(axes, which, values[dim]) for which, dim in (("x", x), ("y", y)))
    axes.grid(False)
    scale = colour_scale(values.values)
    return axes.pcolormesh(across, up, values.values, rasterized=True, **scale)


def _edges(axes: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    centres = positions(axes, which, coordinate)
    log = getattr(axes, f"get_{which}scale")() == "log"
    padded = np.pad(np.log(centres) if log else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def mark_best(axes: Axes, x: Any, y: Any) -> Any:
    return axes.plot(x, y, "*", markersize=12, color="white", mec=INK, mew=0.9, zorder=5)[0]


def scatter(
    axes: Axes, values: xr.DataArray, x: xr.DataArray, y: xr.DataArray, *, maximize: bool = False
) -> Any:
    """Colour a dot for each value, with the best on top, and return the dots."""
    order = np.argsort(values.values if maximize else -values.values)
    across, up = positions(axes, "x", x), positions(axes, "y", y)
    look: dict[str, Any] = {"s": 22, "edgecolors": FAINT, "linewidths": 0.3}
    look["rasterized"] = values.size > MOST_VECTOR_POINTS
    scale = colour_scale(values.values, maximize=maximize)
    return axes.scatter(across[order], up[order], c=values.values[order], **look | scale)
