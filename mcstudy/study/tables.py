"""Summaries as text: a short table to read, and a CSV with everything."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.study.errors import printable
from mcstudy.study.store.manifest import Manifest

_MOST_ROWS = 60
_WIDTH = 100
_COUNTS = ("members", "failed", "pending")


def csv_text(summary: xr.Dataset) -> str:
    """Return a row for each point: the swept values, each metric and its error, and the counts."""
    names = [name + ending for name in metric_names(summary) for ending in ("", "_mcse")]
    uneven = [f"{name}_members" for name in metric_names(summary) if _is_uneven(summary, name)]
    columns = _columns(summary, [*summary["members"].dims, *names, *_COUNTS, *uneven])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(map(csv_cell, column) for column in columns.values()), strict=True))
    return text.getvalue()


def csv_cell(value: Any) -> Any:
    """Return a value for a CSV, where a spreadsheet must not take text for a formula."""
    if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value


def summary_text(summary: xr.Dataset) -> str:
    """Return the table that `run` and `summary` print."""
    manifest = Manifest.from_attributes(summary.attrs, "The summary")
    points = summary["members"].size
    heading = f"{manifest.title or manifest.model}: {manifest.members:,} member"
    heading += "s" * (manifest.members > 1) + f" at {points:,} points" * (points > 1)
    parts = [[printable(heading) + ". Figures are ± one standard error."]]
    metrics = metric_names(summary)
    if not summary["members"].dims:
        parts.append(_one_point(summary, metrics))
    else:
        parts.append(_many_points(summary, metrics, manifest.objective))
        parts.append(list(_best(summary, manifest.objective)))
    parts.append(list(notes(summary)))
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def with_error(value: float, mcse: float) -> str:
    """Write a figure to the second digit of its standard error."""
    if math.isnan(value):
        return "-"
    if not 0 < mcse < math.inf:
        return f"{value:.5g}" + " ± 0" * (mcse == 0)
    places = 1 - math.floor(math.log10(mcse))
    if -3 <= places <= 8 and abs(value) < 1e7:
        return " ± ".join(f"{round(each, places):.{max(places, 0)}f}" for each in (value, mcse))
    digits = places + math.floor(math.log10(max(abs(value), mcse)))
    return f"{value:.{min(digits, 8)}e} ± {mcse:.1e}"


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Return rows of cells as lines of left-aligned columns."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _one_point(summary: xr.Dataset, metrics: list[str]) -> list[str]:
    rows = [[name, _figures(summary, name)[0], _units(summary, name)] for name in metrics]
    return aligned([*rows, ["members", str(int(summary["members"])), ""]])


def _many_points(summary: xr.Dataset, metrics: list[str], objective: str) -> list[str]:
    dims = summary["members"].dims
    points = summary["members"].size
    if points > _MOST_ROWS:
        first = {dim: slice(1) for dim in dims}
        for dim in reversed(dims):
            room = _MOST_ROWS // 3 // summary["members"].isel(first).size
            first[dim] = slice(max(room, 1))
        summary = summary.isel(first)
    counts = [name for name in _COUNTS if name == "members" or summary[name].any()]
    left = [_labelled(name, values) for name, values in _columns(summary, dims).items()]
    right = [_labelled(name, values) for name, values in _columns(summary, counts).items()]
    shown: dict[str, list[str]] = {}
    for name in sorted(metrics, key=lambda name: name != objective):
        column = [f"{name} {_units(summary, name)}".strip(), *_figures(summary, name)]
        if (
            shown
            and sum(max(map(len, c)) + 2 for c in (*left, *shown.values(), column, *right)) > _WIDTH
        ):
            break
        shown[name] = column
    lines = aligned(zip(*left, *(shown[n] for n in metrics if n in shown), *right, strict=True))
    unseen = [f"the other {points - len(lines) + 1:,} points"] * (points >= len(lines))
    unseen += [name for name in metrics if name not in shown]
    return lines + [f"`mcstudy summary --csv` also has: {', '.join(unseen)}."] * bool(unseen)


def _best(summary: xr.Dataset, objective: str) -> Iterator[str]:
    """Show where the objective is least along its last numeric dimension."""
    if objective not in summary or summary[objective].isnull().all():
        return
    dims = summary[objective].dims
    numeric = [dim for dim in dims if summary[dim].dtype.kind in "fi" and summary.sizes[dim] > 1]
    if not numeric:
        return
    along, others = numeric[-1], [dim for dim in dims if dim != numeric[-1]]
    labels = summary[along].values
    rows = []
    for place in np.ndindex(*(summary.sizes[dim] for dim in others)):
        curve = summary[[objective, f"{objective}_mcse"]].isel(
            dict(zip(others, place, strict=True))
        )
        if not np.isnan(values := curve[objective].values).all():
            best = int(np.nanargmin(values))
            figure = with_error(values[best], curve[f"{objective}_mcse"].values[best])
            note = "at the end of the range" * bool(labels[best] in (labels.min(), labels.max()))
            note = "the same at every value" if np.ptp(values) == 0 else note
            point = [label(curve[dim].item()) for dim in others]
            rows.append((values[best], [*point, label(labels[best].item()), figure, note]))
    yield f"Best {along}, by least {objective}:"
    if len(rows) > _MOST_ROWS:
        rows = sorted(rows, key=lambda row: row[0])[: _MOST_ROWS // 3]
        yield f"(the best {len(rows)} only)"
    yield from aligned([[*map(str, others), str(along), objective, ""], *(r for _, r in rows)])


def notes(summary: xr.Dataset) -> Iterator[str]:
    """Yield a sentence for each way in which a summary lacks members."""
    members = int((summary["members"] + summary["failed"] + summary["pending"]).max())
    if pending := int(summary["pending"].max()):
        yield f"This store is partial: {pending:,} of {members:,} members are pending."
    if failed := int(summary["failed"].max()):
        most = "Up to " * bool((summary["failed"] != failed).any())
        yield f"{most}{failed:,} of {members:,} members failed, and are left out where they did."
    if uneven := [name for name in metric_names(summary) if _is_uneven(summary, name)]:
        yield f"Other numbers of members stand behind {', '.join(uneven)}. The CSV gives them."


def metric_names(summary: xr.Dataset) -> list[str]:
    """Return the metrics that a summary holds."""
    return [str(name) for name in summary.data_vars if f"{name}_mcse" in summary]


def _is_uneven(summary: xr.Dataset, metric: str) -> bool:
    """Tell whether a metric has a value that does not rest on just the members that are done."""
    count = summary.get(f"{metric}_members")
    return count is not None and bool(((count != summary["members"]) & (count > 0)).any())


def _columns(summary: xr.Dataset, names: Iterable[Any]) -> dict[str, list[Any]]:
    sizes = summary["members"].sizes
    return {name: summary[name].variable.set_dims(sizes).values.ravel().tolist() for name in names}


def _figures(summary: xr.Dataset, metric: str) -> list[str]:
    return list(map(with_error, *_columns(summary, [metric, f"{metric}_mcse"]).values()))


def _units(summary: xr.Dataset, metric: str) -> str:
    units = summary[metric].attrs["units"]
    return "" if units in ("", "1") else f"({printable(units)})"


def _labelled(name: str, values: list[Any]) -> list[str]:
    return [name, *map(label, values)]


def label(value: Any) -> str:
    """Write a swept value for a table."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))
