"""How much work makes a task: several chunks, or some of the points of one."""

from mcstudy.engine.parts import independent
from mcstudy.store.layout import Layout

_LEAST_TASK_S = 1.0
_MOST_TASK_S = 60.0
_TASKS_PER_S = 25
_SHARES_PER_THREAD = 3
_ENOUGH_PIECES = 256
_UNTIMED_POINTS = 16


def portions(layout: Layout, chunks: int) -> list[tuple[int, ...]]:
    """Cut the points if so many chunks cannot keep a cluster busy. ``[()]`` leaves them whole."""
    most = len(layout.plan.points) // _UNTIMED_POINTS
    if seconds := layout.plan.seconds():
        members = min(layout.chunking.chunk, layout.study.members)
        most = int((seconds * members + layout.plan.overhead_seconds()) / _LEAST_TASK_S)
    if not chunks or (most := min(most, _ENOUGH_PIECES // chunks)) < 2:
        return [()]
    groups = independent(layout.plan, most)
    return [tuple(group.tolist()) for group in groups] if len(groups) > 1 else [()]


def chunks_per_task(chunk_seconds: float | None, waiting: int, threads: int) -> int:
    """Make tasks long enough that a driver keeps up with any cluster, and short near the end."""
    if chunk_seconds is None:
        return 1
    seconds = min(max(_LEAST_TASK_S, threads / _TASKS_PER_S), _MOST_TASK_S)
    wanted = round(seconds / max(chunk_seconds, 1e-4))
    return max(1, min(wanted, waiting // (_SHARES_PER_THREAD * threads)))
