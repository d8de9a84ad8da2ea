"""Filling a store, as work for a pool: what each task holds, and what becomes of its results."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mcstudy.common.errors import RunError
from mcstudy.common.progress import Advance
from mcstudy.pool.pool import TaskPool
from mcstudy.pool.tasks import Outcome, Task
from mcstudy.running.backlog import Backlog
from mcstudy.running.sizing import (
    least_part,
    long_chunk_advice,
    longest_repeated_s,
    members_per_task,
)
from mcstudy.running.worker import JobSpec, PartialChunk, WorkItem, run_items
from mcstudy.store.writing import Store

_ADVICE_AFTER_S = 60
_ABORT_AFTER_TASKS = 3


class Filling:
    """``advance`` counts ``scale`` for each member at all its points."""

    advice = "More members, or a smaller --chunk-size for a new store, would make more tasks."

    def __init__(
        self,
        pool: TaskPool,
        store: Store,
        spec: Callable[[], JobSpec],
        backlog: Backlog,
        advance: Advance,
        scale: int,
    ) -> None:
        self.pool, self.store, self.backlog, self.spec = pool, store, backlog, spec
        self._advance, self._scale = advance, scale
        self._open: set[Task] = set()
        self._abandoned: list[range] = []
        self._is_repeated, self._start = False, time.monotonic()

    @property
    def width(self) -> int:
        return -(-self.store.members // least_part(self.store)) * len(self.backlog.point_groups)

    @property
    def is_done(self) -> bool:
        return not (self.backlog or self.backlog.retries or self._open)

    def waiting(self) -> tuple[int, float]:
        backlog = self.backlog
        parts = max(len(backlog), backlog.members // least_part(self.store))
        return parts + len(backlog.retries), backlog.members * backlog.density / len(
            backlog.point_groups
        )

    def take(self, worker: str) -> Task | None:
        backlog, store, roster = self.backlog, self.store, self.pool.roster
        is_late = time.monotonic() - self._start > _ADVICE_AFTER_S and not store.held
        if is_late and (advice := long_chunk_advice(store)):
            self.pool.timer.progress.say(advice)
        is_due = backlog.retries and not (backlog and store.has_results)
        if is_due and self.pool.may_retry(worker, backlog.faulty_workers):
            return self.task([backlog.retries.popleft()])
        if not backlog or (backlog.retries and not store.has_results):
            return None
        share, chunk = backlog.density / len(backlog.point_groups), store.layout.chunking.chunk
        is_known = self.pool.timer.member_s is not None and store.has_results
        most = members_per_task(
            self.pool.timer.seconds(share), backlog.members, roster.width, chunk
        )
        first, *others = backlog.take(most if is_known else min(most, chunk))
        if not self._is_repeated:
            self._is_repeated, slots = True, self.waiting()[0] + 1
            first = replace(first, repeat_s=longest_repeated_s(store.members, slots, roster.width))
        return self.task([first, *others])

    def task(self, items: list[WorkItem]) -> Task:
        members = range(items[0].members.start, items[-1].members.stop)
        size = sum(len(each.members) * self.share(each) for each in items if not each.again)
        self._open.add(task := Task(partial(run_items, self.spec(), items), members, size))
        return task

    def share(self, item: WorkItem) -> float:
        points = len(self.store.layout.plan.points)
        if item.counts:
            return self.store.lacking(item.chunk) / (len(item.members) * points)
        return len(item.points) / points or 1.0

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None:
        self._open.remove(task)
        backlog, timer = self.backlog, self.pool.timer
        for warning in self.pool.shared_files.warnings():
            if warning not in self.store.manifest.warnings:
                self.store.warn([warning])
                timer.progress.say(warning)  # At once, since the run is then of little use.
        for item, result in outcome.result:
            chunking = self.store.layout.chunking
            chunk = item.members.start // chunking.chunk
            held = chunk * chunking.chunk + (0 if item.counts else self.store.held.get(chunk, 0))
            if gained := len(range(max(item.members.start, held), item.members.stop)):
                unit_s = timer.seconds(1 / (self._scale * self.pool.roster.width))
                self._advance(round(gained * self._scale * self.share(item)), unit_s)
            if not isinstance(result, PartialChunk):
                backlog.record(result, worker)
                continue
            if early_warning := backlog.early_warning(result):
                timer.progress.say(early_warning)
            if joined := backlog.gather(result, worker):
                backlog.record(*joined)

    def abandon(self, task: Task) -> None:
        self._open.remove(task)
        self._abandoned.append(task.members)
        if len(self._abandoned) >= _ABORT_AFTER_TASKS and not self.store.has_results:
            self.check()

    def check(self) -> None:
        """Raise if members had to be given up."""
        if spans := sorted({(each[0], each[-1]) for each in self._abandoned})[:5]:
            listed = ", ".join(f"{first} to {last}" for first, last in spans)
            raise RunError(
                f"Workers died again and again on members {listed}, which are left pending. They "
                "may outlast the wall time, or use up a job's memory. Finished work is kept."
            )
