"""Figures of a search: the objective of each trial."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcstudy.common.errors import InputError, suggest
from mcstudy.report import canvas
from mcstudy.report.canvas import BAND_ERRORS, COLOURS, plain, with_units
from mcstudy.report.trials import Trials
from mcstudy.store.arrays import DONE
from mcstudy.store.files import Location


def tuning_history(folder: Location | Trials) -> Figure:
    """Draw each trial's objective in turn, and the best so far.

    Args:
        folder: The folder that `mcstudy.tune` wrote.
    """
    trials = Trials.of(folder)
    done = trials.done
    figure = canvas.new_figure(note=canvas.point_text(trials.point))
    axes = canvas.add_axes(figure)
    x, values = canvas.positions(axes, "x", done["trial"]), done[trials.objective].values
    may_win = trials.is_feasible(done) & (done["status"].values == DONE)
    record = (np.fmax if trials.maximize else np.fmin).accumulate(np.where(may_win, values, np.nan))
    (line,) = axes.step(x, record, where="post", color=COLOURS[1], linewidth=1.4)
    canvas.legend(figure, [*_objective(axes, trials, done, x), (line, "best so far")])
    return figure


def tuning_slice(folder: Location | Trials, parameter: str) -> Figure:
    """Draw each trial's objective against one tuned parameter, whatever the others were.

    Args:
        folder: The folder that `mcstudy.tune` wrote.
        parameter: A tuned parameter.
    """
    trials = Trials.of(folder)
    if parameter not in trials.space:
        raise InputError(f'"{parameter}" was not tuned. {suggest(parameter, trials.space)}')
    figure = canvas.new_figure(note=canvas.point_text(trials.point))
    axes = canvas.add_axes(figure)
    done = trials.having(parameter)
    x = canvas.positions(axes, "x", done[parameter])
    canvas.legend(figure, _objective(axes, trials, done, x))
    return figure


def kinds_of_trial(
    trials: Trials, done: xr.Dataset
) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    """Return the name, the rows and the look of each kind."""
    is_feasible, is_whole = trials.is_feasible(done), done["status"].values == DONE
    usual = "meets the constraints" if trials.subject_to else "trial"
    return [
        ("breaks a constraint", ~is_feasible, {"marker": "x", "color": canvas.FAINT}),
        (
            "stopped early",
            is_feasible & ~is_whole,
            {"marker": "o", "color": COLOURS[0], "mfc": "w", "alpha": 0.5},
        ),
        (usual, is_feasible & is_whole, {"marker": "o", "color": COLOURS[0]}),
    ]


def _objective(
    axes: Axes, trials: Trials, done: xr.Dataset, x: np.ndarray
) -> list[tuple[object, str]]:
    """Draw the trials on a scale that shows the good ones. Far worse ones sit on the frame."""
    values, mcse = (done[trials.objective + end].values for end in ("", "_mcse"))
    shown = canvas.colour_scale(values, maximize=trials.maximize)["norm"]
    inside = (values >= shown.vmin) & (values <= shown.vmax)
    look: dict[str, Any] = {"color": COLOURS[0], "markersize": 3.5}
    look["rasterized"] = len(x) > canvas.MOST_VECTOR_POINTS
    keys: list[tuple[object, str]] = []
    for text, rows, style in kinds_of_trial(trials, done):
        if (rows := rows & inside).any():
            bars = BAND_ERRORS * mcse[rows]
            dots = axes.errorbar(x[rows], values[rows], bars, ls="", elinewidth=0.8, **look | style)
            keys.append((dots[0], text))
    if canvas.has_wide_range(values):
        canvas.log_axis(axes, "y")
    axes.set_ylabel(plain(with_units(done[trials.objective])))
    if (won := done["trial"].values == trials.winner["trial"].item()).any():
        keys.append((canvas.mark_best(axes, x[won], values[won]), "winner"))
    if not inside.all():
        margin = 0.08 * (shown.vmax - shown.vmin)
        axes.set_ylim(shown.vmin - margin, shown.vmax + margin)
        edge = values[~inside].clip(*axes.get_ylim())
        arrow = "v" if trials.maximize else "^"
        (beyond,) = axes.plot(x[~inside], edge, arrow, clip_on=False, **look)
        keys.append((beyond, "off the scale"))
    return keys
