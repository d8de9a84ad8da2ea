"""Figures of one member of a study with a drive: its waves, its energy and its cone."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcstudy.dust.figures import featuring
from mcstudy.model.parameters import build_section, show
from mcstudy.physics import waves
from mcstudy.physics.lattice import Array
from mcstudy.physics.parameters import Camera, Drive, Plasma
from mcstudy.physics.units import ELEMENTARY_CHARGE, forcing_of, to_pixels
from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, INK, NotDrawn
from mcstudy.report.sweep import Point, Results, Sweep, at

KINDS = ("pulse", "moving")

_OUTPUTS = ("truth", "truth_velocity", "trap_centre", "estimate_velocity")
_STRIP = 0.25  # The half-height of the strip that the map shows, in the crystal's radii.
_SHADE = "#dddddd"


class Driven:
    """One member's motion at the best driven point, and at the featured points that share it.

    A report makes one, so that the motion is recomputed once.

    Attributes:
        best: The place among ``points`` of that with the least error.
    """

    def __init__(self, results: Results, member: int | None, kinds: Sequence[str] = KINDS) -> None:
        sweep = featuring.dust_sweep(results)
        if not (found := [kind for kind in drive_kinds(sweep) if kind in kinds]):
            raise NotDrawn(f"This figure needs drive_kind = {' or '.join(map(show, kinds))}.")
        if len(found) < len(drive_kinds(sweep)):
            kind = sweep.dataset["drive_kind"]
            sweep = Sweep(sweep.dataset.isel({kind.dims[0]: np.isin(kind.values.tolist(), found)}))
        points = featuring.featured(sweep)
        best = min(points, key=lambda point: float(at(sweep.summary["estimate_rms"], point)))
        self.sweep, self.points = sweep, featuring.same_motion(sweep, points, best)
        self.best = self.points.index(best)
        self.member = featuring.sample_member(sweep, self.points, member)
        self.parameters = sweep.parameters(best)
        self.plasma, self.camera, drive = (self._section(kind) for kind in (Plasma, Camera, Drive))
        forcing = forcing_of(drive, self.camera)
        assert forcing is not None
        self.forcing, self.physics = forcing, to_pixels(self.plasma, self.camera)

    @classmethod
    def of(
        cls, results: "Results | Driven", member: int | None, kinds: Sequence[str] = KINDS
    ) -> "Driven":
        if not isinstance(results, Driven):
            return cls(results, member, kinds)
        if results.parameters["drive_kind"] in kinds:
            return results
        return cls(results.sweep, member, kinds)

    def _section(self, kind: Any) -> Any:
        return build_section(kind.__name__.lower(), kind, self.parameters)

    @cached_property
    def _arrays(self) -> list[dict[str, Array]]:
        return featuring.member_arrays(self.sweep, self.points, self.member, _OUTPUTS)

    @property
    def position(self) -> Array:
        """From the trap's centre, as (frame, particle, axis)."""
        return self._sized(self._arrays[0]["truth"]) - self._arrays[0]["trap_centre"]

    @property
    def velocity(self) -> Array:
        return self._sized(self._arrays[0]["truth_velocity"])

    @property
    def estimates(self) -> list[Array]:
        """Each point's velocities, as (frame, target, axis)."""
        return [self._sized(arrays["estimate_velocity"]) for arrays in self._arrays]

    def _sized(self, path: Array) -> Array:
        """A store pads to the largest size in its sweep."""
        return path[: self.camera.frames, : self.plasma.particles]

    def panels(self) -> dict[str, Array]:
        """Return the true velocities, and the best point's if it estimates every particle."""
        estimate = self.estimates[self.best]
        whole = self.parameters["targets"] in ("all", self.plasma.particles)
        return {"truth": self.velocity} | ({"estimate": estimate} if whole else {})

    def figure(self, height: float, points: Sequence[Point], **more: int) -> Figure:
        notes = featuring.note(points), canvas.point_text({"member": self.member} | more)
        return canvas.new_figure(height, "; ".join(filter(None, notes)))


def drive_kinds(sweep: Sweep) -> list[str]:
    """Return the kinds of drive in some results. Stores of the first release name none."""
    if "drive_kind" in sweep.dataset.coords:
        return np.ravel(sweep.dataset["drive_kind"].values.tolist()).tolist()
    return [sweep.parameters(sweep.best()).get("drive_kind", "none")]


def velocity_map(results: Results | Driven, *, member: int | None = None) -> Figure:
    """Draw the velocity along x against x and time, in a strip through the crystal's middle.

    A front is a slanted line, whose slope is its speed. The estimate, of the point with the least
    error, stands beside the truth if ``targets = "all"``.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        member: The member's number. By default the first that is done.
    """
    driven = Driven.of(results, member)
    position, spacing = driven.position, driven.physics.spacing
    strip = abs(position[0, :, 1]) <= max(_STRIP * abs(position[0]).max(), spacing)
    x = position[:, strip, 0]
    edges = spacing * (np.arange(np.rint(x.min() / spacing), np.rint(x.max() / spacing) + 2) - 0.5)
    maps = {name: _binned(x, v[:, strip, 0], edges) for name, v in driven.panels().items()}
    figure, scale = driven.figure(3.7, [driven.points[driven.best]]), _scale(maps["truth"], 99.5)
    panels = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        extent = edges[0], edges[-1], -0.5, len(values) - 0.5
        look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        image = axes.imshow(values, extent=extent, **scale, **look)
        _label(axes, name)
        axes.set_facecolor(_SHADE)
    panels[0].set_ylabel("frame")
    canvas.colour_bar(panels[-1], image, "velocity along x (px/frame)", ax=panels, extend="both")
    return figure


def _binned(x: Array, values: Array, edges: Array) -> Array:
    """Average values (frame, particle) in each frame and bin of x. An empty bin is NaN."""
    frames, known = np.indices(x.shape)[0], np.isfinite(values)
    places, bins = (frames[known], x[known]), (np.arange(len(x) + 1), edges)
    sums, counts = (np.histogramdd(places, bins, weights=w)[0] for w in (values[known], None))
    return sums / np.where(counts > 0, counts, np.nan)


def kinetic_energy(results: Results | Driven, *, member: int | None = None) -> Figure:
    """Draw the targets' mean kinetic energy in each scored frame: the truth, and each estimate's.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        member: The member's number. By default the first that is done.
    """
    driven = Driven.of(results, member)
    camera, forcing = driven.camera, driven.forcing
    unit = driven.plasma.mass_kg * (camera.pixel_size_m * camera.frame_rate_hz) ** 2
    frames = np.arange(driven.parameters["burn_in_frames"], camera.frames)

    def energy(velocity: Array, counted: Array) -> Array:
        squares = np.sum(velocity[frames] ** 2, axis=-1).sum(1, where=counted)
        count = np.where(counted.any(1), counted.sum(1), np.nan)
        return unit / 2 / ELEMENTARY_CHARGE * squares / count

    figure = driven.figure(4.9, driven.points)
    upper = canvas.add_axes(figure, 2, 1, 1, ylabel="kinetic energy (eV)")
    lower = canvas.add_axes(
        figure, 2, 1, 2, sharex=upper, xlabel="frame", ylabel="estimate / truth"
    )
    lines = []
    for index, (estimate, colour) in enumerate(zip(driven.estimates, COLOURS, strict=False)):
        counted = np.isfinite(estimate[frames, :, 0])
        found = energy(estimate, counted)
        true = energy(driven.velocity[:, : estimate.shape[1]], counted)
        lines += upper.plot(frames, found, color=colour, linewidth=1)
        lower.plot(frames, found / np.where(true > 0, true, np.nan), color=colour, linewidth=1)
        if index == driven.best:
            (truth,) = upper.plot(frames, true, color=INK, linewidth=1, linestyle=":", zorder=3)
    for axes in (upper, lower):
        span = axes.axvspan(forcing.start, forcing.start + forcing.duration, color=_SHADE, zorder=0)
        axes.set_xlim(frames[0] - 0.5, frames[-1] + 0.5)
        canvas.log_axis(axes, "y")
    upper.tick_params(labelbottom=False)
    names = [name or "estimate" for name in featuring.names(driven.points)]
    canvas.legend(figure, [*zip(lines, names, strict=True), (truth, "truth"), (span, "drive")])
    return figure


def mach_cone(results: Results | Driven, *, member: int | None = None) -> Figure:
    """Draw each particle's velocity away from a moving source's path, and fit the cone's angle.

    The estimate, of the point with the least error, stands beside the truth if
    ``targets = "all"``. Where the wake gives no angle, the figure says why.

    Args:
        results: A store, or a dataset opened from one, or a selection of that.
        member: The member's number. By default the first that is done.
    """
    driven = Driven.of(results, member, ["moving"])
    position, forcing = driven.position, driven.forcing
    frame, velocities = waves.cone_frame(forcing, position), driven.panels()
    figure = driven.figure(3.4, [driven.points[driven.best]], frame=frame)
    panels = figure.subplots(1, len(velocities), sharey=True, squeeze=False)[0]
    side = np.sign(position[frame, :, 1])
    reach = abs(position[frame]).max() + driven.physics.spacing
    scale, keys = _scale(driven.velocity[frame, :, 1], 95), []
    for axes, (name, velocity) in zip(panels, velocities.items(), strict=True):
        size = driven.physics.spacing
        dots = EllipseCollection(
            size, size, 0, units="xy", offsets=position[frame], offset_transform=axes.transData
        )
        dots.set(array=side * velocity[frame, :, 1], rasterized=True, **scale)
        axes.add_collection(dots)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        (source,) = axes.plot(forcing.x_at(frame), 0, "+", color=INK)
        try:
            cone = waves.fit_cone(driven.physics, forcing, position, velocity)
        except waves.NoCone as reason:
            _label(axes, f"{name}\n{canvas.plain(f'No angle: {reason}.', 36, lines=3)}")
            continue
        for sign in (1, -1):
            axes.plot(cone.ridge[:, 0], sign * cone.ridge[:, 1], color=INK, linewidth=1)
        theory = f"Mach {cone.mach:.2f} gives {cone.expected:.1f}°"
        _label(axes, f"{name}: half-angle {cone.angle:.1f}°\n{theory}")
        keys = [(Line2D([], [], color=INK, linewidth=1), "fit to the leading ridge")]
    panels[0].set_ylabel("y (px)")
    text = "outward velocity (px/frame)"
    canvas.colour_bar(panels[-1], dots, text, ax=panels, extend="both", shrink=0.6)
    canvas.legend(figure, [(source, "source"), *keys])
    return figure


def _scale(values: Array, percentile: float) -> dict[str, Any]:
    reach = float(np.nanpercentile(abs(values), percentile)) or 1.0
    return {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}


def _label(axes: Axes, title: str) -> None:
    axes.set_title(title, size=9)
    axes.set_xlabel("x from the centre (px)")
    axes.tick_params(labelsize=9)
