"""Tables of detections and tracks as files, datasets and pictures.

Each is written beside its place and then moved there, so a failure leaves an earlier one whole.
"""

import json
import math
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.common.replacing import replacing

if TYPE_CHECKING:
    import xarray as xr

    from mcstudy.footage.locate import Detections

_MARK = "mcstudy_tracks"  # The attribute that tells our own Zarr folders, which we may replace.
_ROWS_AT_ONCE = 50_000
_MOST_CELLS = 30_000_000
_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_VARIABLES = {
    "x": ("Filtered position, across", "px"),
    "y": ("Filtered position, down", "px"),
    "vx": ("Filtered velocity, across", "px/frame"),
    "vy": ("Filtered velocity, down", "px/frame"),
    "x_measured": ("Measured position, across", "px"),
    "y_measured": ("Measured position, down", "px"),
    "x_std": ("Standard deviation of x", "px"),
    "y_std": ("Standard deviation of y", "px"),
    "vx_std": ("Standard deviation of vx", "px/frame"),
    "vy_std": ("Standard deviation of vy", "px/frame"),
    "mass": ("Sum of the spot's pixels", "counts"),
    "size": ("Radius of gyration of the spot", "px"),
    "edge": ("The spot touches the image's edge", "1"),
}


def check_place(path: Path, suffixes: tuple[str, ...], inputs: tuple[Any, ...] = ()) -> None:
    """Refuse, before any work, a place that cannot or must not be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    folder = next(filter(os.path.lexists, path.parents), path.parent)  # The rest will be made.
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: {folder} is not a folder that can be written to.")
    if os.path.isdir(path) and not _is_our_store(path):
        raise InputError(f"{path} is a folder that does not hold tracks. Choose another name.")
    if os.path.exists(path) and any(
        each and os.path.exists(each) and path.samefile(each) for each in inputs
    ):
        raise InputError(f"{path} is the input. Choose another name for the result.")


def check_picture(path: Path, inputs: tuple[Any, ...] = ()) -> None:
    check_place(path, _PICTURES, inputs)


def _is_our_store(path: Path) -> bool:
    try:
        return _MARK in json.loads((path / "zarr.json").read_text())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def write_csv(table: pd.DataFrame, target: Path | TextIO) -> None:
    """Write twelve digits of each number. With pandas, writing would outlast the tracking."""
    if isinstance(target, Path):
        with replacing(target) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            write_csv(table, file)
        return
    target.write(",".join(map(_text_cell, table.columns)) + "\n")
    for first in range(0, len(table), _ROWS_AT_ONCE):
        part = table.iloc[first : first + _ROWS_AT_ONCE]
        formats, columns = zip(*(_cells(part[name].to_numpy()) for name in part), strict=True)
        target.write("".join(map((",".join(formats) + "\n").__mod__, zip(*columns, strict=True))))


def _cells(column: np.ndarray) -> tuple[str, list[Any]]:
    """Return a format, and the values for it."""
    if column.dtype.kind != "f":
        return "%s", column.tolist() if column.dtype.kind in "biu" else list(
            map(_text_cell, column)
        )
    if np.isnan(column).any():
        return "%s", ["" if math.isnan(value) else f"{value:.12g}" for value in column.tolist()]
    return "%.12g", column.tolist()


def _text_cell(value: Any) -> str:
    from mcstudy.results.tables import csv_cell

    text = str(csv_cell(value))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def to_dataset(tracks: pd.DataFrame, found: "Detections") -> "xr.Dataset":
    """Spread the numeric columns over ``frame`` and ``particle``, with NaN for a missing row."""
    import xarray as xr

    frames, count = found.frames, int(tracks["particle"].max()) + 1 if len(tracks) else 0
    if len(frames) * count > _MOST_CELLS:
        raise InputError(
            f"{len(frames):,} frames of {count:,} tracks are beyond a dataset's limit of "
            f"{_MOST_CELLS:,} cells. Ask for a table, which has no empty cells."
        )
    place = np.searchsorted(frames, tracks["frame"]), tracks["particle"].to_numpy()
    variables = {}
    for name in tracks.select_dtypes(["number", "bool"]).columns.drop(["frame", "particle"]):
        values = np.full((len(frames), count), np.nan)
        values[place] = tracks[name]
        meaning, units = _VARIABLES.get(name, (name, ""))
        attributes = {"long_name": meaning, "units": units.replace("px", found.unit.label)}
        variables[name.replace("/", "_")] = ("frame", "particle"), values, attributes
    coordinates = {"frame": frames, "particle": np.arange(count)}
    return xr.Dataset(variables, coordinates, {_MARK: 1, **tracks.attrs})


def write_dataset(dataset: "xr.Dataset", path: Path) -> None:
    import warnings

    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(partial, mode="w-", zarr_format=3)
        if path.is_dir():
            shutil.rmtree(path)


def write_picture(tracks: pd.DataFrame, found: "Detections", path: Path) -> None:
    from mcstudy.footage.picture import draw_tracks

    with replacing(path) as partial:
        draw_tracks(tracks, found.backdrop, found.unit.label).savefig(partial, dpi=130)
