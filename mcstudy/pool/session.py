"""One connection to the scheduler, on which the driver's loop never has to wait."""

import asyncio
import socket
import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from typing import Any

from distributed import Client, Future
from distributed.comm import get_address_host_port

from mcstudy.cluster.broadcast import WorkerState, worker_states
from mcstudy.cluster.demand import Demand
from mcstudy.common.errors import RunError
from mcstudy.pool.job import JobPlugin, install_job, remove_job

PATIENCE_S = 300.0
"""How long a run waits for a scheduler or a store that is out of reach."""

SILENCE_S = 10.0
LOST = "The scheduler was lost, or has cancelled the run. Finished work is kept."
_POLL_S = 0.25
_CONNECT_S = 10


class Session:
    """Keeps a job on the cluster. A thread looks at the workers, and tells of the ``demand``.

    Attributes:
        workers: As last seen.
        demand: The unfinished tasks, and the time of each if that is known.
    """

    def __init__(self, client: Client, job: JobPlugin, on_event: Callable[[Any], None]) -> None:
        self.client, self._job, self._demand = client, job.name, Demand(client)
        install_job(client, job, on_event)
        self.demand: tuple[int, float | None] = 0, None
        self.workers: dict[str, WorkerState] = worker_states(client)
        self._heard_at, self._closing = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="mcstudy-workers", daemon=True)
        self._thread.start()

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._heard_at

    def submit(
        self, call: Callable[[], Any], key: Any, worker: str
    ) -> tuple[Future, futures.Future]:
        """Return Dask's future, and one whose result comes without the driver's waiting for it.

        The task is tied to its worker. Dask's loose ties will not do: if a task's worker dies as
        the last, no later one is given it.
        """
        future = self.client.submit(call, key=key, workers=[worker])

        async def result() -> Any:
            return await self.client.gather(future, asynchronous=True)

        loop: Any = self.client.loop
        return future, asyncio.run_coroutine_threadsafe(result(), loop.asyncio_loop)

    def close(self, *, tidy: bool = True) -> None:
        """Leave nothing on the cluster. One that is out of reach sees to that by itself."""
        self._closing.set()
        if tidy and self.silent_s < SILENCE_S:
            self._thread.join(SILENCE_S)
            self._demand.tell(0)
            remove_job(self.client, self._job)

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_S):
            with suppress(Exception, futures.CancelledError):  # The silence tells of it.
                self.workers, self._heard_at = worker_states(self.client), time.monotonic()
                self._demand.tell(*self.demand)


def reconnect(client: Client, address: str, deadline: float) -> Client:
    """Return a new client of a scheduler whose connection was lost, once it is in reach again.

    Dask's own client gives up after half a minute, and keeps a name that the scheduler may drop.
    """
    while time.monotonic() < deadline:
        try:
            socket.create_connection(get_address_host_port(address), _CONNECT_S).close()
            return Client(
                address, timeout=_CONNECT_S, set_as_default=False, security=client.security
            )
        except ConnectionRefusedError:  # Its machine answers, so the scheduler has ended.
            break
        except OSError:
            time.sleep(1)
    raise RunError(LOST)
