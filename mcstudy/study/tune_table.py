"""The ``[tune]`` table, checked as far as that does not depend on the sweep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.parameters import Parameter, find, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.sweep import (
    SCALES,
    Range,
    check_count,
    check_keys,
    check_table,
    is_number,
    read_list,
    read_range,
)

Entry = Range | tuple[Any, ...]
Condition = Mapping[str, tuple[Any, ...]]

_DIRECTIONS = ("minimize", "maximize")
_LEAST = {"trials": 1, "batch": 1, "holdout": 2}
_KEYS = (*_DIRECTIONS, "space", "subject_to", "over", "start", "race", *_LEAST)
_POOLINGS = ("mean", "worst")


@dataclass(frozen=True)
class TuneTable:
    """Its attributes are the table's keys, but for these.

    Attributes:
        objectives: The direction of each metric.
        space: For each tuned parameter, a `Range` or a tuple of choices.
        when: For each conditional one, the values that other parameters must have.
    """

    objectives: Mapping[str, str]
    space: Mapping[str, Entry]
    when: Mapping[str, Condition]
    subject_to: Mapping[str, tuple[float, float]]
    over: Mapping[str, str]
    start: tuple[dict[str, Any], ...]
    race: bool
    trials: int = 100
    batch: int = 8
    holdout: int | None = None


def read_tuning(table: Any, wiring: Wiring) -> TuneTable:
    """Return the checked ``[tune]`` table."""
    check_keys(check_table(table, "[tune]"), _KEYS, "[tune]")
    objectives = _objectives(table, wiring)
    given = check_table(table.get("space", {}), "[tune.space]")
    space = {
        name: _entry(find(wiring.parameters, name, "[tune.space]: "), entry)
        for name, entry in given.items()
    }
    if not space:
        raise InputError("[tune.space] is empty. Add a line such as NAME = { log = [0.01, 1] }.")
    if not isinstance(race := table.get("race", False), bool):
        raise InputError(f"[tune] race = {show(race)} must be true or false.")
    limits = check_table(table.get("subject_to", {}), "[tune] subject_to")
    return TuneTable(
        objectives,
        space,
        _conditions(given, space, wiring),
        {
            _metric(name, wiring, "[tune] subject_to"): _bounds(name, limits[name])
            for name in limits
        },
        _over(table.get("over", {})),
        _starts(table.get("start", ()), space, wiring),
        race,
        **{
            k: check_count(table[k], f"[tune] {k}", n, 10**8)
            for k, n in _LEAST.items()
            if k in table
        },
    )


def read_start(
    point: Mapping[str, Any], space: Mapping[str, Entry], wiring: Wiring, label: str
) -> dict[str, Any]:
    """Return checked values of some tuned parameters, which must lie in the space."""
    checked = {}
    for name, given in point.items():
        if name not in space:
            raise InputError(f'{label}: "{name}" is not in [tune.space]. {suggest(name, space)}')
        value = wiring.parameters[name].check(given, f"{label}: ")
        if not is_within(space[name], value):
            raise InputError(f"{label}: {name} = {show(given)} is not a value of [tune.space].")
        checked[name] = value
    return checked


def is_within(entry: Entry, value: Any) -> bool:
    if not isinstance(entry, Range):
        return value in entry
    if not is_number(value) or not entry.low <= value <= entry.high:
        return False
    steps = (value - entry.low) / entry.step if entry.step else 0
    return abs(steps - round(steps)) < 1e-9


def _metric(name: Any, wiring: Wiring, label: str) -> str:
    if not isinstance(name, str) or name not in wiring.model.metrics:
        hint = suggest(str(name), wiring.model.metrics)
        raise InputError(f'{label}: the model has no metric "{name}". {hint}')
    return name


def _objectives(table: Mapping[str, Any], wiring: Wiring) -> dict[str, str]:
    objectives: dict[str, str] = {}
    for direction in (key for key in table if key in _DIRECTIONS):
        names = table[direction]
        for name in names if isinstance(names, list | tuple) else [names]:
            if _metric(name, wiring, "[tune]") in objectives:
                raise InputError(f"[tune] has {name} twice as an objective. Name it once.")
            objectives[name] = direction
    if not objectives:
        raise InputError('[tune] needs either minimize = "METRIC" or maximize = "METRIC".')
    return objectives


def _bounds(name: str, ends: Any) -> tuple[float, float]:
    label = f"[tune] subject_to: {name} = {show(ends)}"
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not is_pair or not all(is_number(end) or end in (math.inf, -math.inf) for end in ends):
        raise InputError(f"{label} must be [low, high], of which one may be -inf or inf.")
    if not ends[0] < ends[1]:
        raise InputError(f"{label} must run from a low bound to a higher one.")
    if not any(map(math.isfinite, ends)):
        raise InputError(f"{label} bounds nothing. Give a number for one end, or remove it.")
    return float(ends[0]), float(ends[1])


def _over(table: Any) -> dict[str, str]:
    for name, how in check_table(table, "[tune] over").items():
        if how not in _POOLINGS:
            raise InputError(f'[tune] over: {name} = {show(how)} must be "mean" or "worst".')
    return dict(table)


def _entry(parameter: Parameter, entry: Any) -> Entry:
    label = f"[tune.space] {parameter.name}"
    if not isinstance(entry, Mapping):
        return read_list(parameter, entry, "[tune.space] ")
    if "choices" in entry:
        check_keys(entry, ("choices", "when"), f"{label}, with its choices,")
        return read_list(parameter, entry["choices"], "[tune.space] ")
    check_keys(entry, (*SCALES, "choices", "step", "when"), label)
    span = read_range(entry, label)
    low, high = (parameter.check(end, "[tune.space] ") for end in (span.low, span.high))
    if low >= high:
        raise InputError(f"{label}: the range must run from a low value to a higher one.")
    if not math.isfinite(high / low if span.log else high - low):
        raise InputError(f"{label}: the range is too wide to compute with.")
    span = Range(low, high, span.log)
    return _stepped(span, entry["step"], label) if "step" in entry else span


def _stepped(span: Range, step: Any, label: str) -> Range:
    """The range ends at its last whole step."""
    if span.log:
        raise InputError(f"{label}: a step needs a linear range. Or list the values.")
    width = span.high - span.low
    if not is_number(step) or not 1e-12 * width < step <= (1 + 1e-12) * width:
        raise InputError(f"{label}: step = {show(step)} must fit in the range 1 to 10¹² times.")
    if isinstance(span.low, int) and isinstance(span.high, int):
        if step != int(step):
            raise InputError(f"{label} takes whole numbers, so its step must be one, not {step}.")
        return replace(span, high=span.high - width % int(step), step=int(step))
    steps = math.floor(width / step + 1e-9)
    return replace(span, high=float(f"{span.low + steps * step:.13g}"), step=float(step))


def _conditions(
    given: Mapping[str, Any], space: Mapping[str, Entry], wiring: Wiring
) -> dict[str, Condition]:
    conditions: dict[str, Condition] = {}
    for name, entry in given.items():
        if isinstance(entry, Mapping) and "when" in entry:
            label = f"[tune.space] {name}: when"
            if not check_table(entry["when"], label):
                raise InputError(f"{label} is empty. Write when = {{ NAME = VALUE }}.")
            conditions[name] = {
                key: _wanted(find(wiring.parameters, key, f"{label}: "), values, space, label)
                for key, values in entry["when"].items()
            }
    try:
        TopologicalSorter(conditions).prepare()
    except CycleError as error:
        circle = " on ".join(error.args[1])
        raise InputError(f"[tune.space]: the conditions form a circle, {circle}.") from None
    return conditions


def _wanted(
    parent: Parameter, given: Any, space: Mapping[str, Entry], label: str
) -> tuple[Any, ...]:
    values = read_list(parent, given if isinstance(given, list | tuple) else [given], f"{label} ")
    choices = space.get(parent.name, values)
    if isinstance(choices, Range):
        raise InputError(f"{label} needs a list of choices for {parent.name}, not a range.")
    for value in values:
        if value not in choices:
            raise InputError(f"{label} {parent.name} = {show(value)} is not among its choices.")
    return values


def _starts(given: Any, space: Mapping[str, Entry], wiring: Wiring) -> tuple[dict[str, Any], ...]:
    label = "[tune] start"
    points = given if isinstance(given, list | tuple) else [given]
    return tuple(read_start(check_table(each, label), space, wiring, label) for each in points)
