"""Labelled cases from a table: a text file as people save it, or a DataFrame."""

import csv
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcstudy.common.delimited import HEADER_LINES, SEPARATORS, cells_of, plain_number, tidy
from mcstudy.common.errors import InputError, printable, suggest
from mcstudy.common.text import certain, read_uncertain
from mcstudy.model.parameters import Parameter, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.sweep import MAX_POINTS, check_keys

_MOST_CELLS = 2_000_000
_LABELS = ("", "case", "label", "name", "id", "unnamed:_0")
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TOTALS = ("total", "totals", "sum")
_WITH_UNITS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \xa0\u202f]*([eE][-+]?\d+)?")
_EITHER_MARK = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_BLANK = " \t\xa0\u200b"

Rows = dict[str, list[Any]]
"""Each row's cells, by the words that name the row in an error. An empty cell is None."""


def with_tables_read(sweep: Any, wiring: Wiring, folder: Path) -> Any:
    """Return an unchecked ``[sweep]`` in which the cases of each table are spelt out."""
    if not isinstance(sweep, Mapping):
        return sweep
    read, pandas = dict(sweep), sys.modules.get("pandas")
    for dim, entry in sweep.items():
        if pandas and isinstance(entry, pandas.DataFrame):
            read[dim] = _Columns(dim, wiring).cases(*_from_frame(entry, f"[sweep.{dim}]"))
        elif isinstance(entry, Mapping) and not isinstance(entry.get("file", {}), Mapping):
            check_keys(entry, ["file"], f"With a file, [sweep.{dim}]")
            if not isinstance(entry["file"], str | os.PathLike):
                raise InputError(f"[sweep.{dim}] file = {show(entry['file'])} must be one path.")
            columns = _Columns(dim, wiring)
            read[dim] = columns.cases(
                *_from_file(folder / Path(entry["file"]).expanduser(), columns)
            )
    return read


class _Columns:
    """What the columns of a table stand for: parameters, the labels, or notes."""

    def __init__(self, dim: str, wiring: Wiring) -> None:
        self._labels = (_folded(dim), *_LABELS)
        self._parameters = wiring.parameters

    def parameter(self, head: str) -> Parameter | None:
        """Return the parameter that a heading names, in any letter case and perhaps with units."""
        name = found[1] if (found := _WITH_UNITS.fullmatch(head)) else head
        return self._parameters.get(_spelt(name, list(self._parameters)))

    def cases(self, where: str, heads: Sequence[str], rows: Rows) -> dict[str, dict[str, Any]]:
        if not rows:
            raise InputError(f"{where}: there are no cases. Add a row for each below the header.")
        used = [k for k in range(len(heads)) if any(row[k] is not None for row in rows.values())]
        columns, labels = self._roles(where, {k: heads[k] for k in used})
        cases: dict[str, dict[str, Any]] = {}
        for number, (place, row) in enumerate(rows.items()):
            cell = number if labels is None else row[labels]
            label = "" if cell is None else " ".join(str(cell).split())
            if not label or label in cases or not label.isprintable():
                fault = (
                    "is taken" if label in cases else "cannot be printed" if label else "is empty"
                )
                raise InputError(f"{place}: the label {fault}. Give each case one of its own.")
            if number == len(rows) - 1 and label.lower().rstrip(":") in _TOTALS:
                raise InputError(f'{place}: "{label}" seems to be no case. Remove or rename it.')
            given = ((each, row[k]) for k, each in columns.items() if row[k] is not None)
            cases[label] = {each.name: _value(each, cell, f"{place}: ") for each, cell in given}
        return cases

    def _roles(
        self, where: str, heads: Mapping[int, str]
    ) -> tuple[dict[int, Parameter], int | None]:
        """Return the parameter in each column that has one, and the column of the labels."""
        columns = {k: each for k, head in heads.items() if (each := self.parameter(head))}
        others = {k: _folded(head) for k, head in heads.items() if k not in columns}
        for k, name in others.items():
            if not name and k != min(heads):
                raise InputError(f"{where}: column {k + 1} has values, but no name.")
            if name not in (*self._labels, *_NOTES):
                hint = suggest(heads[k][:80], self._parameters)
                raise InputError(
                    f"{where}: there is no parameter {printable(show(heads[k]))}. {hint} "
                    'If the column holds notes, name it "notes".'
                )
        for k, each in columns.items():
            if list(columns.values()).count(each) > 1:
                raise InputError(f"{where}: two columns give {each.name}. Remove one.")
            if (found := _WITH_UNITS.fullmatch(heads[k])) and found[2].strip() != each.units:
                units = f"is in {each.units}" if each.units else "has no units"
                raise InputError(f"{where}: {each.name} {units}, unlike {show(heads[k])}.")
        named = [k for name in self._labels for k in others if others[k] == name]
        return columns, min(named, key=lambda k: others[k] in ("", "unnamed:_0"), default=None)


def _folded(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name)).casefold()


def _spelt(text: str, known: Sequence[str]) -> str:
    """Return the one known word that differs from a text only in letter case, or else the text."""
    alike = [word for word in known if _folded(word) == _folded(text)]
    return alike[0] if len(alike) == 1 else text


def _value(parameter: Parameter, cell: Any, where: str) -> Any:
    """Tables write a whole number with a point if its column has a gap."""
    if parameter.number_type is int and re.fullmatch(r"[-+]?\d+\.0*", str(cell)):
        cell = int(str(cell).partition(".")[0])
    if isinstance(cell, str):
        return parameter.parse(_spelt(cell, parameter.choices), where)
    return parameter.check(cell, where)


def _check_size(where: str, rows: int, columns: int) -> None:
    if rows > MAX_POINTS or rows * columns > _MOST_CELLS:
        raise InputError(
            f"{where} is too large: the limits are {MAX_POINTS:,} cases and {_MOST_CELLS:,} cells."
        )


def _from_frame(frame: Any, where: str) -> tuple[str, list[str], Rows]:
    """The index gives the labels, unless it has a name: then it is a column as any other."""
    _check_size(where, *frame.shape)
    if frame.index.nlevels == 1 and frame.index.name is None:
        frame = frame.set_axis(frame.index.astype(str).rename(""))
    frame = frame.reset_index(allow_duplicates=True).astype(object)
    rows = frame.where(frame.notna(), None).to_numpy().tolist()
    return where, [*map(tidy, frame)], {f"{where}, row {k}": row for k, row in enumerate(rows)}


def _from_file(path: Path, columns: _Columns) -> tuple[str, list[str], Rows]:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV.")
    lines = read_uncertain(path).split("\n")
    top, separator = _find_header(path, lines, columns)
    certain(path, "\n" * top + "\n".join(lines[top:]))
    records = _records(path, lines, top, separator)
    where, heads = next(records)
    heads, rows = [*map(tidy, heads)], Rows()
    named = max(k + 1 for k, head in enumerate(heads) if head)
    for place, cells in records:
        is_comment = cells[:1] == ["#"] or "".join(cells[:1]).startswith("# ")
        if is_comment or not any(cells) or [*map(tidy, cells)] == heads:
            continue
        if len(cells) < named or any(cells[len(heads) :]):
            hint = " With decimal commas, separate the columns by semicolons." * (
                len(cells) > named
            )
            raise InputError(f"{place} does not have one cell for each of {named:,} columns.{hint}")
        _check_size(str(path), len(rows) + 1, len(heads))
        rows[place] = [cell or None for cell in (*cells, *[""] * len(heads))][: len(heads)]
    parameters = enumerate(map(columns.parameter, heads))
    _plain_numbers(rows, [k for k, each in parameters if each and each.number_type], separator)
    return where, heads, rows


def _find_header(path: Path, lines: list[str], columns: _Columns) -> tuple[int, str]:
    """Return the line that names most parameters, and least else, with its separator."""

    def rank(option: tuple[int, str]) -> tuple[int, int, bool]:
        heads = [*filter(None, map(tidy, cells_of(lines[option[0]][:10_000], option[1])))]
        known = sum(columns.parameter(head) is not None for head in heads)
        return known, known - len(heads), option[1] == "\t"  # One column may have decimal commas.

    filled = [k for k, line in enumerate(lines[:HEADER_LINES]) if line.strip()]
    best = max(((k, each) for k in filled for each in SEPARATORS), key=rank, default=None)
    if best is None or not rank(best)[0]:
        found = f"It begins {printable(show(lines[filled[0]]))}." if filled else "It is empty."
        raise InputError(f"{path} needs a header line that names parameters of the model. {found}")
    return best


def _records(
    path: Path, lines: list[str], top: int, separator: str
) -> Iterator[tuple[str, list[str]]]:
    """Yield each row from the header on. A quoted cell may span lines."""
    rest = [lines[top].removeprefix("# "), *lines[top + 1 :]]
    body = (
        f"{' '.join(line.split()) if separator == ' ' else line.rstrip(' ')}\n" for line in rest
    )
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    start = top + 1
    try:
        for cells in reader:
            yield f"{path}, line {start}", [cell.strip(_BLANK) for cell in cells]
            start = top + 1 + reader.line_num
    except csv.Error:
        raise InputError(f"{path}, line {start}: a quotation mark is out of place.") from None


def _plain_numbers(rows: Rows, columns: Sequence[int], separator: str) -> None:
    """Rewrite the numbers of some columns. All must agree on the decimal mark, or leave it open."""
    numbers = [
        (p, k) for p, row in rows.items() for k in columns if _NUMBER.fullmatch(row[k] or "")
    ]
    marks, unsure = dict[str, tuple[str, str]](), []
    for place, k in numbers:
        if found := re.findall("[.,]", cell := rows[place][k]):
            mark = found[-1] if found.count(found[-1]) == 1 else {".": ",", ",": "."}[found[-1]]
            if not _EITHER_MARK.fullmatch(cell):
                marks.setdefault(mark, (place, cell))
            elif mark == "," or separator in ";\t":
                unsure.append((place, cell))
    if len(marks) > 1:
        (_, first), (place, second) = marks.values()
        raise InputError(f'{place}: "{second}" has another decimal mark than "{first}". Use one.')
    if unsure and not marks:
        place, cell = unsure[0]
        raise InputError(
            f'{place}: "{cell}" may have a decimal mark, or one for thousands. Write it with '
            "another number of decimals, or without the mark."
        )
    for place, k in numbers:
        rows[place][k] = plain_number(rows[place][k], "," in marks)
