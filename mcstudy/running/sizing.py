"""How much work makes a task: several chunks, or some members or points of one."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcstudy.engine.partial_results import independent
from mcstudy.store.chunking import Timing
from mcstudy.store.layout import Layout
from mcstudy.store.writing import Store

QUICK_S = 2.0
_MANY_MEMBERS = 50  # One more of them costs 2%.
_MANY_ROUNDS = 8
_LEAST_PART_S = 0.2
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
    chunk, batch = store.layout.chunking.chunk, store.layout.chunking.batch
    store.manifest = replace(store.manifest, members_per_chunk=chunk, members_per_batch=batch)


def long_chunk_advice(store: Store) -> str | None:
    """Say what to do about a chunk that takes long, if its size may be a guess."""
    layout = store.layout
    if least_part(store) <= layout.plan.multiple() or layout.plan.seconds() is not None:
        return None
    return (
        f"The first chunk of {layout.chunking.chunk} members is taking long. With "
        "stage(..., seconds=TIME_OF_ONE_MEMBER), a model gets smaller chunks, which keep "
        "more workers busy and lose less when a job ends."
    )


def point_groups(store: Store, chunks: Sequence[int]) -> list[tuple[int, ...]]:
    """Cut the points of chunks too few to keep a cluster busy. ``[()]`` leaves them whole."""
    if not 0 < len(chunks) <= _ENOUGH_ITEMS // 2 or any(map(store.is_uneven, chunks)):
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


def least_part(store: Store) -> int:
    """Return the fewest members into which a chunk can be cut without changing any bit.

    Sums depend on the order of adding, and a batched stage may round by the size of its batch.
    """
    layout = store.layout
    if layout.plan.is_by_member:
        return 1
    return layout.chunking.chunk if layout.has_sums else layout.chunking.batch


def members_per_task(member_s: float | None, waiting: int, threads: int, chunk: int) -> int:
    """Make tasks long enough that a driver keeps up with any cluster, and short near the end.

    A chunk is cut only to share the end among several threads, and never into trifles.
    """
    if member_s is None:
        return chunk if threads == 1 else min(chunk, -(-waiting // threads))
    seconds = min(max(_LEAST_TASK_S, threads / _TASKS_PER_S), _MOST_TASK_S)
    share = waiting // (_LEAST_TASKS_PER_THREAD * threads)
    least = max(int(_LEAST_PART_S / member_s), 1)
    if threads > 1 and waiting < threads * chunk and 2 * least <= chunk:
        return max(share, least)
    return max(chunk, min(int(seconds / member_s), share))


def longest_repeated_s(members: int, tasks: int, threads: int) -> float:
    """Return the time up to which a stage is called again, to see that it gives the same twice.

    That is any, where other workers make up for it, or it adds little to the run.
    """
    rounds = -(-tasks // threads)
    is_hidden = rounds >= _MANY_ROUNDS or (rounds > 1 and tasks % threads > 0)
    return math.inf if members >= _MANY_MEMBERS and (is_hidden or threads == 1) else QUICK_S
