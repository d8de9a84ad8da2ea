"""The distribution of a sampled input: reading it, and turning fractions into its values."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from statistics import NormalDist
from typing import Any, NamedTuple

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.parameters import Parameter, as_text, show
from mcstudy.study.sweep import MAX_POINTS, is_number

_NORMAL = NormalDist()


class _Family(NamedTuple):
    """``quantile`` takes a fraction and then the arguments, which ``is_valid`` judges."""

    arguments: tuple[str, ...]
    rule: str
    is_valid: Callable[..., bool]
    quantile: Callable[..., float]


def _steady(value: float) -> float:
    """Drop the digits in which one machine's exp or log may differ from another's."""
    return float(f"{value:.12g}")


def _uniform(p: float, low: float, high: float) -> float:
    return min(max(low * (1 - p) + high * p, low), high)


def _loguniform(p: float, low: float, high: float) -> float:
    return min(max(_steady(math.exp(_uniform(p, math.log(low), math.log(high)))), low), high)


def _normal(p: float, mean: float, sd: float) -> float:
    return mean + sd * _steady(_NORMAL.inv_cdf(p))


def _lognormal(p: float, mean: float, sd: float) -> float:
    return _steady(math.exp(_normal(p, mean, sd)))


def _triangular(p: float, low: float, mode: float, high: float) -> float:
    peak = (mode - low) / (high - low)
    along = math.sqrt(p * peak) if p < peak else 1 - math.sqrt((1 - p) * (1 - peak))
    return _uniform(along, low, high)


FAMILIES = {
    "uniform": _Family(("low", "high"), "low below high", lambda a, b: a < b, _uniform),
    "loguniform": _Family(
        ("low", "high"), "low above 0 and below high", lambda a, b: 0 < a < b, _loguniform
    ),
    "normal": _Family(("mean", "sd"), "sd above 0", lambda _, sd: sd > 0, _normal),
    "lognormal": _Family(
        ("mean of the log", "sd of the log"), "sd above 0", lambda _, sd: sd > 0, _lognormal
    ),
    "triangular": _Family(
        ("low", "mode", "high"),
        "low below high, and mode from low to high",
        lambda a, mode, b: a < b and a <= mode <= b,
        _triangular,
    ),
}


def read_distribution(parameter: Parameter, entry: Any, where: str) -> Any:
    """Return a checked distribution, as plain data: a list of choices, or a table of one line."""
    label = where + parameter.name
    if isinstance(entry, Mapping) and len(entry) == 1:
        return _read_family(parameter, entry, label)
    if isinstance(entry, str | Mapping) or not isinstance(entry, Iterable):
        raise InputError(
            f"{label} = {show(entry)} must be one distribution, such as {{ uniform = [0, 1] }}, "
            "or a list of choices."
        )
    choices = [parameter.check(value, where) for value in islice(entry, MAX_POINTS + 1)]
    if not 0 < len(choices) <= MAX_POINTS:
        raise InputError(f"{label} must list from 1 to {MAX_POINTS:,} choices.")
    if len(set(map(as_text, choices))) < len(choices):
        raise InputError(f"{label} = {show(choices)} has a choice twice. List each once.")
    return choices


def draw(parameter: Parameter, distribution: Any, levels: Sequence[float], where: str) -> list[Any]:
    """Return the values at some fractions of a distribution. All must suit the parameter."""
    if isinstance(distribution, list):
        return [distribution[int(p * len(distribution))] for p in levels]
    ((name, arguments),) = distribution.items()
    quantile, whole = FAMILIES[name].quantile, parameter.number_type is int
    try:
        if whole and name.endswith("uniform"):  # Each whole number gets the step that follows it.
            low, high = arguments
            values: list[Any] = [min(math.floor(quantile(s, low, high + 1)), high) for s in levels]
        else:
            values = [(round if whole else float)(quantile(s, *arguments)) for s in levels]
        for extreme in (min(values), max(values)):
            parameter.check(extreme, "")
    except (InputError, OverflowError) as error:
        fault = error if isinstance(error, InputError) else "it is too large for a number."
        raise InputError(
            f"{where}{parameter.name}: {name} = {show(arguments)} draws a value that the parameter "
            f"does not take: {fault} Narrow the distribution, or choose one with bounds."
        ) from None
    return values


def _read_family(parameter: Parameter, entry: Mapping[str, Any], label: str) -> dict[str, Any]:
    ((name, given),) = entry.items()
    if name not in FAMILIES:
        hint = suggest(str(name), FAMILIES)
        raise InputError(f"{label}: there is no distribution {show(name)}. {hint}")
    if parameter.number_type is None:
        raise InputError(f"{label} must be {parameter.allowed}, so give it a list of choices.")
    family = FAMILIES[name]
    listed: Any = given.tolist() if hasattr(given, "tolist") else given
    is_list = isinstance(listed, list | tuple)
    numbers = [n.item() if hasattr(n, "item") else n for n in listed] if is_list else []
    form = f"{label}: {name} = {show(given)} must be [{', '.join(family.arguments)}]"
    if len(numbers) != len(family.arguments) or not all(map(is_number, numbers)):
        raise InputError(f"{form}, as finite numbers.")
    if not family.is_valid(*numbers):
        raise InputError(f"{form}, with {family.rule}.")
    if parameter.number_type is int and name.endswith("uniform"):
        if any(number != int(number) for number in numbers):
            raise InputError(f"{form}, as whole numbers, since the parameter takes no others.")
        return {name: [int(number) for number in numbers]}
    return {name: [float(number) for number in numbers]}
