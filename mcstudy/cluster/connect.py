"""One way in to every kind of cluster. Importing this module does not load Dask."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mcstudy.cluster.join import join
from mcstudy.cluster.local import local_cluster
from mcstudy.common.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connect(
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Iterator[Client]:
    """Yield a Dask client, and afterwards close whatever was started for it.

    Give at most one of: a `client` of your own, a number of local `workers`, a `cluster` file, or
    the address of a running `scheduler`. With none, there is a local worker for each core.
    """
    choices = {"client": client, "workers": workers, "cluster": cluster, "scheduler": scheduler}
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give only one of them.")
    if client is not None:
        yield _checked(client)
        return
    if cluster is not None:
        from mcstudy.cluster.jobs import batch_cluster

        opened = batch_cluster(cluster)
    elif scheduler is not None:
        opened = join(scheduler)
    else:
        opened = local_cluster(workers)
    with opened as started:
        yield started


def _checked(client: Client) -> Client:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {type(client).__name__}. Pass an address "
            "as scheduler=ADDRESS, and a cluster object as client=cluster.get_client()."
        )
    if client.status != "running" or client.asynchronous:
        raise InputError("client is closed or asynchronous. Pass an ordinary, open Client.")
    return client
