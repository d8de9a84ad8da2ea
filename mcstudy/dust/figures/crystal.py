"""Figures of a filmed crystal. Each takes the dataset of the public function that it shows."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, FAINT, INK, NotDrawn

_DECADES = 2.5  # of power


def spectra(data: xr.Dataset) -> Figure:
    names, spacing = ("longitudinal", "transverse"), float(data.spacing)
    curves = [data[f"{name}_fit"] for name in names if f"{name}_fit" in data]
    top = float(data.top_frequency)
    top = min(
        1.25 * max([top, *(min(float(c.max()), 2 * top) for c in curves)]), data.frequency.max()
    )
    shown = data.isel(frequency=slice(1, max(int(np.searchsorted(data.frequency, top)) + 1, 4)))
    most = float(np.quantile([shown[name] for name in names], 0.995))
    if not most > 0:
        raise NotDrawn("The particles do not move from one frame to the next.")
    figure, scale = canvas.new_figure(3.5), LogNorm(most / 10**_DECADES, most)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name in zip(panels, names, strict=True):
        phase, power = data.wavenumber * spacing, shown[name].clip(scale.vmin)
        cells = axes.pcolormesh(
            phase, shown.frequency, power, norm=scale, cmap="magma", rasterized=True
        )
        if curves:
            axes.plot(phase, data[f"{name}_fit"], "--", color="#00e5ff", linewidth=1.3)
        axes.set(xlabel="ka", xlim=(0, None), ylim=(0, top))
        axes.set_title(name, size=10)
        axes.tick_params(labelsize=9)
    panels[0].set_ylabel("ω (rad/frame)")
    canvas.colour_bar(panels[1], cells, f"power ({data.longitudinal.units})", ax=panels)
    figure.suptitle(canvas.plain(f"a = {spacing:.4g} {data.spacing.units}"), size=8, color=FAINT)
    return figure


def pair_correlation(data: xr.Dataset) -> Figure:
    figure = canvas.new_figure()
    axes = canvas.add_axes(figure)
    axes.axhline(1, color=FAINT, linewidth=0.8)
    axes.plot(data.r, data.g, color=COLOURS[0], linewidth=1.4)
    axes.set(xlabel=canvas.plain(canvas.with_units(data.r)), ylabel="g(r)")
    axes.set(xlim=(0, None), ylim=(0, None))
    return figure


def bond_order(data: xr.Dataset) -> Figure:
    inner = data.where(~data.rim, drop=True)
    note = f"frame {int(data.frame)}"
    if inner.sizes["particle"]:
        note += f": inside the rim, mean |ψ6| = {float(inner.psi6.mean()):.2f}"
        note += f" and {float(inner.defect.mean()):.0%} are defects"
    figure = canvas.new_figure(4.7, note)
    axes = canvas.add_axes(figure, aspect="equal")
    size = float(np.clip(18_000 / data.sizes["particle"], 1, 150))
    look: dict[str, Any] = {
        "s": size,
        "rasterized": data.sizes["particle"] > canvas.MOST_VECTOR_POINTS,
    }
    dots = axes.scatter(data.x, data.y, c=data.psi6.fillna(0), vmin=0, vmax=1, linewidths=0, **look)
    entries = []
    for chosen, marker, colour, text in (
        (data.neighbours < 6, "v", COLOURS[1], "five or fewer neighbours"),
        (data.neighbours > 6, "s", INK, "seven or more"),
    ):
        x, y = (data[axis][chosen & data.defect] for axis in "xy")
        style: dict[str, Any] = look | {"s": 2.2 * size, "linewidths": min(1.3, size / 20)}
        axes.scatter(x, y, marker=marker, facecolors="none", edgecolors=colour, **style)
        entries.append((axes.plot([], [], marker, mfc="none", mec=colour)[0], text))
    axes.set(xlabel=canvas.plain(canvas.with_units(data.x)))
    axes.set(ylabel=canvas.plain(canvas.with_units(data.y)))
    axes.grid(False)
    axes.invert_yaxis()
    canvas.colour_bar(axes, dots, "|ψ6|", ax=axes, shrink=0.8)
    canvas.legend(figure, entries)
    return figure


def velocities(data: xr.Dataset) -> Figure:
    if not data.sizes["velocity"]:
        raise NotDrawn("The frames do not resolve the velocities.")
    figure, v, variance = canvas.new_figure(), data.velocity, float(data.variance)
    axes = canvas.add_axes(figure)
    maxwell = np.exp(-(v**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    lines = [
        *axes.plot(v, data.measured.where(data.measured > 0), ".", color=FAINT),
        *axes.plot(v, data.density, color=COLOURS[0], linewidth=1.6),
        *axes.plot(v, maxwell, "--", color=COLOURS[1], linewidth=1.2),
    ]
    top = float(max(maxwell.max(), data.density.max()))
    axes.set(xlabel=canvas.plain(canvas.with_units(v)), ylabel="probability density")
    axes.set(ylim=(top / 1e4, 2 * top))
    canvas.log_axis(axes, "y")
    texts = f"measured over {int(data.lag)} frame{'s' * (int(data.lag) > 1)}", "without noise"
    canvas.legend(figure, list(zip(lines, (*texts, "Maxwell"), strict=True)))
    return figure
