"""Putting a run on a cluster, and taking it off again."""

import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

from mcstudy.running.job import Job, Sweeper

_FAREWELL_S = 5


@contextmanager
def carrying(client: Client, cargo: bytes, hear: Any) -> Iterator[str]:
    """Have some cargo on every worker within a ``with`` block, and yield the name of its `Job`.

    ``hear`` gets what the job tells, in another thread.
    """
    job = Job(f"mcstudy-{secrets.token_hex(8)}", cargo)
    client.subscribe_topic(job.name, lambda event: getattr(hear, "say", hear)(event[1]))
    client.register_plugin(Sweeper(job.name, client.id))
    client.register_plugin(job)
    try:
        yield job.name
    finally:
        if client.status == "running":
            # A worker that is frozen, or whose model holds the GIL, gives no answer.
            farewell = threading.Thread(target=_take_off, args=[client, job.name], daemon=True)
            farewell.start()
            farewell.join(_FAREWELL_S)


def _take_off(client: Client, job: str) -> None:
    with suppress(OSError, CancelledError, RuntimeError):
        client.unsubscribe_topic(job)
        client.unregister_scheduler_plugin(job)
        client.unregister_worker_plugin(job)
