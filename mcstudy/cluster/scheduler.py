"""A Dask scheduler inside the driver, without the monitoring and the logging that nobody reads."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from mcstudy.cluster.network import LOOPBACK, WithoutHttp, security_from
from mcstudy.common.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Scheduler, SpecCluster

LEAN_SETTINGS: dict[str, Any] = {
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.worker-ttl": None,  # A model may hold the GIL, and stop the heartbeat.
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
# Pages that only show. Dask's proxy and its API stay out.
_DASHBOARD_SETTINGS: dict[str, Any] = {
    "distributed.admin.system-monitor.interval": "500ms",
    "distributed.scheduler.dashboard.tls.cert": None,
    "distributed.scheduler.http.routes": [
        "distributed.http.scheduler.info",
        "distributed.http.statics",
    ],
}

_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "tornado", "bokeh")
_OPEN_FILES = 65536

_log = logging.getLogger("mcstudy.cluster")


@dataclass
class OwnScheduler:
    """A running scheduler, as seen by whatever keeps its workers alive."""

    cluster: SpecCluster
    client: Client
    failure: Exception | None = None
    arrivals: SimpleQueue[str] = field(default_factory=SimpleQueue)

    @property
    def address(self) -> str:
        return str(self.cluster.scheduler_address)

    def worker_names(self) -> list[str]:
        return [worker["name"] for worker in self.cluster.scheduler_info["workers"].copy().values()]

    def note_arrivals(self) -> None:
        """Put the name of each worker that joins in ``arrivals``, however brief its stay."""
        from distributed import SchedulerPlugin

        arrivals = self.arrivals

        class ArrivalLog(SchedulerPlugin):
            def add_worker(self, scheduler: Scheduler, worker: str) -> None:
                arrivals.put(str(scheduler.workers[worker].name))

        self.cluster.scheduler.add_plugin(ArrivalLog())

    def give_up(self, failure: Exception) -> None:
        """End the run from any thread: its futures are cancelled, and it raises `failure`."""
        self.failure = failure
        self.client.close()


def check_dashboard() -> None:
    if find_spec("bokeh") is None:
        raise InputError(
            'The dashboard needs bokeh. Install mcstudy with its "dashboard" extra: '
            'pip install ".[dashboard]" in its source folder.'
        )


@contextmanager
def own_scheduler(
    *, key: str | Path | None, host: str = LOOPBACK, port: int = 0, dashboard: bool = False
) -> Iterator[OwnScheduler]:
    """Yield a new scheduler with its client. Given a `key`, it speaks TLS."""
    import dask
    from distributed import Client, Scheduler, SpecCluster

    class ClosedScheduler(WithoutHttp, Scheduler):
        pass

    _allow_many_connections()
    security = security_from(key)
    options = {
        "host": host,
        "port": port,
        "protocol": "tls" if key else "tcp",
        "security": security,
        "dashboard": dashboard,
        "dashboard_address": f"{LOOPBACK}:0",
        "allowed_failures": 0,  # The pool decides what is tried again, and how.
    }
    with ExitStack() as stack:
        stack.enter_context(silence())
        with dask.config.set(LEAN_SETTINGS | (_DASHBOARD_SETTINGS if dashboard else {})):
            spec = {"cls": Scheduler if dashboard else ClosedScheduler, "options": options}
            cluster = stack.enter_context(SpecCluster(scheduler=spec, security=security))
            scheduler = OwnScheduler(cluster, Client(cluster, set_as_default=False))
            stack.callback(scheduler.client.close)
        if dashboard:
            address = f"http://{LOOPBACK}:{cluster.scheduler.http_server.port}/status"
            _log.info("Dask's dashboard is at %s", address)
        try:
            yield scheduler
        except Exception:
            if scheduler.failure:
                raise scheduler.failure from None
            raise


@contextmanager
def silence() -> Iterator[None]:
    """Mute Dask's loggers. A lost worker is routine here, and real failures arrive as errors."""
    import distributed  # noqa: F401 (sets the levels when it loads)

    with ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _allow_many_connections() -> None:
    """Raise the limit on open files: the usual 1024 would stop at about 300 workers."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        if 0 < soft < wanted:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
