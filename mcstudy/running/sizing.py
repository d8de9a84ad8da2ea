"""How much work makes a task: several chunks, or some of the points of one."""

from collections.abc import Sequence

import numpy as np

from mcstudy.engine.parts import independent
from mcstudy.store.writing import Store

_LEAST_TASK_S = 1.0
_MOST_TASK_S = 60.0
_TASKS_PER_S = 25
_SHARES_PER_THREAD = 3
_ENOUGH_PIECES = 256
_UNTIMED_POINTS = 16


def portions(store: Store, chunks: Sequence[int]) -> list[tuple[int, ...]]:
    """Cut the points of chunks too few to keep a cluster busy. ``[()]`` leaves them whole."""
    if not 0 < len(chunks) <= _ENOUGH_PIECES // 2:
        return [()]
    plan, chunking = store.layout.plan, store.layout.chunking
    work = np.ones(len(plan.points))
    if store.lending:
        members = sum(len(chunking.members_of(chunk, store.members)) for chunk in chunks)
        work[store.lending.source.overlap.shared] = 1 - store.lent(chunks) / members
    most = work.sum() / _UNTIMED_POINTS
    if seconds := plan.seconds():
        whole_s = seconds * min(chunking.chunk, store.members) + plan.overhead_seconds()
        most = whole_s * work.mean() / _LEAST_TASK_S
    if (count := min(int(most), _ENOUGH_PIECES // len(chunks))) < 2:
        return [()]
    groups = independent(plan, count, work)
    return [tuple(group.tolist()) for group in groups] if len(groups) > 1 else [()]


def chunks_per_task(chunk_seconds: float | None, waiting: int, threads: int) -> int:
    """Make tasks long enough that a driver keeps up with any cluster, and short near the end."""
    if chunk_seconds is None:
        return 1
    seconds = min(max(_LEAST_TASK_S, threads / _TASKS_PER_S), _MOST_TASK_S)
    wanted = round(seconds / max(chunk_seconds, 1e-4))
    return max(1, min(wanted, waiting // (_SHARES_PER_THREAD * threads)))
