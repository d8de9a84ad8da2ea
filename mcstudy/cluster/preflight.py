"""Before any work: do the workers have this very mcstudy, and can they reach the store?"""

from __future__ import annotations

import logging
import secrets
import socket
import sys
import time
from dataclasses import dataclass, field
from typing import Any

from distributed import Client

from mcstudy import __version__
from mcstudy.cluster.broadcast import ask_workers
from mcstudy.cluster.demand import Demand
from mcstudy.common.errors import InputError, RunError
from mcstudy.model.code.versions import PACKAGE, combined, module_hashes
from mcstudy.store.files import SCRATCH, StoreError, open_files

_PYTHON = "{}.{}".format(*sys.version_info)
_QUIET_WAIT_S = 1
_REMINDER_S = 600
_SAME_SOFTWARE = "Install the same mcstudy there as here, and restart it."

_log = logging.getLogger("mcstudy.cluster")
_passed: set[str] = set()
_first_seen: dict[str, bytes] = {}


@dataclass(frozen=True)
class WorkerGuard:
    """Travels with each task, and raises InputError on a worker that is unfit to run it.

    A check inside the task cannot be outrun by a worker that joins late, and leaves nothing behind
    on a cluster that others use.
    """

    python: str
    version: str
    source: str
    store_url: str | None
    probe: str
    token: str = field(default_factory=lambda: secrets.token_hex(8))

    def __call__(self) -> None:
        if self.token not in _passed and (fault := self.worker_fault()):
            raise InputError(f"A worker on {socket.gethostname()} {fault}")

    def worker_fault(self) -> str | None:
        fault = (
            self.version_fault() or self._source_fault() or _store_fault(self.store_url, self.probe)
        )
        if fault is None:
            _passed.add(self.token)
        return fault

    def version_fault(self) -> str | None:
        if self.python != _PYTHON:
            return f"runs Python {_PYTHON}, and the driver {self.python}. Use one version."
        if self.version != __version__:
            return f"has mcstudy {__version__}, and the driver {self.version}. {_SAME_SOFTWARE}"
        return None

    def _source_fault(self) -> str | None:
        if self.source == combined(_as_loaded(module_hashes())):
            return None
        return f"has a mcstudy in {PACKAGE} whose source is not the driver's. {_SAME_SOFTWARE}"


def check_workers(client: Client, store_url: str | None = None, probe: str = "") -> WorkerGuard:
    """Wait for a worker, check all that answer, and return the guard for the others.

    `probe` names a file in the store that lasts as long as the run. Without `store_url`, only the
    software is checked.
    """
    guard = WorkerGuard(_PYTHON, __version__, combined(module_hashes()), store_url, probe)
    _check_scheduler(client, guard)
    with Demand(client) as demand:
        demand.tell(1)
        _wait_for_a_worker(client)
        answers = ask_workers(client, guard.worker_fault)
    faults = {worker: fault for worker, answer in answers.items() if (fault := _fault_in(answer))}
    if faults:
        worker, fault = min(faults.items())
        count = f" In all, {len(faults)} of {len(answers)} workers are unfit." * (len(answers) > 1)
        raise InputError(f"The worker at {worker} {fault}{count}")
    return guard


def _check_scheduler(client: Client, guard: WorkerGuard) -> None:
    """The scheduler unpickles tasks, so it needs mcstudy too."""
    try:
        answer = client.run_on_scheduler(guard.version_fault)
    except Exception as error:
        answer = error
    if fault := _fault_in(answer):
        raise InputError(f"The scheduler at {client.scheduler.address} {fault}")


def _fault_in(answer: Any) -> str | None:
    if isinstance(answer, Exception) and "No module named 'mcstudy'" in str(answer):
        return f"has no mcstudy. {_SAME_SOFTWARE}"
    if isinstance(answer, OSError):  # It has just died, which is no fault in the set-up.
        return None
    if isinstance(answer, Exception):
        return f"cannot load this mcstudy ({answer}). {_SAME_SOFTWARE}"
    return str(answer) if answer else None


def _wait_for_a_worker(client: Client) -> None:
    start = time.monotonic()
    next_message_s = _QUIET_WAIT_S
    while client.status == "running":
        if client.nthreads():
            return
        waited_s = time.monotonic() - start
        if waited_s >= next_message_s:
            so_far = f" ({waited_s / 60:.0f} min so far)" if waited_s >= _REMINDER_S else ""
            _log.info("Waiting for the first worker to join%s. Ctrl-C stops the run.", so_far)
            next_message_s += _REMINDER_S
        time.sleep(0.2)
    raise RunError("The connection to the scheduler was lost before any worker joined.")


def _as_loaded(hashes: dict[str, bytes]) -> dict[str, bytes]:
    """A worker that outlives an upgrade still runs the modules that it had loaded."""
    for name, digest in hashes.items():
        if name not in _first_seen or name not in sys.modules:
            _first_seen[name] = digest
    return {name: _first_seen[name] for name in hashes}


def _store_fault(store_url: str | None, probe: str) -> str | None:
    if store_url is None:
        return None
    try:
        files = open_files(store_url)
        if files.read(probe) is None:
            raise StoreError(f"{files.name} is not there.")
        scratch = f"{SCRATCH}/{secrets.token_hex(8)}"
        files.write({scratch: b""})
        files.remove([scratch])
    except (InputError, RunError) as error:
        fix = (
            "Workers need the same packages, credentials and endpoint for it as the driver."
            if "://" in store_url
            else "Put it on a file system that the workers share and may write to, or at a URL."
        )
        return f"cannot use the store: {error} {fix}"
    return None
