"""One way in to every kind of cluster. Importing this module does not load Dask."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

from mcstudy.cluster.interrupts import reliable_interrupts
from mcstudy.cluster.join import join
from mcstudy.cluster.local import default_workers, local_cluster
from mcstudy.cluster.scheduler import check_dashboard
from mcstudy.common.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


class ClusterChoice(NamedTuple):
    """The arguments of `connect` that a user gives."""

    client: Client | None = None
    workers: int | None = None
    cluster: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    dashboard: bool = False
    threads: int | None = None

    def given(self) -> list[str]:
        """Return the argument that says where to run, if any. Two are refused."""
        places = ("client", "workers", "cluster", "scheduler")
        given = [name for name in places if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one of them.")
        if self.threads is not None and given in (["client"], ["scheduler"]):
            raise InputError(
                f"threads does not apply with {given[0]}: those workers are already running. Start "
                "them with OMP_NUM_THREADS set, and with --nthreads 1."
            )
        return given

    def local_workers(self) -> int:
        return self.workers or default_workers(self.threads or 1)


@contextmanager
def connect(
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    dashboard: bool = False,
    threads: int | None = None,
    modules: Sequence[str] = (),
) -> Iterator[Client]:
    """Yield a Dask client, and afterwards close whatever was started for it.

    Give at most one of: a `client` of your own, a number of local `workers`, a `cluster` file, or
    the address of a running `scheduler`. With none, there is a local worker for each core.
    A scheduler that is started here can serve Dask's `dashboard`, on loopback.
    Each worker that is started gets so many `threads`. Local ones start with `modules` loaded.
    """
    given = ClusterChoice(client, workers, cluster, scheduler, dashboard, threads).given()
    if dashboard and given in (["client"], ["scheduler"]):
        raise InputError(
            f"dashboard does not apply with {given[0]}: a cluster that is already running has its "
            "own dashboard, or none. Leave one of the two out."
        )
    if dashboard:
        check_dashboard()
    opened: AbstractContextManager[Client]
    if client is not None:
        opened = nullcontext(_checked(client))
    elif cluster is not None:
        from mcstudy.cluster.queues.jobs import batch_cluster

        opened = batch_cluster(cluster, dashboard, threads)
    elif scheduler is not None:
        opened = join(scheduler)
    else:
        opened = local_cluster(workers, dashboard, modules, threads or 1)
    with reliable_interrupts(), opened as started:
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
