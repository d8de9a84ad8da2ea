"""A store's dealings with a cluster: filling it, and computing stored members again."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from distributed import Client

from mcstudy.cluster.preflight import check_workers
from mcstudy.common.progress import Progress
from mcstudy.pool.pool import TaskPool, open_pool
from mcstudy.pool.task_timer import TaskTimer
from mcstudy.running.backlog import Backlog, work_item
from mcstudy.running.checking import recompute
from mcstudy.running.filling import Filling
from mcstudy.running.first_filling import FirstFilling
from mcstudy.running.worker import JobSpec, WorkItem
from mcstudy.store.history import Comparison, Compatibility
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import MARKER
from mcstudy.store.reuse.source import ReuseSource
from mcstudy.store.writing import Store
from mcstudy.study.study import resolved


@contextmanager
def open_dispatcher(
    client: Client, store: Store, payload: bytes, progress: Progress, timeout: float | None
) -> Iterator["Dispatcher"]:
    """Check the workers, and send them the packed study. Leave nothing on the cluster."""
    timer, layout = TaskTimer(progress, store.layout.plan.seconds(), timeout), store.layout
    demand = len([*store.unfinished()]), timer.seconds(layout.chunking.chunk)
    libraries = resolved(layout.study).code.libraries()
    guard = check_workers(client, store.files.url, MARKER, libraries, demand)
    store.use_versions(guard.versions)
    with open_pool(client, payload, guard, timer, timeout) as pool:
        pool.on_fault = store.claim.check
        yield Dispatcher(pool, store)


class Dispatcher:
    def __init__(self, pool: TaskPool, store: Store) -> None:
        self._pool, self._store, self._progress = pool, store, pool.timer.progress

    def fill(self, again: dict[int, tuple[int, ...]], *, untimed: bool = False) -> None:
        """Compute every unfinished chunk, and ``again`` some failed members of others.

        The chunks of an ``untimed`` store are fitted to the time that its first members take.
        """
        store, chunks = self._store, list(self._store.unfinished())
        retries = {chunk: again[chunk] for chunk in sorted(again.keys() - {*chunks})}
        reusable = [chunk for chunk in chunks if store.reused(chunk)]
        backlogs = [
            Backlog(store, reusable, {}),
            Backlog(store, sorted({*chunks} - {*reusable}), retries),
        ]
        points = len(store.layout.plan.points)
        is_cut = any(len(backlog.point_groups) > 1 for backlog in backlogs)
        scale, unit = (points, "members × points") if is_cut else (1, "members")
        kinds = Filling, FirstFilling if untimed else Filling
        with self._progress.counting(
            store.finished * scale, store.members * scale, unit
        ) as advance:
            fillings = [
                kind(self._pool, store, self._spec, each, advance, scale)
                for kind, each in zip(kinds, backlogs, strict=True)
            ]
            for filling in fillings:
                self._pool.run(filling)
                if reusable:  # Their time says nothing of chunks that are computed whole.
                    self._pool.timer.forget()
        self._pool.rest()
        for filling in fillings:
            filling.check()

    def recompute(self) -> Comparison:
        """Check some stored members against the present code."""
        store, size = self._store, self._store.layout.chunking.chunk
        items = [WorkItem(c, range(c * size, c * size + store.held[c])) for c in store.comparable()]
        return self._check(items, store.manifest, store.compat)

    def check_reused(self, chunks: Iterable[int], reuse: ReuseSource) -> Comparison:
        """Check some of what an older store has for some chunks, if other code wrote it."""
        if not reuse.compat.change:
            return Comparison()
        items = [work_item(self._store, chunk) for chunk in chunks]
        return self._check(items, reuse.manifest, reuse.compat)

    def _check(
        self, items: list[WorkItem], manifest: Manifest, compat: Compatibility
    ) -> Comparison:
        self._progress.say(f"Computing stored members again, since {compat.change.phrases()[0]}.")
        check = recompute(items, manifest, compat, self._spec(), self._pool)
        if check.inexact:
            self._progress.say(
                f"Only averages, at most, can be compared in {', '.join(check.inexact)}."
            )
        return check

    def _spec(self) -> JobSpec:
        store = self._store
        reuse = store.reuse.files.url if store.reuse else ""
        chunking, url = store.layout.chunking, store.files.url
        return JobSpec(self._pool.job, chunking, url, store.claim.key, reuse, store.retry_failed)
