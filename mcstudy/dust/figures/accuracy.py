"""Figures of a dust sweep. Each shows up to five points, with the filter's noises at their best.

To choose other points, pass a selection of the dataset.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcstudy.dust import diagnostics
from mcstudy.dust.figures import featuring
from mcstudy.dust.figures.featuring import dust_sweep, featured, names, shared
from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, FAINT, INK, MARKERS, NotDrawn, plain
from mcstudy.report.parts import value_text
from mcstudy.report.sweep import Point, Results, Sweep, at

_RMS = "RMS position error (px)"
_TRAJECTORY_FRAMES = 100
_TRAJECTORY_POINTS = 3
_DENSITY_REACH = 3
_SHADE = "#dddddd"


def rms_against_sigma_q(results: Results) -> Figure:
    """Draw the estimates' RMS error against the process noise, and the measurements' as levels."""
    sweep = dust_sweep(results)
    if "sigma_q" not in sweep.dims:
        raise NotDrawn("sigma_q is not swept.")
    points = featured(sweep)
    figure = _figure(points, but=["sigma_q"])
    axes = canvas.add_axes(figure, ylabel=_RMS)
    x = canvas.positions(axes, "x", sweep.summary["sigma_q"])
    lines, levels = [], []
    for point, colour, marker in zip(points, COLOURS, MARKERS, strict=False):
        row = at(sweep.summary, {dim: v for dim, v in point.items() if dim != "sigma_q"})
        value, mcse = row["estimate_rms"].values, row["estimate_rms_mcse"].values
        lines.append(canvas.curve(axes, x, value, mcse, color=colour, marker=marker))
        level, error = (np.full(len(x), row[f"measured_rms{end}"]) for end in ("", "_mcse"))
        canvas.curve(axes, x, level, error, color=colour, linestyle="--", linewidth=1)
        least = [np.nanargmin(value)] if np.nanmin(value) < np.nanmax(value) else []
        star = canvas.mark_best(axes, x[least], value[least])
        levels += [level, value]
    canvas.scale_values(axes, "y", np.concatenate(levels))
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    keys = [(_key(linestyle="--"), "measured"), (star, "least error")]
    canvas.legend(figure, [*_named(lines, points), *keys])
    return figure


def trajectory(results: Results, *, member: int | None = None) -> Figure:
    """Draw the first target's y over the first hundred frames: true, measured and estimated.

    Paths that the store did not keep are recomputed, and checked against its stored error.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        member: The member's number. By default the first that is done.
    """
    sweep = dust_sweep(results)
    points = featured(sweep)
    points = featuring.same_motion(sweep, points, points[0])[:_TRAJECTORY_POINTS]
    member = featuring.sample_member(sweep, points, member)
    held = shared(points) | {"member": member}
    figure = canvas.new_figure(note=canvas.point_text(held))
    axes = canvas.add_axes(figure, xlabel="frame", ylabel="y (px)")
    axes.ticklabel_format(axis="y", useOffset=False)
    lines = []
    found = featuring.member_arrays(sweep, points, member, ["truth", "measured", "estimate"])
    for paths, colour, marker in zip(found, COLOURS, "+x1", strict=False):
        y = {name: path[:_TRAJECTORY_FRAMES, 0, 1] for name, path in paths.items()}
        axes.plot(y["measured"], marker, color=colour, markersize=4, mew=0.7, alpha=0.75)
        lines += axes.plot(y["estimate"], color=colour, linewidth=1.3)
    (truth,) = axes.plot(y["truth"], color=INK, linewidth=0.9)
    keys = [(_key(linestyle="", marker="x"), "measured"), (truth, "truth")]
    canvas.legend(figure, [*_named(lines, points), *keys])
    return figure


def rms_over_time(results: Results) -> Figure:
    """Draw the RMS error of the measurements and of the estimates in each frame."""
    sweep = dust_sweep(results)
    points = featured(sweep)
    figure = _figure(points)
    axes = canvas.add_axes(figure, xlabel="frame", ylabel=_RMS, xmargin=0)
    lines = []
    for point, colour in zip(points, COLOURS, strict=False):
        rms = diagnostics.rms_by_frame(at(sweep.dataset, point))
        for name, style in (("measured", ":"), ("estimate", "-")):
            series = rms["frame"], rms[f"{name}_rms"], rms[f"{name}_rms_mcse"]
            line = canvas.curve(axes, *series, color=colour, linestyle=style, linewidth=1)
        lines.append(line)
    axes.set_ylim(bottom=0)
    keys = [(_key(linestyle=":"), "measured"), *_mark_burn_in(axes, sweep, points)]
    canvas.legend(figure, [*_named(lines, points), *keys])
    return figure


def subpixel_maps(results: Results) -> Figure:
    """Draw where in their pixel the true, measured and estimated positions lie."""
    sweep = dust_sweep(results)
    points = featured(sweep)
    maps = [diagnostics.subpixel_maps(at(sweep.dataset, point)) for point in points]
    panels = {}  # Points that share their truth, or their measurements, share that map.
    for kind in ("truth", "measured", "estimate"):
        dims = sweep.dataset[f"{kind}_subpixel"].dims
        own = [{dim: value for dim, value in point.items() if dim in dims} for point in points]
        for point, name, found in zip(own, names(own), maps, strict=True):
            score = value_text(at(sweep.summary, point), f"{kind}_locking")
            panels[kind, name] = found[kind], score
    if all(density.isnull().all() for density, _ in panels.values()):
        raise NotDrawn("The selection holds no whole chunk of members.")
    rows = -(-len(panels) // 3)
    figure = _figure(points, height=1.05 + 1.9 * rows)
    gap = 3 * rows - len(panels)  # It lies at the start of the last row.
    for k, (title, (density, score)) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, 3, k + 1 + gap * (k // 3 == rows - 1))
        image = _map(axes, density, labelled=k == 0)
        axes.set_title(f"{plain(', '.join(filter(None, title)), 22)}\n{score}", size=8)
    place = {"ax": figure.axes, "location": "bottom", "shrink": 0.6, "aspect": 30}
    canvas.colour_bar(axes, image, "density; 1 is uniform", extend="both", **place)
    return figure


def _map(axes: Axes, density: xr.DataArray, *, labelled: bool) -> Any:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([-0.5, 0, 0.5], ["−0.5", "0", "0.5"] if labelled else [])
    axes.tick_params(labelsize=7, length=2)
    return axes.imshow(
        density.transpose("bin_y", "bin_x").clip(min=1e-9),
        "RdBu_r",
        LogNorm(1 / _DENSITY_REACH, _DENSITY_REACH),
        extent=(-0.5, 0.5, 0.5, -0.5),
        interpolation="none",
    )


def consistency(results: Results) -> Figure:
    """Draw the mean NEES and NIS in each frame, and the window in which they should lie."""
    sweep = dust_sweep(results)
    points = featured(sweep)
    tests = [diagnostics.consistency(at(sweep.dataset, point)) for point in points]
    if all(test["nees_verdict"] == "untested" for test in tests):
        raise NotDrawn("The estimator has no covariance, or no whole chunk of members is selected.")
    figure = _figure(points, height=4.65)
    upper = canvas.add_axes(figure, 2, 1, 1, xmargin=0)
    lower = canvas.add_axes(figure, 2, 1, 2, sharex=upper, xlabel="frame", xmargin=0)
    upper.tick_params(labelbottom=False)
    for axes, name in ((upper, "nees"), (lower, "nis")):
        lines = []
        for test, colour in zip(tests, COLOURS, strict=False):
            window = test["frame"], test[f"{name}_low"], test[f"{name}_high"]
            many = test.sizes["frame"] > canvas.MOST_VECTOR_POINTS
            axes.fill_between(*window, color=_SHADE, linewidth=0, rasterized=many)
            lines += axes.plot(test["frame"], test[name], color=colour, linewidth=0.9)
        if all(test[name].isnull().all() for test in tests):
            axes.text(0.5, 0.5, "The estimator gives none.", ha="center", transform=axes.transAxes)
        canvas.log_axis(axes, "y")
        axes.set(ylabel=f"mean {name.upper()}", ylim=_settled_range(tests, name))
        keys = [(Patch(color=_SHADE), "95% window"), *_mark_burn_in(axes, sweep, points)]
    canvas.legend(figure, [*_named(lines, points), *keys])
    return figure


def _settled_range(tests: Sequence[xr.Dataset], name: str) -> tuple[float, float]:
    """Span the values and their windows, but for the first frames, where a filter starts wild."""
    ends = [test[name + end].values for test in tests for end in ("", "_low", "_high")]
    values = np.concatenate([[2.0], *(each[min(5, len(each) - 1) :] for each in ends)])
    values = values[(values > 0) & (values < np.inf)]
    return values.min() / 1.15, values.max() * 1.15


def _figure(points: Sequence[Point], *, but: Sequence[str] = (), height: float = 3.7) -> Figure:
    return canvas.new_figure(height, featuring.note(points, but))


def _named(lines: Sequence[Any], points: Sequence[Point]) -> list[tuple[Any, str]]:
    return [(line, name or "estimate") for line, name in zip(lines, names(points), strict=True)]


def _key(**style: Any) -> Line2D:
    return Line2D([], [], color=FAINT, linewidth=1, markersize=4, **style)


def _mark_burn_in(axes: Axes, sweep: Sweep, points: Sequence[Point]) -> list[tuple[Any, str]]:
    starts = {sweep.parameters(point)["burn_in_frames"] for point in points} - {0}
    lines = [axes.axvline(start, color=FAINT, linewidth=0.7, linestyle="-.") for start in starts]
    return [(line, "scoring starts") for line in lines[:1]]
