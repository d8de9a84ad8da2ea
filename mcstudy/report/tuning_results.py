"""Figures of what tuning found: the optima of a sweep, a front, and the feasible region."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcstudy.common.errors import InputError, suggest
from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, FAINT, NotDrawn, plain, with_units
from mcstudy.report.trials import Trials
from mcstudy.report.tuning_figures import kinds_of_trial
from mcstudy.store.files import Location

_MOST_PANELS = 3
_BARS: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1.2, "elinewidth": 1}


def tuning_optima(folder: Location | Trials, name: str) -> Figure:
    """Draw the optimum at each point of the sweep, with its error.

    Args:
        folder: The folder that `mcstudy.tune` wrote.
        name: A tuned parameter, or a metric, which is then that of the holdout.
    """
    trials = Trials.of(folder)
    if trials.optima is None:
        raise NotDrawn("The run has no sweep, and so only one optimum.")
    optima: xr.Dataset = trials.optima
    if f"{name}_mcse" not in optima:
        known = [str(each) for each in optima if f"{each}_mcse" in optima]
        raise InputError(f'"{name}" is no tuned parameter or metric. {suggest(name, known)}')
    along = max(trials.point, key=lambda dim: (canvas.is_numeric(optima[dim]), optima.sizes[dim]))
    if canvas.is_numeric(optima[along]):
        optima = optima.sortby(along)
    others = [dim for dim in trials.point if dim != along]
    figure = canvas.new_figure(note=_left_out(optima, others))
    axes = canvas.add_axes(figure)
    x, values = canvas.positions(axes, "x", optima[along]), optima[name]
    heights = values.copy(data=canvas.positions(axes, "y", _flat(values)).reshape(values.shape))
    style: dict[str, Any] = _BARS | {"linestyle": "-" if canvas.is_numeric(optima[along]) else ""}
    keys = []
    for point, colour in _series(optima, others):
        bars = BAND_ERRORS * np.nan_to_num(optima[f"{name}_mcse"].sel(point))
        dots = axes.errorbar(x, heights.sel(point), bars, color=colour, **style)[0]
        keys.append((dots, canvas.point_text(point)))
    if not canvas.is_numeric(optima[along]):
        axes.margins(x=0.5 / max(len(x) - 1, 1))
    if others:
        canvas.legend(figure, keys)
    return figure


def tuning_front(folder: Location | Trials) -> Figure:
    """Draw the Pareto front, as the holdout scores it, for each pair of objectives.

    Args:
        folder: The folder that `mcstudy.tune` wrote.
    """
    trials = Trials.of(folder)
    if (front := trials.front) is None:
        raise NotDrawn("The run has only one objective.")
    pairs = list(itertools.combinations(trials.objectives, 2))[:_MOST_PANELS]
    figure = canvas.new_figure(note=_left_out(front, [*trials.point]))
    for place, (x, y) in enumerate(pairs, 1):
        axes, keys = canvas.add_axes(figure, 1, len(pairs), place), []
        for point, colour in _series(front, [*trials.point]):
            some = front.sel(point)
            up, across = (BAND_ERRORS * some[f"{name}_mcse"] for name in (y, x))
            dots = axes.errorbar(
                some[x], some[y], up, across, color=colour, ecolor=(colour, 0.35), ls="", **_BARS
            )[0]
            keys.append((dots, canvas.point_text(point) or "the front, on the holdout"))
        for which, name in (("x", x), ("y", y)):
            _label(axes, which, front[name])
        keys.append(
            (canvas.mark_best(axes, trials.holdout[x], trials.holdout[y]), "best compromise")
        )
        if not trials.point:  # The front sets the view, and far worse trials lie outside it.
            axes.margins(0.15)
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
            (dots,) = axes.plot(trials.done[x], trials.done[y], ".", color=FAINT, ms=3, zorder=1)
            keys.append((dots, "trials, on their own members"))
    canvas.legend(figure, keys)
    return figure


def tuning_feasible(folder: Location | Trials, metric: str) -> Figure:
    """Draw where the trials meet the constraints, and the objective against one bounded metric.

    Args:
        folder: The folder that `mcstudy.tune` wrote.
        metric: One of ``subject_to``.
    """
    trials = Trials.of(folder)
    if metric not in trials.subject_to:
        raise InputError(f'"{metric}" is not in subject_to. {suggest(metric, trials.subject_to)}')
    names = sorted(
        trials.best["params"], key=lambda name: not canvas.is_numeric(trials.table[name])
    )
    figure = canvas.new_figure(note=canvas.point_text(trials.point))
    left, right = (canvas.add_axes(figure, 1, 2, place) for place in (1, 2))
    keys = _dots(left, trials, trials.having(*names[:2]), [*names, metric][:2])
    _dots(right, trials, trials.done, [metric, trials.objective])
    view = right.get_xlim()
    band = right.axvspan(*np.clip(trials.subject_to[metric], *view), color=COLOURS[0], alpha=0.2)
    right.set_xlim(view)
    canvas.legend(figure, [*keys, (band, f"allowed {metric}")])
    return figure


def _dots(
    axes: Axes, trials: Trials, table: xr.Dataset, names: Sequence[str]
) -> list[tuple[Any, str]]:
    x, y = (
        canvas.positions(axes, which, table[name])
        if name in trials.space
        else _label(axes, which, table[name])
        for which, name in zip("xy", names, strict=False)
    )
    look: dict[str, Any] = {
        "linestyle": "",
        "markersize": 4,
        "rasterized": len(x) > canvas.MOST_VECTOR_POINTS,
    }
    keys = [
        (axes.plot(x[rows], y[rows], **look | style)[0], text)
        for text, rows, style in kinds_of_trial(trials, table)
        if rows.any()
    ]
    won = table["trial"].values == trials.best["trial"]
    return [*keys, (canvas.mark_best(axes, x[won], y[won]), "winner")]


def _label(axes: Axes, which: str, metric: xr.DataArray) -> np.ndarray:
    canvas.scale_values(axes, which, metric.values.ravel())
    axes.set(**{f"{which}label": plain(with_units(metric))})
    return metric.values


def _flat(values: xr.DataArray) -> xr.DataArray:
    """A log scale is kept only for values that need it."""
    is_log = canvas.is_numeric(values) and canvas.has_wide_range(values.values)
    return xr.DataArray(
        values.values.ravel(), name=values.name, attrs=values.attrs | {"log": is_log}
    )


def _series(data: xr.Dataset, dims: Sequence[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield as many points of some dimensions as there are colours."""
    places = itertools.product(*(data[dim].values.tolist() for dim in dims))
    return zip((dict(zip(dims, each, strict=True)) for each in places), COLOURS, strict=False)


def _left_out(data: xr.Dataset, dims: Sequence[str]) -> str:
    count = np.prod([data.sizes[dim] for dim in dims], dtype=int)
    return f"the first {len(COLOURS)} of {count:,} series" if count > len(COLOURS) else ""
