"""The summary that the commands print: short tables, as wide as the terminal."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstudy.common.errors import printable
from mcstudy.results import tables
from mcstudy.results.optima import optimum_texts
from mcstudy.results.samples import Samples
from mcstudy.results.sensitivity import noise_warnings
from mcstudy.results.tables import (
    aligned,
    column,
    label,
    metric_names,
    parameters_along,
    value_texts,
    with_error,
)
from mcstudy.store.labelled import Labelled, broadcast
from mcstudy.store.manifest import Manifest

if TYPE_CHECKING:
    import xarray as xr

WIDTH = 100
_MOST_ROWS = 60
_FEW_ROWS = 20
_SAMPLED_ROWS = 8
_CHOOSE = "`mcstudy summary --metrics NAME,NAME` also shows"
Column = list[str]


def summary_text(
    summary: Labelled,
    indices: xr.Dataset | None = None,
    *,
    samples: Samples | None = None,
    width: int = WIDTH,
    everything: bool = False,
) -> str:
    """Return what `run` and `summary` print.

    Args:
        summary: The metrics.
        indices: Their Sobol indices.
        samples: The members behind them, which give the optimum between the grid's points.
        width: The characters in a line.
        everything: Metrics that do not fit go on in another table, and are not left out.
    """
    manifest = Manifest.from_attributes(summary.attrs, "The summary")
    points = summary["members"].size
    heading = f"{manifest.title or manifest.model}: {tables.members_text(summary)}"
    heading += f" at {points:,} points" * (points > 1)
    parts = [[printable(heading) + ". Values are ± one standard error."]]
    by_dims = defaultdict(list)
    for name in metric_names(summary):
        by_dims[tables.own_dims(summary, name)].append(name)
    for own, metrics in sorted(by_dims.items(), key=lambda item: len(item[0])):
        if own or summary["members"].dims:
            parts.append(_many_points(summary, metrics, manifest, width, everything))
        else:
            parts.append(_one_point(summary, metrics))
    if manifest.objective in by_dims[()]:
        parts.append(_best(summary, manifest.objective, samples))
    notes = list(tables.notes(summary))
    if indices is not None:
        parts.append(_indices(indices))
        if rest := [name for name in metric_names(summary) if f"{name}_total" not in indices]:
            parts.append(textwrap.wrap(f"{_CHOOSE} the indices of: {', '.join(rest)}.", width))
        notes += noise_warnings(indices)
        notes += [f"Warning: {sentence}" for sentence in tables.result_warnings(indices)]
    parts.append(list(dict.fromkeys(notes)))
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def _one_point(summary: Labelled, metrics: list[str]) -> list[str]:
    rows = [[name, *value_texts(summary, name, {}), _units(summary, name)] for name in metrics]
    lines = aligned([*rows, ["members", str(int(summary["members"].values)), ""]])
    return lines + [tables.INTERVAL_NOTE] * tables.has_rare(summary, metrics)


def _many_points(
    summary: Labelled, metrics: list[str], manifest: Manifest, width: int, everything: bool
) -> list[str]:
    """Show the first sampled inputs, the objective, and every other metric that fits."""
    whole = tables.grid_of(summary, metrics[0])
    drawn = [dim for dim, cases in manifest.cases.items() if cases.sample and dim in whole]
    sizes = _corner(whole, _SAMPLED_ROWS if drawn else _FEW_ROWS)
    corner = summary.isel({dim: slice(size) for dim, size in sizes.items()})
    counts = [name for name in tables.COUNTS if name == "members" or summary[name].values.any()]
    left, right = (
        [[str(n), *_labels(column(corner, n, sizes))] for n in ns] for ns in (sizes, counts)
    )
    unseen = {
        name: [f"{name} {_units(corner, name)}".strip(), *value_texts(corner, name, sizes)]
        for name in sorted(metrics, key=lambda name: name != manifest.objective)
    }
    inputs = {
        name: [name, *map(label, column(corner, name, sizes))]
        for dim in drawn
        for name in parameters_along(summary, dim)
    }
    left += [inputs[name] for name in _fitting(inputs, width // 3)]
    lines: list[str] = []
    while unseen and (everything or not lines):
        shown = _fitting(unseen, width - _width([*left, *right])) or [next(iter(unseen))]
        middle = [unseen.pop(name) for name in metrics if name in shown]
        lines += [""] * bool(lines) + aligned(zip(*left, *middle, *right, strict=True))
    hints = [tables.INTERVAL_NOTE] * tables.has_rare(corner, {*metrics} - {*unseen})
    if rest := math.prod(whole.values()) - math.prod(sizes.values()):
        hints.append(f"`mcstudy summary --csv` also has the other {rest:,} points.")
    if unseen:
        hints.append(f"{_CHOOSE}: {', '.join(unseen)}.")
    return lines + [line for hint in hints for line in textwrap.wrap(hint, width)]


def _fitting(columns: Mapping[str, Column], room: int) -> list[str]:
    """Return the columns that find room in their turn. The first must, or none does."""
    chosen: list[str] = []
    for name, cells in columns.items():
        if _width([cells]) <= room + 2:
            chosen.append(name)
            room -= _width([cells])
        elif not chosen:
            break
    return chosen


def _width(columns: Sequence[Column]) -> int:
    return sum(max(map(len, cells)) + 2 for cells in columns)


def _corner(sizes: Mapping[Any, int], few: int = _FEW_ROWS) -> dict[Any, int]:
    """Return the sizes of a grid, or of its first few points if it is large."""
    room = _MOST_ROWS if math.prod(sizes.values()) <= _MOST_ROWS else few
    kept = {}
    for dim, size in reversed(list(sizes.items())):
        kept[dim] = min(size, room)
        room = max(room // size, 1)
    return {dim: kept[dim] for dim in sizes}


def _indices(indices: xr.Dataset) -> list[str]:
    """Show the Sobol indices of each metric that has any, with all its inputs at each point."""
    lines = []
    for name in (n.removesuffix("_total") for n in metric_names(indices)[1::2]):
        total = indices[f"{name}_total"]
        if total.notnull().any():
            sizes = _corner(total.sizes) | {"input": total.sizes["input"]}
            corner = indices.isel({dim: slice(size) for dim, size in sizes.items()})
            keys = [[str(dim), *_labels(column(corner, dim, sizes))] for dim in sizes]
            kinds = {"first order": f"{name}_first", "total": f"{name}_total"}
            found = [[head, *value_texts(corner, each, sizes)] for head, each in kinds.items()]
            rest = " (mcstudy.sensitivity has the other points)" * (sizes != total.sizes)
            lines += [
                "",
                f"Sobol indices of {name}{rest}:",
                *aligned(zip(*keys, *found, strict=True)),
            ]
    return lines[1:]


def _best(summary: Labelled, objective: str, samples: Samples | None) -> list[str]:
    """Show where the objective is least along its last numeric dimension."""
    if np.isnan(summary[objective].values).all():
        return []
    dims = [str(dim) for dim in summary[objective].dims]
    numeric = [d for d in dims if summary[d].values.dtype.kind in "fi" and summary[d].size > 1]
    if not (numeric := [dim for dim in numeric if not parameters_along(summary, dim)]):
        return []
    along, others = numeric[-1], [dim for dim in dims if dim != numeric[-1]]
    rows = sorted(_minima(summary, objective, others, along), key=lambda row: row[0])
    title = f"Best {along}, by least {objective}"
    if len(rows) > _MOST_ROWS:
        title, rows = f"{title} (the {_FEW_ROWS} least of {len(rows):,})", rows[:_FEW_ROWS]
    head = [*others, along, objective, ""]
    if samples and (optima := optimum_texts(samples, objective, along)):
        head.insert(-1, f"{along} between grid points")
        for _, place, cells in rows:
            cells.insert(-1, optima.data[place])
    in_order = (cells for _, _, cells in sorted(rows, key=lambda row: row[1]))
    return [f"{title}:", *aligned([head, *in_order])]


def _minima(
    summary: Labelled, objective: str, others: list[str], along: str
) -> Iterator[tuple[float, tuple[int, ...], list[str]]]:
    """Yield each curve's least value, the curve's place, and its row of the table."""
    labels = {dim: _labels(summary[dim].values.tolist()) for dim in (*others, along)}
    ends = (summary[along].values.argmin(), summary[along].values.argmax())
    sizes = {dim: len(each) for dim, each in labels.items()}
    values, errors = (broadcast(summary[name], sizes) for name in (objective, f"{objective}_mcse"))
    losses = broadcast(summary["failed"], {**sizes, **summary["failed"].sizes})
    failed = losses.reshape(*values.shape, -1).min(axis=-1)
    for place in np.ndindex(values.shape[:-1]):
        if np.isnan(curve := values[place]).all():
            continue
        best = (*place, int(np.nanargmin(curve)))
        notes = [f"without {failed[best]:,} failed members"] if failed[best] else []
        if np.ptp(curve) == 0:
            notes.append("the same at every value")
        elif best[-1] in ends:
            notes.append("at the end of the range")
        point = [labels[dim][index] for dim, index in zip(labels, best, strict=True)]
        text = with_error(values[best], errors[best])
        yield values[best], place, [*point, text, "; ".join(notes)]


def _units(summary: Labelled, metric: str) -> str:
    units = summary[metric].attrs["units"]
    return "" if units in ("", "1") else f"({printable(units)})"


def _labels(values: list[Any]) -> list[str]:
    """Write a column's values with as few digits as tell them apart."""
    distinct = set(values)
    enough = (n for n in range(4, 17) if len({label(v, n) for v in distinct}) == len(distinct))
    digits = next(enough, 17)
    return [label(value, digits) for value in values]
