"""Before any work: does a worker have this very mcstudy, the run's versions, and the store?"""

from __future__ import annotations

import logging
import secrets
import sys
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from distributed import Client

from mcstudy import __version__
from mcstudy.cluster.broadcast import ask_workers
from mcstudy.cluster.demand import Demand
from mcstudy.common.errors import InputError, RunError
from mcstudy.model.code.versions import PACKAGE, combined, module_hashes, versions_of
from mcstudy.store.files import SCRATCH, StoreError, open_files

_PYTHON = "{}.{}".format(*sys.version_info)
_QUIET_WAIT_S = 1
_REMINDER_S = 600
_SAME_SOFTWARE = "Install the same mcstudy there as here, and restart it."

_log = logging.getLogger("mcstudy.cluster")
_passed: set[str] = set()
_versions: dict[str, dict[str, str]] = {}
_first_seen: dict[str, bytes] = {}


class UnfitWorker(InputError):
    """The message says what is wrong with a worker, as in "has no mcstudy"."""


@dataclass(frozen=True)
class WorkerGuard:
    """Travels with each task, and raises `UnfitWorker` or `StoreError` on one unfit to run it.

    A check inside the task cannot be outrun by a worker that joins late, and leaves nothing behind
    on a cluster that others use.

    Attributes:
        libraries: The modules that the model imports.
        versions: Those of the run, which are the first workers'.
    """

    python: str
    version: str
    source: str
    store_url: str | None
    probe: str
    libraries: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=dict)
    token: str = field(default_factory=lambda: secrets.token_hex(8))

    def __call__(self) -> None:
        if self.token not in _passed:
            own = self.software()
            for name in (name for name, used in self.versions.items() if own.get(name) != used):
                raise UnfitWorker(
                    f"has {name} {own.get(name, 'not at all')}, and the run's first workers "
                    f"{self.versions[name]}. Results of other versions are never mixed in one run."
                )
            self.probe_store()
            _passed.add(self.token)

    def software(self) -> dict[str, str]:
        """Return this worker's versions, if it has the driver's mcstudy and Python."""
        if self.token not in _versions:
            if fault := self.version_fault() or self._source_fault():
                raise UnfitWorker(fault)
            _versions[self.token] = versions_of(self.libraries)
        return _versions[self.token]

    def probe_store(self, *unused: object) -> None:
        if self.store_url is None:
            return
        try:
            files = open_files(self.store_url)
        except InputError as error:
            raise StoreError(str(error)) from None
        if files.read(self.probe) is None:
            raise StoreError(f"{files.name} is not there.")
        scratch = f"{SCRATCH}/{secrets.token_hex(8)}"
        files.write({scratch: b""})
        files.remove([scratch])

    def reason(self, error: Exception) -> str:
        """Say what is wrong with a worker that has raised one of those two errors."""
        if not isinstance(error, StoreError):
            return str(error)
        fix = (
            "If that lasts, see that it has the driver's packages, credentials and endpoint."
            if "://" in str(self.store_url)
            else "Put it on a file system that the workers share and may write to, or at a URL."
        )
        return f"cannot use the store: {error} {fix}"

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


def check_workers(
    client: Client,
    store_url: str | None = None,
    probe: str = "",
    libraries: Iterable[str] = (),
    demand: tuple[int, float | None] = (1, None),
) -> WorkerGuard:
    """Wait for a worker, check the software of all that answer, and return the guard for tasks.

    ``probe`` names a file in the store that lasts as long as the run. An adaptive cluster is told
    of the ``demand`` meanwhile. The run takes the versions that most of these workers have.
    """
    source = combined(module_hashes())
    guard = WorkerGuard(_PYTHON, __version__, source, store_url, probe, tuple(libraries))
    _check_scheduler(client, guard)
    found: list[dict[str, str]] = []
    with Demand(client) as asking:
        asking.tell(max(demand[0], 1), demand[1])
        while not found:
            _wait_for_a_worker(client)
            answers = ask_workers(client, guard.software)
            if faults := {k: fault for k, each in answers.items() if (fault := _fault_in(each))}:
                worker, fault = min(faults.items())
                count = f" In all, {len(faults)} of {len(answers)} workers are unfit."
                raise InputError(f"The worker at {worker} {fault}{count * (len(answers) > 1)}")
            found = [each for _, each in sorted(answers.items()) if isinstance(each, dict)]
            time.sleep(0 if found else _QUIET_WAIT_S)
    (commonest, _), *_ = Counter(tuple(each.items()) for each in found).most_common()
    return replace(guard, versions=dict(commonest))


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
    if isinstance(answer, UnfitWorker):
        return str(answer)
    if isinstance(answer, OSError | dict):  # It has just died, or has its versions.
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
