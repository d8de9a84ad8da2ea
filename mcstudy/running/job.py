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
from mcstudy.running.workshop import Workshop

_COMPILE_LOG = logging.getLogger("mcstudy.compile")
_LOOK_MS = 500
_FIRST_WORD_S = 5.0
_SILENCE_S = 10.0


@contextmanager
def carrying(client: Client, cargo: bytes, hear: Callable[[Any], None]) -> Iterator[str]:
    """Have some cargo on every worker within a ``with`` block, and yield the name of its `Job`.

    ``hear`` gets what the job tells, in another thread.
    """
    job = Job(f"mcstudy-{secrets.token_hex(8)}", cargo)
    client.subscribe_topic(job.name, lambda event: hear(event[1]))
    client.register_plugin(Sweeper(job.name, client.id))
    install(client, job)
    try:
        yield job.name
    finally:
        if client.status == "running":
            with suppress(OSError, CancelledError):
                client.unsubscribe_topic(job.name)
                uninstall(client, job.name)
                client.unregister_scheduler_plugin(job.name)


class Job(WorkerPlugin):
    """Carries a run's cargo to each worker once, also to those that join later.

    It stays pickled until the first task, so that what goes wrong with it reaches the driver.
    Notices of compiling, and of calls that take long, go back as events under the job's name.
    """

    def __init__(self, name: str, cargo: bytes) -> None:
        self.name = name
        self.cargo = cargo

    def setup(self, worker: Any) -> None:
        _spare_global_generator()
        self._workshop: Workshop | None = None
        self._opening = threading.Lock()
        self._told: dict[Call, float] = {}
        self._relay = Relay(lambda text: worker.log_event(self.name, text))
        _COMPILE_LOG.setLevel(logging.INFO)
        _COMPILE_LOG.addHandler(self._relay)
        self._watch = PeriodicCallback(lambda: self._tell_of_slow_calls(worker), _LOOK_MS)
        self._watch.start()

    def teardown(self, worker: Any) -> None:
        _COMPILE_LOG.removeHandler(self._relay)
        self._watch.stop()
        if self._workshop is not None:
            self._workshop.close()

    def workshop(self) -> Workshop:
        with self._opening:
            self._workshop = self._workshop or Workshop(self.cargo)
            return self._workshop

    def _tell_of_slow_calls(self, worker: Any) -> None:
        """Tell of each whenever its time has doubled."""
        told = {}
        for call, slow in self._workshop.calls() if self._workshop else ():
            told[call] = self._told.get(call, _FIRST_WORD_S / 2)
            if slow.seconds >= 2 * told[call]:
                told[call] = slow.seconds
                worker.log_event(self.name, {"slow": asdict(slow)})
        self._told = told


class Sweeper(SchedulerPlugin):
    """Takes a job off a cluster that outlives the job's driver, even one that is killed.

    Until then it vouches for the workers on the job's tasks. One whose model holds the GIL sends
    no heartbeat, and Dask would end it. The driver is told, as the worker may be frozen instead.
    """

    def __init__(self, job: str, client: str) -> None:
        self.name = job
        self._client = client

    async def start(self, scheduler: Any) -> None:
        scheduler.loop.call_later(0, self._vouch, scheduler, {})

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)

    def _vouch(self, scheduler: Any, heard: dict[str, tuple[float, float]]) -> None:
        """``heard`` has, for each busy worker, its last heartbeat and the last time vouched."""
        now, busy = time.time(), {}
        for address, worker in scheduler.workers.items():
            if numbers := [task.key[1] for task in worker.processing if task.key[0] == self.name]:
                beat, vouched = heard.get(address, (now, 0))
                beat = beat if worker.last_seen == vouched else worker.last_seen
                busy[address], worker.last_seen = (beat, now), now
                if now - beat > _SILENCE_S:
                    event = {"tasks": numbers, "silent_s": now - beat, "address": address}
                    scheduler.log_event(self.name, event)
        if self.name in scheduler.plugins:
            pause = min(_SILENCE_S, scheduler.worker_ttl or _SILENCE_S) / 4
            scheduler.loop.call_later(pause, self._vouch, scheduler, busy)


def _spare_global_generator() -> None:
    """Give Dask a generator of its own. Its threads would disturb a stage that uses Python's."""
    for name in ("dask.sizeof", "distributed.utils_comm", "distributed.comm.core"):
        if vars(module := import_module(name)).get("random") is random:
            vars(module)["random"] = random.Random()


def workshop_of(job: str) -> Workshop:
    """Return this worker's workshop for a job. Once its run has ended, that stops the task."""
    plugin = get_worker().plugins.get(job)
    if not isinstance(plugin, Job):
        raise RunError("A worker was given a task of a run that it does not know.")
    return plugin.workshop()
