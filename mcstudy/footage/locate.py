"""Locating the particles in every frame of a recording."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.footage.reading.recording import open_recording
from mcstudy.footage.reading.selection import EVERYTHING, Selection
from mcstudy.footage.reading.units import Unit
from mcstudy.footage.settings import Settings, StudyLike
from mcstudy.kernels.locating.uneven_spots import EDGE, MASS, SIZE, X, Y
from mcstudy.tracking.locating.locator import Locator


class Detections(NamedTuple):
    """Detections in the order of frame, y and x, and what is known of their source."""

    columns: dict[str, Any]  # frame, x, y and any others.
    frames: np.ndarray  # The number of every frame that was looked at, in rising order.
    chosen: dict[str, Any]
    backdrop: tuple[int, np.ndarray] | None = None  # The last frame, with its number.
    unit: Unit = Unit()  # Of x and y, where a table brought them.


def locate(
    footage: Any,
    *,
    study: StudyLike = None,
    region: Any = None,
    mask: Any = None,
    frames: Any = None,
    dark: Any = None,
    **settings: Any,
) -> pd.DataFrame:
    """Find the particles in each frame.

    Args:
        footage: The path of a TIFF, a video, a camera's file, a ``.npy`` file or a folder of
            images; a glob; an array (frame, row, column); or any iterable of frames.
        study: A `Study`, or its file, whose ``[locate]`` settings to use.
        region: Search only ``(x0, y0, x1, y1)``. Positions stay those of the whole image.
        mask: An image or its file. Where it is black or false, the footage is ignored.
        frames: Use only these frames, such as ``range(100, 200)``. They keep their numbers.
        dark: An image to subtract from each frame, or footage whose mean is that image.
        **settings: Such as ``invert=True``. What is left out is chosen from the footage.

    Returns:
        A row per detection: ``frame``, ``x``, ``y``, ``mass``, ``size`` and ``edge``.
        ``attrs["settings"]`` holds what was chosen.
    """
    asked = Settings(study, settings)
    selection = Selection(region=region, mask=mask, frames=frames, dark=dark)
    found = locate_frames(footage, asked, Progress(shown=False), selection)
    return as_table(found.columns, found.chosen)


def locate_frames(
    footage: Any, asked: Settings, progress: Progress, selection: Selection = EVERYTHING
) -> Detections:
    if selection.columns:
        raise InputError("columns is for a table of detections, and this is footage.")
    numbers, tables = [], []
    with asked.active(), open_recording(footage, selection.frames) as recording:
        locator = Locator(recording.sample, asked.locate, asked.context(), selection, progress.say)
        length = recording.length
        with progress.counting(0, length, "frames") if length else nullcontext(int) as advance:
            for number, frame in recording.frames:
                numbers.append(number)
                tables.append(locator.locate(frame))
                advance(1)
        backdrop = number, np.array(frame)
    frames = np.repeat(numbers, [len(table) for table in tables])
    if not len(frames):
        progress.say(
            "No particles were found. If there are some, set a lower threshold than the one chosen."
        )
    columns = spot_columns(frames, np.concatenate(tables))
    return Detections(
        columns, np.array(numbers), locator.chosen | asked.own_values("locate"), backdrop
    )


def spot_columns(frames: np.ndarray, spots: np.ndarray) -> dict[str, Any]:
    measures = {"x": X, "y": Y, "mass": MASS, "size": SIZE}
    columns = {name: np.ascontiguousarray(spots[:, column]) for name, column in measures.items()}
    return {"frame": frames, **columns, "edge": spots[:, EDGE] > 0}


def as_table(columns: dict[str, Any], chosen: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(columns, copy=False)
    table.attrs["settings"] = chosen
    return table
