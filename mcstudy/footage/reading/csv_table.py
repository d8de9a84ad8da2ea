"""A table of detections in a text file, as spreadsheets and other trackers write it."""

import csv
import io
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from mcstudy.common.errors import InputError
from mcstudy.common.text import read_text

NEEDED = ("frame", "x", "y")

_MOST_BYTES = 2**30
_HEADER_LINES = 100
_SEPARATORS = (",", ";", "\t", "|", " ")
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_PIXELS = re.compile(r"[\s_]*[(\[]?(px|pix|pixels?)[)\]]?$")
_SKIPPED = re.compile(r"""[\s,;|"']*$|[\s"]*#(?!N/A|[A-Z/0]+[!?])""")  # Not a spreadsheet's #REF!


def plain_name(name: object) -> str:
    """Make ``X (px)`` and its like ``x``. Other names only lose their surrounding space."""
    text = str(name).strip(" \t\xa0\u200b\ufeff\"'#")
    plain = _PIXELS.sub("", text.lower())
    return plain if plain in NEEDED else text


def read_csv(path: Path) -> pd.DataFrame:
    """Return the rows, indexed by line, with numbers in every column that holds only numbers."""
    lines = _text(path).split("\n")
    top, separator, names = _find_header(path, lines)
    numbers = [k for k in range(top + 1, len(lines)) if not _SKIPPED.match(lines[k])]
    if numbers and numbers[-1] == len(lines) - 1 and len(_cells(lines[-1], separator)) < len(names):
        raise InputError(f"{path} is truncated: its last line, {len(lines)}, lacks some values.")
    text = _parse(path, lines, numbers, separator, names)
    comma = _has_decimal_commas(path, text)
    return pd.DataFrame({name: _column(path, name, text[name], comma) for name in text}, text.index)


def _text(path: Path) -> str:
    """Numbers are the same in every code page, so one may be guessed for a title or a remark."""
    try:
        return read_text(path, limit=_MOST_BYTES)
    except InputError as error:
        if "not UTF-8" not in str(error) or b"\0" in (data := path.read_bytes()):
            raise
        return "\n".join(
            data.decode("cp1252", "replace").splitlines(keepends=False)
        ) + "\n" * data.endswith((b"\n", b"\r"))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for top, line in enumerate(lines[:_HEADER_LINES]):
        for separator in _SEPARATORS:
            names = [plain_name(cell) for cell in _cells(line.lstrip("# "), separator)]
            prose = separator == " " and any(re.search("[,;:]", name) for name in names)
            if set(NEEDED) <= set(names) and not prose:
                while not names[-1]:
                    names.pop()
                if twice := next((name for name in names if name and names.count(name) > 1), None):
                    raise InputError(f'{path}, line {top + 1}: two columns are named "{twice}".')
                return top, separator, names
    first = next((line.strip()[:60] for line in lines if line.strip()), "")
    found = f'It begins "{first}".' if first else "It is empty."
    raise InputError(f"{path} needs a header line with the columns frame, x and y. {found}")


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


def _has_decimal_commas(path: Path, text: pd.DataFrame) -> bool:
    """The last mark in a position is its decimal mark, and all positions must agree on it."""
    positions = "\n".join(text["x"].tolist() + text["y"].tolist()) + "\n"
    if "," not in positions:
        return False
    comma, point = (re.search(rf"\d*{mark}\d*[^.,\n]*(?=\n)", positions) for mark in (",", r"\."))
    if comma and point:
        raise InputError(
            f'{path} has both decimal commas ("{comma[0]}") and decimal points ("{point[0]}"). '
            "Use one kind."
        )
    return not point


def _column(path: Path, name: str, cells: pd.Series, comma: bool) -> np.ndarray:
    if not comma:
        with suppress(ValueError):
            return _narrowed(cells.to_numpy(object).astype(float))
    return _untidy_column(path, name, cells, comma)


def _untidy_column(path: Path, name: str, cells: pd.Series, comma: bool) -> np.ndarray:
    group = r"\." if comma else ","
    grouping = re.compile(rf"(?<=\d)[{group}'’ \xa0\u202f](?=\d{{3}}(?!\d))")
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        text = grouping.sub("", cell.strip(" \t\xa0\u200b'").replace("−", "-"))
        try:
            values[place] = (
                np.nan
                if text.lower() in _BLANKS
                else float(text.replace(",", "." if comma else ","))
            )
        except ValueError:
            if name in NEEDED:
                raise InputError(
                    f'{path}, line {cells.index[place]}: {name} = "{cell[:40]}" is not a number.'
                ) from None
            words = cells.str.strip().str.lower()
            return (
                (words == "true").to_numpy()
                if words.isin(["true", "false"]).all()
                else cells.to_numpy()
            )
    return _narrowed(values)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Keep a column of whole numbers whole."""
    whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else values
