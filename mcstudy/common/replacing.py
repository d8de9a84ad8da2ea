"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from mcstudy.common.errors import InputError

_OPEN_FILES_ARE_LOCKED = os.name == "nt"
_LONGEST_READ_S = 10.0

T = TypeVar("T")


def despite_readers(action: Callable[..., T], *arguments: object) -> T:
    """Replace, remove or read a file. Windows refuses that while another process is at it."""
    deadline = time.monotonic() + _LONGEST_READ_S
    while _OPEN_FILES_ARE_LOCKED and time.monotonic() < deadline:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(0.02)
    return action(*arguments)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an error of the file system into one that names the file that was to be written."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Give another place."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a place to write, with the suffix of ``path``. Once finished, that takes its place."""
    temporary = path.with_name(f".{os.getpid()}.partial{path.suffix}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            despite_readers(temporary.replace, path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.unlink()
