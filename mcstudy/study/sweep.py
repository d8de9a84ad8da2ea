"""Lists and ranges of values, as ``[sweep]`` and ``[tune.space]`` have them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.parameters import Parameter, show

MAX_POINTS = 100_000
SCALES = ("log", "linear")


@dataclass(frozen=True)
class Range:
    """An interval to search. Its ends are both `int` if the parameter takes whole numbers only."""

    low: float
    high: float
    log: bool
    step: float | None = None

    def at(self, fraction: float) -> float:
        """Return the value that lies some share of the way from ``low`` to ``high``."""
        if self.log:
            return self.low ** (1 - fraction) * self.high**fraction
        return self.low * (1 - fraction) + self.high * fraction


def read_grid(parameter: Parameter, entry: Any) -> tuple[Any, ...]:
    """Return the checked values of a swept parameter."""
    listed = _spaced(parameter, entry) if isinstance(entry, Mapping) else entry
    return read_list(parameter, listed, "[sweep] ")


def check_table(table: Any, label: str) -> Mapping[str, Any]:
    """Return a table, or raise if it is anything else."""
    if not isinstance(table, Mapping):
        raise InputError(f"{label} must be a table of NAME = VALUE lines, not {show(table)}.")
    return table


def check_keys(table: Mapping[str, Any], known: Iterable[str], label: str) -> None:
    """Raise for a key that a table does not have."""
    for key in table:
        if key not in known:
            raise InputError(f'{label} has no "{key}". {suggest(str(key), known)}')


def check_count(value: Any, label: str, least: int, most: int) -> int:
    """Return a whole number within limits."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        form = ", written without a point or an exponent" * isinstance(value, float)
        raise InputError(
            f"{label} = {show(value)} must be a whole number from {least} to {most:,}{form}."
        )
    return int(value)


def read_list(parameter: Parameter, entry: Any, where: str) -> tuple[Any, ...]:
    label = where + parameter.name
    if isinstance(entry, str) or not isinstance(entry, Iterable):
        raise InputError(f"{label} must be a list of values, such as [{show(entry)}], or a range.")
    values = tuple(parameter.check(value, where) for value in islice(entry, MAX_POINTS + 1))
    if len(values) > MAX_POINTS:
        raise InputError(f"{label} is too large: the limit is {MAX_POINTS:,} values.")
    if not values:
        raise InputError(f"{label} is empty. List some values, or remove the line.")
    kinds = set(map(type, values))
    cases = " Give each value a case, under [sweep.NAME.LABEL]." * (where == "[sweep] ")
    if not kinds <= {bool, int, float, str}:
        raise InputError(f"{label}: only numbers, text, and true or false can be varied.{cases}")
    if kinds == {int, float}:
        values = tuple(map(float, values))
    elif len(kinds) > 1:
        fix = cases or " Make a study for each type."
        raise InputError(f"{label} = {show(values)} mixes types.{fix}")
    if len(set(values)) < len(values):
        raise InputError(f"{label} = {show(values)} has a value twice. List each once.")
    return values


def read_range(entry: Mapping[str, Any], label: str) -> Range:
    scales = [scale for scale in SCALES if scale in entry]
    if len(scales) != 1:
        raise InputError(f"{label} needs either log = [first, last] or linear = [first, last].")
    ends = entry[scales[0]]
    pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not pair or not all(is_number(end) for end in ends):
        raise InputError(f"{label}: {scales[0]} = {show(ends)} must be two finite numbers.")
    if scales == ["log"] and min(ends) <= 0:
        raise InputError(f"{label}: the ends of a log range must be above 0, unlike {show(ends)}.")
    return Range(ends[0], ends[1], scales == ["log"])


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _spaced(parameter: Parameter, entry: Mapping[str, Any]) -> list[float]:
    """Spread values over a range, rounded so that ``sel(sigma_q=0.1)`` finds its point."""
    label = f"[sweep] {parameter.name}"
    check_keys(entry, [*SCALES, "num"], label)
    span = read_range(entry, label)
    if "num" not in entry:
        raise InputError(f"{label} needs num, the number of values.")
    count = check_count(entry["num"], f"{label}: num", 1, MAX_POINTS)
    inner = [span.at(step / (count - 1)) for step in range(1, count - 1)]
    if not span.log:
        rounding = 1e-14 * abs(span.high - span.low)
        inner = [0 if abs(value) < rounding else value for value in inner]
    values = [span.low, *(float(f"{value:.13g}") for value in inner), span.high][:count]
    return [int(value) if value == int(value) else value for value in values]
