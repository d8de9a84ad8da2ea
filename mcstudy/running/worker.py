"""What runs on a worker: whole chunks, from the first stage to the store."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from distributed import get_worker

from mcstudy.common.errors import InputError, RunError
from mcstudy.engine.invoking import Invoker, draws_globally
from mcstudy.engine.parts import Part, Portion
from mcstudy.engine.repeating import Repeating, timed_outputs
from mcstudy.running.job import workshop_of
from mcstudy.running.workshop import Care, Workshop
from mcstudy.store.agreement import differing
from mcstudy.store.chunking import Chunking
from mcstudy.store.files import Files, open_files
from mcstudy.store.history import Check
from mcstudy.store.layout import Layout, stored_outputs
from mcstudy.store.receipts import Chunk, Receipt, read_chunk
from mcstudy.store.reuse.source import Loan, Source
from mcstudy.store.reuse.taking import Taking
from mcstudy.study.study import resolved

_QUICK_S = 2.0
_MANY_MEMBERS = 50  # One more of them costs 2%.


@dataclass(frozen=True)
class Order:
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
class Piece:
    """Work on one chunk.

    Attributes:
        members: How many it is to hold.
        again: Compute only these members, which failed in the chunk as it is stored.
        repeating: Also see that the stages give the same twice.
        points: Only these, if any are named. The driver then puts the chunk together.
        loans: What the older store has for it.
    """

    chunk: int
    members: int
    again: tuple[int, ...] = ()
    repeating: bool = False
    points: tuple[int, ...] = ()
    loans: tuple[Loan, ...] = ()


@dataclass(frozen=True)
class Done:
    """A finished chunk, as the driver hears of it.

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
class Share:
    """A finished piece that has only some points, and the results of those."""

    piece: Piece
    parts: list[Part]
    seconds: float
    worker: str
    crashed: bool


def run_chunks(
    order: Order, pieces: Sequence[Piece], care: Care, members: int
) -> list[Done | Share]:
    """The task: compute some chunks of an ensemble of so many members."""
    order.guard()
    files = open_files(order.url)
    repeating = Repeating(math.inf if members >= _MANY_MEMBERS else _QUICK_S)
    try:
        return [
            (_run_share if piece.points else partial(_run_chunk, files))(
                order, piece, care, repeating if piece.repeating else None
            )
            for piece in pieces
        ]
    except MemoryError:
        raise RunError("A worker ran out of memory. Give it more, or keep fewer arrays.") from None


def check_chunk(order: Order, piece: Piece, care: Care, unseeded: bool) -> tuple[Check, float]:
    """The task: compute a stored chunk, or its loans, again. Return how it compares, and its time.

    ``unseeded`` says that the store's first members found the global generators as they lay.
    """
    order.guard()
    workshop = workshop_of(order.job)
    layout, chunk = _layout(workshop, order.chunking), piece.chunk
    arrays, deadly = layout.arrays, set[int]()
    if piece.loans:
        taking = _taking(order, piece)
        stored, before = layout.join(chunk, _members(order, piece), taking.stored)
        members, compute = taking.taken, _joining(order, piece, taking.again)
    else:
        stored, before = _stored(open_files(order.url), layout, chunk)
        deadly = {failure.member for failure in before.failures if failure.is_deadly}
        members = [member for member in _members(order, piece) if member not in deadly]
        compute = partial(layout.compute, chunk, _members(order, piece))
        if deadly:
            compute = partial(layout.recompute, chunk, (stored, before), members)
    start = time.perf_counter()
    fresh, receipt = workshop.work(care, compute) if members else (stored, before)
    seconds = time.perf_counter() - start
    names = differing(arrays, chunk, stored, fresh)
    loose = []
    if deadly or receipt.failed < before.failed:  # The sums are then over other members.
        loose = [array.name for array in arrays if "chunk" in array.chunk_shape]
    if names:
        names = [name for name in names if name not in timed_outputs(layout.plan.wiring)]
    if names and unseeded and any(map(draws_globally, layout.plan.variants)):
        loose += names
    elif names:
        loose += {*differing(arrays, chunk, fresh, workshop.work(care, compute)[0])} & {*names}
    far = differing(arrays, chunk, stored, fresh, on_average=True) if loose else []
    names = [name for name in names if name not in loose or name in far]
    return Check(len(members) + len(deadly), names, loose=loose), seconds


def _run_chunk(
    files: Files, order: Order, piece: Piece, care: Care, check: Repeating | None
) -> Done:
    workshop = workshop_of(order.job)
    layout, chunk = _layout(workshop, order.chunking), piece.chunk
    start = time.perf_counter()
    compute: Callable[[Invoker], Chunk]
    if piece.again and not layout.has_sums:
        compute = partial(layout.recompute, chunk, _stored(files, layout, chunk), piece.again)
    elif piece.loans:
        compute = _joining(order, piece, partial(_taking(order, piece).complete, repeating=check))
    else:
        compute = partial(layout.compute, chunk, _members(order, piece), repeating=check)
    contents, receipt = workshop.work(care, compute)
    is_final = not piece.again and not any(failure.passing for failure in receipt.failures)
    if receipt.members == order.chunking.chunk and is_final:
        # Without the claim, the folder may since have been made the store of another study.
        if not files.exists(order.claim):
            raise RunError(f"{files.name} was removed, or taken over by another run.")
        files.write(contents)
        contents = {}
    brief = replace(receipt, checksums={})  # The driver has no use for them, and little time.
    seconds = time.perf_counter() - start
    return Done(chunk, brief, seconds, contents, get_worker().address, workshop.has_crashed)


def _run_share(order: Order, piece: Piece, care: Care, check: Repeating | None) -> Share:
    """Without loans it needs no plan of all points, which for many is large."""
    workshop = workshop_of(order.job)
    study, start = workshop.study, time.perf_counter()

    def compute(invoker: Invoker) -> list[Part]:
        if piece.loans:
            return _taking(order, piece).complete(invoker, check)
        portion = Portion(resolved(study).grid, stored_outputs(study), np.array(piece.points))
        options = {"batch": order.chunking.batch, "invoker": invoker, "repeating": check}
        return [portion.compute(study.seed, _members(order, piece), **options)]

    parts = workshop.work(care, compute)
    seconds = time.perf_counter() - start
    return Share(piece, parts, seconds, get_worker().address, workshop.has_crashed)


def _joining(
    order: Order, piece: Piece, compute: Callable[[Invoker], list[Part]]
) -> Callable[[Invoker], Chunk]:
    layout = _layout(workshop_of(order.job), order.chunking)
    return lambda invoker: layout.join(piece.chunk, _members(order, piece), compute(invoker))


def _members(order: Order, piece: Piece) -> range:
    first = piece.chunk * order.chunking.chunk
    return range(first, first + piece.members)


def _stored(files: Files, layout: Layout, chunk: int) -> Chunk:
    if (stored := read_chunk(files, layout.arrays, chunk)) is None:
        raise RunError(f"A worker cannot read chunk {chunk}. Run the same command again.")
    return stored


def _taking(order: Order, piece: Piece) -> Taking:
    layout = _layout(workshop_of(order.job), order.chunking)
    source, members = _source(layout, order.reuse), _members(order, piece)
    return Taking(layout, source, members, piece.points, piece.loans, retry_failed=order.retry)


@lru_cache(maxsize=2)
def _source(layout: Layout, url: str) -> Source:
    try:
        return Source(open_files(url), layout)
    except InputError as error:
        raise RunError(
            f"A worker cannot use the store to reuse: {error} Keep it where they can read it."
        ) from None


@lru_cache(maxsize=2)
def _layout(workshop: Workshop, chunking: Chunking) -> Layout:
    return Layout(workshop.study, chunking)
