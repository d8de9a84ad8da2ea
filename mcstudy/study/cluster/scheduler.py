"""A Dask scheduler inside the driver, without the monitoring and the logging that nobody reads."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Security

LOOPBACK = "127.0.0.1"

# Dask always opens an HTTP port, on every interface unless told. Ours serve nothing.
HTTP_ADDRESS = f"{LOOPBACK}:0"

LEAN_SETTINGS: dict[str, Any] = {
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}

_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "tornado.application")


@contextmanager
def silence() -> Iterator[None]:
    """Mute Dask's loggers. A lost worker is routine here, and real failures arrive as errors."""
    import distributed  # noqa: F401 (sets the levels when it loads)

    with ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextmanager
def own_scheduler(
    *, host: str = LOOPBACK, port: int = 0, security: Security | None = None
) -> Iterator[Client]:
    """Yield the client of a new scheduler, which speaks TLS if it is given `security`."""
    import dask
    from distributed import Client, Scheduler, Security, SpecCluster

    protocol = "tls" if security else "tcp"
    security = security or Security(require_encryption=False)
    options = {
        "host": host,
        "port": port,
        "protocol": protocol,
        "security": security,
        "dashboard": False,
        "dashboard_address": HTTP_ADDRESS,
    }
    with ExitStack() as stack:
        stack.enter_context(silence())
        with dask.config.set(LEAN_SETTINGS):
            spec = {"cls": Scheduler, "options": options}
            cluster = stack.enter_context(SpecCluster(scheduler=spec, security=security))
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
        yield client
