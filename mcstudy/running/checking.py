"""Computing stored members again while other work goes on, which counts only if they agree."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from mcstudy.common.errors import RunError
from mcstudy.engine.faults import Failure
from mcstudy.pool.pool import TaskPool
from mcstudy.pool.tasks import Outcome, Task, Work
from mcstudy.running.comparing import compare_chunk
from mcstudy.running.worker import JobSpec, WorkItem
from mcstudy.store.history import Comparison, Compatibility
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest

_CHECKED_CHUNKS = 4
_MOMENT_S = 0.1
_MOST_ROUNDS = 8  # Of chunks that turn out to have nothing to compare.
_WHOLE_CHECK_S = 300
_HELD_BYTES = 2**30


def sample_size(layout: Layout, added: int, compat: Compatibility) -> tuple[int, int]:
    """Return in how many chunks how many members are checked, before some are added to them.

    That is the root of their number, so 1% of 10,000, or as many as are declared to take a moment.
    A user's stage that stores only sums needs a whole chunk.
    """
    plan, chunk = layout.plan, layout.chunking.chunk
    if compat.change:
        return _CHECKED_CHUNKS, chunk
    outputs, producers = plan.wiring.outputs, plan.wiring.producers
    witnessed = {producers[name] for name in plan.outputs if not outputs[name].summed}
    unseen = {producers[name] for name in plan.outputs} - witnessed
    unit = plan.multiple() if all(node.stage._is_built_in for node in unseen) else chunk
    trifle = min(_MOMENT_S / (plan.seconds() or math.inf), chunk)
    members = max(int(max(math.sqrt(added), trifle) / unit), 1) * unit
    return layout.chunking.count(members), min(members, chunk)


class Checking:
    """Work that checks some stored chunks first, and holds back the results of other ``work``.

    Args:
        stored: The chunks that could be checked.
        size: Their `sample_size`.
        source: The manifest and the compatibility of the store that wrote them.
        judge: Gets the comparison, and raises if the run must not go on.

    Attributes:
        is_pending: That has not happened yet.
    """

    def __init__(
        self,
        work: Work,
        pool: TaskPool,
        spec: JobSpec,
        stored: Sequence[WorkItem],
        size: tuple[int, int],
        source: tuple[Manifest, Compatibility],
        judge: Callable[[Comparison], None],
        member_bytes: float,
    ) -> None:
        manifest, self._compat = source
        self._work, self._pool, self._judge = work, pool, judge
        self._compare = partial(compare_chunk, spec)
        chunks, self._count = size
        self._known = manifest.warnings, manifest.versions.get("mcstudy") == "0.1.0"
        step = -(-len(stored) // chunks)
        self._rounds = deque(stored[start::step] for start in range(step))
        self._waiting, self._open = deque(self._rounds.popleft()), set[Task]()
        self._found, self._seconds = Comparison(complete=True), list[float]()
        self._obstacle: Failure | None = None
        self._faulty: set[str] = set()
        self._rounds_left, self._room = _MOST_ROUNDS, _HELD_BYTES / member_bytes
        self._held: list[tuple[Task, Outcome, str]] = []
        self.is_pending, self.advice = True, work.advice

    @property
    def width(self) -> int:
        return 0 if self.is_pending else self._work.width

    @property
    def is_done(self) -> bool:
        return not self.is_pending and self._work.is_done

    def waiting(self) -> tuple[int, float]:
        count, size = self._work.waiting()
        return count + len(self._waiting), size

    def take(self, worker: str) -> Task | None:
        if self._waiting and self._pool.may_retry(worker, self._faulty):
            item = self._waiting.popleft()
            members = item.members[: self._count]
            task = Task(
                partial(self._compare, item, self._count, *self._known), members, len(members)
            )
            self._open.add(task)
            return task
        if self.is_pending and self._room <= 0:
            return None
        if other := self._work.take(worker):
            self._room -= len(other.members)
        return other

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None:
        if not self.is_pending:
            return self._work.finish(task, outcome, worker)
        if task not in self._open:
            return self._held.append((task, outcome, worker))
        self._open.remove(task)
        comparison, obstacle = outcome.result
        self._found += comparison
        self._seconds.append(outcome.seconds)
        if obstacle is not None:
            self._obstacle = obstacle
            self._faulty.add(worker)
        if not (self._open or self._waiting):
            self._go_on()

    def abandon(self, task: Task) -> None:
        if task in self._open:
            raise RunError("Workers were lost while stored members were checked.")
        self._work.abandon(task)

    def _go_on(self) -> None:
        """Check more chunks if these had nothing to compare, or all if the change needs it."""
        found, rest = self._found, [item for items in self._rounds for item in items]
        rest_s = sum(self._seconds) / len(self._seconds) * len(rest)
        is_open = not (found.differing or found.inexact)
        self._rounds_left -= 1
        if rest and self._compat.needs_all and is_open and rest_s < _WHOLE_CHECK_S:
            self._waiting.extend(rest)
            self._rounds.clear()
        elif rest and not found.members and self._rounds_left:
            self._waiting.extend(self._rounds.popleft())
        elif self._obstacle and not found.members:
            raise RunError(
                f"No stored member could be computed again, so nothing was added. {self._obstacle}"
            )
        else:
            self._judge(replace(found, complete=found.complete and not rest))
            self.is_pending = False
            while self._held:
                self._work.finish(*self._held.pop(0))
