"""What runs on a worker: whole chunks, from the first stage to the store."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from distributed import get_worker

from mcstudy.common.errors import InputError, RunError
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import Invoker, draws_globally
from mcstudy.engine.partial_results import PartialResults, SubPlan
from mcstudy.engine.repeatability import RepeatCheck, timed_outputs
from mcstudy.running.context import Isolation, WorkerContext
from mcstudy.running.job import worker_context
from mcstudy.store.agreement import differing
from mcstudy.store.chunking import Chunking
from mcstudy.store.files import Files, open_files
from mcstudy.store.history import Comparison
from mcstudy.store.layout import Layout, stored_outputs
from mcstudy.store.receipts import Chunk, Receipt, read_chunk
from mcstudy.store.reuse.chunks import ChunkReuse
from mcstudy.store.reuse.source import OldStore, ReusedChunk
from mcstudy.study.study import resolved

_QUICK_S = 2.0
_MANY_MEMBERS = 50  # One more of them costs 2%.


@dataclass(frozen=True)
class JobSpec:
    """What all the tasks of a run have in common.

    Attributes:
        claim: The key of its driver's claim.
        reuse: The older store to take from, and ``retry`` whether to leave its failures behind.
    """

    job: str
    guard: Callable[[], None]
    chunking: Chunking
    url: str
    claim: str
    reuse: str = ""
    retry: bool = False


@dataclass(frozen=True)
class WorkItem:
    """Work on one chunk.

    Attributes:
        members: How many it is to hold.
        again: Compute only these members, which failed in the chunk as it is stored.
        repeat: Also see that the stages give the same twice.
        points: Only these, if any are named. The driver then puts the chunk together.
        reused: What the older store has for it.
    """

    chunk: int
    members: int
    again: tuple[int, ...] = ()
    repeat: bool = False
    points: tuple[int, ...] = ()
    reused: tuple[ReusedChunk, ...] = ()


@dataclass(frozen=True)
class ChunkResult:
    """A finished chunk, as it is reported to the driver.

    Attributes:
        unwritten: Files that a later run may replace: those of a chunk that is not full, or has
            members to try again. A worker may write long after its driver has died, so only the
            driver, which holds the claim, writes these.
        crashed: A member has ended a process on this worker.
    """

    chunk: int
    receipt: Receipt
    seconds: float
    unwritten: dict[str, bytes]
    worker: str
    crashed: bool


@dataclass(frozen=True)
class PartialChunk:
    """A finished item that has only some points, and the results of those."""

    item: WorkItem
    parts: list[PartialResults]
    seconds: float
    worker: str
    crashed: bool

    @property
    def failures(self) -> list[Failure]:
        return [failure for part in self.parts for failure in part.failures]


def run_chunks(
    spec: JobSpec, items: Sequence[WorkItem], policy: Isolation, members: int
) -> list[ChunkResult | PartialChunk]:
    """The task: compute some chunks of an ensemble of so many members."""
    spec.guard()
    files = open_files(spec.url)
    repeat = RepeatCheck(math.inf if members >= _MANY_MEMBERS else _QUICK_S)
    try:
        return [
            (_run_points if item.points else partial(_run_chunk, files))(
                spec, item, policy, repeat if item.repeat else None
            )
            for item in items
        ]
    except MemoryError:
        raise RunError("A worker ran out of memory. Give it more, or keep fewer arrays.") from None


def check_chunk(
    spec: JobSpec, item: WorkItem, policy: Isolation, unseeded: bool
) -> tuple[Comparison, float]:
    """The task: compute a stored or reused chunk again. Return how it compares, and its time.

    ``unseeded`` says that the store's first members found the global generators as they lay.
    """
    spec.guard()
    context = worker_context(spec.job)
    layout, chunk = _layout(context, spec.chunking), item.chunk
    arrays, fatal = layout.arrays, set[int]()
    if item.reused:
        reuse = _chunk_reuse(spec, item)
        stored, before = layout.join(chunk, _members(spec, item), reuse.stored)
        members, compute = reuse.taken, _joining(spec, item, reuse.again)
    else:
        stored, before = _stored(open_files(spec.url), layout, chunk)
        fatal = {failure.member for failure in before.failures if failure.is_fatal}
        members = [member for member in _members(spec, item) if member not in fatal]
        compute = partial(layout.compute, chunk, _members(spec, item))
        if fatal:
            compute = partial(layout.recompute, chunk, (stored, before), members)
    start = time.perf_counter()
    fresh, receipt = context.work(policy, compute) if members else (stored, before)
    seconds = time.perf_counter() - start
    names = differing(arrays, chunk, stored, fresh)
    inexact = []
    if fatal or receipt.failed < before.failed:  # The sums are then over other members.
        inexact = [array.name for array in arrays if "chunk" in array.chunk_shape]
    if names:
        names = [name for name in names if name not in timed_outputs(layout.plan.wiring)]
    if names and unseeded and any(map(draws_globally, layout.plan.variants)):
        inexact += names
    elif names:
        inexact += {*differing(arrays, chunk, fresh, context.work(policy, compute)[0])} & {*names}
    far = differing(arrays, chunk, stored, fresh, on_average=True) if inexact else []
    names = [name for name in names if name not in inexact or name in far]
    return Comparison(len(members) + len(fatal), names, inexact=inexact), seconds


def _run_chunk(
    files: Files, spec: JobSpec, item: WorkItem, policy: Isolation, check: RepeatCheck | None
) -> ChunkResult:
    context = worker_context(spec.job)
    layout, chunk = _layout(context, spec.chunking), item.chunk
    start = time.perf_counter()
    compute: Callable[[Invoker], Chunk]
    if item.again and not layout.has_sums:
        compute = partial(layout.recompute, chunk, _stored(files, layout, chunk), item.again)
    elif item.reused:
        compute = _joining(spec, item, partial(_chunk_reuse(spec, item).complete, repeat=check))
    else:
        compute = partial(layout.compute, chunk, _members(spec, item), repeat=check)
    contents, receipt = context.work(policy, compute)
    is_final = not item.again and not any(failure.transient for failure in receipt.failures)
    if receipt.members == spec.chunking.chunk and is_final:
        # Without the claim, the folder may since have been made the store of another study.
        if not files.exists(spec.claim):
            raise RunError(f"{files.name} was removed, or taken over by another run.")
        files.write(contents)
        contents = {}
    brief = replace(receipt, checksums={})  # The driver has no use for them, and little time.
    seconds = time.perf_counter() - start
    return ChunkResult(chunk, brief, seconds, contents, get_worker().address, context.has_crashed)


def _run_points(
    spec: JobSpec, item: WorkItem, policy: Isolation, check: RepeatCheck | None
) -> PartialChunk:
    """Without reuse it needs no plan of all points, which for many is large."""
    context = worker_context(spec.job)
    study, start = context.study, time.perf_counter()

    def compute(invoker: Invoker) -> list[PartialResults]:
        if item.reused:
            return _chunk_reuse(spec, item).complete(invoker, check)
        subplan = SubPlan(resolved(study).grid, stored_outputs(study), np.array(item.points))
        options = {"batch": spec.chunking.batch, "invoker": invoker, "repeat": check}
        return [subplan.compute(study.seed, _members(spec, item), **options)]

    parts = context.work(policy, compute)
    seconds = time.perf_counter() - start
    return PartialChunk(item, parts, seconds, get_worker().address, context.has_crashed)


def _joining(
    spec: JobSpec, item: WorkItem, compute: Callable[[Invoker], list[PartialResults]]
) -> Callable[[Invoker], Chunk]:
    layout = _layout(worker_context(spec.job), spec.chunking)
    return lambda invoker: layout.join(item.chunk, _members(spec, item), compute(invoker))


def _members(spec: JobSpec, item: WorkItem) -> range:
    first = item.chunk * spec.chunking.chunk
    return range(first, first + item.members)


def _stored(files: Files, layout: Layout, chunk: int) -> Chunk:
    if (stored := read_chunk(files, layout.arrays, chunk)) is None:
        raise RunError(f"A worker cannot read chunk {chunk}. Run the same command again.")
    return stored


def _chunk_reuse(spec: JobSpec, item: WorkItem) -> ChunkReuse:
    layout = _layout(worker_context(spec.job), spec.chunking)
    old_store, members = _old_store(layout, spec.reuse), _members(spec, item)
    return ChunkReuse(layout, old_store, members, item.points, item.reused, retry_failed=spec.retry)


@lru_cache(maxsize=2)
def _old_store(layout: Layout, url: str) -> OldStore:
    try:
        return OldStore(open_files(url), layout)
    except InputError as error:
        raise RunError(
            f"A worker cannot use the store to reuse: {error} Keep it where they can read it."
        ) from None


@lru_cache(maxsize=2)
def _layout(context: WorkerContext, chunking: Chunking) -> Layout:
    return Layout(context.study, chunking)
