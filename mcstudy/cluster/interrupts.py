"""Ctrl-C must not get lost.

Python drops an exception that arises in a finaliser, and a driver is often in a Dask future's.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AGAIN_S = 0.02


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within a ``with`` block, interrupt again whenever a KeyboardInterrupt is dropped."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            usual(dropped)
            return
        # A driver in the background ignores SIGINT, and the command line treats SIGTERM alike.
        sent = signal.SIGINT if callable(signal.getsignal(signal.SIGINT)) else signal.SIGTERM
        threading.Timer(_AGAIN_S, _thread.interrupt_main, [sent]).start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
