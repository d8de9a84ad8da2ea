"""The dust filter's scores over both of its noises: from a sweep, from trials, or computed here."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcstudy.dust.figures import featuring
from mcstudy.dust.figures.featuring import NOISES
from mcstudy.dust.routes import filters_as_on_footage
from mcstudy.engine.plan import Plan
from mcstudy.report import canvas
from mcstudy.report.canvas import INK, NotDrawn
from mcstudy.report.sweep import Point, Results, Sweep, at
from mcstudy.report.trials import Trials, is_tuning
from mcstudy.study.study import Study, resolved
from mcstudy.tracking.parameters import Filter, Link

_OUTPUTS = ("estimate_mse", "nll", "nees")
_FACTORS = np.geomspace(0.1, 10, 13)
_GRID_SIZES = ((64, 1), (16, 1), (16, 2))  # members, and the stride through the factors
_QUICK_SECONDS = 1.5
_CONTOUR: dict[str, Any] = {"colors": INK, "linewidths": 0.9, "linestyles": "--"}


@dataclass(frozen=True)
class _Landscape:
    scores: xr.Dataset  # over both noises, or over trials
    source: str
    setting: Point | None = None  # the study's own noises


def noise_landscape(results: Results | Trials) -> Figure:
    """Draw the RMS error and the negative log-likelihood over ``sigma_q`` and ``sigma_r``.

    Args:
        results: A store that sweeps both, or the folder of a tuning run over both. For any other
            store of the dust model a small grid is computed in this process, as the figure says.
    """
    if isinstance(results, Trials) or is_tuning(results):
        found = _from_trials(Trials.of(results))
    else:
        found = _from_sweep(results)
    scores = found.scores
    if not np.isfinite(scores["nll"]).any():
        raise NotDrawn("The estimator has no noises to tune, or no member is done.")
    figure = canvas.new_figure(3.9, found.source)
    left = canvas.add_axes(figure, 1, 2, 1)
    right = canvas.add_axes(figure, 1, 2, 2, sharex=left, sharey=left)
    least = scores["nll"][np.unravel_index(np.nanargmin(scores["nll"]), scores["nll"].shape)]
    for axes, name, text in ((left, "estimate_rms", "estimate_rms (px)"), (right, "nll", "nll")):
        if "trial" in scores.dims:
            drawn = canvas.scatter(axes, scores[name], scores["sigma_q"], scores["sigma_r"])
        else:
            drawn = canvas.heat_map(axes, scores[name], *NOISES)
        canvas.colour_bar(axes, drawn, text, location="top")
        keys = [(canvas.mark_best(axes, least["sigma_q"], least["sigma_r"]), "least nll")]
        if found.setting:
            place = (found.setting[noise] for noise in NOISES)
            keys.append((axes.plot(*place, "o", color="white", mec=INK, ms=6)[0], "this study"))
    if "trial" not in scores.dims and scores["nees"].min() < 2 < scores["nees"].max():
        nees = scores["nees"].sortby(list(NOISES)).transpose("sigma_r", "sigma_q")
        right.contour(nees["sigma_q"], nees["sigma_r"], np.log(nees), [np.log(2)], **_CONTOUR)
        keys.append((Line2D([], [], color=INK, linewidth=0.9, linestyle="--"), "NEES = 2"))
    right.set_ylabel("")
    right.tick_params(labelleft=False)
    canvas.legend(figure, keys)
    return figure


def is_fused(parameters: Point) -> bool:
    """Tell whether a point's filter runs in a kernel, and so is quick to compute over a grid."""
    link, filter = Link.model_construct(**parameters), Filter.model_construct(**parameters)
    is_built_in = link.linker in Link.methods and filter.estimator in Filter.methods
    return is_built_in and not filters_as_on_footage(link, filter)


def _from_trials(trials: Trials) -> _Landscape:
    if not featuring.is_dust(trials.manifest) or not set(NOISES) <= set(trials.space):
        raise NotDrawn("The run does not tune both sigma_q and sigma_r of the dust model.")
    others = ", ".join(name for name in trials.space if name not in NOISES)
    source = "one dot for each trial" + f"; they also differ in {others}" * bool(others)
    source += f"; {canvas.point_text(trials.point)}" * bool(trials.point)
    return _Landscape(trials.having(*NOISES).set_coords(NOISES), source)


def _from_sweep(results: Results) -> _Landscape:
    sweep = featuring.dust_sweep(results)
    points = featuring.featured(sweep)
    if not set(NOISES) <= set(sweep.dims):
        points = [point for point in points if is_fused(sweep.parameters(point))]
    if not points:
        raise NotDrawn("Only a fused filter is quick enough to compute here. Sweep both noises.")
    filtered = [point for point in points if at(sweep.summary["nll"], point).notnull()] or points
    point = min(filtered, key=lambda point: float(at(sweep.summary["estimate_rms"], point)))
    held = {dim: value for dim, value in point.items() if dim not in NOISES}
    if set(NOISES) <= set(sweep.dims):
        return _Landscape(at(sweep.summary, held), canvas.point_text(held))
    scores, members = _small_grid(sweep, point)
    source = f"not from the store: a grid of {members} members, computed for this figure"
    setting = sweep.parameters(point)
    return _Landscape(scores, "; ".join(filter(None, [source, canvas.point_text(held)])), setting)


def _small_grid(sweep: Sweep, point: Point) -> tuple[xr.Dataset, int]:
    """Compute the finest grid that is quick, or else the coarsest."""
    study = featuring.study_at(sweep, [point])
    error = float(at(sweep.summary["measured_rms"], point)) / 2**0.5
    for members, stride in _GRID_SIZES:
        grid = study.replace(sweep=_around(study, error, stride))
        if featuring.seconds(Plan(resolved(grid).grid, _OUTPUTS), members) <= _QUICK_SECONDS:
            break
    arrays = featuring.recompute(grid, _OUTPUTS, range(members))
    featuring.replay(sweep, [point], featuring.sample_member(sweep, [point]), [])
    shape = (*map(len, grid.sweep.values()), members)
    scores = xr.Dataset(
        {name: ((*NOISES, "member"), array.reshape(shape)) for name, array in arrays.items()},
        {name: (name, list(values), {"units": "px"}) for name, values in grid.sweep.items()},
    ).mean("member")
    return scores.assign(estimate_rms=scores["estimate_mse"] ** 0.5), members


def _around(study: Study, error: float, stride: int) -> dict[str, np.ndarray]:
    """Centre a grid on the measurements' error per axis, at the study's ratio of the noises."""
    sigma_r = np.clip(error, 1e-4, 1e2)
    ratio = np.clip(study.parameters["sigma_q"] / study.parameters["sigma_r"], 1e-3, 10)
    factors = _FACTORS[::stride]
    return {"sigma_q": ratio * sigma_r * factors, "sigma_r": sigma_r * factors}
