"""Hashes of what a model's files compute, which its prose, metrics and figures leave alone.

A statement is left out only if nothing that runs for a member can reach it. Where that is
unsure, a store refuses a harmless change, rather than take a harmful one.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from mcstudy.model.code.fingerprint import digest
from mcstudy.model.code.statements import Statement, statements_of

# With these, code can reach a definition without naming it.
_REFLECTION = {"globals", "locals", "eval", "exec", "modules"}
_REFLECTION |= {"getmembers", "import_module", "runpy", "subprocess", "system"}
_INTO_MODULES = {"getattr", "vars", "__dict__"}


@dataclass(frozen=True)
class SourceFile:
    """A Python file. One without a ``module`` name may be run in any way, so all of it counts."""

    content: bytes
    module: str | None = None
    package: str = ""


@dataclass(frozen=True)
class Logic:
    """A hash for each file that takes part, and the modules that it imports for that.

    Attributes:
        unseeded: Names in use that stand for a generator without a seed, or for what one draws.
    """

    hashes: dict[str, str]
    imports: set[str]
    unseeded: tuple[str, ...] = ()


def logic_of(sources: Mapping[str, SourceFile], homes: Collection[str], target: str = "") -> Logic:
    """Hash some files, by name. The modules ``homes`` run, and may hold the model ``target``."""
    statements: list[Statement] = []
    hashes = {}
    for name, source in sources.items():
        try:
            statements += statements_of(name, source.content, source.package)
        except (SyntaxError, ValueError, RecursionError):
            hashes[name] = digest(source.content)
    graph = _Graph(statements, sources, homes, target)
    live = graph.live()
    files = dict.fromkeys(statement.file for statement in live)
    for name in files:
        own = sorted((each for each in live if each.file == name), key=_order)
        hashes[name] = digest(repr([_plain(each.node) for each in own]).encode())
    # An import that nothing uses may be there for its effect.
    idle = (s for s in statements if s.is_import and s.file in files and s not in graph.for_report)
    imports = {module for each in (*live, *idle) for module in each.imports}
    used = {name for each in live for name in each.uses}
    return Logic(hashes, imports, tuple(sorted({n for each in live for n in each.unseeded & used})))


class _Graph:
    """Which statements lead to which.

    Attributes:
        for_report: The definitions that metrics, figures and the like lead to. Stages may too.
    """

    def __init__(
        self,
        statements: list[Statement],
        sources: Mapping[str, SourceFile],
        homes: Collection[str],
        target: str,
    ) -> None:
        self._all, self._target = statements, target
        self._files = {source.module: name for name, source in sources.items() if source.module}
        self._whole = {name for name, source in sources.items() if not source.module}
        self._homes = {self._files[home] for home in homes if home in self._files}
        self._imported = self._imported_by(statements)
        self._mentioned = self._defining({name for each in statements for name in each.cosmetic})
        self.for_report = set(self._mentioned)
        while more := self._defining(_names(self.for_report)) - self.for_report:
            self.for_report |= more

    def live(self) -> list[Statement]:
        """Return the statements that can decide a result."""
        live = self._closure(lambda each: each in self.for_report or self._is_idle(each))
        modules = {name for each in self._all if self._imported_by([each]) for name in each.defines}
        prying = [each for each in live if _INTO_MODULES & _names([each]) and each.uses & modules]
        if _REFLECTION.isdisjoint(_names(live)) and not prying:
            return live
        return self._closure(
            lambda each: each in self._mentioned or (each.is_import and self._is_idle(each))
        )

    def _is_idle(self, statement: Statement) -> bool:
        """Tell whether only its name can put a statement to work.

        A library that is handed a module may use anything in it.
        """
        if statement.is_import:
            return bool(statement.defines) and not self._imported_by([statement])
        is_plain = not isinstance(statement.node, ast.ClassDef) and bool(statement.defines)
        return statement.is_script or (is_plain and statement.file not in self._imported)

    def _defining(self, names: set[str]) -> set[Statement]:
        return {each for each in self._all if each.defines & names}

    def _imported_by(self, statements: Collection[Statement]) -> set[str]:
        modules = {module for each in statements for module in each.imports}
        return {self._files[module] for module in modules & self._files.keys()}

    def _closure(self, is_spare: Callable[[Statement], bool]) -> list[Statement]:
        """Return all that runs, but for spare statements that none of the rest uses."""
        roots = {each for each in self._all if each.file in self._whole or not is_spare(each)}
        live: list[Statement] = []
        while True:
            imported, names = self._imported_by(live), _names(live)
            running = self._homes | self._whole | imported
            used = {(each.file, name) for each in live for name in each.uses}
            used |= {(home, self._target) for home in self._homes}
            grown = [
                each
                for each in self._all
                if each.file in running
                and (
                    each in roots
                    or (each.file in imported and each.defines & names)
                    or any((each.file, name) in used for name in each.defines)
                )
            ]
            if len(grown) == len(live):
                return live
            live = grown


def _names(statements: Collection[Statement]) -> set[str]:
    return {name for each in statements for name in each.uses | each.words}


def _order(statement: Statement) -> tuple[str, ...]:
    """Imports and functions may stand in any order, unless they bind one name."""
    movable = statement.is_import or isinstance(statement.node, ast.FunctionDef)
    return tuple(statement.defines) if movable else ()


def _plain(node: Any) -> Any:
    """Return a tree without its empty fields, which differ between versions of Python."""
    if isinstance(node, list):
        return [_plain(each) for each in node]
    if not isinstance(node, ast.AST):
        return node
    fields = ((name, value) for name, value in ast.iter_fields(node) if value not in (None, []))
    return type(node).__name__, [(name, _plain(value)) for name, value in fields]
