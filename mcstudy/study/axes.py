"""The dimensions of a sweep: one parameter's values, labelled cases, or sampled cases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.parameters import find, show
from mcstudy.model.wiring import Wiring
from mcstudy.study.designs import SAMPLES, count_cases, unit_design
from mcstudy.study.distributions import FAMILIES, draw, read_distribution
from mcstudy.study.sweep import MAX_POINTS, check_count, check_keys, check_table, read_grid

FIXED = "fixed"
"""In place of an input's distribution: it keeps the study's value, and the others their draws."""

MAX_INPUTS = 100
_RANGE_KEYS = {"log", "linear", "num"}


@dataclass(frozen=True)
class Axis:
    """One dimension of a sweep.

    Attributes:
        entry: What ``[sweep]`` has under its name, checked and spelt out.
        labels: The values of a parameter, the names of cases, or the numbers of sampled cases.
        columns: For each parameter that it sets, the value at each label.
        seed: The one that drew its cases, if they are sampled.
    """

    name: str
    entry: Any
    labels: Sequence[Any]
    columns: Mapping[str, Sequence[Any]]
    seed: int | None = None

    @property
    def has_cases(self) -> bool:
        return self.name not in self.columns

    def case(self, place: int) -> dict[str, Any]:
        return {name: column[place] for name, column in self.columns.items()}


def read_axes(table: Any, wiring: Wiring, seed: int, values: Mapping[str, Any]) -> list[Axis]:
    """Check ``[sweep]``. A case that leaves a parameter out takes it from ``values``."""
    axes: list[Axis] = []
    setters: dict[str, str] = {}
    for name, entry in check_table(table, "[sweep]").items():
        axes.append(_read_axis(name, entry, wiring, seed, values))
        for parameter in axes[-1].columns:
            if (other := setters.setdefault(parameter, name)) != name:
                raise InputError(
                    f'[sweep]: {parameter} is set by two dimensions, "{other}" and "{name}". '
                    "Take it out of one."
                )
    _check_size("[sweep]", math.prod(len(axis.labels) for axis in axes))
    return axes


def changes_of(axes: Sequence[Axis]) -> list[dict[str, Any]]:
    """Return the swept values at each point. The last dimension changes fastest."""
    changes: list[dict[str, Any]] = [{}]
    for axis in axes:
        cases = [axis.case(place) for place in range(len(axis.labels))]
        changes = [change | case for change in changes for case in cases]
    return changes


def is_sampled(entry: Any) -> bool:
    """Tell sampled cases from labelled ones, and from a parameter's values."""
    return isinstance(entry, Mapping) and (
        "inputs" in entry or not isinstance(entry.get("sample", {}), Mapping)
    )


def has_cases(entry: Any) -> bool:
    """Tell an unchecked entry of cases from a parameter's values."""
    tables = entry.values() if isinstance(entry, Mapping) else ()
    return (
        isinstance(entry, Axis)
        or is_sampled(entry)
        or any(isinstance(each, Mapping) for each in tables)
    )


def drawn_inputs(entry: Mapping[str, Any]) -> list[str]:
    return [name for name, each in entry["inputs"].items() if not _is_fixed(each)]


def labels_of(entry: Any) -> list[Any]:
    """Return the labels of a checked entry. A fixed input leaves a gap in Saltelli's numbers."""
    if not is_sampled(entry):
        return list(entry)
    num, blocks = entry["num"], [True]
    if entry["sample"] == "saltelli":
        blocks += [True, *(each != FIXED for each in entry["inputs"].values())]
    return [block * num + row for block, used in enumerate(blocks) if used for row in range(num)]


def unit_cases(entry: Mapping[str, Any], seed: int) -> NDArray[np.float64]:
    """Return checked sampled cases as (drawn input, case), in fractions of their distributions."""
    names = list(entry["inputs"])
    design = unit_design(entry["sample"], entry["num"], names, seed)
    return design[np.ix_([*map(names.index, drawn_inputs(entry))], labels_of(entry))]


def _is_fixed(distribution: Any) -> bool:
    return isinstance(distribution, str) and distribution == FIXED


def _read_axis(name: str, entry: Any, wiring: Wiring, seed: int, values: Mapping[str, Any]) -> Axis:
    if isinstance(entry, Axis):  # It was drawn already, perhaps on another machine.
        if entry.seed == seed:
            return entry
        entry = entry.entry
    tables = entry.values() if isinstance(entry, Mapping) else ()
    if tables and name in wiring.model.sections and wiring.reach([name]) & entry.keys():
        find(wiring.parameters, name, "[sweep]: ")  # It refuses SECTION.NAME = [values].
    if has_cases(entry):
        if fault := wiring.name_fault(name):
            raise InputError(f"[sweep]: cases cannot be named {show(name)}, since {fault}.")
        if is_sampled(entry):
            cases = _sampled(name, entry, wiring, seed)
        else:
            cases = _labelled(name, entry, wiring, values)
        own = wiring.parameters.get(name)
        if own and (name in cases.columns or not set(own.choices).isdisjoint(cases.labels)):
            raise InputError(
                f"[sweep]: these cases cannot be named {show(name)}, since their labels would pass "
                "for the values of that parameter."
            )
        return cases
    is_listed = isinstance(entry, list) and any(isinstance(each, Mapping) for each in entry)
    if name not in wiring.parameters and (is_listed or (tables and _RANGE_KEYS.isdisjoint(entry))):
        raise InputError(
            f"[sweep.{name}] has no cases. Put each under its label, as in [sweep.{name}.LABEL]."
        )
    if tables and not FAMILIES.keys().isdisjoint(entry):
        raise InputError(
            f"[sweep] {name}: a distribution belongs under [sweep.draw.inputs], with sample and "
            "num under [sweep.draw]."
        )
    grid = read_grid(find(wiring.parameters, name, "[sweep]: "), entry)
    return Axis(name, grid, grid, {name: grid})


def _labelled(
    name: str, entry: Mapping[str, Any], wiring: Wiring, values: Mapping[str, Any]
) -> Axis:
    _check_size(f"[sweep.{name}]", len(entry))
    cases = {}
    for label, case in entry.items():
        where = f"[sweep.{name}.{show(label)}]"
        if not isinstance(label, str) or not label or not label.isprintable():
            raise InputError(f"{where}: the label of a case must be text, on one line.")
        cases[str(label)] = {
            key: find(wiring.parameters, key, f"{where}: ").check(value, f"{where} ")
            for key, value in check_table(case, where).items()
        }
    names = list(dict.fromkeys(key for case in cases.values() for key in case))
    if not names:
        raise InputError(f"[sweep.{name}]: no case sets a parameter. Add a line NAME = VALUE.")
    for label, case in cases.items():
        if lacking := [key for key in names if key not in case and key not in values]:
            raise InputError(
                f"[sweep.{name}.{show(label)}] leaves out {lacking[0]}, which has no default. "
                "Give it a value."
            )
        cases[label] = {key: case[key] if key in case else values[key] for key in names}
    columns = {key: [case[key] for case in cases.values()] for key in names}
    return Axis(name, cases, list(cases), columns)


def _sampled(name: str, entry: Mapping[str, Any], wiring: Wiring, seed: int) -> Axis:
    label, where = f"[sweep.{name}]", f"[sweep.{name}.inputs]"
    check_keys(entry, ("sample", "num", "inputs"), label)
    if not isinstance(sample := entry.get("sample"), str) or sample not in SAMPLES:
        fault = "needs sample" if sample is None else f"has no sample {show(sample)}"
        raise InputError(f"{label} {fault}. {suggest(str(sample or ''), SAMPLES)}")
    if "num" not in entry:
        raise InputError(f"{label} needs num, the number of cases to draw.")
    num = check_count(entry["num"], f"{label} num", 1 + (sample == "saltelli"), MAX_POINTS)
    inputs = {}
    for key, given in check_table(entry.get("inputs", {}), where).items():
        parameter = find(wiring.parameters, key, f"{where}: ")
        inputs[key] = (
            FIXED if _is_fixed(given) else read_distribution(parameter, given, f"{where} ")
        )
    checked = {"sample": sample, "num": num, "inputs": inputs}
    if not (drawn := drawn_inputs(checked)):
        raise InputError(
            f"{where} draws nothing. Add a line such as NAME = {{ uniform = [0, 1] }}."
        )
    if len(inputs) > MAX_INPUTS:
        raise InputError(f"{where} has {len(inputs):,} inputs, and the limit is {MAX_INPUTS}.")
    _check_size(label, count_cases(sample, num, len(drawn)), "Lower num.")
    columns = {
        key: draw(wiring.parameters[key], inputs[key], shares.tolist(), f"{where} ")
        for key, shares in zip(drawn, unit_cases(checked, seed), strict=True)
    }
    return Axis(name, checked, labels_of(checked), columns, seed)


def _check_size(
    label: str, points: int, fix: str = "Use fewer values, or search with `mcstudy tune`."
) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"{label} is too large: it has {points:,} points, and the limit is {MAX_POINTS:,}. "
            + fix
        )
