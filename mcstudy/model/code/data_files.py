"""A model's data files as they were when its study was read, whatever becomes of them."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mcstudy.model.code.fingerprint import digest


@dataclass(frozen=True)
class DataFile:
    """One of a model's ``sources``. A file that is too large to travel has no ``content``.

    ``path`` has forward slashes on every system.
    """

    path: str
    digest: str
    content: bytes | None


class DataWatch:
    """Tells which of some files are no longer as the driver read them, on this machine.

    One that this machine never had does not count.

    Attributes:
        touches: How often a file was found written. A stage may have read it meanwhile.
    """

    def __init__(self, files: list[DataFile]) -> None:
        self.touches = 0
        self._marks = {file: mark for file in files if (mark := _mark(file.path))}
        self._edited = [file for file in self._marks if not _is_unchanged(file)]

    def edited(self) -> list[DataFile]:
        for file, mark in list(self._marks.items()):
            if file not in self._edited and _mark(file.path) != mark:
                self.touches += 1
                if _is_unchanged(file):
                    self._marks[file] = _mark(file.path) or mark
                else:
                    self._edited.append(file)
        return list(self._edited)


def _mark(path: str) -> tuple[int, ...] | None:
    with suppress(OSError):
        found = os.stat(path)
        return found.st_mtime_ns, found.st_size, found.st_ino
    return None


def _is_unchanged(file: DataFile) -> bool:
    with suppress(OSError):
        return digest(Path(file.path).read_bytes()) == file.digest
    return False
