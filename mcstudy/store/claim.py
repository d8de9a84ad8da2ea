"""One driver to a store. A dead driver's claim blocks nobody.

Each driver writes a claim of its own, and then looks for others, so no lock and no atomic create
is needed of the file system. A claim from this machine is live if its process is. One from
elsewhere is live if it is seen to be renewed, which needs no agreement between clocks.
"""

import json
import os
import random
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from mcstudy.common.errors import InputError, RunError
from mcstudy.store.files import BOOKKEEPING, SCRATCH, Files, before_any_work

CLAIMS = f"{BOOKKEEPING}/claims"
RENEWAL_S = 3.0
_WATCHED_RENEWALS = 5
_BRIEF_RENEWALS = 1.5
_FRESH_RENEWALS = 20
_WORST_CLOCK_S = 2 * 86400
_ATTEMPTS = 4

_held_here: set[str] = set()


class Claim:
    """Holds a store within a ``with`` block. ``temporaries`` are earlier writers' leftovers."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self.key = f"{CLAIMS}/{secrets.token_hex(8)}.json"
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    @before_any_work()
    def __enter__(self) -> "Claim":
        self.temporaries = [f"{SCRATCH}/{name}" for name in self._files.entries(SCRATCH)]
        _held_here.add(self.key)
        try:
            self._acquire()
        except BaseException:
            self.__exit__(None)
            raise
        self._files.hold(self.key)
        self._renewer.start()
        return self

    def __exit__(self, kind: object, *error: object) -> None:
        self._released.set()
        self._files.release(finished=kind is None)
        if self._renewer.is_alive():
            self._renewer.join()
        _held_here.discard(self.key)
        with suppress(RunError):
            self._files.remove([self.key])

    def check(self) -> None:
        """Raise if this driver was taken for dead, as after a long suspension."""
        if not self._files.exists(self.key):
            raise RunError(f"{self._files.name} was removed, or taken over by another run.")

    def _acquire(self) -> None:
        for attempt in range(1, _ATTEMPTS + 1):
            other = self._live_other()
            if other is None:
                self._renew()
                if not self._others():
                    return
                self._files.remove([self.key])
            elif attempt > 1:  # At first sight, it may be about to yield to this one.
                break
            time.sleep(random.uniform(0.02, 0.2))
        owner = f" (process {other['pid']} on {other['host']})" if other else ""
        raise InputError(
            f"{self._files.name} is in use by another run{owner}. Wait for it or stop it; "
            "`mcstudy status` shows how far it is."
        )

    def _others(self) -> dict[str, dict[str, Any]]:
        return {key: claim for key, claim in _claims(self._files).items() if key != self.key}

    def _live_other(self) -> dict[str, Any] | None:
        for key, claim in self._others().items():
            if _is_live(self._files, key, claim, _WATCHED_RENEWALS):
                return claim
            self._files.remove([key])
        return None

    def _renew(self) -> None:
        claim = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": process_start(os.getpid()),
            "renewed": time.time(),
        }
        self._files.write({self.key: json.dumps(claim).encode()})

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEWAL_S):
            with suppress(RunError):
                self.check()
                self._renew()


def is_claimed(files: Files) -> bool:
    """Tell whether a driver seems to be at work on a store. Nothing is evicted on this answer.

    So the date of a claim from elsewhere may settle it. Only an unclear one is watched, briefly.
    """
    for key, claim in _claims(files).items():
        age_s = abs(time.time() - claim["renewed"])
        if _is_local(claim) or _FRESH_RENEWALS * RENEWAL_S < age_s < _WORST_CLOCK_S:
            live = _is_live(files, key, claim, _BRIEF_RENEWALS)
        else:
            live = age_s < _WORST_CLOCK_S
        if live:
            return True
    return False


def _claims(files: Files) -> dict[str, dict[str, Any]]:
    keys = [f"{CLAIMS}/{name}" for name in files.entries(CLAIMS) if name.endswith(".json")]
    claims = {}
    for key, content in zip(keys, files.read_many(keys), strict=True):
        with suppress(ValueError):  # Only a power cut leaves a claim unreadable.
            claims[key] = json.loads(content or b"")
    return claims


def _is_local(claim: dict[str, Any]) -> bool:
    return bool(claim["machine"] == _machine())


def _is_live(files: Files, key: str, claim: dict[str, Any], renewals: float) -> bool:
    """Look for a local claim's process, and watch any other for the time of some renewals."""
    if not _is_local(claim):
        for _ in range(round(6 * renewals)):
            time.sleep(RENEWAL_S / 6)
            if (now := _claims(files).get(key)) != claim:
                return now is not None
        return False
    if claim["pid"] == os.getpid():
        return key in _held_here
    started = process_start(claim["pid"])
    return started is not None and abs(started - claim["started"]) < 1


def process_start(pid: int) -> float | None:
    """Return when a live process started, in a way that no change of the clock can shift.

    Windows keeps the date of a start, and its time of boot wavers. Elsewhere it counts from boot.
    """
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return float(process.create_time() - (0 if psutil.WINDOWS else psutil.boot_time()))
    return None


def _machine() -> str:
    """Name the space in which process numbers hold. Containers may share a host's name."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)
