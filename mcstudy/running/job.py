"""A run's presence on a cluster: its study on each worker, and what watches over it."""

import logging
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib import import_module
from typing import Any

from distributed import Client, SchedulerPlugin, WorkerPlugin, get_worker
from tornado.ioloop import PeriodicCallback

from mcstudy.cluster.broadcast import install, uninstall
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Relay
from mcstudy.engine.invoking import Call
from mcstudy.running.context import WorkerContext

_COMPILE_LOG = logging.getLogger("mcstudy.compile")
_POLL_MS = 500
_FIRST_REPORT_S = 5.0
_SILENCE_S = 10.0


@contextmanager
def installed_job(client: Client, payload: bytes, on_event: Callable[[Any], None]) -> Iterator[str]:
    """Keep a payload on every worker within a ``with`` block, and yield the job's name.

    ``on_event`` gets what the job tells, in another thread.
    """
    job = JobPlugin(f"mcstudy-{secrets.token_hex(8)}", payload)
    client.subscribe_topic(job.name, lambda event: on_event(event[1]))
    client.register_plugin(JobWatchdog(job.name, client.id))
    install(client, job)
    try:
        yield job.name
    finally:
        if client.status == "running":
            with suppress(OSError, CancelledError):
                client.unsubscribe_topic(job.name)
                uninstall(client, job.name)
                client.unregister_scheduler_plugin(job.name)


class JobPlugin(WorkerPlugin):
    """Carries a run's payload to each worker once, also to those that join later.

    It stays pickled until the first task, so that what goes wrong with it reaches the driver.
    Notices of compiling, and of calls that take long, go back as events under the job's name.
    """

    def __init__(self, name: str, payload: bytes) -> None:
        self.name = name
        self.payload = payload

    def setup(self, worker: Any) -> None:
        _isolate_dask_generator()
        self._context: WorkerContext | None = None
        self._opening = threading.Lock()
        self._reported: dict[Call, float] = {}
        self._relay = Relay(lambda text: worker.log_event(self.name, text))
        _COMPILE_LOG.setLevel(logging.INFO)
        _COMPILE_LOG.addHandler(self._relay)
        self._watch = PeriodicCallback(lambda: self._report_slow_calls(worker), _POLL_MS)
        self._watch.start()

    def teardown(self, worker: Any) -> None:
        _COMPILE_LOG.removeHandler(self._relay)
        self._watch.stop()
        if self._context is not None:
            self._context.close()

    def context(self) -> WorkerContext:
        with self._opening:
            self._context = self._context or WorkerContext(self.payload)
            return self._context

    def _report_slow_calls(self, worker: Any) -> None:
        """Tell of each whenever its time has doubled."""
        reported = {}
        for call, slow in self._context.calls() if self._context else ():
            reported[call] = self._reported.get(call, _FIRST_REPORT_S / 2)
            if slow.seconds >= 2 * reported[call]:
                reported[call] = slow.seconds
                worker.log_event(self.name, {"slow": asdict(slow)})
        self._reported = reported


class JobWatchdog(SchedulerPlugin):
    """Takes a job off a cluster that outlives the job's driver, even one that is killed.

    Until then it keeps the workers on the job's tasks alive. One whose model holds the GIL sends
    no heartbeat, and Dask would end it. The driver is told, as the worker may be frozen instead.
    """

    def __init__(self, job: str, client: str) -> None:
        self.name = job
        self._client = client

    async def start(self, scheduler: Any) -> None:
        scheduler.loop.call_later(0, self._keep_alive, scheduler, {})

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)

    def _keep_alive(self, scheduler: Any, heartbeats: dict[str, tuple[float, float]]) -> None:
        """``heartbeats`` has each busy worker's last real heartbeat, and its last simulated one."""
        now, busy = time.time(), {}
        for address, worker in scheduler.workers.items():
            if numbers := [task.key[1] for task in worker.processing if task.key[0] == self.name]:
                beat, extended = heartbeats.get(address, (now, 0))
                beat = beat if worker.last_seen == extended else worker.last_seen
                busy[address], worker.last_seen = (beat, now), now
                if now - beat > _SILENCE_S:
                    event = {"tasks": numbers, "silent_s": now - beat, "address": address}
                    scheduler.log_event(self.name, event)
        if self.name in scheduler.plugins:
            pause = min(_SILENCE_S, scheduler.worker_ttl or _SILENCE_S) / 4
            scheduler.loop.call_later(pause, self._keep_alive, scheduler, busy)


def _isolate_dask_generator() -> None:
    """Give Dask a generator of its own. Its threads would disturb a stage that uses Python's."""
    for name in ("dask.sizeof", "distributed.utils_comm", "distributed.comm.core"):
        if vars(module := import_module(name)).get("random") is random:
            vars(module)["random"] = random.Random()


def worker_context(job: str) -> WorkerContext:
    """Return this worker's context for a job. Once its run has ended, that stops the task."""
    plugin = get_worker().plugins.get(job)
    if not isinstance(plugin, JobPlugin):
        raise RunError("A worker was given a task of a run that it does not know.")
    return plugin.context()
