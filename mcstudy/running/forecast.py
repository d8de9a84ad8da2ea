"""What a run would take, found without starting it."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.partial_results import SubPlan
from mcstudy.running.sizing import (
    fit_chunks,
    least_part,
    members_per_task,
    needs_timing,
    point_groups,
)
from mcstudy.running.timing import time_members
from mcstudy.store.layout import Layout
from mcstudy.store.writing import Store
from mcstudy.study.study import resolved

_MAX_WAIT_S = 2.0


@dataclass(frozen=True)
class Forecast:
    """The work that a store still needs. ``bytes`` is before compression."""

    members: int
    chunks: int
    tasks: int
    files: int
    bytes: int
    cpu_seconds: float
    wall_seconds: float


def forecast(store: Store, threads: int, chunk_size: int | None = None) -> Forecast:
    """Estimate the rest of a run on some threads. Nothing is written."""
    store.scan()
    if needs_timing(store, chunk_size):
        study = store.layout.study
        with resolved(study).code.active():
            timing = time_members(store.layout, partial(evaluate, store.layout.plan, study.seed))
        if timing is not None:
            fit_chunks(store, timing)
    store.check_room(store.members)
    layout = store.layout
    sizes = [len(layout.chunking.members_of(c, store.members)) for c in store.unfinished()]
    member_seconds = _member_seconds(layout) if sizes else 0.0
    items = len(point_groups(store, [*store.unfinished()]))
    unit, chunk = least_part(store), layout.chunking.chunk
    least_seconds = member_seconds * min(unit, max(sizes, default=0)) / items
    tasks, waiting = 0, sum(sizes) * items
    while waiting > 0:
        most = members_per_task(member_seconds / items or None, waiting, threads, chunk)
        whole = chunk if most >= chunk else unit
        tasks, waiting = tasks + 1, waiting - max(most // whole, 1) * whole
    cpu_seconds = (
        member_seconds * (sum(sizes) - _saved(store)) * store.density([*store.unfinished()])
    )
    return Forecast(
        members=sum(sizes),
        chunks=len(sizes),
        tasks=tasks,
        files=store.files_for(store.members),
        bytes=store.bytes_for(store.members),
        cpu_seconds=cpu_seconds,
        wall_seconds=max(cpu_seconds / threads, min(least_seconds, cpu_seconds)),
    )


def _saved(store: Store) -> float:
    """Return how many members' worth of work an older store saves, by declared time or by calls."""
    if store.reuse is None:
        return 0.0
    overlap, reusable = store.reuse.overlap, store.reusable(store.unfinished())
    if not len(lacking := np.flatnonzero(overlap.places < 0)):
        return reusable
    plans = SubPlan(overlap.plan.points, overlap.plan.outputs, lacking).plan, overlap.plan
    part, whole = (plan.seconds() or len(plan.steps) for plan in plans)
    return reusable * (1 - part / whole)


def _member_seconds(layout: Layout) -> float:
    """Return the time that all the stages declare, or else time its first few members."""
    if all(node.stage.seconds is not None for node in layout.plan.variants):
        batch = min(layout.chunking.batch, layout.study.members)
        return (layout.plan.seconds() or 0.0) + layout.plan.overhead_seconds() / batch
    count, spent = layout.plan.multiple(), 0.0
    for _ in range(2):  # The first pass may have imported or compiled.
        start = time.perf_counter()
        layout.compute(0, range(count))
        spent = (time.perf_counter() - start) / count
        if spent * count > _MAX_WAIT_S:
            break
        affordable = int(_MAX_WAIT_S / spent) // layout.plan.multiple() * layout.plan.multiple()
        count = min(layout.chunking.chunk, affordable)
    return spent
