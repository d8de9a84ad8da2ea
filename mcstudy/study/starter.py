"""Study files and the parameter reference, written from a model's declarations."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from mcstudy.common.errors import InputError
from mcstudy.common.replacing import replacing
from mcstudy.model.code.loading import ModelCode
from mcstudy.model.model import Model
from mcstudy.model.parameters import Parameter, parameters_of, show
from mcstudy.study.study import Study

_WIDTH = 96


def starter_text(code: ModelCode, folder: Path) -> str:
    """Return the study that a model offers to begin with, as a file to be saved in ``folder``."""
    starter = code.wiring.model.starter
    return study_text(Study(code, **starter), folder, sweep=starter.get("sweep"))


def study_text(study: Study, folder: Path, *, sweep: Mapping[str, Any] | None = None) -> str:
    """Return a study as a commented file with every parameter, to be saved in ``folder``.

    ``sweep`` is the study's sweep as it should be spelt, for example with ranges.
    """
    wiring = study._code.wiring
    optional = [show(name) for name in wiring.outputs if wiring.storage(name) == "kept"]
    lines = [
        _entry("model", _reference(study._code, folder)),
        _entry("title", study.title),
        _entry("members", study.members),
        _entry("seed", study.seed),
        *_comment(f"Arrays to store too: any of {', '.join(optional)}." if optional else ""),
        _entry("keep", list(study.keep)),
    ]
    for section, kind in study.model.sections.items():
        lines += ["", f"[{section}]"]
        for name in kind.model_fields:
            lines += _parameter_lines(wiring.parameters[name], study)
    lines += [
        "",
        "# A grid over any parameters: NAME = [values], NAME = { log = [first, last], num = 9 },",
        "# or the same with linear. Each name becomes a dimension of the results.",
        "[sweep]",
        *(_entry(name, values) for name, values in (sweep or study.sweep).items()),
    ]
    return "\n".join(lines) + "\n"


def save_new(path: Path, text: str) -> None:
    """Write a file that must not exist yet."""
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Give a new name, or remove it.")
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def parameter_reference(model: Model) -> str:
    """Return a Markdown table for each of a model's sections."""
    lines = []
    for section, kind in model.sections.items():
        lines += [f"### `[{section}]`", ""]
        lines += ["| Parameter | Default | Units | Takes | Meaning |", "|---|---|---|---|---|"]
        for name, parameter in parameters_of({section: kind}).items():
            default = "" if parameter.info.is_required() else f"`{show(parameter.default)}`"
            cells = (f"`{name}`", default, parameter.units, parameter.allowed, parameter.meaning)
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        lines.append("")
    return "\n".join(lines)


def _reference(code: ModelCode, folder: Path) -> str:
    if code.path is None or code.target is None:
        return code.reference
    path = Path(os.path.relpath(code.path, folder.resolve())).as_posix()
    return f"{path}:{code.target.partition(':')[2]}"


def _parameter_lines(parameter: Parameter, study: Study) -> list[str]:
    units = f" ({parameter.units})" if parameter.units not in ("", "1") else ""
    choices = f" Takes {parameter.allowed}." if '"' in parameter.allowed else ""
    meaning = f"{parameter.meaning.rstrip('.')}{units}." if parameter.info.description else ""
    lines = _comment(f"{meaning}{choices}".strip())
    if parameter.name in study.sweep:
        return [*lines, f"# {parameter.name} is in [sweep]."]
    value = study.parameters[parameter.name]
    return [*lines, f"# {parameter.name} =" if value is None else _entry(parameter.name, value)]


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, _WIDTH, break_on_hyphens=False)]


def _entry(name: str, value: Any) -> str:
    return f"{name} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        entries = (_entry(tomlkit.key(key).as_string(), each) for key, each in value.items())
        return f"{{ {', '.join(entries)} }}"
    return str(tomlkit.item(list(value) if isinstance(value, tuple) else value).as_string())
