"""Detections that a user brings, checked and put in one order."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.footage.locate import Detections
from mcstudy.footage.reading.csv_table import NEEDED, plain_name, read_csv

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_FARTHEST_PX = 1e9
_LAST_FRAME = 2**53


def is_table(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    return Path(source).suffix.lower() in _SUFFIXES if is_path else isinstance(source, pd.DataFrame)


def read_detections(source: Any, say: Callable[[str], None]) -> Detections:
    """Take a DataFrame or a CSV. The result does not depend on the order of its rows."""
    if isinstance(source, pd.DataFrame):
        table, where = _named(source), "the table, row"
    else:
        table, where = read_csv(Path(os.path.expanduser(source))), f"{source}, line"
    frame, x, y = (_numbers(table, name, where) for name in NEEDED)
    seen = ~np.isnan(x + y)
    _refuse(
        table,
        where,
        "frame",
        (seen | ~np.isnan(frame)) & ~((frame == frame.round()) & (np.abs(frame) < _LAST_FRAME)),
        "a whole number",
    )
    for name, values in ("x", x), ("y", y):
        _refuse(table, where, name, np.abs(values) > _FARTHEST_PX, "a position in pixels")
    if not seen.all():
        say(f"Rows without x or y count as missed: there are {np.count_nonzero(~seen):,}.")

    frames = np.unique(frame[~np.isnan(frame)]).astype(np.int64)
    columns = {"frame": frame, "x": x, "y": y}
    columns |= {name: table[name].to_numpy() for name in table if name not in NEEDED}
    order = _sorted(columns, np.flatnonzero(seen))
    columns = {name: values[order] for name, values in columns.items()}
    columns["frame"] = columns["frame"].astype(np.int64)
    return Detections(columns, frames, {})


def _named(table: pd.DataFrame) -> pd.DataFrame:
    if "frame" not in map(plain_name, table.columns) and "frame" in table.index.names:
        table = table.reset_index("frame")
    table = table.rename(columns=plain_name)
    if not table.columns.is_unique or not set(NEEDED) <= set(table.columns):
        raise InputError(
            f"The table needs the columns frame, x and y, once each. It has {list(table.columns)}."
        )
    return table


def _numbers(table: pd.DataFrame, name: str, where: str) -> np.ndarray:
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse(table, where, name, np.isnan(values) & table[name].notna().to_numpy(), "a number")
    return values


def _refuse(table: pd.DataFrame, where: str, name: str, bad: np.ndarray, kind: str) -> None:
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
