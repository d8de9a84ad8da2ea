"""Values for declared parameters: reading them from text, checking them, saying what is wrong."""

import json
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.model import LIMITS, Section, check_limits, declared

_STRICT = ConfigDict(strict=True, allow_inf_nan=False)
_KINDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


@dataclass(frozen=True, eq=False)
class Parameter:
    """One declared parameter, and the section in which it stands."""

    name: str
    section: str
    info: FieldInfo

    @property
    def meaning(self) -> str:
        return self.info.description or self.name

    @property
    def units(self) -> str:
        return declared(self.info).get("units", "")

    @property
    def default(self) -> Any:
        value = self.info.get_default(call_default_factory=True)
        return self._adapter.dump_python(value, mode="json", warnings=False)

    @property
    def allowed(self) -> str:
        """Say in words which values it takes."""
        extra = declared(self.info)
        limits = " and ".join(f"{LIMITS[key]} {extra[key]:,.15g}" for key in LIMITS if key in extra)
        *others, last = _describe(self.info.annotation, limits)
        return f"{', '.join(others)} or {last}" if others else last

    @property
    def choices(self) -> list[str]:
        """The texts that it takes, if it lists any."""
        literals = [
            k for k in _alternatives(self.info.annotation) if typing.get_origin(k) is Literal
        ]
        return [text for k in literals for text in typing.get_args(k) if isinstance(text, str)]

    @property
    def number_type(self) -> type | None:
        """`float` if it takes any number, `int` if only whole ones, and None if neither."""
        kinds = _alternatives(self.info.annotation)
        return float if float in kinds or Any in kinds else int if int in kinds else None

    def check(self, value: Any, where: str) -> Any:
        """Return a value as plain data of the declared type. ``where`` begins an error."""
        try:
            valid = self._adapter.validate_json(_to_json(value))
            check_limits(self.info, valid)
        except ValueError as error:
            raise InputError(
                f"{where}{self.name} = {show(value)} {self._fault(value, error)}"
            ) from None
        return self._adapter.dump_python(valid, mode="json")

    def parse(self, text: str, where: str) -> Any:
        """Read a value as it is typed on a command line, where text needs no quotes."""
        for reading in (_toml_value, float, lambda text: _toml_value(text.lower())):
            try:
                return self.check(reading(text), where)
            except ValueError:
                continue
        try:
            return self.check(text, where)
        except InputError:
            return self.check(_typed(text), where)

    def _fault(self, value: Any, error: ValueError) -> str:
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            if first["type"] == "finite_number":
                return "must be finite."
            if first["type"].startswith(("greater", "less", "value_error", "too_", "multiple")):
                return f"is not valid: {first['msg']}."
        hint = suggest(value, self.choices) if isinstance(value, str) else ""
        if isinstance(value, list | dict):
            hint = "To try several values, put it in [sweep]."
        elif not hint.startswith("Did"):
            hint = ""
        return f"must be {self.allowed}. {hint}".strip()

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        kind: Any = self.info.annotation
        if self.info.metadata:
            kind = Annotated[kind, *self.info.metadata]
        return TypeAdapter(kind, config=_STRICT)


def parameters_of(sections: Mapping[str, type[Section]]) -> dict[str, Parameter]:
    """Return the parameters of some sections, by their bare names."""
    return {
        name: Parameter(name, section, info)
        for section, kind in sections.items()
        for name, info in kind.model_fields.items()
    }


def find(parameters: Mapping[str, Parameter], name: str, where: str) -> Parameter:
    """Return a parameter by name, or raise an error that offers the nearest."""
    if name not in parameters:
        hint = suggest(str(name).rpartition(".")[2], parameters)
        if name in ("members", "seed", "keep", "title", "model"):
            hint = "That is a key at the top of the study file."
        elif any(name == parameter.section for parameter in parameters.values()):
            hint = "That is a section. Give the parameter's bare name, without it."
        raise InputError(f'{where}there is no parameter "{name}". {hint}'.strip())
    return parameters[name]


def parse_settings(
    settings: Iterable[str], sections: Mapping[str, type[Section]], dims: Sequence[str] = ()
) -> dict[str, Any]:
    """Turn each ``NAME=VALUE`` of ``--set`` into a checked value. The last of a name holds.

    For one of ``dims``, the value is the label of a case, and stays text.
    """
    parameters = parameters_of(sections)
    values = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set {setting}: write it as NAME=VALUE.")
        if name not in (*parameters, *dims) and (hint := suggest(name, dims)).startswith("Did"):
            raise InputError(f'--set: there is no parameter or dimension "{name}". {hint}')
        is_label = name in dims
        values[name] = (
            text if is_label else find(parameters, name, "--set: ").parse(text, "--set: ")
        )
    return values


def build_section(name: str, kind: type[Section], values: Mapping[str, Any]) -> Section:
    """Make a section from those of the checked ``values`` that belong to it."""
    own = {key: values[key] for key in kind.model_fields if key in values}
    try:
        return kind.model_validate_json(_to_json(own))
    except ValidationError as error:
        first = error.errors()[0]
        label = " ".join([f"[{name}]", *map(str, first["loc"][:1])])
        raise InputError(f"{label}: {first['msg'].removeprefix('Value error, ')}") from None


def show(value: Any) -> str:
    """Write a value for a message, much as a study file has it."""
    text = str(value) if isinstance(value, float) else _to_json(value)
    return text if len(text) <= 80 else f"{text[:60]} ... {text[-15:]}"


def as_text(value: Any) -> str:
    """Write a value in full: text as it is, and anything else as JSON."""
    return value if isinstance(value, str) else _to_json(value)


def _to_json(value: Any) -> str:
    """Values are checked as JSON, where strict types still take a list for a tuple."""
    return json.dumps(
        value,
        ensure_ascii=False,
        default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other),
    )


def _toml_value(text: str) -> Any:
    return tomllib.loads(f"value = {text}")["value"]


def _typed(text: str) -> Any:
    try:
        return _toml_value(text)
    except ValueError:
        return text


def _alternatives(kind: Any) -> list[Any]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [each for argument in arguments for each in _alternatives(argument)]
    return [kind]


def _describe(kind: Any, limits: str) -> list[str]:
    words = []
    for each in _alternatives(kind):
        if typing.get_origin(each) is Literal:
            words += [show(value) for value in typing.get_args(each)]
        elif each in (int, float) and limits:
            words.append(f"{_KINDS[each]} {'of ' * limits.startswith('at')}{limits}")
        elif each is not types.NoneType:
            words.append(_KINDS.get(each) or f"of type {getattr(each, '__name__', each)}")
    return words
