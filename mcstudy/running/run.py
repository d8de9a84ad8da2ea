"""Running a study: from nothing, from where it stopped, or on to more members."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sized
from contextlib import ExitStack
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from mcstudy.cluster.connect import ClusterChoice, connect
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import warn
from mcstudy.engine.batch import Array
from mcstudy.model.code.random_state import keeping_random_state
from mcstudy.pool.context import Payload
from mcstudy.running.precision import Precision
from mcstudy.running.preparing import Options, prepare
from mcstudy.running.sizing import needs_timing
from mcstudy.store.files import Location, before_any_work
from mcstudy.store.history import Comparison
from mcstudy.store.reading import open_store
from mcstudy.store.writing import Store
from mcstudy.study.study import Study, as_study, resolved

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from mcstudy.running.dispatch import Dispatcher


def run(
    study: Study | str | os.PathLike[str],
    store: Location,
    *,
    client: Client | None = None,
    workers: int | None = None,
    threads: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    dashboard: bool = False,
    until: Mapping[str, float | str] | None = None,
    each_point: bool = False,
    max_members: int | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    chunk_size: int | None = None,
    accept_changes: bool = False,
    reuse: Location | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run, resume or grow a study, and return its store as a lazy dataset.

    It warns of failed members, of an ``until`` that was not reached, and of any suspect result.

    Args:
        study: A `Study`, or a study file.
        store: A path, or an fsspec URL such as ``s3://bucket/name.zarr``.
        client: Your own Dask client. Give at most one of this, ``workers``, ``cluster`` and
            ``scheduler``.
        workers: The number of local workers. By default there is one for each usable core.
        threads: The cores for each local or batch worker, for solvers that use several.
        cluster: A cluster file.
        scheduler: The address of a running Dask scheduler.
        dashboard: Serve Dask's dashboard on loopback, and print its address.
        until: For some metrics, the standard error to reach at every point by adding members.
            Text such as ``"2%"`` is a share of the metric.
        each_point: With ``until``, give a point no more members once it is precise enough.
        max_members: The most members that ``until`` may lead to. By default, a million.
        timeout: The seconds after which a member fails, in one stage at one point.
        retry_failed: Compute the members that failed in earlier runs again.
        chunk_size: The members in each file of a new store.
        accept_changes: Go on with a store that other code wrote, even if the results differ.
        reuse: An older store, which is only read. What it shares with the study is not computed.
        progress: Show progress on standard error.
    """
    from mcstudy.results.summary import early_warnings

    study = as_study(study)
    where = ClusterChoice(client, workers, cluster, scheduler, dashboard, threads)
    precision = Precision(until or {}, max_members, study, each_point)
    options = Options(where, timeout, retry_failed, chunk_size, accept_changes, reuse)
    with keeping_random_state():
        prepared = prepare(study, store, options)
        shortfalls = execute(prepared, options, precision, Progress(progress))
        for warning in (*shortfalls, *run_warnings(prepared, precision), *early_warnings(store)):
            warn(warning, stacklevel=2)
        return open_store(store)


def execute(store: Store, options: Options, precision: Precision, progress: Progress) -> list[str]:
    """Finish a store, and return a sentence for each way in which it falls short.

    No cluster starts for a store that is finished.
    """
    study = store.layout.study
    payload = Payload.pack(study)
    with progress, ExitStack() as stack:
        cluster = connect(**options.where._asdict(), modules=resolved(study).code.shared_modules())
        start_cluster = cache(partial(stack.enter_context, cluster))

        @cache
        def dispatcher() -> Dispatcher:
            client = start_cluster()
            from mcstudy.running.dispatch import open_dispatcher  # Dask loads while workers start.

            return stack.enter_context(
                open_dispatcher(client, store, payload, progress, options.timeout)
            )

        def make_room() -> None:
            """Grow the store, unless that has to wait for a check that runs along with the work."""
            store.check_room(store.members)
            if store.held and store.needs_check():
                dispatcher()  # The versions that count are the workers'.
            if store.needs_check() and not store.comparable():
                store.admit(Comparison(complete=True))
            if not store.needs_check():
                store.grow()
            elif options.accept_changes or not store.has_work():  # It may change what is to do.
                dispatcher().check()

        if not store.exists:  # So that a cluster that cannot start leaves no store behind.
            store.check_room(store.members)
            start_cluster()
        stack.enter_context(store.writing())
        with before_any_work():
            make_room()
        again = store.to_retry()
        _announce(store, options, again, progress)
        while True:
            if again or any(True for _ in store.unfinished()):
                dispatcher().fill(again, untimed=needs_timing(store, options.chunk_size))
                again = {}
            members, unmet = precision.review(store)
            if members is None:
                return [*_failures(store), *unmet]
            size, cap = _growth_text(store, members), precision.max_members
            store.aim(members)
            progress.say(f"{' '.join(unmet[:1])} Growing {size} (the cap is {cap:,}).".strip())
            make_room()


def _growth_text(store: Store, members: int | Array) -> str:
    if not np.ndim(members):
        return f"to {members:,} members"
    grown = np.extract(members > (store.members if store.counts is None else store.counts), members)
    return f"{len(grown):,} of {np.size(members):,} points to up to {grown.max():,} members"


def reuse_text(store: Store) -> str:
    """Say what a run will take from its older store."""
    assert store.reuse is not None
    shared, points = len(store.reuse.overlap.shared), len(store.reuse.overlap.places)
    members, name = store.reusable(store.unfinished()), store.reuse.files.name
    why = ", since sums over a chunk cannot be cut or grown" * (
        store.layout.has_sums and not members
    )
    return f"{shared:,} of {points:,} point(s), for {members:,} members, from {name}{why}"


def run_warnings(store: Store, precision: Precision) -> list[str]:
    """Return what a user should know of a finished run, although it has not fallen short."""
    count = sum(store.warned.values())
    warned = f"The model raised {count:,} warning(s). `mcstudy status` lists them."
    return [warned] * bool(count) + precision.warnings


def _announce(
    store: Store, options: Options, again: Mapping[int, Sized], progress: Progress
) -> None:
    name, asked = store.files.name, store.layout.study.members
    if store.members > asked:
        most = "up to " * (store.counts is not None)
        progress.say(f"{name} has {most}{store.members:,} members, and keeps them all.")
    if options.chunk_size not in (None, chunk := store.layout.chunking.chunk):
        progress.say(f"{name} keeps its chunks of {chunk:,} members.")
    if again:
        progress.say(f"Trying {sum(map(len, again.values())):,} failed member(s) again.")
    if store.damaged:
        progress.say(f"Computing again {len(store.damaged)} damaged or unfinished chunk(s).")
    if store.reuse and store.finished < store.members:
        progress.say(f"Reusing {reuse_text(store)}.")
    if store.held:
        progress.say(f"{name} holds {store.finished:,} of {store.members:,} members.")


def _failures(store: Store) -> list[str]:
    if not store.failures:
        return []
    count, transient = (
        sum(len(store.failed(chunk, transient=only)) for chunk in store.failures)
        for only in (False, True)
    )
    again = f" The machine may be at fault for {transient:,}, and the next run tries those again."
    return [
        f"{count:,} of {store.members:,} members failed at one point or more, and are left out "
        f"there. {store.failure} `mcstudy status` lists the errors.{again * bool(transient)}"
    ]
