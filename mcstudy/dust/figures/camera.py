"""Figures of the dust model that need no results: the camera's frames, and f(θ)."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mcstudy.common.errors import InputError
from mcstudy.dust import diagnostics
from mcstudy.dust.frames import Film
from mcstudy.report import canvas
from mcstudy.report.canvas import COLOURS, FAINT, INK
from mcstudy.study.study import Study

_IN_FOCUS_PX, _DEFOCUSED_PX = 0.75, 1.5
_MOST_PIXELS = 128
_SHELLS = {"√3": 3**0.5, "2": 2.0}


def sample_frames(study: Study | None = None, *, member: int = 0) -> Figure:
    """Draw a member's first frame with the study's optics, and beside it at another focus.

    Of a large image the figure shows the middle.

    Args:
        study: A study of the dust model that does not sweep the plasma, the camera or the optics.
            By default, the paper's.
        member: The member's number.
    """
    study = Study() if study is None else study
    if not isinstance(study, Study):
        raise InputError(f"Give a Study, not a {type(study).__name__}.")
    Film(study, member)  # It refuses other models, and sweeps that change the frames.
    own = study.point("truth")["optics"].model_dump()["psf_sigma_px"]
    widths = sorted([own, _IN_FOCUS_PX if own > _IN_FOCUS_PX else _DEFOCUSED_PX])
    frames = [_first_frame(study, member, width) for width in widths]
    brightest = max(1, *(frame.max() for frame in frames))
    figure = canvas.new_figure(2.75)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, frame, width, focus in zip(
        panels, frames, widths, ("in focus", "defocused"), strict=True
    ):
        rows, columns = (_middle(size) for size in frame.shape)
        extent = np.array([columns.start, columns.stop, rows.stop, rows.start]) - 0.5
        image = axes.imshow(
            frame[rows, columns],
            "gray",
            vmin=0,
            vmax=brightest,
            extent=extent,
            interpolation="none",
        )
        axes.set_title(f"{focus}, σ = {width:g} px" + " (study)" * (width == own), size=9)
        axes.set_xlabel("x (px)")
        axes.tick_params(labelsize=9)
    panels[0].set_ylabel("y (px)")
    canvas.colour_bar(panels[1], image, "counts", ax=panels, shrink=0.85)
    return figure


def neighbour_ratio(*, spacing: float = 1.0, force_law: str = "yukawa") -> Figure:
    """Draw f(θ), and mark the second and third shells of a hexagonal lattice.

    Args:
        spacing: The distance to a nearest neighbour, in screening lengths.
        force_law: As in ``[plasma]``.
    """

    def ratio(theta: ArrayLike) -> np.ndarray:
        return diagnostics.neighbour_ratio(theta, spacing=spacing, force_law=force_law)

    theta = np.linspace(1, 3, 201)
    figure = canvas.new_figure(2.75)
    axes = canvas.add_axes(figure, xlabel="θ: distance in spacings", ylabel="f(θ)", xlim=(1, 3))
    axes.plot(theta, ratio(theta), color=COLOURS[0])
    axes.set_title(f"spacing / screening length = {spacing:.3g}", size=9, loc="right")
    axes.axhline(0.1, color=FAINT, linestyle=":", linewidth=1)
    axes.annotate("10%", (3, 0.1), (0, 3), textcoords="offset points", ha="right", size=9)
    for (name, distance), lift in zip(_SHELLS.items(), (42, 24), strict=True):
        value = float(ratio(distance))
        axes.plot(distance, value, "o", color=COLOURS[1], markersize=5, clip_on=False)
        axes.annotate(
            f"f({name}) = {value:.3g}",
            (distance, value),
            (12, lift),
            textcoords="offset points",
            size=9,
            color=INK,
            arrowprops={"arrowstyle": "-", "color": FAINT, "linewidth": 0.6, "relpos": (0, 0)},
        )
    axes.set_ylim(bottom=0)
    return figure


def _first_frame(study: Study, member: int, width: float) -> np.ndarray:
    changes = {"psf_sigma_px": width, "frames": 2, "burn_in_frames": 0, "drive_kind": "none"}
    return next(iter(Film(study.replace(parameters=changes), member)))


def _middle(size: int) -> slice:
    start = max(size - _MOST_PIXELS, 0) // 2
    return slice(start, min(start + _MOST_PIXELS, size))
