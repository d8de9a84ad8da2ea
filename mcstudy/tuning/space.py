"""The search space: its ranges as unit intervals, and its spelling in files."""

import math
from collections.abc import Mapping
from typing import Any

from mcstudy.study.sweep import Range

Params = dict[str, Any]
Space = Mapping[str, Range | tuple[Any, ...]]


def ranges(space: Space) -> dict[str, Range]:
    """Return those entries that are not lists of choices."""
    return {name: entry for name, entry in space.items() if isinstance(entry, Range)}


def is_whole(span: Range) -> bool:
    return isinstance(span.low, int) and isinstance(span.high, int)


def to_fraction(span: Range, value: float) -> float:
    """Return how far along its range a value lies, from 0 to 1."""
    low, high, value = (math.log(x) if span.log else x for x in (span.low, span.high, value))
    return (value - low) / (high - low)


def from_fraction(span: Range, fraction: float) -> float:
    value = min(max(span.at(fraction), span.low), span.high)
    return round(value) if is_whole(span) else float(value)


def space_table(space: Space) -> dict[str, Any]:
    """Return a space as ``[tune.space]`` has it."""
    return {
        name: {"log" if entry.log else "linear": [entry.low, entry.high]}
        if isinstance(entry, Range)
        else list(entry)
        for name, entry in space.items()
    }


def point_key(params: Params) -> tuple[Any, ...]:
    return tuple(sorted(params.items()))
