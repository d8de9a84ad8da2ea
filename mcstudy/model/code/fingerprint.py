"""Hashes of the code that decides a model's results, by name, so that a change can be named."""

import dis
import functools
import hashlib
import inspect
import random
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from enum import Enum
from numbers import Number
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.model.code.bundle import is_installed
from mcstudy.model.model import Model, Output, Section

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = (np.random.mtrand._rand, vars(random)["_inst"])
GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")


def digest(content: bytes) -> str:
    """Hash a file's content, whichever line endings a checkout gave it."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def source_files(sources: Iterable[str | Path], folder: Path) -> Iterator[tuple[str, Path]]:
    """Yield a name and a path for each file, and for those in each folder."""
    for source in ((folder / source).resolve() for source in sources):
        if not source.exists():
            raise InputError(f"the model's `sources` name {source}, which does not exist.")
        for path in _files_in(source) if source.is_dir() else [source]:
            name = path.relative_to(source.parent)
            if path == source or not any(part.startswith(".") for part in name.parts[1:]):
                yield name.as_posix(), path


def _files_in(folder: Path) -> list[Path]:
    """Return the Python files of a folder of code, or all the files of a folder of data."""
    return sorted(folder.rglob("*.py")) or sorted(filter(Path.is_file, folder.rglob("*")))


class Reach:
    """The user's own code and data that a model's functions can reach, as they are in memory.

    Stores hold these hashes, so what goes into them must never change.

    Attributes:
        hashes: A hash for each function, class and module on the way.
        modules: The user's modules that hold them, by name.
        imported: The names of the modules that the functions import when they run.
        libraries: The names of the installed modules that they use.
        generators: The generators of random numbers that they hold, but for the global ones.
    """

    def __init__(self, model: Model) -> None:
        self.hashes: dict[str, str] = {}
        self.libraries: set[str] = set()
        self.generators: list[Any] = []
        self.modules: dict[str, ModuleType] = {}
        self.imported: set[str] = set()
        self._seen: dict[int, Any] = {}
        for stage in model.stages:
            outputs = repr({name: self._output(each) for name, each in stage.outputs.items()})
            self._record(f"{stage.name}()", self._describe((stage.function, outputs)))
        self._record("sections", self._describe(dict(model.sections)))
        self._record("dims", self._describe(dict(model.dims)))

    def _record(self, name: str, description: str) -> None:
        self.hashes[name] = digest((self.hashes.get(name, "") + description).encode())

    def _describe(self, thing: Any) -> str:
        """Return text that changes when the thing does. It holds no address and no path."""
        if thing is None or isinstance(thing, int | float | complex | str | bytes | range):
            return repr(thing)
        if isinstance(thing, tuple):
            return f"({','.join(map(self._describe, thing))})"
        if isinstance(thing, set | frozenset):
            return f"{{{','.join(sorted(map(self._describe, thing)))}}}"
        if isinstance(thing, CodeType):
            return self._describe(self._code(thing))
        if id(thing) in self._seen:
            return getattr(thing, "__name__", "...")
        self._seen[id(thing)] = thing
        if type(thing) in _GENERATORS and thing not in _GLOBAL_GENERATORS:
            self.generators.append(thing)
        if isinstance(thing, ModuleType | FunctionType | type):
            return self._describe_code(thing)
        try:
            return self._describe(self._contents(thing))
        except Exception:  # Any object may be met here, also one that is too deep or is closed.
            return type(thing).__name__

    def _describe_code(self, thing: Any) -> str:
        is_module = isinstance(thing, ModuleType)
        module = thing if is_module else self._home(thing)
        if module is not None and module.__name__ != "__main__":
            if self._is_library(module):
                self.libraries.add(module.__name__)
                wrapped = getattr(thing, "__wrapped__", None) if not is_module else None
                return thing.__name__ + self._describe(wrapped)
            self.modules[module.__name__] = module
        if is_module:
            self._record(thing.__name__, self._describe(_public(vars(thing))))
        elif isinstance(thing, type):
            self._record(thing.__name__, self._describe(self._class_parts(thing)))
        else:
            self._record(f"{thing.__name__}()", self._describe(self._function_parts(thing)))
        return thing.__name__

    def _function_parts(self, function: FunctionType) -> tuple[Any, ...]:
        steps = list(instructions(function.__code__))
        self.imported |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        closure = tuple(map(_cell_contents, function.__closure__ or ()))
        used = self._globals(function.__globals__, steps)
        arguments = function.__code__.co_varnames
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, arguments, defaults, closure, used

    def _globals(self, known: Mapping[str, Any], steps: list[dis.Instruction]) -> dict[str, Any]:
        names = {step.argval for step in steps if step.opname in GLOBAL_LOADS}
        return {name: known[name] for name in sorted(names) if name in known}

    def _class_parts(self, kind: type) -> tuple[Any, ...]:
        """Return its bases, methods and constants. A section's values are compared elsewhere."""
        parts = {
            name: value
            for name, value in vars(kind).items()
            if inspect.isfunction(value)
            or isinstance(value, property | staticmethod | classmethod | functools.cached_property)
            or not (name.startswith(("__", "_abc")) or issubclass(kind, Section))
        }
        return kind.__bases__, parts

    def _output(self, output: Output) -> Output:
        return output

    def _code(self, code: CodeType) -> tuple[Any, ...]:
        return code.co_code, code.co_consts, code.co_names

    def _home(self, thing: Any) -> ModuleType | None:
        return sys.modules.get(thing.__module__)

    def _is_library(self, module: ModuleType) -> bool:
        path = getattr(module, "__file__", None)
        return path is None or is_installed(path)

    def _contents(self, thing: Any) -> Any:
        return _contents(thing)


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield those of some code, and then those of the functions and classes within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def _cell_contents(cell: CellType) -> Any:
    with suppress(ValueError):  # Its variable is not assigned yet.
        return cell.cell_contents


def _public(namespace: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in namespace.items() if not name.startswith("__")}


def _contents(thing: Any) -> Any:
    """Return what an object holds, as far as it can decide a result."""
    if isinstance(thing, Mapping):
        return tuple(thing.items())
    if isinstance(thing, list | deque):
        return tuple(thing)
    if hasattr(thing, "__array__"):
        if getattr(thing, "chunks", None):  # It is lazy, and may be of any size.
            return thing.shape
        array = thing.__array__()
        if array.dtype.kind in "OT":
            return array.tolist()
        return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    for wrapper in ("py_func", "__wrapped__", "fget", "func"):
        if inspect.isfunction(inner := getattr(thing, wrapper, None)):
            return inner
    if isinstance(thing, Path | Number | date | timedelta | Enum | re.Pattern):
        return str(thing)
    if type(thing).__module__.partition(".")[0] in ("logging", "threading", "_io", "builtins"):
        return type(thing).__name__, getattr(thing, "__name__", None)
    return type(thing), getattr(thing, "__name__", None), _public(getattr(thing, "__dict__", {}))
