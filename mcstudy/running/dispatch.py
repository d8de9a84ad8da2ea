"""A store's dealings with a cluster: filling it, and computing stored members again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from distributed import Client

from mcstudy.cluster.preflight import check_workers
from mcstudy.common.progress import Progress
from mcstudy.pool.pool import TaskPool, open_pool
from mcstudy.pool.task_timer import TaskTimer
from mcstudy.pool.tasks import Calls, Work
from mcstudy.running.backlog import Backlog, work_item
from mcstudy.running.checking import Checking, sample_size
from mcstudy.running.filling import Filling
from mcstudy.running.first_filling import FirstFilling
from mcstudy.running.worker import JobSpec, WorkItem
from mcstudy.store.history import Comparison, Compatibility
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import MARKER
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
        self._checks: list[Checking] = []
        self._unchecked = store.reuse

    def fill(self, again: dict[int, tuple[int, ...]], *, untimed: bool = False) -> None:
        """Compute every unfinished chunk, and ``again`` some failed members of others.

        What the store or an older one holds is checked meanwhile, if that has not been done.
        The chunks of an ``untimed`` store are fitted to the time that its first members take.
        """
        store, unfinished = self._store, list(self._store.unfinished())
        # An uneven chunk keeps the members that it has, so its retry also adds the rest.
        chunks = [c for c in unfinished if not (c in again and store.is_uneven(c))]
        retries = {chunk: again[chunk] for chunk in sorted(again.keys() - {*chunks})}
        reusable = [chunk for chunk in chunks if store.reused(chunk)]
        backlogs = [
            Backlog(store, reusable, {}),
            Backlog(store, sorted({*chunks} - {*reusable}), retries),
        ]
        points = len(store.layout.plan.points)
        is_cut = store.counts is not None or any(len(b.point_groups) > 1 for b in backlogs)
        scale, unit = (points, "members × points") if is_cut else (1, "members")
        total = store.members * scale if store.counts is None else int(store.counts.sum())
        lacking = sum(map(store.lacking, unfinished)) * scale // points
        kinds = Filling, FirstFilling if untimed else Filling
        with self._progress.counting(total - lacking, total, unit) as advance:
            fillings = [
                kind(self._pool, store, self._spec, each, advance, scale)
                for kind, each in zip(kinds, backlogs, strict=True)
            ]
            for filling in (each for each in fillings if not each.is_done):
                work = self._checking_reused(filling, [*chunks, *retries])
                self._pool.run(self._checking_stored(work) if store.needs_check() else work)
                if reusable:  # Their time says nothing of chunks that are computed whole.
                    self._pool.timer.forget()
        self._pool.rest()
        for filling in fillings:
            filling.check()

    def check(self) -> None:
        """Check some stored members, and do nothing else meanwhile."""
        self._pool.run(self._checking_stored(Calls([], "")))

    def _checking_stored(self, work: Work) -> Work:
        store, size = self._store, self._store.layout.chunking.chunk

        def judge(comparison: Comparison) -> None:
            writer = store.admit(comparison)
            store.grow()
            if writer.changes and not writer.accepted:
                self._progress.say(f"{store.files.name} agrees with the present code, and goes on.")

        items = [WorkItem(c, range(c * size, c * size + store.held[c])) for c in store.comparable()]
        added = sum(map(store.lacking, store.unfinished())) // len(store.layout.plan.points)
        added += sum(map(len, store.to_retry().values()))
        return self._checking(work, items, added, (store.manifest, store.compat), judge)

    def _checking_reused(self, work: Work, chunks: list[int]) -> Work:
        store, reuse = self._store, self._unchecked
        items = [
            work_item(store, chunk) for chunk in sorted(chunks) if reuse and store.reused(chunk)
        ]
        if not (reuse and items):
            return work

        def judge(comparison: Comparison) -> None:
            store.record(reuse.admit(comparison))
            store.warn(comparison.warnings)

        self._unchecked, source = None, (reuse.manifest, reuse.compat)
        return self._checking(work, items, store.reusable(chunks), source, judge)

    def _checking(
        self,
        work: Work,
        items: list[WorkItem],
        added: int,
        source: tuple[Manifest, Compatibility],
        judge: Callable[[Comparison], None],
    ) -> Work:
        layout, (_, compat) = self._store.layout, source
        if compat.change:
            self._progress.say(
                f"Computing stored members again, since {compat.change.phrases()[0]}."
            )
        size, member_bytes = (
            sample_size(layout, added, compat),
            layout.chunk_bytes / layout.chunking.chunk,
        )
        self._checks.append(
            Checking(work, self._pool, self._spec(), items, size, source, judge, member_bytes)
        )
        return self._checks[-1]

    def _spec(self) -> JobSpec:
        store = self._store
        return JobSpec(
            self._pool.job,
            store.layout.chunking,
            store.files.url,
            store.claim.key,
            store.reuse.files.url if store.reuse else "",
            store.retry_failed,
            is_checking=any(check.is_pending for check in self._checks),
        )
