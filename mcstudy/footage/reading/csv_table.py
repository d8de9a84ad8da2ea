"""A table of detections in a text file, as spreadsheets and other trackers write it."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcstudy.common.delimited import HEADER_LINES, SEPARATORS, cells_of, plain_number, tidy
from mcstudy.common.errors import InputError
from mcstudy.common.text import read_text
from mcstudy.footage.reading.column_names import chosen_columns, find_columns, unit_of

_MOST_BYTES = 2**30
_SUBHEADINGS = 3  # TrackMate follows its header with long names, short names and units.
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$")
_SUMMARIES = {"total", "sum", "mean", "average", "median", "sd", "min", "max"}
_SKIPPED = re.compile(r"""[\s,;|"']*$|[\s"]*#(?!N/A|[A-Z/0]+[!?])""")  # Not a spreadsheet's #REF!


def read_csv(
    path: Path, given: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, int], list[str]]:
    """Return the rows by line, with numbers in every column that holds only numbers.

    Also return the places of frame, x and y, and the units of x and y. Names may be ``given``.
    """
    lines = _text(path).split("\n")
    top, separator, names = _find_header(path, lines, given)
    places = chosen_columns(f"{path}, line {top + 1}", names, given)
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise InputError(f'{path}, line {top + 1}: two columns are named "{twice}".')
    numbers = [k for k in range(top + 1, len(lines)) if not _SKIPPED.match(lines[k])]
    units = [unit_of(names[places[axis]]) for axis in "xy"]
    for k in numbers[:_SUBHEADINGS]:
        cells = [*map(tidy, cells_of(lines[k], separator)), *[""] * len(names)]
        if any(map(_NUMBER.match, cells)):
            break
        numbers.remove(k)
        stated = (unit_of(f"({cells[places[axis]].strip('()[]')})") for axis in "xy")
        units = [new or old for new, old in zip(stated, units, strict=True)]
    numbers = numbers[: len(numbers) - _summaries([lines[k] for k in numbers[-9:]], separator)]
    named = len(names) - (not names[-1])
    if numbers and numbers[-1] == len(lines) - 1 and len(cells_of(lines[-1], separator)) < named:
        raise InputError(f"{path} is truncated: its last line, {len(lines)}, lacks some values.")
    text = _parse(path, lines, numbers, separator, names)
    frame, x, y = (names[place] for place in places.values())
    comma = _has_decimal_commas(path, text[x].tolist() + text[y].tolist(), text[frame])
    columns = {name: _column(path, text[name], comma, name in (frame, x, y)) for name in text}
    kept = {role: list(columns).index(names[place]) for role, place in places.items()}
    return pd.DataFrame(columns, text.index), kept, units


def _text(path: Path) -> str:
    """Numbers are the same in every code page, so one may be guessed for a title or a comment."""
    try:
        return read_text(path, limit=_MOST_BYTES)
    except InputError as error:
        if "not UTF-8" not in str(error) or b"\0" in (data := path.read_bytes()):
            raise
        lines = data.decode("cp1252", "replace").splitlines()
        return "\n".join(lines) + "\n" * data.endswith((b"\n", b"\r"))


def _find_header(
    path: Path, lines: list[str], given: Mapping[str, Any]
) -> tuple[int, str, list[str]]:
    """Return the line that names most of frame, x and y, with its separator and its names.

    A title may name them too, so of equals we take one that fits the numbers below it.
    """
    head = [(k, line) for k, line in enumerate(lines[:HEADER_LINES]) if line.strip()]
    best: tuple[tuple[int, bool, bool], int, str, list[str]] | None = None
    for separator in SEPARATORS:
        rows = [(k, _names(line, separator)) for k, line in head]
        for place, (top, names) in enumerate(rows):
            prose = separator == " " and any(re.search("[,;:]", name) for name in names)
            if prose or sum(not _NUMBER.match(name) for name in names) < 2:
                continue
            below = next((cells for _, cells in rows[place + 1 :] if _holds_numbers(cells)), [])
            named = sum(map(bool, find_columns(names, given).values()))
            score = named, bool(below), len(below) == len(names)
            if (named or (below and not _holds_numbers(names))) and (
                best is None or score > best[0]
            ):
                best = score, top, separator, names
    if best is None:
        found = f'It begins "{head[0][1].strip()[:60]}".' if head else "It is empty."
        raise InputError(f"{path} needs a header line with the columns frame, x and y. {found}")
    return best[1:]


def _names(line: str, separator: str) -> list[str]:
    names = list(map(tidy, cells_of(line.lstrip("#% "), separator)))
    while len(names) > 1 and not any(names[-2:]):  # One may stand over the rows' numbers.
        names.pop()
    return names


def _summaries(last: list[str], separator: str) -> int:
    """Count the final rows that are labelled Total, Mean and so on, as no other row is."""
    labels = [
        {tidy(c).lower().rstrip(":") for c in cells_of(row, separator)} & _SUMMARIES for row in last
    ]
    count = 0
    while count < len(last) - 1 and labels[-1 - count].difference(*labels[: -1 - count]):
        count += 1
    return count


def _holds_numbers(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.match(cell)) for cell in cells) >= max(3, len(cells) / 2)


def _parse(
    path: Path, lines: list[str], numbers: list[int], separator: str, names: list[str]
) -> pd.DataFrame:
    """Return the cells of some lines as text, without the columns that have no name."""
    rows = [lines[k] for k in numbers]
    if separator == " ":
        rows = [" ".join(row.split()) for row in rows]
    widest = max([len(names), *(row.count(separator) + 1 for row in rows)])
    if widest > len(names) + 1000:
        raise InputError(f"{path} has a line of {widest:,} values, but {len(names)} column names.")
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=separator,
            names=range(widest),
            dtype=object,
            na_filter=False,
            skipinitialspace=separator != "\t",
        )
    except pd.errors.ParserError:
        cells = None
    if cells is None or len(cells) != len(rows):
        raise InputError(f"{path} has a quotation mark that its line does not close. Remove it.")
    cells.index = pd.Index(np.array(numbers, int) + 1)
    extra = (cells.iloc[:, len(names) :] != "").any(axis=1)
    if extra.any():
        raise InputError(
            f"{path}, line {extra.idxmax()}: there are more values than the {len(names)} columns. "
            "With decimal commas, separate the columns by semicolons."
        )
    return pd.DataFrame({name: cells[place] for place, name in enumerate(names) if name})


def _has_decimal_commas(path: Path, cells: list[str], frames: pd.Series) -> bool:
    """The last mark in a position is its decimal mark, and all positions must agree on it."""
    positions = "\n".join(cells) + "\n"
    if "," not in positions:  # With whole positions, only a time can tell.
        return "." not in positions and bool(frames.str.contains(r"^\s*0,|,\d\d?\s*$").any())
    comma, point = (re.search(rf"\d*{mark}\d*[^.,\n]*(?=\n)", positions) for mark in (",", r"\."))
    if comma and point:
        raise InputError(
            f'{path} has both decimal commas ("{comma[0]}") and decimal points ("{point[0]}"). '
            "Use one kind."
        )
    return not point


def _column(path: Path, cells: pd.Series, comma: bool, needed: bool) -> np.ndarray:
    if not comma:
        with suppress(ValueError):  # Most columns hold only plain numbers.
            return _narrowed(cells.to_numpy(object).astype(float))
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        text = plain_number(cell, comma)
        try:
            values[place] = np.nan if text.lower() in _BLANKS else float(text)
        except ValueError:
            if needed:
                raise InputError(
                    f"{path}, line {cells.index[place]}: "
                    f'{cells.name} = "{cell[:40]}" is not a number.'
                ) from None
            words = cells.str.strip().str.lower()
            is_boolean = words.isin(["true", "false"]).all()
            return (words == "true" if is_boolean else cells).to_numpy()
    return _narrowed(values)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Keep a column of whole numbers whole."""
    whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else values
