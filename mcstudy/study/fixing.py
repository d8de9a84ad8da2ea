"""Laying ``--set`` over a study's arguments: fixing parameters, and choosing cases."""

from collections.abc import Collection, Mapping
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.parameters import find, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.axes import FIXED, Axis, drawn_inputs, has_cases, is_sampled, read_axes
from mcstudy.study.sweep import check_count, check_table

MAX_SEED = 2**63 - 1


def fixing(arguments: dict[str, Any], fixed: Mapping[str, Any], wiring: Wiring) -> dict[str, Any]:
    """Return the arguments of a `Study` with some parameters, or dimensions of cases, fixed."""
    given = check_table(arguments.get("sweep", {}), "[sweep]")
    dims = case_dims(given, wiring)
    choices = {name: label for name, label in fixed.items() if name in dims}
    values = {name: value for name, value in fixed.items() if name not in dims}
    sweep = {}
    for name, entry in given.items():
        rest = _without(entry, values) if name in dims else entry
        if name not in values and (rest is not None or name in choices):
            sweep[name] = entry if rest is None else rest
    parameters = dict(arguments["parameters"])
    if choices:
        seed = check_count(arguments.get("seed", 0), "seed", 0, MAX_SEED)
        for axis in read_axes(sweep, wiring, seed, read_values(parameters | values, wiring)):
            if axis.name in choices:
                parameters |= axis.case(_place(axis, choices[axis.name]))
                del sweep[axis.name]
    return arguments | {"parameters": parameters | values, "sweep": sweep}


def case_dims(sweep: Any, wiring: Wiring) -> list[str]:
    """Return the keys of an unchecked ``[sweep]`` that stand for cases, and not for a parameter."""
    entries = check_table(sweep, "[sweep]").items()
    return [
        k
        for k, each in entries
        if k not in wiring.parameters or (wiring.is_added(k) and has_cases(each))
    ]


def swept_parameters(sweep: Any, wiring: Wiring) -> set[str]:
    """Return those that an unchecked ``[sweep]`` sets, by themselves or in cases."""
    dims = case_dims(sweep, wiring)
    return {*sweep}.difference(dims).union(*(_set_by(sweep[name]) for name in dims))


def read_values(given: Mapping[str, Any], wiring: Wiring) -> dict[str, Any]:
    """Return the checked value of every parameter that is given, or has a default."""
    for name in check_table(given, "parameters"):
        find(wiring.parameters, name, "")
    values = {}
    for name, parameter in wiring.parameters.items():
        where = f"[{parameter.section}] "
        if name in given:
            values[name] = parameter.check(given[name], where)
        elif not parameter.info.is_required():
            values[name] = parameter.check(parameter.default, f"{where}the model's default ")
    return values


def _set_by(table: Any) -> list[str]:
    """Return the parameters of unchecked cases. Of malformed ones, reading will tell."""
    if not isinstance(table, Mapping):
        return []
    groups: list[Any] = [table.get("inputs")] if is_sampled(table) else list(table.values())
    if not all(isinstance(group, Mapping) for group in groups):
        return []
    return drawn_inputs(table) if is_sampled(table) else [key for case in groups for key in case]


def _without(entry: Any, names: Collection[str]) -> Any:
    """Return cases that no longer set some parameters, or None if those were all that they set."""
    table = entry.entry if isinstance(entry, Axis) else entry
    if not any(name in names for name in _set_by(table)):
        return entry
    if is_sampled(table):
        inputs = {key: FIXED if key in names else each for key, each in table["inputs"].items()}
        rest = {**table, "inputs": inputs}
        return rest if drawn_inputs(rest) else None
    cases = {label: {k: v for k, v in c.items() if k not in names} for label, c in table.items()}
    return cases if any(cases.values()) else None


def _place(axis: Axis, label: Any) -> int:
    """Find a case by its label, or by the text for that on a command line."""
    text = str(label.item() if hasattr(label, "item") else label)
    labels = [str(each) for each in axis.labels]
    for form in (text, text.strip("\"'")):
        if form in labels:
            return labels.index(form)
    numbers = f"Its cases have numbers from 0 to {axis.labels[-1]}."
    hint = suggest(text, labels) if axis.seed is None else numbers
    raise InputError(f"[sweep.{axis.name}] has no case {show(text)}. {hint}")
