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
from mcstudy.footage.settings import Settings, StudyLike
from mcstudy.kernels.filtering.track_filter import VARIANCES, VX, VY, X, Y
from mcstudy.tracking.filtering.estimators.adaptive import ADAPTIVE
from mcstudy.tracking.filtering.estimators.kalman import KALMAN
from mcstudy.tracking.filtering.fitting import fit_filter
from mcstudy.tracking.linking.linkers import FLOW
from mcstudy.tracking.linking.tables import error_chances, linked_rows
from mcstudy.tracking.method import rounded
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
    with collect_warnings() as collected, settings.active():
        if is_table(source):
            found = read_detections(source, progress.say, Selection(**part))
        else:
            found = locate_frames(source, settings, progress, Selection(**part))
        settings = found.unit.scaled(settings)
        tracks = found.unit.restored(_follow(found, settings, progress), found.columns, settings)
    tracks.attrs["quality"]["warnings"][:0] = collected
    return tracks, found


def _follow(found: Detections, settings: Settings, progress: Progress) -> pd.DataFrame:
    """Link and filter, in the tracker's pixels."""
    columns, link = found.columns, settings.link
    ticks, stride = _ticks(found.frames, link.memory_frames, progress)
    ticks, context = (
        ticks[np.searchsorted(found.frames, columns["frame"])],
        settings.context(stride),
    )
    points = found.unit.scale * (columns["x"] + 1j * columns["y"])
    links, gate = link.method.link_table(ticks, points, link, context, stride)
    if link.gate_px == "auto" and gate:
        mean = f"{rounded(gate / found.unit.scale):g} {found.unit.label}"
        own = "Each track has its own gate. The mean" if link.method is FLOW else "The gate"
        progress.say(f"{own} is {mean}.")
    if not link.method.models_motion:
        second, _ = FLOW.link_table(ticks, points, link.changed(gate_px="auto"), context, stride)
        links = links._replace(p_wrong=error_chances(links.number, second))

    fit = fit_filter(settings.track_filter(stride), linked_rows(ticks, points, links))
    tuned, method = fit.tuned.settings, fit.tuned.estimator
    if tuned.process_noise == "position" and method in (KALMAN, ADAPTIVE):
        progress.say("The particles are taken to diffuse, so vx and vy are their drift.")
    is_fitted = settings.filter.sigma_r == "auto" and "sigma_r" in method.parameters
    if is_fitted and tuned.sigma_r < tuned.sigma_q / 5:
        progress.say("The motion hides the measurement noise, so x_std and y_std are rough.")
    results = fit.results()
    chosen = found.chosen | dict(link) | fit.chosen | settings.own_values("link", "filter")
    tracks = as_table(track_columns(columns, links.number, results, stride), chosen)
    tracks.attrs["quality"] = judge(fit, fit.rows, links.p_wrong, results).quality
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
