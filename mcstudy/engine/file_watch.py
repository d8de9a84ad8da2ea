"""Noticing the files that stages write and read back, since workers must not share those.

Python tells a hook of each file that it opens and each program that it starts. What such a
program writes shows as a file that has changed when the stage next reads it.
"""

import os
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

SURE = 2
"""The evidence that a file is made anew for each member. A cache is written only once."""

Rewrites = Counter[tuple[str, str]]
"""Such evidence, by stage and path."""

_PROGRAMS = frozenset({"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn"})
_MOST_FILES = 256


class _Thread(threading.local):
    def __init__(self) -> None:
        self.opened: list[tuple[str, int, int | None]] | None = (
            None  # With flags, and when written.
        )
        self.has_started_program = False
        self.last_read: dict[str, int] = {}
        self.rewrites = Rewrites()


_thread = _Thread()


@contextmanager
def watching_files(stage: str) -> Iterator[None]:
    """Within this, take note of what a stage does in this thread."""
    _install()
    opened: list[tuple[str, int, int | None]] = []
    _thread.opened, _thread.has_started_program = opened, False
    try:
        yield
    finally:
        _thread.opened = None
        if opened:
            add_rewrites(Counter({(stage, path): n for path, n in _evidence(opened).items()}))


def add_rewrites(rewrites: Rewrites) -> None:
    _thread.rewrites.update(rewrites)
    if len(_thread.rewrites) > 2 * _MOST_FILES:
        _thread.rewrites = Counter(dict(_thread.rewrites.most_common(_MOST_FILES)))


def take_rewrites() -> Rewrites:
    """Return what this thread has noted since it was last asked."""
    rewrites, _thread.rewrites = _thread.rewrites, Rewrites()
    return rewrites


def _evidence(opened: list[tuple[str, int, int | None]]) -> Counter[str]:
    """A file that is only written, or only added to, cannot change a result."""
    evidence, written, last_read = Counter[str](), set[str](), _thread.last_read
    if len(last_read) > _MOST_FILES:
        last_read.clear()
    unread = set[str]()
    for path, flags, modified in opened:
        if flags & os.O_TRUNC and not flags & os.O_EXCL:
            written.add(path)
            unread.add(path)
        elif modified is not None and not flags & os.O_WRONLY:
            evidence[path] += path in unread or last_read.get(path, modified) != modified
            last_read[path] = modified
            unread.discard(path)
    if _thread.has_started_program:
        evidence.update(dict.fromkeys(written, SURE))
    return +evidence


@cache
def _install() -> None:
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open":
        if (opened := _thread.opened) is not None and len(opened) < _MOST_FILES:
            with suppress(OSError, TypeError, ValueError):  # It may be a descriptor.
                path = os.path.abspath(os.fsdecode(arguments[0]))
                if path.endswith(".pyc"):  # An import would use up the room.
                    return
                if os.path.isfile(path):
                    opened.append((path, arguments[2], os.stat(path).st_mtime_ns))
                elif not os.path.exists(path):
                    opened.append((path, arguments[2], None))
    elif event in _PROGRAMS:
        _thread.has_started_program = True
