"""The search space: which parameters a point has, and its ranges as unit intervals."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from mcstudy.study.sweep import Range
from mcstudy.study.tune_table import Condition, Entry, is_within

Params = dict[str, Any]


class Space:
    """Tuned parameters. A point lacks those whose condition it does not meet.

    Attributes:
        ranges: The entries that are not lists of choices, sorted by name.
        continuous: Those of them that have no steps.
    """

    def __init__(self, entries: Mapping[str, Entry], when: Mapping[str, Condition]) -> None:
        self.entries, self.when = entries, when
        self.ranges = {k: v for k, v in sorted(entries.items()) if isinstance(v, Range)}
        self.continuous = {k: v for k, v in self.ranges.items() if not step_of(v)}
        self.choices = {k: v for k, v in sorted(entries.items()) if not isinstance(v, Range)}

    def given(self, fixed: Mapping[str, Any]) -> "Space":
        """Return what is left of it where the parameters that are not tuned have some values."""

        def is_possible(name: str) -> bool:
            return all(
                is_possible(parent) if parent in self.entries else fixed[parent] in values
                for parent, values in self.when.get(name, {}).items()
            )

        entries = {name: entry for name, entry in self.entries.items() if is_possible(name)}
        when = {
            name: {parent: values for parent, values in condition.items() if parent in entries}
            for name, condition in self.when.items()
        }
        return Space(entries, {name: when[name] for name in entries if when.get(name)})

    def without(self, fixed: Collection[str], ruled_out: Collection[str]) -> list[str]:
        """Return the names that are left. What depends on one that is ruled out goes with it."""

        def is_out(name: str) -> bool:
            parents = (parent for parent in self.when.get(name, {}) if parent not in fixed)
            return name in ruled_out or any(map(is_out, parents))

        return [name for name in self.entries if name not in fixed and not is_out(name)]

    def point(self, values: Mapping[str, Any]) -> Params:
        """Return the values that apply, as Python's own types and in the order of the space."""
        return {
            name: _plain(entry, values[name])
            for name, entry in self.entries.items()
            if self._applies(name, values)
        }

    def completed(self, some: Mapping[str, Any], usual: Mapping[str, Any]) -> Params:
        """Return a point with some values. The rest are the usual ones, if the space has those."""
        rest = {
            name: usual[name] if is_within(entry, usual[name]) else _middle(entry)
            for name, entry in self.entries.items()
        }
        return self.point(rest | dict(some))

    def holds(self, values: Mapping[str, Any]) -> bool:
        """Tell whether the values that apply are of the space."""
        applying = (name for name in self.entries if self._applies(name, values))
        return all(is_within(self.entries[name], values[name]) for name in applying)

    def fractions(self, params: Params) -> list[float]:
        """Return how far along each range a point lies, or NaN for one that it lacks."""
        spans = self.ranges.items()
        return [to_fraction(span, params[k]) if k in params else math.nan for k, span in spans]

    def moved(self, params: Params, names: Sequence[str], fractions: Iterable[float]) -> Params:
        places = zip(names, fractions, strict=True)
        return params | {name: from_fraction(self.ranges[name], at) for name, at in places}

    def every_point(self, most: int) -> list[Params]:
        """Return all the points, or none if they are more than so many."""
        axes: dict[str, Sequence[Any]] = dict(self.choices)
        for name, span in self.ranges.items():
            if (
                not (step := step_of(span))
                or (steps := round((span.high - span.low) / step)) > most
            ):
                return []
            axes[name] = [span.low + step * number for number in range(steps + 1)]
        names = sorted(axes)
        if math.prod(map(len, axes.values())) > most * (16 if self.when else 1):
            return []
        grid = itertools.product(*(axes[name] for name in names))
        points = (self.point(dict(zip(names, values, strict=True))) for values in grid)
        distinct = {point_key(point): point for point in points}
        return list(distinct.values()) if len(distinct) <= most else []

    def table(self) -> dict[str, Any]:
        """Return it as ``[tune.space]`` has it."""
        table: dict[str, Any] = {}
        for name, entry in self.entries.items():
            when = {"when": dict(self.when[name])} if name in self.when else {}
            if isinstance(entry, Range):
                ends = {"log" if entry.log else "linear": [entry.low, entry.high]}
                table[name] = ends | ({"step": entry.step} if entry.step else {}) | when
            else:
                table[name] = {"choices": list(entry)} | when if when else list(entry)
        return table

    def _applies(self, name: str, values: Mapping[str, Any]) -> bool:
        return all(
            self._applies(parent, values) and values[parent] in wanted
            for parent, wanted in self.when.get(name, {}).items()
        )


def is_whole(span: Range) -> bool:
    return isinstance(span.low, int) and isinstance(span.high, int)


def step_of(span: Range) -> float:
    """Return the distance between neighbouring values, which is 0 if the range is continuous."""
    return span.step or int(is_whole(span))


def to_fraction(span: Range, value: float) -> float:
    """Return how far along its range a value lies, from 0 to 1."""
    low, high, value = (math.log(x) if span.log else x for x in (span.low, span.high, value))
    return (value - low) / (high - low)


def from_fraction(span: Range, fraction: float) -> Any:
    return _plain(span, min(max(span.at(fraction), span.low), span.high))


def point_key(params: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(sorted(params.items()))


def _plain(entry: Entry, value: Any) -> Any:
    if not isinstance(entry, Range):
        return entry[entry.index(value)]
    if entry.step:
        steps = round((value - entry.low) / entry.step)
        value = round(entry.low + steps * entry.step, 12 - math.floor(math.log10(entry.step)))
        value = min(max(value, entry.low), entry.high)
    return round(value) if is_whole(entry) else float(value)


def _middle(entry: Entry) -> Any:
    return from_fraction(entry, 0.5) if isinstance(entry, Range) else entry[0]
