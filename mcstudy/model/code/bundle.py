"""A user's source files, held in memory so that they can be imported on any machine.

Importing from memory also means that a run uses the code that was read and hashed at its start,
whatever happens to the files, or to Python's cached bytecode, afterwards.
"""

import atexit
import importlib.abc
import importlib.machinery
import importlib.util
import shutil
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import mcstudy
from mcstudy.common.errors import InputError
from mcstudy.model.code.syntax import imports, parse, unseeded

MAX_BYTES = 2**26
_MCSTUDY = Path(mcstudy.__file__).resolve().parent
_LIBRARIES = (Path(sysconfig.get_path("stdlib")).resolve(), _MCSTUDY)

_turn = threading.Condition()
_users: list[tuple["Bundle", int]] = []


def is_installed(path: str | Path) -> bool:
    """Tell whether a file belongs to Python, to an installed package or to mcstudy."""
    path = Path(path).resolve()
    in_site = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_site or any(path.is_relative_to(library) for library in _LIBRARIES)


def is_built_in(path: str | Path) -> bool:
    """Tell whether a file is mcstudy's own, so that mcstudy's version stands for it."""
    return Path(path).resolve().is_relative_to(_MCSTUDY)


class Bundle(importlib.abc.MetaPathFinder):
    """The modules of one folder that a model uses, and any other files that travel with them.

    Attributes:
        files: Contents by path within the folder.
        paths: For each module's name, its path. That of a namespace package is its folder's.
        imports: All that the modules import, anywhere in their code.
        unseeded: The names that they bind to a generator without a seed, or to what one draws.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files: dict[str, bytes] = {}
        self.paths: dict[str, str] = {}
        self.imports: set[str] = set()
        self.unseeded: set[str] = set()
        self._aside: dict[str, ModuleType] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The folder goes as text, since a path of Windows cannot be made elsewhere."""
        return self.__dict__ | {"_aside": {}, "folder": self.folder.as_posix()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"folder": Path(state["folder"])}

    def add_file(self, path: Path) -> str:
        """Add a file that lies within the folder, and return its path there."""
        relative = path.relative_to(self.folder).as_posix()
        if relative not in self.files:
            if path.stat().st_size + sum(map(len, self.files.values())) > MAX_BYTES:
                raise InputError(
                    f"{path}: a model's files may hold {MAX_BYTES >> 20} MiB in all. "
                    "Put large data where the workers can read it, and leave it out of `sources`."
                )
            self.files[relative] = path.read_bytes()
        return relative

    def add_module(self, name: str, path: Path) -> None:
        """Add a module, and every module of the folder that it imports, anywhere in its code."""
        if name in self.paths:
            return
        self.paths[name] = self.add_file(path)
        package = name if path.name == "__init__.py" else name.rpartition(".")[0]
        found: list[str] = []
        with suppress(SyntaxError, ValueError, ImportError):  # These show on loading it.
            tree = parse(self.files[self.paths[name]])
            self.unseeded |= unseeded(tree)
            found.extend(importlib.util.resolve_name(each, package) for each in imports(tree))
        self.imports.update(found)
        self.add_imports(found)

    def add_imports(self, names: Iterable[str]) -> None:
        """Add those of some modules, and of their parents, that the folder holds."""
        for name in names:
            parts = name.split(".")
            if not self._owns(parts[0]):
                continue
            for depth in range(1, len(parts) + 1):
                module, path = ".".join(parts[:depth]), self.folder.joinpath(*parts[:depth])
                candidates = (path / "__init__.py", path.with_name(f"{path.name}.py"))
                if source := next(filter(Path.is_file, candidates), None):
                    self.add_module(module, source)
                elif path.is_dir():
                    self.paths[module] = "/".join(parts[:depth])

    def settle(self) -> None:
        """On a machine that lacks the files, write them out, so that data is found beside code."""
        if all((self.folder / relative).exists() for relative in self.files):
            return
        self.folder = Path(tempfile.mkdtemp(prefix="mcstudy-model-"))
        atexit.register(shutil.rmtree, self.folder, ignore_errors=True)
        for relative, content in self.files.items():
            (self.folder / relative).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / relative).write_bytes(content)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let imports find these modules, in place of any others that have the same names.

        Threads share Python's modules, so those of different bundles take turns.
        """
        if not self.paths:
            yield
            return
        me = threading.get_ident()
        with _turn:
            _turn.wait_for(lambda: all(bundle is self or user == me for bundle, user in _users))
            if self not in sys.meta_path:
                self._swap_modules()
                sys.meta_path.insert(0, self)
            _users.append((self, me))
        try:
            yield
        finally:
            with _turn:
                _users.remove((self, me))
                if all(bundle is not self for bundle, _ in _users):
                    sys.meta_path.remove(self)
                    self._swap_modules()
                    _turn.notify_all()

    def _swap_modules(self) -> None:
        present = {name: sys.modules.pop(name) for name in self.paths.keys() & sys.modules.keys()}
        sys.modules.update(self._aside)
        self._aside = present

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.paths:
            return None
        location = str(self.folder / self.paths[name])
        if self.paths[name] not in self.files:
            spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = [location]
            return spec
        loader = _Loader(name, location, self.files[self.paths[name]])
        return importlib.util.spec_from_file_location(name, location, loader=loader)

    def _owns(self, name: str) -> bool:
        """Tell whether a top-level name is the folder's. A library of that name comes first."""
        if not name or name in sys.stdlib_module_names or name == "mcstudy":
            return False
        if not ((self.folder / name).is_dir() or (self.folder / f"{name}.py").is_file()):
            return False
        spec = importlib.machinery.PathFinder.find_spec(name)
        return spec is None or spec.origin is None or not is_installed(spec.origin)


class _Loader(importlib.machinery.SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, name: str) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)
