"""A run's presence on a cluster: its study on each worker, and what watches over it."""

import logging
import random
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from distributed import Client, SchedulerPlugin, WorkerPlugin, get_worker
from tornado.ioloop import PeriodicCallback

from mcstudy.cluster.broadcast import install, uninstall
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Relay
from mcstudy.engine.invoking import Call
from mcstudy.engine.scratch import Scratch
from mcstudy.pool.context import WorkerContext

_COMPILE_LOG = logging.getLogger("mcstudy.compile")
_POLL_MS = 500
_FIRST_REPORT_S = 5.0

_opening = threading.Lock()
_contexts: dict[str, tuple[WorkerContext, list["JobPlugin"]]] = {}  # By job, with their users.


class UnknownJob(RunError):
    """A worker has no job of that name: its run has ended, or has lost the scheduler."""


def install_job(client: Client, job: "JobPlugin", on_event: Callable[[Any], None]) -> None:
    """Put a job on every worker. ``on_event`` gets what it tells, in another thread."""
    client.subscribe_topic(job.name, lambda event: on_event(event[1]))
    client.register_plugin(JobWatchdog(job.name, client.id))
    install(client, job)


def remove_job(client: Client, name: str) -> None:
    if client.status == "running":
        with suppress(OSError, CancelledError):
            client.unsubscribe_topic(name)
            uninstall(client, name)
            client.unregister_scheduler_plugin(JobWatchdog(name, client.id).name)


class JobPlugin(WorkerPlugin):
    """Carries a run's payload to each worker once, also to those that join later.

    It stays pickled until the first task, so that what goes wrong with it reaches the driver.
    Notices of compiling, and of calls that take long, go back as events under the job's name.
    """

    def __init__(self, payload: bytes) -> None:
        self.name = f"mcstudy-{secrets.token_hex(8)}"
        self.payload = payload

    def setup(self, worker: Any) -> None:
        _isolate_dask_generator()
        self._scratch = Scratch(Path(worker.local_directory))  # It is cleared after a dead worker.
        self._reported: dict[Call, float] = {}
        self._relay = Relay(lambda text: worker.log_event(self.name, text))
        _COMPILE_LOG.setLevel(logging.INFO)
        _COMPILE_LOG.addHandler(self._relay)
        self._watch = PeriodicCallback(lambda: self._report_slow_calls(worker), _POLL_MS)
        self._watch.start()

    def teardown(self, worker: Any) -> None:
        _COMPILE_LOG.removeHandler(self._relay)
        self._watch.stop()
        context, users = _contexts.get(self.name, (None, []))
        if context and self in users:
            users.remove(self)
            if not users:
                del _contexts[self.name]
                context.close()

    def context(self) -> WorkerContext:
        """Workers of one process share it, or their copies of the model would take turns."""
        with _opening:
            if self.name not in _contexts:
                _contexts[self.name] = WorkerContext(self.payload, self._scratch), []
            context, users = _contexts[self.name]
            users += [self] * (self not in users)
            return context

    def _report_slow_calls(self, worker: Any) -> None:
        """Tell of each whenever its time has doubled."""
        reported, (context, users) = {}, _contexts.get(self.name, (None, []))
        for call, slow in context.calls() if context and users[:1] == [self] else ():
            reported[call] = self._reported.get(call, _FIRST_REPORT_S / 2)
            if slow.seconds >= 2 * reported[call]:
                reported[call] = slow.seconds
                worker.log_event(self.name, {"slow": asdict(slow)})
        self._reported = reported


class JobWatchdog(SchedulerPlugin):
    """Takes a job off a cluster that outlives the job's driver, even one that is killed."""

    idempotent = True

    def __init__(self, job: str, client: str) -> None:
        self.name, self.job, self._client = f"{job}-{client}", job, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            has_rejoined = any(name.startswith(self.job) for name in scheduler.plugins)
            if self.job in scheduler.worker_plugins and not has_rejoined:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.job)


def _isolate_dask_generator() -> None:
    """Give Dask a generator of its own. Its threads would disturb a stage that uses Python's."""
    for name in ("dask.sizeof", "distributed.utils_comm", "distributed.comm.core"):
        if vars(module := import_module(name)).get("random") is random:
            vars(module)["random"] = random.Random()


def worker_context(job: str) -> WorkerContext:
    """Return this worker's context for a job. Once its run has ended, that stops the task."""
    plugin = get_worker().plugins.get(job)
    if not isinstance(plugin, JobPlugin):
        raise UnknownJob("A worker was given a task of a run that it does not know.")
    return plugin.context()
