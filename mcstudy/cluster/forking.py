"""Starting the supervisor as a copy of the driver, so that the two load their libraries once."""

import ctypes
import gc
import io
import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NoReturn

_STOPS = signal.SIGINT, signal.SIGTERM
_UNBUFFERED = 2
_USUAL_COLLECTIONS = 700


class Fork:
    """A function in a session of its own, with as much of `subprocess.Popen` as a driver uses.

    It reads ``stdin``, and all that it prints goes straight to standard error. This process must
    have no other thread.
    """

    def __init__(self, main: Callable[[], None], environment: Mapping[str, str]) -> None:
        theirs, ours = os.pipe()
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # Until it has left the driver.
        try:
            self.pid = os.fork()
            if not self.pid:
                os.close(ours)
                _run_child(main, theirs, environment, usual)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        os.close(theirs)
        self.stdin = io.FileIO(ours, "w")
        self._status, self._ended = 0, threading.Event()
        threading.Thread(target=self._reap, daemon=True).start()

    def wait(self, timeout: float | None = None) -> int:
        if not self._ended.wait(timeout):
            raise subprocess.TimeoutExpired("", timeout or 0)
        return self._status

    def terminate(self) -> None:
        if not self._ended.is_set():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)

    def _reap(self) -> None:
        with suppress(ChildProcessError):  # Where SIGCHLD is ignored, no status is kept.
            self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        self._ended.set()


def _run_child(
    main: Callable[[], None],
    pipe: int,
    environment: Mapping[str, str],
    mask: set[int | signal.Signals],
) -> NoReturn:
    """Never return to the driver's code, nor run what it has planned for its exit."""
    status = 1
    try:
        os.setsid()
        os.environ.update(environment)
        _redirect(pipe)
        gc.set_threshold(_USUAL_COLLECTIONS)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        main()
        status = 0
    except SystemExit as ending:
        status = int(bool(ending.code))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def _redirect(pipe: int) -> None:
    os.dup2(pipe, 0)
    os.dup2(2, 1)
    sys.stdin = io.TextIOWrapper(io.FileIO(0, closefd=False))
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(io.FileIO(n, "w", False), errors="backslashreplace", write_through=True)
        for n in (1, 2)
    )
    with suppress(OSError, ValueError):  # Workers are killed, with whatever C has not written.
        library = ctypes.CDLL(None)
        library.setvbuf(ctypes.c_void_p.in_dll(library, "stdout"), None, _UNBUFFERED, 0)
