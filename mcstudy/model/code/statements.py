"""Cutting a Python file into top-level statements, without its prose and its report's parts."""

import ast
import importlib.util
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import mcstudy
from mcstudy.model.code.fingerprint import global_names
from mcstudy.model.code.syntax import bindings, parse

# For each declaration, the places and keywords of the arguments that decide no member's result.
_COSMETIC: dict[str, set[int | str]] = {
    "Model": {"metrics", "figures", "objective", "starter", "checks", "version"},
    "dust_model": {"metrics"},
    "Output": {0, "meaning", "units"},
    "parameter": {1, "meaning", "units", "gt", "ge", "lt", "le"},
    "stage": {"seconds", "memory"},
}
_METRICS = {
    f"mcstudy.{name}"
    for name in ("Mean", "RMS", "Proportion", "StandardDeviation", "Quantile", "Ratio")
}
_GENERATORS = ("numpy.random.default_rng", "numpy.random.RandomState", "random.Random")
_DRAWING = ("matplotlib", "seaborn")
_PURE = ("mcstudy.", "numpy.", "functools.", "math.", *_DRAWING)
_IMPURE = ("mcstudy.Model", "mcstudy.dust_model", "numpy.random", "numpy.set")
_PURE_BUILTINS = {"dict", "list", "tuple", "range", "zip", "len", "sorted", "enumerate"}


@dataclass(frozen=True, eq=False)
class Statement:
    """One top-level statement. An import of several names is one for each.

    Attributes:
        defines: The names that it binds, if that is surely all that it does.
        uses: The global names that it reads, also by a formula in a string, as `query` does.
        words: The attributes that it reads and the names that it imports: other files' names.
        imports: The names in its imports that may be modules.
        cosmetic: The names in the arguments that were taken out of it.
        unseeded: The names that it binds to a generator without a seed, or to what one draws.
    """

    file: str
    node: ast.stmt
    defines: set[str]
    uses: set[str]
    words: set[str]
    imports: set[str]
    cosmetic: set[str]
    unseeded: set[str]

    @property
    def is_import(self) -> bool:
        return isinstance(self.node, ast.Import | ast.ImportFrom)

    @property
    def is_script(self) -> bool:
        """It runs only if the file is run as a script."""
        node = self.node
        guards = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
        return guards and not getattr(node, "orelse", None)


def statements_of(file: str, content: bytes, package: str) -> list[Statement]:
    """Cut up a file. One that is not valid Python raises `SyntaxError` or `ValueError`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Loading the file has shown them.
        return list(_Cutter(file, parse(content), package).statements())


class _Cutter(ast.NodeTransformer):
    def __init__(self, file: str, tree: ast.Module, package: str) -> None:
        self._file, self._tree, self._package = file, tree, package
        self._origins = {name: origin for name, origin, _ in bindings(tree)}
        self._cosmetic: set[str] = set()
        self._orphans: set[str] = set()  # Set aside by statements of which nothing is left.

    def statements(self) -> Iterator[Statement]:
        for node in (each for whole in self._tree.body for each in _single_imports(whole)):
            self._cosmetic = set()
            node = self.visit(node) or ast.Pass()
            if isinstance(node, ast.Pass):
                self._orphans |= self._cosmetic
            elif not self._styles_figures(node):
                self._cosmetic |= self._orphans
                module = ast.fix_missing_locations(ast.Module([node], []))
                uses = global_names(compile(module, self._file, "exec", dont_inherit=True))
                words, imports = _words(node), set(self._imports(node))
                defines = self._defines(node)
                cosmetic, unseeded = self._cosmetic, self._unseeded(node)
                uses |= _in_formulas(node)
                yield Statement(self._file, node, defines, uses, words, imports, cosmetic, unseeded)

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign | ast.Expr):
            calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
            has_metric = any(self._origin(call.func) in _METRICS for call in calls)
            if has_metric and self._only_holds_metrics(node.value):
                self._drop(node)
                return None
        return super().visit(node)

    def visit_For(self, node: ast.For) -> Any:
        had_work = not isinstance(node.body[0], ast.Pass)
        is_empty = [type(each) for each in self.generic_visit(node).body] == [ast.Pass]
        if had_work and is_empty and not node.orelse:  # It only made metrics.
            self._drop(node.iter)
            return None
        return node

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.Constant:
        return ast.Constant(node.value)

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        node.returns = None
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        library, _, name = self._origin(node.func).partition(".")
        cosmetic = _COSMETIC.get(name, set()) if library == "mcstudy" else set()
        if not any(isinstance(argument, ast.Starred) for argument in node.args):
            dropped = [each for place, each in enumerate(node.args) if place in cosmetic]
            node.args = [each for each in node.args if each not in dropped]
            dropped += [each.value for each in node.keywords if each.arg in cosmetic]
            node.keywords = [each for each in node.keywords if each.arg not in cosmetic]
            for argument in dropped:
                self._drop(argument)
        return self.generic_visit(node)

    def generic_visit(self, node: Any) -> Any:
        super().generic_visit(node)
        if getattr(node, "body", None) == []:
            node.body = [ast.Pass()]
        return node

    def _only_holds_metrics(self, value: ast.expr | None) -> bool:
        """Tell a metric, or a table of them, from a call that may pass them on to a model."""
        if isinstance(value, ast.Call):
            origin, parts = (
                self._origin(value.func),
                [*value.args, *(k.value for k in value.keywords)],
            )
            is_table = origin == "dict" or origin.endswith(".update")
            return origin in _METRICS or (is_table and all(map(self._only_holds_metrics, parts)))
        if isinstance(value, ast.Dict):
            return all(map(self._only_holds_metrics, value.values))
        return isinstance(value, ast.DictComp) and self._only_holds_metrics(value.value)

    def _drop(self, tree: ast.AST) -> None:
        names = {each.id for each in ast.walk(tree) if isinstance(each, ast.Name)}
        self._cosmetic |= names | _words(tree)

    def _unseeded(self, node: ast.stmt) -> set[str]:
        if not isinstance(node, ast.Assign):
            return set()
        calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
        bare = (call for call in calls if not (call.args or call.keywords))
        if not any(self._origin(call.func) in _GENERATORS for call in bare):
            return set()
        return {target.id for target in node.targets if isinstance(target, ast.Name)}

    def _styles_figures(self, node: ast.stmt) -> bool:
        if not isinstance(node, ast.Expr | ast.Assign):
            return False
        subject = node.value if isinstance(node, ast.Expr) else node.targets[0]
        return self._origin(subject).startswith(_DRAWING) and not isinstance(subject, ast.Name)

    def _defines(self, node: ast.stmt) -> set[str]:
        if isinstance(node, ast.Import | ast.ImportFrom):
            return {name for name, _, _ in bindings(node)} - {"*"}
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            return {node.name} if all(map(self._is_pure, node.decorator_list)) else set()
        if not isinstance(node, ast.Assign | ast.AnnAssign):
            return set()
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        names = [target.id for target in targets if isinstance(target, ast.Name)]
        calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
        return (
            set(names) if len(names) == len(targets) and all(map(self._is_pure, calls)) else set()
        )

    def _is_pure(self, call: ast.expr) -> bool:
        origin = self._origin(call)
        return origin in _PURE_BUILTINS or (
            origin.startswith(_PURE) and not origin.startswith(_IMPURE)
        )

    def _origin(self, node: ast.expr) -> str:
        """Return the dotted name behind an expression, as the library that it comes from has it."""
        if isinstance(node, ast.Attribute):
            return f"{self._origin(node.value)}.{node.attr}"
        if isinstance(node, ast.Call | ast.Subscript):
            return self._origin(node.func if isinstance(node, ast.Call) else node.value)
        if not isinstance(node, ast.Name):
            return ""
        is_starred = node.id in mcstudy.__all__ and self._origins.get("*") == "mcstudy.*"
        return self._origins.get(node.id, "mcstudy." * is_starred + node.id)

    def _imports(self, node: ast.stmt) -> Iterator[str]:
        for _, _, imported in bindings(node):
            with suppress(ImportError, ValueError):
                parts = importlib.util.resolve_name(imported, self._package).split(".")
                yield from (".".join(parts[: depth + 1]) for depth in range(len(parts)))


def _single_imports(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.Import):
        return [ast.Import([alias]) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
    return [node]


def _words(tree: ast.AST) -> set[str]:
    nodes = list(ast.walk(tree))
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return attributes | {node.name for node in nodes if isinstance(node, ast.alias)}


def _in_formulas(tree: ast.AST) -> set[str]:
    texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    formulas = (text for text in texts if isinstance(text, str) and not text.isidentifier())
    return {name for formula in formulas for name in re.findall(r"[^\W\d]\w*", formula)}
