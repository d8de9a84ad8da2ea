"""A point: one value for every parameter of a model."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.model.model import Section
from mcstudy.model.parameters import build_section, show
from mcstudy.model.wiring import Wiring


class Points:
    """Any list of points, as changes to one set of values. Equal sections are made once.

    Attributes:
        base: A checked value for every parameter.
        changes: For each point, the checked values in which it departs from ``base``.
        varied: The names that any point changes.
    """

    def __init__(
        self, wiring: Wiring, base: Mapping[str, Any], changes: Sequence[Mapping[str, Any]]
    ) -> None:
        self.wiring = wiring
        self.base = base
        self.changes = changes
        self.varied = tuple(dict.fromkeys(name for change in changes for name in change))
        self._keys = {
            name: [key_of(change[name] if name in change else base[name]) for change in changes]
            for name in self.varied
        }
        self._groups: dict[tuple[str, ...], tuple[list[int], list[int]]] = {}
        self._sections: dict[tuple[Any, ...], Section] = {}
        self._varied_in = {
            name: [key for key in self.varied if key in kind.model_fields]
            for name, kind in wiring.model.sections.items()
        }

    def __len__(self) -> int:
        return len(self.changes)

    def values(self, point: int, names: Iterable[str]) -> dict[str, Any]:
        """Return a point's values of those of some parameters that vary."""
        change = self.changes[point]
        return {name: change.get(name, self.base[name]) for name in self.varied if name in names}

    def distinct(self, names: Iterable[str]) -> tuple[list[int], list[int]]:
        """Group the points by some parameters: each point's group, and each group's first point."""
        chosen = tuple(name for name in self.varied if name in names)
        if not chosen:
            return [0] * len(self), [0]
        if chosen not in self._groups:
            numbers: dict[Hashable, int] = {}
            groups, firsts = list[int](), list[int]()
            for point, key in enumerate(zip(*(self._keys[n] for n in chosen), strict=True)):
                groups.append(numbers.setdefault(key, len(firsts)))
                if len(numbers) > len(firsts):
                    firsts.append(point)
            self._groups[chosen] = groups, firsts
        return self._groups[chosen]

    def setting(self, point: int, name: str) -> Any:
        """Return a section, or one parameter, as a stage receives it."""
        sections = self.wiring.model.sections
        if name not in sections:
            return getattr(self.setting(point, self.wiring.parameters[name].section), name)
        key = (name, *(self._keys[each][point] for each in self._varied_in[name]))
        if key not in self._sections:
            values = {**self.base, **self.changes[point]}
            try:
                self._sections[key] = build_section(name, sections[name], values)
            except InputError as error:
                place = describe(self.values(point, self._varied_in[name]))
                raise InputError(f"at {place}: {error}" if place else str(error)) from None
        return self._sections[key]

    def resolve(self, declared: Any) -> list[Any]:
        """Return, for each point, a declared constant or the result of a declared function."""
        if not callable(declared):
            return [declared] * len(self)
        settings = self.wiring.settings_of(declared)
        groups, firsts = self.distinct(self.wiring.reach(settings))
        results = [self._call(declared, settings, point) for point in firsts]
        return [results[group] for group in groups]

    def check(self) -> None:
        """Raise `InputError` for the first point whose parameters cannot work together."""
        for name, kind in self.wiring.model.sections.items():
            for point in self.distinct(kind.model_fields)[1]:
                self.setting(point, name)
        for check in self.wiring.model.checks:
            self.resolve(check)

    def _call(self, function: Callable[..., Any], settings: Sequence[str], point: int) -> Any:
        arguments = {name: self.setting(point, name) for name in settings}
        try:
            return function(**arguments)
        except Exception as error:
            fault = str(error) if isinstance(error, ValueError) else _crash(function, error)
            place = describe(self.values(point, self.wiring.reach(settings)))
            raise InputError(f"at {place}: {fault}" if place else fault) from error


def key_of(value: Any) -> Hashable:
    """Return what tells a value from others: also a list, and true from 1."""
    return (repr(value),) if isinstance(value, bool | list | dict) else value


def describe(values: Mapping[str, Any]) -> str:
    """Write some parameters' values for a message."""
    return ", ".join(f"{name} = {show(value)}" for name, value in values.items())


def _crash(function: Callable[..., Any], error: Exception) -> str:
    return f"the model's {getattr(function, '__name__', 'function')}() raised {error!r}."
