"""Hashes of the code that decides a model's results, by name, so that a change can be named."""

import dis
import functools
import hashlib
import inspect
import random
import re
import sys
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from enum import Enum
from inspect import isgetsetdescriptor
from numbers import Number
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.model.code.bundle import is_installed
from mcstudy.model.model import Model, Section

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = (np.random.mtrand._rand, vars(random)["_inst"])
UNITS = "(units)"
"""Among hashes of logic, the key of the outputs' units, to which quantities are converted."""

BYTECODE = "(bytecode)"
"""Among hashes of compiled functions, the key of the version of Python that compiled them."""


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

    Args:
        logic: Leave out docstrings, meanings and layout. Format 1 has the hashes with them.

    Attributes:
        hashes: A hash for each function, class and module on the way.
        modules: The user's modules that hold them, by name.
        imported: The names of the modules that the functions import when they run.
        libraries: The names of the installed modules that they use.
        names: The names and attributes in their code.
        generators: The generators of random numbers that they hold, but for the global ones.
    """

    def __init__(self, model: Model, *, logic: bool = False) -> None:
        self._logic = logic
        self.hashes = {BYTECODE: str(sys.implementation.cache_tag)} if logic else {}
        self.libraries: set[str] = set()
        self.names: set[str] = set()
        self.generators: list[Any] = []
        self.modules: dict[str, ModuleType] = {}
        self.imported: set[str] = set()
        self._seen: dict[int, Any] = {}
        for stage in model.stages:
            bare = {k: replace(output, meaning="", units="") for k, output in stage.outputs.items()}
            outputs = repr(bare if logic else stage.outputs)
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
        if isinstance(thing, CodeType) and self._logic:
            return self._describe(tuple(_steps(thing)))
        if isinstance(thing, CodeType):
            return self._describe((thing.co_code, thing.co_consts, thing.co_names))
        if id(thing) in self._seen:
            return getattr(thing, "__name__", "...")
        self._seen[id(thing)] = thing
        if type(thing) in _GENERATORS and thing not in _GLOBAL_GENERATORS:
            self.generators.append(thing)
        if isinstance(thing, ModuleType | FunctionType | type):
            return self._describe_code(thing)
        try:
            if inspect.isbuiltin(thing):
                self.names.add(thing.__name__)
            return self._describe((_contents if not self._logic else _all_contents)(thing))
        except Exception:  # Any object may be met here, also one that is too deep or is closed.
            return type(thing).__name__

    def _describe_code(self, thing: Any) -> str:
        is_module = isinstance(thing, ModuleType)
        module = thing if is_module else sys.modules.get(thing.__module__)
        path = getattr(module, "__file__", None)
        is_disguised = self._logic and isinstance(thing, FunctionType) and _is_own_wrapper(thing)
        if module is not None and module.__name__ != "__main__" and not is_disguised:
            if path is None or is_installed(path):
                self.libraries.add(module.__name__)
                wrapped = getattr(thing, "__wrapped__", None) if not is_module else None
                return thing.__name__ + self._describe(wrapped)
            self.modules[module.__name__] = module
        if is_module:
            self._record(thing.__name__, self._describe(_public(vars(thing))))
        elif isinstance(thing, type):
            self._record(thing.__name__, self._describe(_class_parts(thing, self._logic)))
        else:
            self._record(f"{thing.__name__}()", self._describe(self._function_parts(thing)))
        return thing.__name__

    def _function_parts(self, function: FunctionType) -> tuple[Any, ...]:
        steps = list(_instructions(function.__code__))
        self.imported |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        self.names |= {step.argval for step in steps if step.opcode in dis.hasname}
        names = global_names(function.__code__)
        known = function.__globals__
        closure = tuple(map(_cell_contents, function.__closure__ or ()))
        used = {name: known[name] for name in sorted(names) if name in known}
        arguments = function.__code__.co_varnames
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, arguments, defaults, closure, used


def global_names(code: CodeType) -> set[str]:
    """Return the global names that some code reads, also within its functions and classes."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    return {step.argval for step in _instructions(code) if step.opname in loads}


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Yield the instructions, free of the padding and the offsets that depend on layout."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [step.offset for step in steps]
    for step in steps:
        if step.opcode in dis.hasjrel:
            yield step.opname, bisect_left(offsets, step.argval)
        elif step.opname == "KW_NAMES":  # Python 3.11 does not look its names up.
            yield step.opname, code.co_consts[step.arg or 0]
        else:
            yield step.opname, step.argval
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        yield "handler", tuple(bisect_left(offsets, offset) for offset in entry[:3])


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _cell_contents(cell: CellType) -> Any:
    with suppress(ValueError):  # Its variable is not assigned yet.
        return cell.cell_contents


def _public(namespace: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in namespace.items() if not name.startswith("__")}


def _class_parts(kind: type, logic: bool) -> tuple[Any, ...]:
    """Return a class's bases, methods and constants. A section's values are compared elsewhere."""
    parts = {
        name: value
        for name, value in vars(kind).items()
        if inspect.isfunction(value)
        or isinstance(value, property | staticmethod | classmethod | functools.cached_property)
        or not (name.startswith(("__", "_abc")) or issubclass(kind, Section))
        or (logic and name in getattr(kind, "__class_vars__", ()) and name != "model_config")
    }
    return kind.__bases__, parts


def _is_own_wrapper(function: FunctionType) -> bool:
    """`functools.wraps` can give a user's function the module of a library's."""
    return hasattr(function, "__wrapped__") and function.__globals__.get("__name__") == "__main__"


def _all_contents(thing: Any) -> Any:
    """Return what `_contents` does, with labels, slots and compiled state, but no cached values."""
    kind, contents = type(thing), _contents(thing)
    if hasattr(kind, "coords") or hasattr(kind, "axes"):
        labels = thing.indexes.items() if hasattr(kind, "coords") else enumerate(thing.axes)
        return contents, [(name, index.tolist()) for name, index in labels]
    if not (isinstance(contents, tuple) and contents and contents[0] is kind):
        return contents
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    state = _public(contents[2] | {name: getattr(thing, name, None) for name in slots})
    cached = [n for n in state if isinstance(getattr(kind, n, None), functools.cached_property)]
    # A compiled class shows its arrays as attributes of its own kind.
    shown = (
        n for base in kind.__mro__ for n, each in vars(base).items() if isgetsetdescriptor(each)
    )
    values = (getattr(thing, name, None) for name in shown if not name.startswith("_"))
    compiled = [value for value in values if isinstance(value, np.ndarray)]
    return kind, contents[1], {name: state[name] for name in state if name not in cached}, compiled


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
