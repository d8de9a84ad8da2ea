"""Warnings about a result. Each reaches Python, and the result's verdict where it has one."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mcstudy.common.errors import ResultWarning

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(text: str, stacklevel: int = 1) -> None:
    """Issue a `ResultWarning`, unless a caller collects them. Level 1 is this function's caller."""
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(text, ResultWarning, stacklevel=stacklevel + 1)
    elif text not in collected:
        collected.append(text)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Within this, `warn` adds to a list, and the caller is to pass its warnings on."""
    collected: list[str] = []
    before = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(before)
