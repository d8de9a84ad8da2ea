"""Detections that a user brings, checked and put in one order."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcstudy.common.delimited import tidy
from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.footage.locate import Detections
from mcstudy.footage.reading import column_names
from mcstudy.footage.reading.column_names import METRES, NEEDED, unit_of
from mcstudy.footage.reading.csv_table import read_csv
from mcstudy.footage.reading.formats import format_of
from mcstudy.footage.reading.numbering import counted, ticks_of
from mcstudy.footage.reading.recording import ALL_FRAMES, none_wanted
from mcstudy.footage.reading.selection import EVERYTHING, Selection
from mcstudy.footage.reading.units import Unit, find_unit

_FARTHEST_PX = 1e9
_LAST_FRAME = 2**53


def is_table(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return format_of(Path(os.path.expanduser(source))) == "table"
    return isinstance(source, pd.DataFrame)


def read_detections(
    source: Any, say: Callable[[str], None], selection: Selection = EVERYTHING
) -> Detections:
    """Take a DataFrame or a CSV. The result does not depend on the order of its rows."""
    if selection.dark is not None:
        raise InputError("dark is for images. A table of detections has no pixels.")
    if isinstance(source, pd.DataFrame):
        name, where = "The table", "the table, row"
        table, places, units = _from_frame(source, selection)
    else:
        name, where = str(source), f"{source}, line"
        table, places, units = read_csv(Path(os.path.expanduser(source)), selection.columns)
    names = [table.columns[place] for place in places.values()]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{name} has x in {units[0]} but y in {units[1]}. Give both in one unit.")
    if [tidy(each).lower() for each in names] != list(NEEDED):
        say("Reading frame, x and y from the columns {}, {} and {}.".format(*names))

    frame, x, y = (_numbers(table, each, where) for each in names)
    seen, others = ~np.isnan(x + y), [each for each in table if each not in names]
    if column_names.is_time(names[0]) and (ticks := _ticks(name, names[0], frame, say)) is not None:
        frame = ticks
        others.append(names[0])
    whole = (frame == frame.round()) & (np.abs(frame) < _LAST_FRAME)
    _refuse(table, where, names[0], (seen | ~np.isnan(frame)) & ~whole, "a whole number")
    for each, values in zip(names[1:], (x, y), strict=True):
        _refuse(table, where, each, np.abs(values) > _FARTHEST_PX, "a position in pixels")
    wanted = _wanted(name, frame, selection.frames)
    if len(seen) and not seen.any():
        warn(f"{name}: no row has both {names[1]} and {names[2]}.")
    if missed := np.count_nonzero(~seen & (wanted | np.isnan(frame))):
        say(f"Rows without x or y count as missed: there are {missed:,}.")

    columns = {"frame": frame, "x": x, "y": y}
    for each in others:
        label = tidy(each)
        columns[f"{label}_column" if label in columns else label] = table[each].to_numpy()
    order = _sorted(columns, np.flatnonzero(seen & wanted))
    unit = find_unit(units[0] or units[1], frame[order], x[order], y[order])
    order = _selected(name, order, x[order], y[order], unit, selection)
    columns = {label: values[order] for label, values in columns.items()}
    columns["frame"] = columns["frame"].astype(np.int64)
    if unit.name in METRES or unit.scale != 1:
        stated = f"are in {unit.name}" if unit.name else "do not look like pixels"
        say(f"The positions {stated}. Results and settings are in the same unit.")
    _warn_of_depth(name, {k: values for k, values in columns.items() if k not in NEEDED})
    return Detections(columns, np.unique(frame[wanted]).astype(np.int64), {}, unit=unit)


def _from_frame(
    table: pd.DataFrame, selection: Selection
) -> tuple[pd.DataFrame, dict[str, int], list[str]]:
    """Return what `read_csv` does. The frames may be a level of the index."""
    levels = [level for level in table.index.names if level is not None and level not in table]
    found = column_names.find_columns([*table.columns, *levels], selection.columns)["frame"]
    if found and found[0] >= table.shape[1]:
        table = table.reset_index(levels[found[0] - table.shape[1]])
    names = list(table.columns)
    places = column_names.chosen_columns("The table", names, selection.columns)
    if not table.columns.is_unique:
        raise InputError(
            f'The table has two columns named "{names[table.columns.duplicated().argmax()]}".'
        )
    return table, places, [unit_of(names[places[axis]]) for axis in "xy"]


def _ticks(
    name: str, column: Any, times: np.ndarray, say: Callable[[str], None]
) -> np.ndarray | None:
    """Return the frame of each time, or None if the times are frame numbers already."""
    known = np.isfinite(times)
    readings, places = np.unique(times[known], return_inverse=True)
    if (readings == readings.round()).all() and (
        len(readings) < 2 or np.diff(readings).min() == 1 or counted(list(map(int, readings)))
    ):
        return None
    ticks = ticks_of(readings)
    if ticks is None:
        raise InputError(
            f'{name}: the times in "{column}" keep to no frame rate. Add a column of frame numbers.'
        )
    step = np.ptp(readings) / max(ticks[-1], 1)
    say(f'One frame is {step:.4g} in "{column}". Velocities are per frame.')
    frames = times.copy()
    frames[known] = np.array(ticks)[places]
    return frames


def _wanted(name: str, frame: np.ndarray, frames: range) -> np.ndarray:
    known = ~np.isnan(frame)
    if frames == ALL_FRAMES or not known.any():
        return known
    wanted = (frames.start <= frame) & (frame < frames.stop)
    wanted &= (frame - frames.start) % frames.step == 0
    if not wanted.any():
        raise none_wanted(name, frames, int(frame[known].min()), int(frame[known].max()))
    return wanted


def _selected(
    name: str, rows: np.ndarray, x: np.ndarray, y: np.ndarray, unit: Unit, selection: Selection
) -> np.ndarray:
    if not len(rows):
        return rows
    if selection.mask is not None:
        height, width = selection.mask.shape
        beyond = min(x.min(), y.min()) < -1 or x.max() > width or y.max() > height
        if beyond or unit.name in METRES or unit.scale > 1:
            raise InputError(
                f"{name}: its positions are not pixels of the mask, which is {width} × {height}."
            )
    inside = selection.holds(x, y)
    if not inside.any():
        raise InputError(
            f"{name} has no detection in the region or the mask. Its x runs from {x.min():g} to "
            f"{x.max():g}, and its y from {y.min():g} to {y.max():g}."
        )
    return rows[inside]


def _warn_of_depth(name: str, others: dict[str, np.ndarray]) -> None:
    labels = list(others)
    for label in (labels[place] for place in column_names.usual_places("z", labels)):
        if pd.Series(others[label]).nunique() > 1:
            fix = "Track each layer by itself."
            if label.lower() == "slice":
                fix += f" If it counts the frames, give --columns frame={label}."
            warn(
                f'{name}: "{label}" varies, but tracks are linked and filtered in x and y alone, '
                f"so particles at different depths may be confused. {fix}"
            )
            return


def _numbers(table: pd.DataFrame, name: Any, where: str) -> np.ndarray:
    if table[name].dtype.kind in "mM":  # Times, in seconds.
        return (table[name] - table[name].min()).dt.total_seconds().to_numpy(float, na_value=np.nan)
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse(table, where, name, np.isnan(values) & table[name].notna().to_numpy(), "a number")
    return values


def _refuse(table: pd.DataFrame, where: str, name: Any, bad: np.ndarray, kind: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{where} {table.index[row]}: {name} = {table[name].iloc[row]} is not {kind}."
        )


def _sorted(columns: dict[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
    keys = [columns[name][rows] for name in ("x", "y", "frame")]
    order = np.lexsort(keys)
    if np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys]).any():
        others = [
            values[rows].astype(str) for name, values in columns.items() if name not in NEEDED
        ]
        order = np.lexsort([*others, *keys])
    return rows[order]
