"""The cluster that starts by itself: worker processes on this machine."""

from __future__ import annotations

import json
import logging
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from mcstudy.cluster.network import new_key
from mcstudy.cluster.scheduler import OwnScheduler, own_scheduler
from mcstudy.common.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

    from mcstudy.cluster.forking import Fork

Process: TypeAlias = "subprocess.Popen[bytes] | Fork"

SUPERVISOR = "mcstudy.cluster.supervisor"
_THREADED = ("OMP", "MKL", "OPENBLAS", "NUMEXPR", "NUMBA")
_WORKER_BYTES = 100e6
_STDERR = 2
_KILLED = (0, -9, -15)  # A supervisor's exit status after SIGKILL or SIGTERM.
_TERMINATED = (1, 9, 15, 0xFFFFFFFF)  # What Windows's tools give one that they end.
_STRAGGLER_S = 10
_QUIET_WAIT_S = 30
_RELEASE_S = 2  # For dying workers to let go of their files.

_log = logging.getLogger("mcstudy.cluster")
_started_early: list[_Supervisor] = []


def thread_settings(threads: int) -> dict[str, str]:
    """Return the environment that holds libraries and solvers to so many threads."""
    return {f"{library}_NUM_THREADS": str(threads) for library in _THREADED}


def default_workers(threads: int) -> int:
    from dask.system import cpu_count

    return max(int(cpu_count() // threads), 1)


@contextmanager
def early_supervisor() -> Iterator[None]:
    """Start the next local cluster's supervisor before a command has loaded anything else."""
    _started_early.append(_Supervisor(_fork() or _launch(1), 1))
    try:
        yield
    finally:
        if _started_early:
            _started_early.pop().stop()


@contextmanager
def local_cluster(
    workers: int | None, dashboard: bool, modules: Sequence[str] = (), threads: int = 1
) -> Iterator[Client]:
    """Yield a client once the workers have joined: by default, as many as the cores allow.

    ``modules`` are loaded once for all of them, and must start no thread.
    """
    if workers is not None:
        _check_count(workers)
    with ExitStack() as stack:
        # First, so that the workers load their libraries while the driver loads Dask.
        if _started_early and threads == 1:  # Its libraries have settled on one thread.
            supervisor = _started_early.pop()
        else:
            supervisor = _Supervisor(_launch(threads), threads)
        stack.callback(supervisor.stop)
        count = int(workers or default_workers(threads))
        key = new_key()
        scheduler = stack.enter_context(own_scheduler(key=key, dashboard=dashboard))
        stack.callback(supervisor.stop)  # Before the scheduler, which would wait for tasks to end.
        supervisor.start_workers(scheduler, count, key, modules)
        _wait_for_workers(scheduler, count)
        yield scheduler.client


def _wait_for_workers(scheduler: OwnScheduler, count: int) -> None:
    """Wait for as long as workers keep joining. One that is frozen must not hold up the rest."""
    joined, since = 0, time.monotonic()
    while (present := len(scheduler.worker_names())) < count:
        if scheduler.failure:
            raise scheduler.failure
        if present > joined:
            joined, since = present, time.monotonic()
        if time.monotonic() - since > (_STRAGGLER_S if joined else _QUIET_WAIT_S):
            _log.info(
                "%d of %d local workers have started. The rest may join later.", present, count
            )
            return
        time.sleep(0.005)


def _check_count(workers: int) -> None:
    import psutil

    if isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}.")
    most = int(psutil.virtual_memory().total / _WORKER_BYTES)
    if workers > most:
        raise InputError(
            f"{workers} workers do not fit this machine's memory, which holds {most} at most. "
            "Leave the number out to get one for each core."
        )


class _Supervisor:
    """The driver's handle on the process that keeps the workers alive. It is replaced if killed."""

    def __init__(self, process: Process, threads: int) -> None:
        self._stopped = False
        self._lock = threading.Lock()
        self._process, self._threads = process, threads
        self._scratch = f"mcstudy-workers-{secrets.token_hex(4)}-"

    def start_workers(
        self, scheduler: OwnScheduler, count: int, key: str, modules: Sequence[str]
    ) -> None:
        argv = [scheduler.address, f"--workers={count}", f"--driver={os.getpid()}", f"--key={key}"]
        argv += [f"--scratch={self._scratch}", *(f"--load={module}" for module in modules)]
        threading.Thread(target=self._keep_alive, args=[scheduler, argv], daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            if self._stopped:
                return
            self._stopped = True
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=5)
        self._clean_up()

    def _keep_alive(self, scheduler: OwnScheduler, argv: list[str]) -> None:
        while True:
            assert self._process.stdin
            with suppress(OSError, ValueError):  # It has died or been stopped already.
                self._process.stdin.write(f"{json.dumps(argv)}\n".encode())
            status = self._process.wait()
            with self._lock:
                if self._stopped:
                    return
                # One that fails may have such a status too, but removes its folder.
                if status not in _KILLED and not (status in _TERMINATED and self._folders()):
                    break
                self._clean_up()
                self._process = _launch(self._threads)
        scheduler.give_up(RunError(f"The local workers could not start (exit status {status})."))

    def _folders(self) -> list[Path]:
        return list(Path(tempfile.gettempdir()).glob(f"{self._scratch}*"))

    def _clean_up(self) -> None:
        """Remove what is left of it. On Windows it is never warned, but takes its workers along."""
        if sys.platform != "win32":
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        assert self._process.stdin
        self._process.stdin.close()
        deadline = time.monotonic() + _RELEASE_S
        while (folders := self._folders()) and time.monotonic() < deadline:
            shutil.rmtree(folders[0], ignore_errors=True)
            time.sleep(0.01)


def _fork() -> Process | None:
    """Load the workers' libraries here, and copy this process, if it is as clean as a new one."""
    if sys.platform != "linux" or "numpy" in sys.modules:
        return None
    os.environ.update(thread_settings(1))  # BLAS reads it as it loads.
    import psutil

    from mcstudy.cluster import supervisor
    from mcstudy.cluster.forking import Fork

    supervisor.load(supervisor.LIBRARIES)
    return Fork(supervisor.main, _environment(1)) if psutil.Process().num_threads() == 1 else None


def _environment(threads: int) -> dict[str, str]:
    search_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    return {
        **os.environ,
        **thread_settings(threads),
        "PYTHONPATH": search_path,
        "PYTHONUNBUFFERED": "1",
    }


def _launch(threads: int) -> subprocess.Popen[bytes]:
    """Start a new interpreter, which never runs the user's script and so needs no guard in it."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", SUPERVISOR],
        env=_environment(threads),
        bufsize=0,
        stdin=subprocess.PIPE,
        # What a model prints must not mix with the results. pythonw has no standard error.
        stdout=_STDERR if sys.__stderr__ else subprocess.DEVNULL,
        start_new_session=True,  # With the next, Ctrl-C is for the driver alone.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
