"""Reading Python source as a tree: its imports, and the generators that it makes."""

import ast
import gc
import threading
from collections.abc import Iterator

_GENERATORS = ("default_rng", "RandomState", "Random")

_parsing = threading.Lock()


def parse(source: bytes) -> ast.Module:
    """Parse a file, whatever other threads do.

    In Python 3.11.7, `ast.parse` raises `SystemError` if another call starts within it, as one does
    when a worker's thread formats a traceback. Only a garbage collection can let that in.
    """
    with _parsing:
        collects = gc.isenabled()
        gc.disable()
        try:
            return ast.parse(source)  # noqa: TID251
        finally:
            if collects:
                gc.enable()


def imports(tree: ast.AST) -> Iterator[str]:
    """Yield the dotted name of all that is imported. A relative one begins with its dots."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = "." * node.level + (f"{node.module}." if node.module else "")
            yield from (home + alias.name for alias in node.names)


def unseeded(tree: ast.Module) -> set[str]:
    """Return the names that a module binds to a generator without a seed, or to what one draws."""
    names: set[str] = set()
    for statement in (each for each in tree.body if isinstance(each, ast.Assign)):
        for node in ast.walk(statement.value):
            is_bare = isinstance(node, ast.Call) and not (node.args or node.keywords)
            called = ast.unparse(node).removesuffix("()").rpartition(".")[2] if is_bare else ""
            if called in _GENERATORS or (isinstance(node, ast.Name) and node.id in names):
                names |= {each.id for each in statement.targets if isinstance(each, ast.Name)}
    return names
