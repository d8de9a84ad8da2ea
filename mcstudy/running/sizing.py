"""How much work makes a task: several chunks, or some of the points of one."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from mcstudy.engine.partial_results import independent
from mcstudy.store.chunking import Timing
from mcstudy.store.layout import Layout
from mcstudy.store.writing import Store

_LEAST_TASK_S = 1.0
_MOST_TASK_S = 60.0
_TASKS_PER_S = 25
_LEAST_TASKS_PER_THREAD = 3
_ENOUGH_ITEMS = 256
_UNTIMED_POINTS = 16


def needs_timing(store: Store, asked_size: int | None) -> bool:
    """Tell whether a store's chunks are all still to come, and only a guess has sized them."""
    if asked_size or not store.layout.can_be_timed or store.held or store.damaged or store.reuse:
        return False
    return store.layout.chunking == Layout(store.layout.study).sized(None).chunking


def fit_chunks(store: Store, timing: Timing) -> None:
    """Replace that guess, without writing."""
    store.layout = store.layout.sized(None, timing)
    chunk, batch = astuple(store.layout.chunking)
    store.manifest = replace(store.manifest, members_per_chunk=chunk, members_per_batch=batch)


def long_chunk_advice(layout: Layout) -> str | None:
    """Say what to do about a chunk that takes long, if its size may be a guess."""
    if layout.chunking.chunk <= layout.plan.multiple() or layout.plan.seconds() is not None:
        return None
    return (
        f"The first chunk of {layout.chunking.chunk} members is taking long. With "
        "stage(..., seconds=TIME_OF_ONE_MEMBER), a model gets smaller chunks, which keep "
        "more workers busy and lose less when a job ends."
    )


def point_groups(store: Store, chunks: Sequence[int]) -> list[tuple[int, ...]]:
    """Cut the points of chunks too few to keep a cluster busy. ``[()]`` leaves them whole."""
    if not 0 < len(chunks) <= _ENOUGH_ITEMS // 2:
        return [()]
    plan, chunking = store.layout.plan, store.layout.chunking
    work = np.ones(len(plan.points))
    if store.reuse:
        members = sum(len(chunking.members_of(chunk, store.members)) for chunk in chunks)
        work[store.reuse.overlap.shared] = 1 - store.reusable(chunks) / members
    most = work.sum() / _UNTIMED_POINTS
    if seconds := plan.seconds():
        whole_s = seconds * min(chunking.chunk, store.members) + plan.overhead_seconds()
        most = whole_s * work.mean() / _LEAST_TASK_S
    if (count := min(int(most), _ENOUGH_ITEMS // len(chunks))) < 2:
        return [()]
    groups = independent(plan, count, work)
    return [tuple(group.tolist()) for group in groups] if len(groups) > 1 else [()]


def chunks_per_task(chunk_seconds: float | None, waiting: int, threads: int) -> int:
    """Make tasks long enough that a driver keeps up with any cluster, and short near the end."""
    if chunk_seconds is None:
        return 1
    seconds = min(max(_LEAST_TASK_S, threads / _TASKS_PER_S), _MOST_TASK_S)
    wanted = round(seconds / max(chunk_seconds, 1e-4))
    return max(1, min(wanted, waiting // (_LEAST_TASKS_PER_THREAD * threads)))
