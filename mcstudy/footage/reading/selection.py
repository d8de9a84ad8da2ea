"""Which part of the input to use, and how to read it: region, mask, frames, dark and columns."""

import operator
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError, suggest
from mcstudy.common.warnings import warn
from mcstudy.footage.reading.column_names import NEEDED
from mcstudy.footage.reading.files import places_of
from mcstudy.footage.reading.recording import ALL_FRAMES, open_recording
from mcstudy.tracking.locating.view import Area, Region

_MOST_LABELS = 32  # A mask with more grey levels has been blurred or compressed.


class Selection(Area):
    """Checked options of input. Each may also be given as the text of a command's flag."""

    def __init__(
        self,
        *,
        region: Any = None,
        mask: Any = None,
        frames: Any = None,
        dark: Any = None,
        columns: Any = None,
    ) -> None:
        self.region = None if region is None else _region(region)
        self.frames = ALL_FRAMES if frames is None else _frames(frames)
        self.columns = {} if columns is None else _columns(columns)
        self.mask = None if mask is None else _mask(mask)
        self.dark = None if dark is None else _mean_frame("dark", dark)


def _region(given: Any) -> Region:
    try:
        parts = re.split(r"[\s,;]+", given.strip("()[] ")) if isinstance(given, str) else given
        region = Region(*map(float, parts))
    except (TypeError, ValueError):
        raise InputError(
            f"region = {given!r} must be four numbers: x0, y0, x1, y1, such as 100,50,400,300."
        ) from None
    if not (region.x0 < region.x1 and region.y0 < region.y1):
        raise InputError(
            f"region = {given!r} is empty. Give two corners, x0, y0, x1, y1, with x0 < x1 and "
            "y0 < y1, and not a width and a height."
        )
    return region


def _frames(given: Any) -> range:
    try:
        if isinstance(given, str):
            parts = [int(part) if part.strip() else None for part in given.split(":")]
        elif isinstance(given, range | slice):
            parts = [given.start, given.stop, given.step]
        else:
            parts = list(given)
            if len(parts) != 2:  # More could be meant as a list of frames.
                raise ValueError
        first, stop, step = parts if len(parts) == 3 else (*parts, None)
        wanted = range(
            operator.index(first or 0),
            ALL_FRAMES.stop if stop is None else stop,
            1 if step is None else step,
        )
    except (TypeError, ValueError):
        raise InputError(
            f"frames = {given!r} must be a range of frame numbers, such as 100:200, "
            "or range(100, 200) in Python."
        ) from None
    if not 0 <= wanted.start < wanted.stop <= ALL_FRAMES.stop or wanted.step < 1:
        raise InputError(
            f"frames = {given!r} must rise from 0 or more, and stops before its second number."
        )
    return range(wanted.start, wanted.stop, min(wanted.step, ALL_FRAMES.stop))


def _columns(given: Any) -> dict[str, Any]:
    pairs: Any = given.items() if isinstance(given, Mapping) else ()
    if isinstance(given, str):
        pairs = [map(str.strip, pair.split("=", 1)) for pair in re.split(r",(?=[^,]*=)", given)]
    try:
        pairs = [(str(role).lower(), name) for role, name in pairs]
    except ValueError:
        pairs = []
    if not pairs and given != {}:
        raise InputError(
            f"columns = {given!r} must say which column holds what, such as frame=Slice,x=XM,y=YM."
        )
    for role, _ in pairs:
        if role not in NEEDED:
            raise InputError(f'columns has no "{role}". {suggest(role, NEEDED)} Write x=NAME.')
    if len({str(name) for name in dict(pairs).values()}) < len(pairs):
        raise InputError(f"columns = {given!r} must name one column each for frame, x and y.")
    return dict(pairs)


def _mask(given: Any) -> np.ndarray:
    """All that is not black is searched. Compression leaves a rim of dark grey, which is not."""
    image = _mean_frame("mask", given, single=True)
    top = image.max()
    if not top > 0:
        raise InputError("mask is black all over. Make it white, or True, where particles are.")
    if len(np.unique(image)) <= _MOST_LABELS:
        return image > 0
    if np.mean(np.abs(image / top - 0.5) < 0.4) > 0.2:
        warn("mask is not black and white. Only what is over half its brightest pixel is searched.")
    return image > top / 2


def _mean_frame(name: str, given: Any, single: bool = False) -> np.ndarray:
    if isinstance(given, list | tuple) and given and isinstance(given[0], str | os.PathLike):
        files = list(map(Path, given))  # Their order does not matter, so none is to be doubted.
        given = [path for _, path in sorted(zip(places_of(files), files, strict=True))]
    elif isinstance(given, list) and given and np.ndim(given[0]) == 1:
        given = np.asarray(given)
    total, count = np.zeros(()), 0
    try:
        with open_recording(given) as recording:
            for _, frame in recording.frames:
                total, count = total + frame, count + 1
                if single and count > 1:
                    raise InputError("it must be one image, and has several.")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not np.isfinite(total).all():
        raise InputError(f"{name} has pixels that are not finite. Set them to 0.")
    return total / count


EVERYTHING = Selection()
