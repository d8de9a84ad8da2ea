"""Summaries as text: a short table to read, and a CSV with everything."""

import csv
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import printable
from mcstudy.store.history import accepted_changes
from mcstudy.store.manifest import Manifest

_MOST_ROWS = 60
_SAMPLE_ROWS = 20
_WIDTH = 100
ROUNDING = 1e-14
_FEW_MEMBERS = 4
_COUNTS = ("members", "failed", "pending")


def csv_text(summary: xr.Dataset) -> str:
    """Return a row for each point: the swept values, each metric and its error, and the counts."""
    names = [name + ending for name in metric_names(summary) for ending in ("", "_mcse")]
    uneven = [f"{name}_members" for name in metric_names(summary) if _is_uneven(summary, name)]
    columns = _columns(summary, [*summary["members"].dims, *names, *_COUNTS, *uneven])
    lines: list[str] = []
    # With its own line ending, the writer quotes a carriage return within a label too.
    writer = csv.writer(SimpleNamespace(write=lines.append))
    writer.writerow(columns)
    writer.writerows(zip(*(map(csv_cell, column) for column in columns.values()), strict=True))
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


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
        parts.append(_best(summary, manifest.objective))
    parts.append(list(notes(summary)))
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def with_error(value: float, mcse: float) -> str:
    """Write a figure to the second digit of its standard error."""
    if math.isnan(value):
        return "-"
    if not math.isfinite(mcse):
        return f"{value:.5g}"
    if mcse <= ROUNDING * abs(value):
        return f"{value:.5g} ± 0"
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
    """Show the objective, and as many other metrics as fit the width."""
    points = summary["members"].size
    corner = _corner(summary) if points > _MOST_ROWS else summary
    counts = [name for name in _COUNTS if name == "members" or summary[name].any()]
    left = [[dim, *_labels(v)] for dim, v in _columns(corner, corner["members"].dims).items()]
    right = [[name, *_labels(values)] for name, values in _columns(corner, counts).items()]
    shown: dict[str, list[str]] = {}
    for name in sorted(metrics, key=lambda name: name != objective):
        column = [f"{name} {_units(corner, name)}".strip(), *_figures(corner, name)]
        width = sum(max(map(len, each)) + 2 for each in (*left, *shown.values(), column, *right))
        if shown and width > _WIDTH:
            break
        shown[name] = column
    lines = aligned(zip(*left, *(shown[n] for n in metrics if n in shown), *right, strict=True))
    unseen = [name for name in metrics if name not in shown]
    if corner is not summary:
        unseen.insert(0, f"the other {points - corner['members'].size:,} points")
    if unseen:
        lines += textwrap.wrap(f"`mcstudy summary --csv` also has: {', '.join(unseen)}.", _WIDTH)
    return lines


def _corner(summary: xr.Dataset) -> xr.Dataset:
    """Return the first few points of a large sweep."""
    room, kept = _SAMPLE_ROWS, {}
    for dim, size in reversed(list(summary["members"].sizes.items())):
        kept[dim] = slice(room)
        room = max(room // size, 1)
    return summary.isel(kept)


def _best(summary: xr.Dataset, objective: str) -> list[str]:
    """Show where the objective is least along its last numeric dimension."""
    if objective not in summary or summary[objective].isnull().all():
        return []
    dims = [str(dim) for dim in summary[objective].dims]
    numeric = [dim for dim in dims if summary[dim].dtype.kind in "fi" and summary.sizes[dim] > 1]
    if not numeric:
        return []
    along, others = numeric[-1], [dim for dim in dims if dim != numeric[-1]]
    rows = sorted(_minima(summary, objective, others, along), key=lambda row: row[0])
    title = f"Best {along}, by least {objective}"
    if len(rows) > _MOST_ROWS:
        title, rows = f"{title} (the {_SAMPLE_ROWS} least of {len(rows):,})", rows[:_SAMPLE_ROWS]
    in_order = (cells for _, _, cells in sorted(rows, key=lambda row: row[1]))
    return [f"{title}:", *aligned([[*others, along, objective, ""], *in_order])]


def _minima(
    summary: xr.Dataset, objective: str, others: list[str], along: str
) -> Iterator[tuple[float, tuple[int, ...], list[str]]]:
    """Yield each curve's least value, the curve's place, and its row of the table."""
    labels = {dim: _labels(summary[dim].values.tolist()) for dim in (*others, along)}
    ends = (summary[along].values.argmin(), summary[along].values.argmax())
    losses = summary["failed"].min(set(summary["failed"].dims) - set(labels))
    values, errors, failed = (
        array.transpose(*labels).values
        for array in (summary[objective], summary[f"{objective}_mcse"], losses)
    )
    for place in np.ndindex(values.shape[:-1]):
        if np.isnan(curve := values[place]).all():
            continue
        best = (*place, int(np.nanargmin(curve)))
        remarks = [f"without {failed[best]:,} failed members"] if failed[best] else []
        if np.ptp(curve) == 0:
            remarks.append("the same at every value")
        elif best[-1] in ends:
            remarks.append("at the end of the range")
        point = [labels[dim][index] for dim, index in zip(labels, best, strict=True)]
        figure = with_error(values[best], errors[best])
        yield values[best], place, [*point, figure, "; ".join(remarks)]


def notes(summary: xr.Dataset) -> Iterator[str]:
    """Yield a sentence for each way in which a summary lacks members, or counts faults."""
    members = int((summary["members"] + summary["failed"] + summary["pending"]).max())
    if pending := int(summary["pending"].max()):
        yield f"This store is partial: {pending:,} of {members:,} members are pending."
    if failed := int(summary["failed"].max()):
        most = "Up to " * bool((summary["failed"] != failed).any())
        yield f"{most}{failed:,} of {members:,} members failed, and are left out where they did."
    if uneven := [name for name in metric_names(summary) if _is_uneven(summary, name)]:
        yield f"Other numbers of members stand behind {', '.join(uneven)}. The CSV gives them."
    yield from cautions(summary)
    yield from (f"Warning: {sentence}" for sentence in doubts(summary))


def doubts(summary: xr.Dataset) -> list[str]:
    """Return what speaks against a summary's figures: in its store's record, or in its members."""
    manifest = Manifest.from_attributes(summary.attrs, "The summary")
    found = (each.attrs.get("doubt", "").splitlines() for each in summary.data_vars.values())
    sentences = [*accepted_changes(manifest), *manifest.doubts, *chain(*found)]
    if _are_all_alike(summary):
        sentences.append(
            "All members are the same, so an error of 0 says nothing. A stage may seed a generator "
            "with a fixed number: use rng. A model without randomness needs one member only."
        )
    return list(dict.fromkeys(map(printable, sentences)))


def _are_all_alike(summary: xr.Dataset) -> bool:
    """Members may well agree on counts, or on round numbers, but hardly on every digit."""
    names = metric_names(summary)
    if "members" not in summary or summary["members"].max() < _FEW_MEMBERS:
        return False
    if len(names) < len(Manifest.from_attributes(summary.attrs, "The summary").metrics):
        return False
    figures = [(summary[name].values, summary[f"{name}_mcse"].values) for name in names]
    if any((mcse > ROUNDING * abs(value)).any() for value, mcse in figures):
        return False
    values = (x for value, _ in figures for x in value[np.isfinite(value)].tolist())
    return any(f"{x:.12g}" != f"{float(f'{x:.8g}'):.12g}" for x in values)


def cautions(summary: xr.Dataset) -> Iterator[str]:
    """Yield what a model has to say of each kind of fault that its members met."""
    for name, variable in summary.data_vars.items():
        if "caution" in variable.attrs and (count := int((variable > 0).sum())):
            figure = f"{'reaches' if variable.size > 1 else 'is'} {float(variable.max()):.3g}"
            some = " where it is above 0" * (count < variable.size)
            yield printable(f"{name} {figure}. Take care{some}: {variable.attrs['caution']}")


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


def _labels(values: list[Any]) -> list[str]:
    """Write a column's values with as few digits as tell them apart."""
    distinct = set(values)
    enough = (n for n in range(4, 17) if len({label(v, n) for v in distinct}) == len(distinct))
    digits = next(enough, 17)
    return [label(value, digits) for value in values]


def label(value: Any, digits: int = 4) -> str:
    """Write a swept value for a table."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))
