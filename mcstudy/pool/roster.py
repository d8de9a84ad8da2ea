"""Which workers may have tasks, and how quick each has been."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass

from mcstudy.cluster.broadcast import WorkerState
from mcstudy.common.errors import InputError, RunError
from mcstudy.pool.session import PATIENCE_S

SLOW = 2.0  # Times the usual.
_PROBE_S = 10.0
_GRACE_S = 20.0  # For other hosts to join, if none has been fit so far.
_MOST_NAMED = 5
_LOCAL = ("inproc:", "://127.", "://localhost")

_log = logging.getLogger("mcstudy.cluster")


@dataclass
class _Fault:
    reason: str
    probe_at: float


class Roster:
    """A worker with a fault of its own is set aside, and is probed now and then.

    Attributes:
        threads: Of each worker that may have tasks.
    """

    def __init__(self) -> None:
        self.threads: dict[str, int] = {}
        self.states: Mapping[str, WorkerState] = {}
        self._faults: dict[str, _Fault] = {}
        self._named: set[str] = set()
        self._ratios: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=4))
        self._has_worked, self._usable_at = False, time.monotonic()

    @property
    def width(self) -> int:
        return max(1, sum(self.threads.values()))

    def update(self, states: Mapping[str, WorkerState]) -> None:
        """Take in the scheduler's view. Raise if workers are there, but none can go on."""
        had_any, self.states = bool(self.states), states
        self._faults = {name: each for name, each in self._faults.items() if name in states}
        self.threads = {
            k: s.threads for k, s in states.items() if s.threads and k not in self._faults
        }
        if had_any and not states:
            _log.warning("All workers have gone. The run waits for new ones; Ctrl-C stops it.")
        if not states or len(self._faults) < len(states):
            self._usable_at = time.monotonic()
            return
        worker, fault = next(iter(self._faults.items()))
        is_local = all(any(mark in name for mark in _LOCAL) for name in states)
        patience = PATIENCE_S if self._has_worked else 0 if is_local else _GRACE_S
        if time.monotonic() - self._usable_at >= patience:
            stopped = f"No worker can go on. That at {worker} {fault.reason}"
            raise (
                RunError(f"{stopped} Finished work is kept.")
                if self._has_worked
                else InputError(stopped)
            )
        _log.warning("No worker can go on. The run waits up to %g s for one that can.", patience)

    def set_aside(self, worker: str, reason: str) -> None:
        self._faults[worker] = _Fault(reason, time.monotonic() + _PROBE_S)
        self.threads.pop(worker, None)
        if worker not in self._named and len(self._named) <= _MOST_NAMED:
            self._named.add(worker)
            if len(self._named) > _MOST_NAMED:
                _log.warning("More workers are set aside, and are not named.")
            else:
                _log.warning("The worker at %s is set aside, since it %s", worker, reason)

    def due_for_probe(self) -> list[str]:
        due = [name for name, each in self._faults.items() if time.monotonic() >= each.probe_at]
        for name in due:
            self._faults[name].probe_at = float("inf")
        return due

    def probe_later(self, worker: str) -> None:
        if worker in self._faults:
            self._faults[worker].probe_at = time.monotonic() + _PROBE_S

    def take_back(self, worker: str) -> None:
        if self._faults.pop(worker, None) and worker in self._named:
            _log.info("The worker at %s is fit again.", worker)

    def note(self, worker: str, ratio: float | None) -> None:
        """Record a finished task, which took so many times the usual."""
        self._has_worked = True
        if ratio is not None:
            self._ratios[worker].append(ratio)

    def slowness(self, worker: str) -> float | None:
        """Return the least of its recent ratios, which slow members hardly raise."""
        return min(self._ratios.get(worker, ()), default=None)
