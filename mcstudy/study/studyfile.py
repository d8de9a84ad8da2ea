"""Reading a study file into the arguments of a `Study`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from mcstudy.common.errors import InputError, suggest
from mcstudy.common.text import read_toml
from mcstudy.model.code.loading import load_model
from mcstudy.model.wiring import STUDY_KEYS, Wiring
from mcstudy.study.case_tables import with_tables_read
from mcstudy.study.sweep import check_table


def read_arguments(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Load the model that a study file names, and gather its sections into ``parameters``."""
    if not (tables := read_toml(path)):
        raise InputError(f"{path} is empty. `mcstudy init FILE` writes a study to start from.")
    with naming(path):
        return _arguments(tables, Path(path).parent)


def _arguments(tables: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    code = load_model(tables.get("model", "dust"), folder)
    sections = code.wiring.model.sections
    arguments: dict[str, Any] = {"parameters": {}}
    for key, entry in tables.items():
        if key in STUDY_KEYS:
            arguments[key] = entry
        elif key in sections:
            for name in check_table(entry, f"[{key}]"):
                if name not in sections[key].model_fields:
                    _refuse_key(name, key, code.wiring)
            arguments["parameters"] |= entry
        else:
            _refuse_key(key, None, code.wiring)
    if "sweep" in arguments:
        arguments["sweep"] = with_tables_read(arguments["sweep"], code.wiring, folder)
    return arguments | {"model": code}


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _refuse_key(name: str, section: str | None, wiring: Wiring) -> NoReturn:
    sections = wiring.model.sections
    here = sections[section].model_fields if section else [*STUDY_KEYS, *sections]
    if name in wiring.parameters:
        hint = f"It belongs under [{wiring.parameters[name].section}]."
    elif name in STUDY_KEYS:
        hint = "It belongs at the top of the file, before any table."
    else:
        hints = [suggest(name, here), suggest(name, wiring.parameters)]
        hint = next((hint for hint in hints if hint.startswith("Did")), hints[0])
    raise InputError(f'{f"[{section}]" if section else "a study"} has no "{name}". {hint}')
