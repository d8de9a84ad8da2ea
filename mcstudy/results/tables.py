"""Summaries as text: their values, their notes, and a CSV with everything."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, product
from types import SimpleNamespace
from typing import Any

import numpy as np

from mcstudy.common.errors import printable
from mcstudy.results.statistics import ROUNDING
from mcstudy.store.history import accepted_changes
from mcstudy.store.labelled import Labelled, Variable, broadcast
from mcstudy.store.manifest import Manifest

COUNTS = ("members", "failed", "pending")
INTERVAL_NOTE = "A rare proportion has its 95% interval in brackets."
_FEW_MEMBERS = 4
_RARE_MEMBERS = 10


def csv_text(summary: Labelled) -> str:
    """Return a row for each point: the swept values, each metric and its error, and the counts."""
    metrics, sizes = metric_names(summary), summary["members"].sizes
    names = [
        *(name for dim in sizes for name in (dim, *parameters_along(summary, dim))),
        *(name + ending for name in metrics for ending in ("", "_mcse")),
        *COUNTS,
        *(f"{name}_members" for name in metrics if _is_uneven(summary, name)),
        *(end for name in metrics for end in interval_names(summary, name)),
    ]
    heads = [head for name in names for head in _heads(summary, name, sizes)]
    blocks = [
        broadcast(variable, {**sizes, **variable.sizes}).reshape(summary["members"].size, -1)
        for variable in (summary[name] for name in names)
    ]
    columns = (map(csv_cell, column) for block in blocks for column in block.T.tolist())
    lines: list[str] = []
    # With its own line ending, the writer quotes a carriage return within a label too.
    writer = csv.writer(SimpleNamespace(write=lines.append))
    writer.writerow(heads)
    writer.writerows(zip(*columns, strict=True))
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


def _heads(summary: Labelled, name: Any, points: Mapping[Any, int]) -> list[str]:
    """Name a column for each element of an array, as in ``speed[axis=x]``."""
    own = [
        [f"{dim}={v}" for v in summary[dim].values.tolist()]
        for dim in summary[name].dims
        if dim not in points
    ]
    return [name + "".join(f"[{part}]" for part in each) for each in product(*own)]


def csv_cell(value: Any) -> Any:
    """Return a value for a CSV, where a spreadsheet must not take text for a formula."""
    if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value


def with_error(value: float, mcse: float) -> str:
    """Write a value to the second digit of its standard error."""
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


def value_texts(data: Labelled, metric: str, sizes: Mapping[Any, int]) -> list[str]:
    """Write a metric at each point of a grid. ± would take a rare proportion past 0 or 1."""
    values = column(data, metric, sizes)
    texts = list(map(with_error, values, column(data, f"{metric}_mcse", sizes)))
    if ends := interval_names(data, metric):
        low, high = (column(data, end, sizes) for end in ends)
        for k in np.flatnonzero(broadcast(_is_rare(data, metric), sizes)):
            texts[k] = "{} [{}, {}]".format(*map(_share_text, (values[k], low[k], high[k])))
    return texts


def _share_text(share: float) -> str:
    """Write two digits of a share's distance from 0, or from 1."""
    return f"{share:.2g}" if share < 0.9 else f"{1 - float(f'{1 - share:.2g}'):.12g}"


def column(data: Labelled, name: Any, sizes: Mapping[Any, int]) -> list[Any]:
    return list(broadcast(data[name], sizes).ravel().tolist())


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Return rows of cells as lines of left-aligned columns."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def members_text(summary: Labelled) -> str:
    """Say how many members a point has. Points that stop by themselves differ in that."""
    spent = sum(summary[name].values for name in COUNTS)
    least, most = int(np.min(spent)), int(np.max(spent))
    return f"{least:,} to " * (least < most) + f"{most:,} member{'s' * (most != 1)}"


def notes(summary: Labelled) -> Iterator[str]:
    """Yield a sentence for each way in which a summary lacks members, or counts faults."""
    counts = {name: summary[name].values for name in COUNTS}
    members = int(np.max(sum(counts.values())))
    if pending := int(counts["pending"].max()):
        yield f"This store is partial: {pending:,} of {members:,} members are pending."
    if failed := int(counts["failed"].max()):
        most = "Up to " * bool((counts["failed"] != failed).any())
        yield f"{most}{failed:,} of {members:,} members failed, and are left out where they did."
    if uneven := [n for n in metric_names(summary) if _is_uneven(summary, n, shared=not failed)]:
        yield f"Other numbers of members stand behind {', '.join(uneven)}. The CSV gives them."
    yield from fault_warnings(summary)
    yield from (f"Warning: {sentence}" for sentence in result_warnings(summary))


def result_warnings(summary: Labelled) -> list[str]:
    """Return the warnings about a summary: from its store's record, and from its members."""
    manifest = Manifest.from_attributes(summary.attrs, "The summary")
    found = (each.attrs.get("doubt", "").splitlines() for each in summary.data_vars.values())
    sentences = [*accepted_changes(manifest), *manifest.warnings, *chain(*found)]
    if _are_all_alike(summary):
        sentences.append(
            "All members are the same, so an error of 0 says nothing. A stage may seed a generator "
            "with a fixed number: use rng. A model without randomness needs one member only."
        )
    return list(dict.fromkeys(map(printable, sentences)))


def _are_all_alike(summary: Labelled) -> bool:
    """Members may well agree on counts, or on round numbers, but hardly on every digit."""
    names = metric_names(summary)
    if "members" not in summary or summary["members"].values.max() < _FEW_MEMBERS:
        return False
    if Manifest.from_attributes(summary.attrs, "The summary").metrics.keys() - names:
        return False
    if any("members_differ" in summary[name].attrs for name in names):
        return False
    found = [(summary[name].values, summary[f"{name}_mcse"].values) for name in names]
    if any((mcse > ROUNDING * abs(value)).any() for value, mcse in found):
        return False
    values = (x for value, _ in found for x in value[np.isfinite(value)].tolist())
    return any(f"{x:.12g}" != f"{float(f'{x:.8g}'):.12g}" for x in values)


def fault_warnings(summary: Labelled) -> Iterator[str]:
    """Yield what a model has to say of each kind of fault that its members met."""
    for name, variable in summary.data_vars.items():
        if "caution" in variable.attrs and (count := int((variable.values > 0).sum())):
            text = f"{'reaches' if variable.size > 1 else 'is'} {np.nanmax(variable.values):.3g}"
            some = " where it is above 0" * (count < variable.size)
            yield printable(f"{name} {text}. Take care{some}: {variable.attrs['caution']}")


def metric_names(summary: Labelled) -> list[str]:
    """Return the metrics that a summary holds."""
    return [str(name) for name in summary.data_vars if f"{name}_mcse" in summary]


def _is_uneven(summary: Labelled, metric: str, *, shared: bool = False) -> bool:
    """Tell whether a metric has a value that does not rest on just the members that are done.

    With ``shared``, a value that several points share is to have the members of any of them.
    """
    if (name := f"{metric}_members") not in summary:
        return False
    sizes = grid_of(summary, name)
    count, members = broadcast(summary[name], sizes), broadcast(summary["members"], sizes)
    if shared:
        lacking = tuple(k for k, dim in enumerate(sizes) if dim not in summary[name].dims)
        members = members.max(axis=lacking, keepdims=True)
    return bool(((count != members) & (count > 0)).any())


def grid_of(summary: Labelled, name: str) -> dict[Any, int]:
    """Return the sizes of the sweep, and then of a variable's other dimensions."""
    return dict([*summary["members"].sizes.items(), *summary[name].sizes.items()])


def own_dims(summary: Labelled, metric: str) -> tuple[str, ...]:
    """Return the dimensions that a metric has from its array."""
    return tuple(str(dim) for dim in summary[metric].dims if dim not in summary["members"].dims)


def parameters_along(summary: Labelled, dim: Any) -> list[str]:
    """Return the parameters that a dimension of cases sets."""
    cases = Manifest.from_attributes(summary.attrs, "The summary").cases
    return (
        [name for name in cases[dim].parameters if name in summary.coords] if dim in cases else []
    )


def interval_names(summary: Labelled, metric: str) -> list[str]:
    ends = [f"{metric}_low", f"{metric}_high"]
    has_ends = all(end in summary.data_vars and f"{end}_mcse" not in summary for end in ends)
    return ends * has_ends


def has_rare(summary: Labelled, metrics: Iterable[str]) -> bool:
    shares = (name for name in metrics if interval_names(summary, name))
    return any(_is_rare(summary, name).values.any() for name in shares)


def _is_rare(data: Labelled, metric: str) -> Variable:
    share = data[metric]
    fewer = (0.5 - abs(share.values - 0.5)) * broadcast(data[f"{metric}_members"], share.sizes)
    return Variable(tuple(map(str, share.dims)), fewer < _RARE_MEMBERS - 0.5)


def label(value: Any, digits: int = 4) -> str:
    """Write a swept value for a table."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))
