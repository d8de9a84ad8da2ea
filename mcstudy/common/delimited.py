"""The cells and numbers of a table in a text file, as spreadsheets write them."""

import csv
import re

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_LINES = 100
"""A header is sought among so many lines, since titles and comments may come first."""

_GROUPING = {
    comma: re.compile(rf"(?<=\d)[{'.' if comma else ','}'’ \xa0\u202f](?=\d{{3}}(?!\d))")
    for comma in (False, True)
}


def tidy(name: object) -> str:
    return str(name).strip(" \t\xa0\u200b\ufeff\"'#")


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def plain_number(cell: str, comma: bool) -> str:
    """Write a number as Python reads it. With ``comma``, that is its decimal mark."""
    text = _GROUPING[comma].sub("", cell.strip(" \t\xa0\u200b'").replace("−", "-"))
    return text.replace(",", ".") if comma else text
