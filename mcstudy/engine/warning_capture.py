"""Catching the warnings of stages, thread by thread. Python's own way serves one thread only."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LONGEST = 300

_lock = threading.Lock()
_captures: dict[int, list[str]] = {}
_restoring = ExitStack()


@contextmanager
def capture_warnings() -> Iterator[list[str]]:
    """Yield a list that gains the text of each warning in this thread. A user's filters hold."""
    me, captured = threading.get_ident(), list[str]()
    with _lock:
        if not _captures:
            _restoring.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", append=True)
            warnings.showwarning = _routing(warnings.showwarning)
        outer, _captures[me] = _captures.get(me), captured
    try:
        yield captured
    finally:
        with _lock:
            del _captures[me]
            if outer is not None:
                _captures[me] = outer
            if not _captures:
                _restoring.close()


def _routing(show: Any) -> Any:
    def route(message: Any, category: type, *place: Any) -> None:
        if (captured := _captures.get(threading.get_ident())) is None:
            show(message, category, *place)
        else:
            captured.append(f"{category.__name__}: {message}"[:_LONGEST])

    return route
