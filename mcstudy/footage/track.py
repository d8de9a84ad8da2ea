"""Tracking a whole recording: locate, link, fit the filter, and filter."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcstudy.common.progress import Progress
from mcstudy.common.warnings import collect_warnings, warn
from mcstudy.footage.detections import is_table, read_detections
from mcstudy.footage.locate import Detections, as_table, locate_frames
from mcstudy.footage.output import check_picture, to_dataset, write_picture
from mcstudy.footage.reading.selection import Selection
from mcstudy.footage.settings import Settings, StudyLike, rounded
from mcstudy.kernels.filtering.track_filter import VARIANCES, VX, VY, Rows, X, Y
from mcstudy.kernels.linking.along_flow import Links
from mcstudy.tracking.filtering.fitting import first_tuning, fit_filter
from mcstudy.tracking.filtering.run import run_filter, subset
from mcstudy.tracking.filtering.strays import with_strays
from mcstudy.tracking.linking.linker import link_table
from mcstudy.tracking.points import pairs
from mcstudy.tracking.quality import judge

if TYPE_CHECKING:
    import xarray as xr


def track(
    footage: Any,
    *,
    study: StudyLike = None,
    dataset: bool = False,
    plot: str | os.PathLike[str] | None = None,
    region: Any = None,
    mask: Any = None,
    frames: Any = None,
    dark: Any = None,
    columns: Any = None,
    **settings: Any,
) -> "pd.DataFrame | xr.Dataset":
    """Locate particles, link them into tracks, and filter the tracks.

    Args:
        footage: Whatever `locate` takes; or detections with ``frame``, ``x`` and ``y``, as a
            DataFrame or the path of a CSV.
        study: A `Study`, or its file. The filter then knows its plasma, and its settings apply.
        dataset: Return an `xarray.Dataset` over ``frame`` and ``particle``.
        plot: Save a picture of the tracks to this file.
        region, mask, frames, dark: As for `locate`.
        columns: Which of a table's columns hold what, such as ``{"x": "u", "y": "v"}``.
        **settings: Such as ``sigma_r=0.05``. What is left out is chosen from the footage.

    Returns:
        A row per detection, in frames and the input's unit: ``frame``, ``particle``, the filtered
        ``x``, ``y``, ``vx`` and ``vy``, ``x_measured`` and ``y_measured``, the uncertainties
        ``x_std``, ``y_std``, ``vx_std`` and ``vy_std``, and the detections' other columns.
        ``attrs["settings"]`` holds what was chosen, and ``attrs["quality"]`` a verdict, each of
        whose ``warnings`` is also issued as a Python warning.
    """
    checked = Settings(study, settings)
    if plot is not None:
        files = [each for each in (footage, mask, dark) if isinstance(each, str | os.PathLike)]
        check_picture(Path(plot), tuple(files))
    part = {"region": region, "mask": mask, "frames": frames, "dark": dark, "columns": columns}
    tracks, found = track_source(footage, checked, part, Progress(shown=False))
    for warning in tracks.attrs["quality"]["warnings"]:
        warn(warning, stacklevel=2)
    if plot is not None:
        write_picture(tracks, found, Path(plot))
    return to_dataset(tracks, found) if dataset else tracks


def track_source(
    source: Any, settings: Settings, part: Mapping[str, Any], progress: Progress
) -> tuple[pd.DataFrame, Detections]:
    """Return the tracks, and the detections behind them. ``part`` has a `Selection`'s options."""
    first_tuning(settings)  # Refuses bad settings before the footage is read.
    with collect_warnings() as doubts:
        if is_table(source):
            found = read_detections(source, progress.say, Selection(**part))
        else:
            found = locate_frames(source, settings.locate, progress, Selection(**part))
        settings = found.unit.scaled(settings)
    tracks = found.unit.restored(_follow(found, settings, progress), found.columns)
    tracks.attrs["quality"]["warnings"][:0] = doubts
    return tracks, found


def _follow(found: Detections, settings: Settings, progress: Progress) -> pd.DataFrame:
    """Link and filter, in the tracker's pixels."""
    columns, memory = found.columns, settings.link.memory_frames
    ticks, stride = _ticks(found.frames, memory, progress)
    ticks = ticks[np.searchsorted(found.frames, columns["frame"])]
    points = found.unit.scale * (columns["x"] + 1j * columns["y"])
    links, gate = link_table(ticks, points, settings.link, stride)
    if settings.link.gate_px == "auto" and gate:
        mean = f"{rounded(gate / found.unit.scale):g} {found.unit.label}"
        progress.say(f"Each track has its own gate. The mean is {mean}.")

    rows = linked_rows(ticks, points, links)
    fit = fit_filter(settings, rows, stride)
    if fit.tuning.process_noise == "position" and fit.tuning.estimator in ("kalman", "adaptive"):
        progress.say("The particles are taken to diffuse, so vx and vy are their drift.")
    if settings.filter.sigma_r == "auto" and fit.tuning.sigma_r < fit.tuning.sigma_q / 5:
        progress.say("The motion hides the measurement noise, so x_std and y_std are rough.")
    if fit.tuning.estimator != "ptv":
        rows = fit.rows
    real, smooth = subset(rows, ~fit.strays) if fit.strays.any() else rows, settings.filter.smooth
    results = run_filter(fit.tuning, real, smooth=smooth)
    results = with_strays(results, fit.tuning, rows, fit.strays, smooth=smooth)
    chosen = found.chosen | settings.link.model_dump() | fit.chosen
    tracks = as_table(track_columns(columns, links.number, results, stride), chosen)
    tracks.attrs["quality"] = judge(fit, rows, links.doubt, results).quality
    return tracks


def _ticks(frames: np.ndarray, memory: int, progress: Progress) -> tuple[np.ndarray, int]:
    """Return each frame's time in steps of the recording, and the frames in one step.

    No track outlives a gap longer than the memory, so such a gap is cut short.
    """
    steps = np.diff(frames)
    stride = int(np.gcd.reduce(steps)) if len(steps) > 1 else 1
    if stride > 1:
        progress.say(f"The frames are numbered in steps of {stride}. Velocities are per number.")
    if missing := int((steps // stride - 1).sum()):
        progress.say(f"Time passes across missing frames: there are {missing:,}.")
    return np.cumsum([0, *np.minimum(steps // stride, memory + 2)]), stride


def linked_rows(ticks: np.ndarray, points: np.ndarray, links: Links) -> Rows:
    unknown = np.full((len(ticks), 2), np.nan)
    return Rows(ticks, links.number, links.seat, pairs(points), links.start, unknown)


def track_columns(
    detections: dict[str, Any], numbers: np.ndarray, results: np.ndarray, stride: int = 1
) -> dict[str, Any]:
    with np.errstate(invalid="ignore"):  # The verdict tells of a filter that diverged.
        errors = np.sqrt(results[VARIANCES : VARIANCES + 4])
    columns = {
        "frame": detections["frame"],
        "particle": numbers,
        "x": results[X],
        "y": results[Y],
        "vx": results[VX] / stride,
        "vy": results[VY] / stride,
        "x_measured": detections["x"],
        "y_measured": detections["y"],
        "x_std": errors[0],
        "y_std": errors[1],
        "vx_std": errors[2] / stride,
        "vy_std": errors[3] / stride,
    }
    others = {
        name: values for name, values in detections.items() if name not in ("frame", "x", "y")
    }
    return columns | {f"{k}_input" if k in columns else k: values for k, values in others.items()}
