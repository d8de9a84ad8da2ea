"""How many chunks make a task."""

_LEAST_TASK_S = 1.0
_MOST_TASK_S = 60.0
_TASKS_PER_S = 25
_SHARES_PER_THREAD = 3


def chunks_per_task(chunk_seconds: float | None, waiting: int, threads: int) -> int:
    """Make tasks long enough that a driver keeps up with any cluster, and short near the end."""
    if chunk_seconds is None:
        return 1
    seconds = min(max(_LEAST_TASK_S, threads / _TASKS_PER_S), _MOST_TASK_S)
    wanted = round(seconds / max(chunk_seconds, 1e-4))
    return max(1, min(wanted, waiting // (_SHARES_PER_THREAD * threads)))
