"""The empty folders in which stages keep the files of one call."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Scratch:
    """Where they are made: by default, among the system's temporary files.

    Attributes:
        keep: Name each after its stage, and leave it there.
    """

    root: Path | None = None
    keep: bool = False

    def within(self) -> "Scratch":
        """Return a place of its own, so that it can be cleared after a process that was killed."""
        root = self.root or Path(tempfile.gettempdir())
        return Scratch(root.absolute() / f"mcstudy-{secrets.token_hex(8)}")

    def clear(self) -> None:
        if self.root is not None:
            _remove(self.root)

    @contextmanager
    def folder(self, stage: str) -> Iterator[Path]:
        path = self.root.absolute() / stage if self.root and self.keep else self.within().root
        assert path is not None
        _remove(path)  # A stage may be called again.
        path.mkdir(0o700, parents=True)
        try:
            yield path
        finally:
            if not self.keep:
                _remove(path)


def _remove(folder: Path) -> None:
    """Remove all that can be, also what a solver has made read-only."""

    def force(action: Callable[[str], Any], path: str, error: Any) -> None:
        if action in (os.unlink, os.rmdir) and Path(path) != folder:
            with suppress(OSError):
                os.chmod(os.path.dirname(path), stat.S_IRWXU)
                if os.name == "nt":
                    os.chmod(path, stat.S_IWRITE)
                action(path)

    shutil.rmtree(folder, onerror=force)
