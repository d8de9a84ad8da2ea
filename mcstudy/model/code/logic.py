"""A hash of what a model's stages compute, which its prose, metrics and figures leave alone.

It tells a harmless edit from a change of logic. What it cannot see, such as a program that a stage
starts, shows when stored members are computed again.
"""

import dis
import functools
import sys
import warnings
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mcstudy.model.code.bundle import is_built_in
from mcstudy.model.code.fingerprint import GLOBAL_LOADS, Reach, digest
from mcstudy.model.model import Model, Output

# The keys of a store's ``logic``, besides those of data files.
STAGES, UNITS, BYTECODE = "(stages)", "(units)", "(bytecode)"
SCHEME = f"{sys.implementation.cache_tag}, stages"
"""Under ``BYTECODE``. Hashes of another Python, or of an earlier release, cannot be compared."""

_REFLECTION = {"globals", "eval", "exec"}


class Logic(Reach):
    """What the stages reach, without docstrings, meanings, layout and the place of the files.

    Attributes:
        names: The global names that they read.
    """

    def __init__(self, model: Model) -> None:
        self.names: set[str] = set()
        self._homes = {getattr(stage.function, "__module__", None) for stage in model.stages}
        super().__init__(model)

    def add_file(self, name: str, source: bytes) -> None:
        """Count all of a Python file, since there is no telling which of it will run."""
        try:
            with warnings.catch_warnings(action="ignore"):
                code = compile(source, name, "exec", dont_inherit=True, optimize=2)
        except (SyntaxError, ValueError, RecursionError):
            self._record(name, digest(source))
        else:
            self._record(name, self._describe(code))

    def digest(self) -> str:
        return digest(repr(sorted(self.hashes.items())).encode())

    def _globals(self, known: Mapping[str, Any], steps: list[dis.Instruction]) -> dict[str, Any]:
        """Of a module of the user's, a function reaches only the attributes that it names."""
        used = {}
        for step, following in pairwise(each for each in steps if each.opname != "EXTENDED_ARG"):
            name = step.argval
            if step.opname in GLOBAL_LOADS and name in known:
                value, is_attribute = known[name], following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                if is_attribute and isinstance(value, ModuleType) and not self._is_library(value):
                    used[f"{name}.{following.argval}"] = vars(value).get(following.argval, value)
                else:
                    used[name] = value
            elif step.opname in GLOBAL_LOADS and name in _REFLECTION:
                used |= {key: value for key, value in known.items() if not key.startswith("_")}
        self.names |= {name.rpartition(".")[2] for name in used}
        return dict(sorted(used.items()))

    def _class_parts(self, kind: type) -> tuple[Any, ...]:
        constants = sorted({*getattr(kind, "__class_vars__", ())} - {"model_config"})
        return super()._class_parts(kind), [getattr(kind, name, None) for name in constants]

    def _output(self, output: Output) -> Output:
        return replace(output, meaning="", units="")

    def _code(self, code: CodeType) -> tuple[Any, ...]:
        """Return the instructions, free of the padding and the offsets that depend on layout."""
        steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
        offsets, found = [step.offset for step in steps], list[tuple[str, Any]]()
        for step in steps:
            if step.opcode in dis.hasjrel:
                found.append((step.opname, bisect_left(offsets, step.argval)))
            elif step.opname == "KW_NAMES":  # Python 3.11 does not look its names up.
                found.append((step.opname, code.co_consts[step.arg or 0]))
            else:
                found.append((step.opname, step.argval))
        for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
            found.append(("handler", tuple(bisect_left(offsets, offset) for offset in entry[:3])))
        return tuple(found)

    def _home(self, thing: Any) -> ModuleType | None:
        """`functools.wraps` can give a user's function the module of a library's."""
        if isinstance(thing, FunctionType):
            return sys.modules.get(thing.__globals__.get("__name__", ""))
        return super()._home(thing)

    def _is_library(self, module: ModuleType) -> bool:
        """The stages' own modules count, even if they are installed."""
        path = getattr(module, "__file__", None)
        is_home = module.__name__ in self._homes and path and not is_built_in(path)
        return not is_home and super()._is_library(module)

    def _contents(self, thing: Any) -> Any:
        if isinstance(thing, Path):
            return thing.name
        contents, kind = super()._contents(thing), type(thing)
        if isinstance(contents, tuple) and contents and contents[0] is kind:
            cached = functools.cached_property
            state = contents[2].items()
            return kind, {k: v for k, v in state if not isinstance(getattr(kind, k, None), cached)}
        return contents
