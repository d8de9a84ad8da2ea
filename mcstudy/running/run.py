"""Running a study: from nothing, from where it stopped, or on to more members."""

from __future__ import annotations

import os
import pickle
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache
from typing import TYPE_CHECKING, Any

from mcstudy.cluster.connect import connect
from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.running.precision import Precision
from mcstudy.store.files import Location, open_files
from mcstudy.store.history import accepted_changes
from mcstudy.store.layout import Layout
from mcstudy.store.reading import open_store
from mcstudy.store.writing import Store
from mcstudy.study.study import Study, as_study
from mcstudy.study.sweep import check_count

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from mcstudy.running.dispatch import Dispatcher

_MOST_WORKERS = 100_000


def run(
    study: Study | str | os.PathLike[str],
    store: Location,
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    until: Mapping[str, float] | None = None,
    max_members: int | None = None,
    accept_changes: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run, resume or grow a study, and return its store as a lazy dataset.

    It warns if some members failed, or if ``until`` was not reached.

    Args:
        study: A `Study`, or a study file.
        store: A path, or an fsspec URL such as ``s3://bucket/name.zarr``.
        client: Your own Dask client. Give at most one of this and the next three.
        workers: The number of local workers. By default there is one for each usable core.
        cluster: A cluster file.
        scheduler: The address of a running Dask scheduler.
        until: For some metrics, the standard error to reach at every point by adding members.
        max_members: The most members that ``until`` may lead to. By default, a million.
        accept_changes: Go on with a store that other code wrote, even if the results differ.
        progress: Show progress on standard error.
    """
    study = as_study(study)
    where = {"client": client, "workers": workers, "cluster": cluster, "scheduler": scheduler}
    precision = Precision(until or {}, max_members, study)
    prepared = prepare(study, store, where, accept_changes=accept_changes)
    shortfalls = execute(prepared, where, precision, Progress(progress))
    for warning in (*shortfalls, *accepted_changes(prepared.manifest)):
        warnings.warn(warning, stacklevel=2)
    return open_store(store)


def execute(
    store: Store,
    where: Mapping[str, Any],
    precision: Precision,
    progress: Progress,
) -> list[str]:
    """Finish a store, and return a sentence for each way in which it falls short.

    ``where`` holds the arguments of `connect`. No cluster starts for a store that is finished.
    """
    cargo = pickle.dumps(store.layout.study)
    with progress, ExitStack() as stack:
        start_cluster = cache(lambda: stack.enter_context(connect(**where)))

        @cache
        def sender() -> Dispatcher:
            client = start_cluster()
            from mcstudy.running.dispatch import dispatcher  # Dask loads while workers start.

            return stack.enter_context(dispatcher(client, store, cargo, progress))

        if not store.exists:  # So that a cluster that cannot start leaves no store behind.
            store.check_room(store.members)
            start_cluster()
        stack.enter_context(store.writing(lambda: sender().compute_again()))
        _announce(store, progress)
        while True:
            if store.finished < store.members:
                sender().fill()
            members, lack = precision.review(store)
            if members == store.members:
                return [*_failures(store), *lack]
            cap = precision.max_members
            progress.say(f"{lack[0]} Growing to {members:,} members (the cap is {cap:,}).")
            store.grow(members)


def prepare(
    study: Study, location: Location, where: Mapping[str, Any], *, accept_changes: bool = False
) -> Store:
    """Check all that can be checked without writing, and return the store as it stands."""
    layout = Layout(study)
    check_place(layout, where)
    layout.check_chunks()
    return Store(open_files(location), layout, accept_changes=accept_changes)


def check_place(layout: Layout, where: Mapping[str, Any]) -> None:
    """Refuse more than one place to run, and a study too large for local workers."""
    given = [name for name, value in where.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give only one of them.")
    if "workers" in given:
        check_count(where["workers"], "workers", 1, _MOST_WORKERS)
    if given in ([], ["workers"]):
        layout.check_memory(where.get("workers"))


def _announce(store: Store, progress: Progress) -> None:
    name, asked = store.files.name, store.layout.study.members
    if store.members > asked:
        progress.say(f"{name} has {store.members:,} members, and keeps them all.")
    if store.passage.change and not store.manifest.history[-1].accepted:
        progress.say(f"{name} agrees with the present code, and goes on.")
    if store.damaged:
        progress.say(f"Computing again {len(store.damaged)} damaged or unfinished chunk(s).")
    if store.held:
        progress.say(f"{name} holds {store.finished:,} of {store.members:,} members.")


def _failures(store: Store) -> list[str]:
    if not store.failed:
        return []
    count = sum(store.failed.values())
    return [
        f"{count:,} of {store.members:,} members failed at one point or more, and are left out "
        f"there. {store.failure} `mcstudy status` lists the errors."
    ]
