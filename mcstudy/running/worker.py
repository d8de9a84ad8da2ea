"""What runs on a worker: whole chunks, from the first stage to the store."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.batch import Array
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.partial_results import PartialResults, SubPlan, rectangles
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.pool.context import Isolation, WorkerContext
from mcstudy.pool.job import worker_context
from mcstudy.store.chunking import Chunking
from mcstudy.store.files import StoreError, open_files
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
        is_checking: Stored members are still being checked, so nothing may be written.
    """

    job: str
    chunking: Chunking
    url: str
    claim: str
    reuse: str = ""
    retry: bool = False
    is_checking: bool = False

    @property
    def layout(self) -> Layout:
        """Only on a worker."""
        return _layout(worker_context(self.job), self.chunking)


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
        counts: How many of the members each point needs, if the points differ, now or as
            stored. Only those that the stored chunk lacks are then computed.
    """

    chunk: int
    members: range
    points: tuple[int, ...] = ()
    is_whole: bool = True
    repeat_s: float = 0.0
    again: tuple[int, ...] = ()
    reused: tuple[ReusedChunk, ...] = ()
    counts: tuple[int, ...] = ()

    @property
    def repeat(self) -> RepeatCheck | None:
        return RepeatCheck(self.repeat_s) if self.repeat_s else None


@dataclass(frozen=True)
class ChunkResult:
    """A finished chunk, as it is reported to the driver.

    Attributes:
        unwritten: Files that a later run may replace: those of a chunk that is not full at every
            point, or has members to try again. A worker may write long after its driver has died,
            so only the driver, which holds the claim, writes these.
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


def stored_parts(spec: JobSpec, chunk: int) -> list[PartialResults]:
    """Return what the store has of a chunk: nothing, if that is absent or damaged."""
    stored = read_chunk(open_files(spec.url), spec.layout.arrays, chunk)
    return spec.layout.unpack(chunk, stored) if stored else []


def reused_parts(spec: JobSpec, item: WorkItem) -> list[PartialResults]:
    """Return what the older store has for an item."""
    if not item.reused:
        return []
    old_store = _old_store(spec.layout, spec.reuse)
    reuse = ChunkReuse(old_store, item.members, item.points, retry_failed=spec.retry)
    return [part for old in item.reused for part in reuse.load(old)]


def compute_cells(
    spec: JobSpec,
    item: WorkItem,
    cells: Array,
    invoker: Invoker,
    batch: int | None = None,
) -> list[PartialResults]:
    """Compute those of an item's members, at those points, that flags of (point, member) name."""
    context = worker_context(spec.job)
    options = {"batch": batch or spec.chunking.batch, "invoker": invoker}
    parts: list[PartialResults] = []
    for points, places in rectangles(cells):
        subplan, repeat = _subplan(context, tuple(points.tolist())), None if parts else item.repeat
        members = item.members.start + places
        parts.append(subplan.compute(context.study.seed, members, repeat=repeat, **options))
    return parts


def _run_chunk(spec: JobSpec, item: WorkItem, policy: Isolation) -> ChunkResult:
    layout, chunk, files = spec.layout, item.chunk, open_files(spec.url)

    def compute(invoker: Invoker) -> Chunk:
        if item.again or item.reused or item.counts:
            return layout.join(chunk, item.members, _parts(spec, item, invoker))
        return layout.compute(chunk, item.members, invoker, item.repeat)

    contents, receipt = worker_context(spec.job).work(policy, compute)
    may_change = item.again or item.counts or any(each.transient for each in receipt.failures)
    if receipt.members == spec.chunking.chunk and not (may_change or spec.is_checking):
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
            return _parts(spec, item, invoker)
        options = {"batch": spec.chunking.batch, "invoker": invoker, "repeat": item.repeat}
        return [_subplan(context, item.points).compute(context.study.seed, item.members, **options)]

    return PartialChunk(item, context.work(policy, compute))


def _parts(spec: JobSpec, item: WorkItem, invoker: Invoker) -> list[PartialResults]:
    """Take what an item needs from the store, then from the older one, and compute the rest."""
    plan, members = spec.layout.plan, item.members
    lacking = np.zeros((len(plan.points), len(members)), bool)
    lacking[[*item.points] or slice(None)] = True
    if item.counts:
        lacking &= np.arange(len(members)) < np.array(item.counts)[:, None]
    parts: list[PartialResults] = []
    for known in (*_kept_parts(spec, item), *reused_parts(spec, item)):
        parts += known.cut(plan, lacking[known.region(members.start)])
        lacking[known.region(members.start)] = False
    return parts + compute_cells(spec, item, lacking, invoker)


def _kept_parts(spec: JobSpec, item: WorkItem) -> list[PartialResults]:
    """Return what stands of an item's stored chunk. Sums can neither grow nor lose a member."""
    if not (item.is_whole and (item.again or item.counts)):
        return []
    parts = stored_parts(spec, item.chunk)
    if spec.layout.has_sums:
        return [part for part in parts if len(part.members) == len(item.members) and not item.again]
    kept = (np.broadcast_to(~np.isin(p.members, item.again), p.failed.shape) for p in parts)
    return [
        each
        for p, cells in zip(parts, kept, strict=True)
        for each in p.cut(spec.layout.plan, cells)
    ]


@lru_cache(maxsize=2)
def _old_store(layout: Layout, url: str) -> OldStore:
    try:
        return OldStore(open_files(url), layout)
    except InputError as error:
        raise StoreError(f"It cannot read the store to reuse: {error}") from None


@lru_cache(maxsize=2)
def _layout(context: WorkerContext, chunking: Chunking) -> Layout:
    return Layout(context.study, chunking)


@lru_cache(maxsize=16)
def _subplan(context: WorkerContext, points: tuple[int, ...]) -> SubPlan:
    """Some points need no plan of them all, which for many is large."""
    grid = resolved(context.study).grid
    return SubPlan(grid, stored_outputs(context.study), np.array(points or range(len(grid))))
