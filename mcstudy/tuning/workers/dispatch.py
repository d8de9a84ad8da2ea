"""A batch of trials as work for a pool. A piece goes back to the worker that has its upstream."""

import math
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

from distributed import Client

from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Progress
from mcstudy.pool.pool import TaskPool, open_pool
from mcstudy.pool.task_timer import TaskTimer
from mcstudy.pool.tasks import Outcome, Task
from mcstudy.study.points import describe
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.workers.tasks import Piece, Work, release, run_pieces

_TASK_S = 1.0
_TASKS_PER_S = 50  # As many as a driver easily keeps up with.
_PIECES_PER_THREAD = 4  # So that the others can share the work of one that is slow.
_MOST_RETRIES = 2
_LISTED = 8


@contextmanager
def open_dispatcher(
    client: Client, study: Study, payload: bytes, progress: Progress, timeout: float | None
) -> Iterator["TrialDispatcher"]:
    """Check the workers and send them the study. Afterwards, leave nothing on the cluster."""
    guard = check_workers(client, libraries=resolved(study).code.libraries())
    timer = TaskTimer(progress, None, timeout)
    with open_pool(client, payload, guard, timer, timeout, release) as pool:
        yield TrialDispatcher(pool, guard.versions)


class TrialDispatcher:
    """Computes batch after batch, and remembers where each piece was and what it took."""

    def __init__(self, pool: TaskPool, versions: Mapping[str, str]) -> None:
        self.pool, self.versions = pool, versions
        self.owners: dict[tuple[range, int], str] = {}  # By members, and by place among the points.
        self.seconds: dict[bool, deque[float]] = defaultdict(lambda: deque(maxlen=32))
        self.worked = 0.0

    def compute(self, work: Work, chunks: Sequence[range]) -> list[Any]:
        """Return the result of each chunk, in order."""
        self.pool.run(batch := _Batch(self, work, chunks))
        return [work.join(chunk, batch.results_of(chunk)) for chunk in chunks]

    def moving_s(self, size: float) -> float:
        """Return what a piece takes longer on a worker that lacks its upstream results."""
        cached, fresh = (statistics.median(self.seconds[k] or [0]) for k in (True, False))
        return max(fresh - cached, 0) * size * bool(self.seconds[True])


class _Batch:
    """If chunks are too few, members are split, and only then trials, which share upstream work.

    An idle worker takes another's piece once it has waited as long as that costs.
    """

    advice = "More members, or a larger [tune] batch, would make more tasks."

    def __init__(self, dispatcher: TrialDispatcher, work: Work, chunks: Sequence[range]) -> None:
        self._dispatcher, self._pool, self._work = dispatcher, dispatcher.pool, work
        self._untouched = deque(chunks)
        self._queues: dict[str, deque[Piece]] = defaultdict(deque)
        self._open: dict[Task, list[tuple[Piece, bool]]] = {}
        self._found: dict[int, dict[Piece, Any]] = defaultdict(dict)
        self._failed_on: dict[Piece, list[str]] = defaultdict(list)
        self._retries: list[Piece] = []
        self._idle_since: dict[str, float] = {}
        self._chunk, self._first = len(chunks[0]), chunks[0].start
        units = sum(map(len, chunks)) if work.splits_members else len(chunks)
        self.width = units * len(work.points) * work.is_trial

    @property
    def is_done(self) -> bool:
        return not (self._untouched or self._open or self._retries or any(self._queues.values()))

    def results_of(self, chunk: range) -> dict[Piece, Any]:
        return self._found[(chunk.start - self._first) // self._chunk]

    def waiting(self) -> tuple[int, float]:
        """A search goes on for long, so all the work so far stands for that to come."""
        count = sum(map(len, self._queues.values())) + len(self._untouched) * len(self._work.points)
        size = self._dispatcher.worked + self._chunk * len(self._untouched)
        return count + len(self._retries), size

    def take(self, worker: str) -> Task | None:
        threads = self._pool.roster.threads
        if self._untouched:
            self._cut()
        for piece in self._retries:  # A piece that a machine may have failed goes to another.
            if self._pool.may_retry(worker, self._failed_on[piece]):
                self._retries.remove(piece)
                return self._task([piece], worker)
        owners = [name for name, queue in self._queues.items() if queue]
        free = [name for name in owners if name == worker] or [
            k for k in owners if k not in threads
        ]
        if not free and owners:
            owner = max(owners, key=lambda name: len(self._queues[name]))
            waited = time.monotonic() - self._idle_since.setdefault(worker, time.monotonic())
            is_busy = self._pool.is_busy(owner)
            if is_busy and waited >= self._dispatcher.moving_s(self._size(self._queues[owner][-1])):
                return self._task([self._queues[owner].pop()], worker)
        if not free:
            return None
        queue, sharers = self._queues[free[0]], threads.get(free[0], self._pool.roster.width)
        task_s = max(_TASK_S, self._pool.roster.width / _TASKS_PER_S)
        piece_s = self._pool.timer.measured(self._size(queue[0]))
        count = min(
            int(task_s / max(piece_s, 1e-4)) if piece_s else 1, math.ceil(len(queue) / sharers)
        )
        return self._task([queue.popleft() for _ in range(max(count, 1))], worker)

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None:
        pieces = self._open.pop(task)
        self._dispatcher.seconds[all(is_own for _, is_own in pieces)].append(
            outcome.seconds / task.size
        )
        self._dispatcher.worked += task.size
        for (piece, _), result in zip(pieces, outcome.result, strict=True):
            self._dispatcher.owners[piece.members, piece.points.start] = worker
            is_transient = any(failure.transient for failure in result.failures)
            if is_transient and len(self._failed_on[piece]) < _MOST_RETRIES:
                self._failed_on[piece].append(worker)
                self._retries.append(piece)
            else:
                self._found[(piece.members.start - self._first) // self._chunk][piece] = result

    def abandon(self, task: Task) -> None:
        points = "; ".join(map(describe, self._work.points[:_LISTED]))
        raise RunError(
            f"Workers died again and again on trials such as these: {points}. They may outlast "
            "the wall time, or use up a job's memory. Finished trials are kept."
        )

    def _cut(self) -> None:
        count, wanted = len(self._work.points), self._pool.roster.width / len(self._untouched)
        parts = 1
        if self._work.splits_members:
            wanted *= _PIECES_PER_THREAD
            parts = min(math.ceil(wanted), self._chunk)
        groups = min(math.ceil(wanted / parts), count) if self._work.is_trial else 1
        while self._untouched:
            chunk = self._untouched.popleft()
            for members, points in product(_split(chunk, parts), _split(range(count), groups)):
                owner = self._dispatcher.owners.get((members, points.start), "")
                self._queues[owner].append(Piece(members, points))

    def _size(self, piece: Piece) -> float:
        return len(piece.members) * len(piece.points)

    def _task(self, pieces: list[Piece], worker: str) -> Task:
        call = partial(run_pieces, self._pool.job, self._work, pieces)
        members = range(min(p.members.start for p in pieces), max(p.members.stop for p in pieces))
        task, owners = Task(call, members, sum(map(self._size, pieces))), self._dispatcher.owners
        self._open[task] = [(p, owners.get((p.members, p.points.start)) == worker) for p in pieces]
        return task


def _split(whole: range, count: int) -> list[range]:
    size = -(-len(whole) // count)
    return [whole[first : first + size] for first in range(0, len(whole), size)]
