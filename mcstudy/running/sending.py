"""Putting a run on a cluster, and taking it off again."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client

from mcstudy.cluster.broadcast import install, uninstall
from mcstudy.running.job import Job, Sweeper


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
