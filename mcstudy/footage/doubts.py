"""Doubts about the input. Each is a warning, and a part of the verdict where there is one."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_GATHERED: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(text: str) -> None:
    gathered = _GATHERED.get()
    if gathered is None:
        warnings.warn(text, stacklevel=2)
    elif text not in gathered:
        gathered.append(text)


@contextmanager
def gathering() -> Iterator[list[str]]:
    """Within this, doubts go into a list, and the caller is to warn of them."""
    gathered: list[str] = []
    before = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(before)
