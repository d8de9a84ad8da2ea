"""Telling an adaptive cluster of the work that a driver has not submitted yet.

Such a cluster asks its scheduler how many workers it should have, and the scheduler counts only
submitted tasks. Drivers submit a few for each worker, so left alone it would never grow.
"""

import math
import secrets
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin

_TELL_EVERY_S = 0.5
_MOST_UNTIMED_TASKS = 64  # They may turn out to take no time, and a cluster may have no maximum.


class Demand:
    """Asks for workers within a ``with`` block. A cluster of fixed size takes no notice."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._name = secrets.token_hex(8)
        self._tasks = 0
        self._next = 0.0

    def __enter__(self) -> "Demand":
        return self

    def __exit__(self, *error: object) -> None:
        self.tell(0)

    def tell(self, tasks: int, seconds: float | None = None) -> None:
        """Say how many independent tasks are unfinished, and the time of each if known.

        It is cheap to call often.
        """
        if bool(tasks) == bool(self._tasks) and (not tasks or time.monotonic() < self._next):
            return
        self._tasks, self._next = tasks, time.monotonic() + _TELL_EVERY_S
        if self._client.status == "running":
            # A scheduler that is lost, or has no mcstudy, is for the check and the run to report.
            with suppress(OSError, CancelledError, ImportError):
                self._client.run_on_scheduler(_note, self._client.id, self._name, tasks, seconds)


def workers_wanted(tasks: int, seconds: float | None, within_s: float, threads: list[int]) -> int:
    """Return enough workers to finish in time. Those that are there stay while they have work."""
    if seconds is None:
        needed = _MOST_UNTIMED_TASKS
    else:
        needed = max(1, math.ceil(tasks * seconds / within_s))
    busy = min(tasks, max(needed, sum(threads)))
    return math.ceil(busy * len(threads) / sum(threads)) if threads else busy


def _note(
    client: str, name: str, tasks: int, seconds: float | None, dask_scheduler: Scheduler
) -> None:
    plugin: Any = dask_scheduler.plugins.get(_DemandPlugin.name) or _DemandPlugin(dask_scheduler)
    plugin.demands[client, name] = tasks, seconds
    plugin.prune()


class _DemandPlugin(SchedulerPlugin):
    """Raises a scheduler's target for as long as some driver that is still connected has work."""

    name = "mcstudy-demand"

    def __init__(self, scheduler: Any) -> None:
        self.demands: dict[tuple[str, str], tuple[int, float | None]] = {}
        self._scheduler = scheduler
        self._usual = scheduler.adaptive_target
        self._usual_handler = scheduler.handlers["adaptive_target"]
        self._was_replaced = "adaptive_target" in vars(scheduler)
        # Dask's clusters ask through the handler, and those of Kubernetes and Gateway the method.
        scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = self._target
        scheduler.add_plugin(self)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        self.prune()

    def prune(self) -> None:
        scheduler = self._scheduler
        for (client, name), (tasks, _) in list(self.demands.items()):
            if not tasks or client not in scheduler.clients:
                del self.demands[client, name]
        if not self.demands:
            scheduler.remove_plugin(self.name)
            scheduler.handlers["adaptive_target"] = self._usual_handler
            del scheduler.adaptive_target
            if self._was_replaced:
                scheduler.adaptive_target = self._usual

    def _target(self, target_duration: str | float | None = None) -> int:
        within = target_duration or dask.config.get("distributed.adaptive.target-duration")
        within_s = dask.utils.parse_timedelta(within)
        threads = [worker.nthreads for worker in self._scheduler.workers.values()]
        wanted = (workers_wanted(*each, within_s, threads) for each in self.demands.values())
        return max([int(self._usual(target_duration)), *wanted])
