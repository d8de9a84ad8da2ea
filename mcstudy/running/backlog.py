"""The work that a store still needs, and what is to be tried again."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from mcstudy.common.errors import RunError
from mcstudy.running.sizing import point_groups
from mcstudy.running.worker import ChunkResult, PartialChunk, WorkItem
from mcstudy.store.writing import Store

_ABORT_AFTER_MEMBERS = 64
_ABORT_AFTER_CHUNKS = 3
_MOST_DEATHS = 4
_MOST_RETRIES = 2


def work_item(store: Store, chunk: int, again: tuple[int, ...] = ()) -> WorkItem:
    members = store.layout.chunking.members_of(chunk, store.members)
    return WorkItem(chunk, len(members), again, reused=store.reused(chunk))


class Backlog:
    """Decides what becomes of each chunk.

    Attributes:
        waiting: Chunks that lack members, each in as many items as there are ``point_groups``.
        suspects: Items whose worker died. They run alone, with their stages isolated.
        retries: Chunks with members that the machine may have failed.
        healthy_workers: Those that have finished a chunk, and met no such fault.
    """

    def __init__(
        self, store: Store, chunks: Sequence[int], again: dict[int, tuple[int, ...]]
    ) -> None:
        self._store = store
        self.point_groups = point_groups(store, [*chunks, *again])
        self.waiting = deque(product(chunks, self.point_groups))
        self._partial: dict[int, dict[tuple[int, ...], PartialChunk]] = defaultdict(dict)
        self.suspects: deque[WorkItem] = deque()
        self.retries = deque(item for chunk in again for item in self._again(chunk, again[chunk]))
        self.healthy_workers: set[str] = set()
        self.faulty_workers: set[str] = set()
        self._first = self.waiting[0] if self.waiting else None
        self._deaths: Counter[tuple[int, tuple[int, ...]]] = Counter()
        self._tries: Counter[int] = Counter()
        self._abandoned: list[WorkItem] = []
        self._has_begun = store.has_results

    def __len__(self) -> int:
        return len(self.waiting) + len(self.suspects) + len(self.retries)

    def take(self, count: int) -> list[WorkItem]:
        taken = [self.waiting.popleft() for _ in range(count)]
        return [
            replace(work_item(self._store, c), points=points, repeat=(c, points) == self._first)
            for c, points in taken
        ]

    def gather(self, result: PartialChunk) -> ChunkResult | None:
        """Keep some points of a chunk. With the last of them, return the chunk."""
        chunk, layout = result.item.chunk, self._store.layout
        self._partial[chunk][result.item.points] = result
        if len(self._partial[chunk]) < len(self.point_groups):
            return None
        found = self._partial.pop(chunk)
        parts = [part for points in self.point_groups for part in found[points].parts]
        contents, receipt = layout.join(
            chunk, layout.chunking.members_of(chunk, self._store.members), parts
        )
        # A fault of the machine is one worker's, who should not get the second try.
        faulty = (each for each in found.values() if any(f.transient for f in each.failures))
        seconds = sum(each.seconds for each in found.values())
        worker = next(faulty, result).worker
        return ChunkResult(chunk, receipt, seconds, contents, worker, result.crashed)

    def early_warning(self, result: PartialChunk) -> str:
        """Return a sentence if the first group of points to end has failed wholly.

        That is no cause to stop, since other points may pass. But its chunk may be the whole run.
        """
        is_first, self._has_begun = not self._has_begun, True
        if is_first and result.failures and all(part.failed.all() for part in result.parts):
            return (
                f"All members have failed at the {len(result.item.points):,} point(s) done so far. "
                f"{result.failures[0]} The run goes on, since other points may pass."
            )
        return ""

    def record(self, done: ChunkResult) -> None:
        """Enter a chunk in the store."""
        store, warnings = self._store, self._store.manifest.warnings
        if done.unwritten:
            store.write(done.unwritten)
        store.add_chunk(done.chunk, done.receipt)
        if store.manifest.warnings != warnings:
            store.save_manifest()
        transient = store.failed(done.chunk, transient=True)
        (self.faulty_workers if transient else self.healthy_workers).add(done.worker)
        if transient and self._tries[done.chunk] < _MOST_RETRIES:
            self._tries[done.chunk] += 1
            self.retries.extend(self._again(done.chunk, transient))
        elif not store.has_results:
            self._abort_if_all_failed()

    def lost(self, items: list[WorkItem]) -> None:
        """Take back the items of a worker that died. Batch jobs end all the time."""
        for item in items:
            self._deaths[item.chunk, item.points] += 1
            is_exhausted = self._deaths[item.chunk, item.points] > _MOST_DEATHS
            (self._abandoned if is_exhausted else self.suspects).append(item)
        if len(self._abandoned) >= _ABORT_AFTER_CHUNKS and not self._store.has_results:
            self.finish()

    def finish(self) -> None:
        """Raise if chunks had to be given up."""
        if self._abandoned:
            size = self._store.layout.chunking.chunk
            spans = sorted({(item.chunk * size, item.members) for item in self._abandoned})[:5]
            listed = ", ".join(f"{first} to {first + count - 1}" for first, count in spans)
            raise RunError(
                f"Workers died again and again on members {listed}, which are left pending. They "
                "may outlast the wall time, or use up a job's memory. Finished work is kept."
            )

    def _again(self, chunk: int, members: tuple[int, ...]) -> list[WorkItem]:
        """Where the whole chunk must be computed again, its points are cut as they were."""
        item = work_item(self._store, chunk, members)
        if self._store.layout.has_sums or len(members) == item.members:
            return [replace(item, points=points) for points in self.point_groups]
        return [item]

    def _abort_if_all_failed(self) -> None:
        store = self._store
        if _ABORT_AFTER_MEMBERS <= store.finished < store.members and (failure := store.failure):
            raise RunError(
                f"Stopped, since all {store.finished} members so far have failed. {failure} "
                f"`mcstudy replay STUDY --member {failure.member}` shows where."
            )
