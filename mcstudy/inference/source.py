"""From whatever a user gives to measured positions along tracks."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import collect_warnings
from mcstudy.footage.detections import is_table, read_detections
from mcstudy.footage.reading.column_names import METRES
from mcstudy.footage.reading.selection import Selection
from mcstudy.footage.reading.units import Unit
from mcstudy.footage.settings import SCALE, Settings
from mcstudy.footage.track import track_source
from mcstudy.inference.fitting.detections import MeasuredTracks, in_order
from mcstudy.tracking.filtering.estimators.ptv import PTV

MOST_DETECTIONS, MOST_PARTICLES = 10_000_000, 5_000
_MEASURED = {"x": "x_measured", "y": "y_measured"}
_NO_FILTER = {
    "estimator": PTV.name,
    "sigma_q": 1.0,
    "sigma_r": 1.0,
    "process_noise": "acceleration",
}


class Source(NamedTuple):
    """The tracks count time in steps of the recording, from its ``first`` frame."""

    tracks: MeasuredTracks
    first: int
    stride: int  # frames in a step
    unit: str  # of length
    chosen: dict[str, Any]  # The settings of locating and linking, if those were done.
    warnings: list[str]


def read_source(
    given: Any, settings: Settings, part: Mapping[str, Any], progress: Progress
) -> Source:
    """Tracks are taken as they are linked. Footage and detections are tracked first."""
    if isinstance(given, str | os.PathLike) and Path(given).expanduser().suffix == ".zarr":
        given = _open_tracks(Path(given).expanduser())
    if isinstance(given, xr.Dataset):
        given = _as_table(given)
    table, chosen, warnings = None, {}, []
    if is_table(given):
        with collect_warnings() as warnings:
            found = read_detections(given, progress.say, Selection(**part))
            _check_unit(found.unit, settings)
        _check_size(found.columns["frame"])
        if "particle" in found.columns:
            table = found.columns
        elif _MEASURED["x"] in found.columns:
            given = pd.DataFrame({"frame": found.columns["frame"], **_positions(found.columns)})
            part = {}
    if table is None:
        tracked, found = track_source(given, settings.changed(**_NO_FILTER), part, progress)
        table = {name: tracked[name].to_numpy() for name in tracked}
        chosen, warnings = tracked.attrs["settings"], tracked.attrs["quality"]["warnings"]
        _check_size(table["frame"])
    frame, place = table["frame"], _positions(table)
    first = int(frame.min())
    stride = int(np.gcd.reduce(np.unique(frame) - first))
    number = pd.factorize(table["particle"])[0]
    number = np.where(number < 0, number.max() + 1 + np.arange(len(number)), number)
    tracks = in_order((frame - first) // stride, number, place["x"] + 1j * place["y"])
    tracks = tracks.where(np.isfinite(tracks.place))
    if (twice := tracks.linked() & (np.diff(tracks.frame) == 0)).any():
        raise InputError(
            f"A particle has two rows in frame {first + stride * tracks.frame[twice.argmax()]}. "
            'Leave out the column "particle" to have the detections linked afresh.'
        )
    _check_size(tracks.frame)
    return Source(tracks, first, stride, found.unit.label, chosen, list(warnings))


def unstated_scale(settings: Settings) -> list[str]:
    """Return a warning if a default stands in for what only the user can know."""
    if settings.plasma is None:
        return []
    needed = {name: settings.values[name] for name in ("mass_kg", *SCALE)}
    taken = [f"{name} = {v:g}" for name, v in needed.items() if name not in settings.stated]
    if not taken:
        return []
    return [
        f"The study leaves {' and '.join(taken)} at the default. No fit can show that to be wrong, "
        "so give your own in [plasma] and [camera]."
    ]


def _check_unit(unit: Unit, settings: Settings) -> None:
    """Any scale fits as well as the right one, so a wrong one would give tight, wrong values."""
    size, metres = settings.camera.pixel_size_m, METRES.get(unit.name)
    if settings.plasma is not None and metres and not math.isclose(size, metres, rel_tol=1e-6):
        raise InputError(
            f"The table's positions are in {unit.name}, but the study takes them for pixels of "
            f"{size:g} m. Give --set pixel_size_m={metres:g}."
        )
    unit.scaled(settings)  # It warns of a table that states no unit and does not look like pixels.


def _positions(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A filter's errors are correlated, and would pass for motion."""
    if all(name in columns for name in _MEASURED.values()):
        numbers = {k: pd.to_numeric(columns[v], errors="coerce") for k, v in _MEASURED.items()}
        return {axis: np.asarray(values, float) for axis, values in numbers.items()}
    if "vx_std" in columns:
        raise InputError(
            "These tracks are filtered, and lack the columns x_measured and y_measured. "
            "Give the measured positions."
        )
    return {axis: columns[axis] for axis in "xy"}


def _check_size(frame: np.ndarray) -> None:
    counts = np.unique(frame, return_counts=True)[1]
    if len(counts) < 2:
        raise InputError("Particles are found in fewer than two frames, so there is no motion.")
    if len(frame) > MOST_DETECTIONS:
        raise InputError(
            f"There are {len(frame):,} detections, and the limit is {MOST_DETECTIONS:,}. "
            "Choose fewer with --frames or --region."
        )
    if np.median(counts) > MOST_PARTICLES:
        raise InputError(
            f"A frame has {np.median(counts):,.0f} particles, and the limit is {MOST_PARTICLES:,}. "
            "Choose fewer with --region."
        )


def _open_tracks(path: Path) -> xr.Dataset:
    try:
        return xr.open_zarr(path, chunks=None)
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is not a Zarr folder of tracks.") from None


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    names = next((n for n in (_MEASURED.values(), "xy") if all(each in dataset for each in n)), ())
    if not names or any(set(dataset[each].dims) != {"frame", "particle"} for each in names):
        raise InputError(
            "A dataset of tracks needs x_measured and y_measured over frame and particle, as "
            "`track` gives them."
        )
    _positions({str(name): np.zeros(0) for name in dataset.variables})
    x, y = (dataset[name].transpose("frame", "particle").to_numpy() for name in names)
    frame, particle = seen = np.nonzero(np.isfinite(x + y))
    frames = dataset["frame"].to_numpy()
    return pd.DataFrame({"frame": frames[frame], "particle": particle, "x": x[seen], "y": y[seen]})
