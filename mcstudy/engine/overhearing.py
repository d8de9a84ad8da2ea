"""Catching the warnings of stages, thread by thread. Python's own way serves one thread only."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LONGEST = 300

_lock = threading.Lock()
_listeners: dict[int, list[str]] = {}
_restoring = ExitStack()


@contextmanager
def overhearing() -> Iterator[list[str]]:
    """Yield a list that gains the text of each warning in this thread. A user's filters hold."""
    me, heard = threading.get_ident(), list[str]()
    with _lock:
        if not _listeners:
            _restoring.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", append=True)
            warnings.showwarning = _sorting(warnings.showwarning)
        outer, _listeners[me] = _listeners.get(me), heard
    try:
        yield heard
    finally:
        with _lock:
            del _listeners[me]
            if outer is not None:
                _listeners[me] = outer
            if not _listeners:
                _restoring.close()


def _sorting(show: Any) -> Any:
    def sort(message: Any, category: type, *place: Any) -> None:
        if (heard := _listeners.get(threading.get_ident())) is None:
            show(message, category, *place)
        else:
            heard.append(f"{category.__name__}: {message}"[:_LONGEST])

    return sort
