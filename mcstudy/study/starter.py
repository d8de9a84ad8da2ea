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
from mcstudy.model.parameters import Parameter, show
from mcstudy.study.study import Study, resolved

_WIDTH = 96
_CASES = [
    "",
    "# Under a name of your own, cases change several parameters at once. They cross the grid.",
    '# [sweep.setup."a label"]',
    "# NAME = VALUE",
    "#",
    '# Or they are drawn: "random", "latin", "sobol", or "saltelli" for Sobol indices.',
    "# [sweep.draw]",
    '# sample = "sobol"',
    "# num = 256",
    "# [sweep.draw.inputs]",
    "# NAME = { uniform = [0, 1] }  # Or normal, loguniform, lognormal, triangular, or [choices].",
]


def starter_text(code: ModelCode, folder: Path) -> str:
    """Return the study that a model offers to begin with, as a file to be saved in ``folder``."""
    starter = code.wiring.model.starter
    return study_text(Study(code, **starter), folder, sweep=starter.get("sweep"))


def study_text(study: Study, folder: Path, *, sweep: Mapping[str, Any] | None = None) -> str:
    """Return a study as a commented file with every parameter, to be saved in ``folder``.

    ``sweep`` is the study's sweep as it should be spelt, for example with ranges.
    """
    wiring = resolved(study).wiring
    optional = [show(name) for name in wiring.outputs if wiring.storage(name) == "kept"]
    entries, cases = (
        sweep or study.sweep,
        [axis.name for axis in resolved(study).axes if axis.has_cases],
    )
    lines = [
        _entry("model", _reference(resolved(study).code, folder)),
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
        *(_entry(name, entry) for name, entry in entries.items() if name not in cases),
        *(line for name in cases for line in _case_lines(name, entries[name])),
        *([] if cases else _CASES),
    ]
    return "\n".join(lines) + "\n"


def save_new(path: Path, text: str) -> None:
    """Write a file that must not exist yet."""
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Give a new name, or remove it.")
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _reference(code: ModelCode, folder: Path) -> str:
    if code.path is None or code.target is None:
        return code.reference
    try:
        path = Path(os.path.relpath(code.path, folder.resolve())).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        path = code.path.as_posix()
    return f"{path}:{code.target.partition(':')[2]}"


def _parameter_lines(parameter: Parameter, study: Study) -> list[str]:
    units = f" ({parameter.units})" if parameter.units not in ("", "1") else ""
    choices = f" Takes {parameter.allowed}." if '"' in parameter.allowed else ""
    meaning = f"{parameter.meaning.rstrip('.')}{units}." if parameter.info.description else ""
    lines = _comment(f"{meaning}{choices}".strip())
    axis = next((axis for axis in resolved(study).axes if parameter.name in axis.columns), None)
    if axis and not (axis.has_cases and axis.seed is None):
        return [*lines, f"# {parameter.name} is in [sweep]."]
    if axis:
        lines.append(f"# For the cases of [sweep.{axis.name}] that leave it out.")
    value = resolved(study).values.get(parameter.name)
    return [*lines, f"# {parameter.name} =" if value is None else _entry(parameter.name, value)]


def _case_lines(name: str, entry: Mapping[str, Any]) -> list[str]:
    """Write cases as tables. TOML has no None, so a parameter that is None is left out."""
    head = f"sweep.{_key(name)}"
    own = [_entry(key, value) for key, value in entry.items() if not isinstance(value, Mapping)]
    lines = ["", f"[{head}]", *own] if own else []
    for key, table in entry.items():
        if isinstance(table, Mapping):
            lines += ["", f"[{head}.{_key(key)}]"]
            lines += [_entry(each, value) for each, value in table.items() if value is not None]
    return lines


def _key(name: str) -> str:
    return tomlkit.key(name).as_string()


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, _WIDTH, break_on_hyphens=False)]


def _entry(name: str, value: Any) -> str:
    return f"{_key(name)} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        entries = (_entry(key, each) for key, each in value.items())
        return f"{{ {', '.join(entries)} }}"
    return str(tomlkit.item(list(value) if isinstance(value, tuple) else value).as_string())
