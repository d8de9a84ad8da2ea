"""What runs on a worker: whole chunks, from the first stage to the store."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mcstudy.common.errors import InputError, RunError
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import Invoker, draws_globally
from mcstudy.engine.partial_results import PartialResults, SubPlan
from mcstudy.engine.repeatability import RepeatCheck, timed_outputs
from mcstudy.pool.context import Isolation, WorkerContext
from mcstudy.pool.job import worker_context
from mcstudy.store.agreement import differing
from mcstudy.store.chunking import Chunking
from mcstudy.store.files import Files, StoreError, open_files
from mcstudy.store.history import Comparison
from mcstudy.store.layout import Layout, stored_outputs
from mcstudy.store.receipts import Chunk, Receipt, read_chunk
from mcstudy.store.reuse.chunks import ChunkReuse
from mcstudy.store.reuse.source import OldStore, ReusedChunk
from mcstudy.study.study import resolved


@dataclass(frozen=True)
class JobSpec:
    """What all the tasks of a run have in common.

    Attributes:
        claim: The key of its driver's claim.
        reuse: The older store to take from, and ``retry`` whether to leave its failures behind.
    """

    job: str
    chunking: Chunking
    url: str
    claim: str
    reuse: str = ""
    retry: bool = False


@dataclass(frozen=True)
class WorkItem:
    """Work on one chunk.

    Attributes:
        members: Those to compute.
        points: Only these, if any are named.
        is_whole: It is all of the chunk. Otherwise the driver puts the chunk together.
        repeat_s: Also see that the stages which take no longer give the same twice.
        again: Compute only these members, which failed in the chunk as it is stored.
        reused: What the older store has for it.
    """

    chunk: int
    members: range
    points: tuple[int, ...] = ()
    is_whole: bool = True
    repeat_s: float = 0.0
    again: tuple[int, ...] = ()
    reused: tuple[ReusedChunk, ...] = ()

    @property
    def repeat(self) -> RepeatCheck | None:
        return RepeatCheck(self.repeat_s) if self.repeat_s else None


@dataclass(frozen=True)
class ChunkResult:
    """A finished chunk, as it is reported to the driver.

    Attributes:
        unwritten: Files that a later run may replace: those of a chunk that is not full, or has
            members to try again. A worker may write long after its driver has died, so only the
            driver, which holds the claim, writes these.
    """

    chunk: int
    receipt: Receipt
    unwritten: dict[str, bytes]


@dataclass(frozen=True)
class PartialChunk:
    """A finished item that has only some members or points, and the results of those."""

    item: WorkItem
    parts: list[PartialResults]

    @property
    def failures(self) -> list[Failure]:
        return [failure for part in self.parts for failure in part.failures]


def run_items(
    spec: JobSpec, items: Sequence[WorkItem], policy: Isolation
) -> list[tuple[WorkItem, ChunkResult | PartialChunk]]:
    """The task: compute some items."""
    return [(k, (_run_chunk if k.is_whole else _run_part)(spec, k, policy)) for k in items]


def check_chunk(
    spec: JobSpec, item: WorkItem, unseeded: bool, policy: Isolation
) -> tuple[Comparison, float]:
    """The task: compute a stored or reused chunk again. Return how it compares, and its time.

    ``unseeded`` says that the store's first members found the global generators as they lay.
    """
    context = worker_context(spec.job)
    layout, chunk = _layout(context, spec.chunking), item.chunk
    arrays, fatal = layout.arrays, set[int]()
    if item.reused:
        reuse = _chunk_reuse(spec, item)
        stored, before = layout.join(chunk, item.members, reuse.stored)
        members, compute = reuse.taken, _joining(spec, item, reuse.again)
    else:
        stored, before = _stored(open_files(spec.url), layout, chunk)
        fatal = {failure.member for failure in before.failures if failure.is_fatal}
        members = [member for member in item.members if member not in fatal]
        compute = partial(layout.compute, chunk, item.members)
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


def _run_chunk(spec: JobSpec, item: WorkItem, policy: Isolation) -> ChunkResult:
    context, files = worker_context(spec.job), open_files(spec.url)
    layout, chunk = _layout(context, spec.chunking), item.chunk
    compute: Callable[[Invoker], Chunk]
    if item.again and not layout.has_sums:
        compute = partial(layout.recompute, chunk, _stored(files, layout, chunk), item.again)
    elif item.reused:
        compute = _joining(
            spec, item, partial(_chunk_reuse(spec, item).complete, repeat=item.repeat)
        )
    else:
        compute = partial(layout.compute, chunk, item.members, repeat=item.repeat)
    contents, receipt = context.work(policy, compute)
    is_final = not item.again and not any(failure.transient for failure in receipt.failures)
    if receipt.members == spec.chunking.chunk and is_final:
        # Without the claim, the folder may since have been made the store of another study.
        if not files.exists(spec.claim):
            raise StoreError(f"{files.name} was removed, as it seems from there.")
        files.write(contents)
        contents = {}
    # The driver has no use for the checksums, and little time.
    return ChunkResult(chunk, replace(receipt, checksums={}), contents)


def _run_part(spec: JobSpec, item: WorkItem, policy: Isolation) -> PartialChunk:
    context = worker_context(spec.job)

    def compute(invoker: Invoker) -> list[PartialResults]:
        if item.reused:
            return _chunk_reuse(spec, item).complete(invoker, item.repeat)
        options = {"batch": spec.chunking.batch, "invoker": invoker, "repeat": item.repeat}
        return [_subplan(context, item.points).compute(context.study.seed, item.members, **options)]

    return PartialChunk(item, context.work(policy, compute))


def _joining(
    spec: JobSpec, item: WorkItem, compute: Callable[[Invoker], list[PartialResults]]
) -> Callable[[Invoker], Chunk]:
    layout = _layout(worker_context(spec.job), spec.chunking)
    return lambda invoker: layout.join(item.chunk, item.members, compute(invoker))


def _stored(files: Files, layout: Layout, chunk: int) -> Chunk:
    if (stored := read_chunk(files, layout.arrays, chunk)) is None:
        raise RunError(f"A worker cannot read chunk {chunk}. Run the same command again.")
    return stored


def _chunk_reuse(spec: JobSpec, item: WorkItem) -> ChunkReuse:
    layout = _layout(worker_context(spec.job), spec.chunking)
    old_store, members = _old_store(layout, spec.reuse), item.members
    return ChunkReuse(layout, old_store, members, item.points, item.reused, retry_failed=spec.retry)


@lru_cache(maxsize=2)
def _old_store(layout: Layout, url: str) -> OldStore:
    try:
        return OldStore(open_files(url), layout)
    except InputError as error:
        raise StoreError(f"It cannot read the store to reuse: {error}") from None


@lru_cache(maxsize=2)
def _layout(context: WorkerContext, chunking: Chunking) -> Layout:
    return Layout(context.study, chunking)


@lru_cache(maxsize=4)
def _subplan(context: WorkerContext, points: tuple[int, ...]) -> SubPlan:
    """Some points need no plan of them all, which for many is large."""
    grid = resolved(context.study).grid
    return SubPlan(grid, stored_outputs(context.study), np.array(points or range(len(grid))))
