"""The work that a store still needs: cutting it into items, and putting their results together."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from mcstudy.common.errors import RunError
from mcstudy.running.sizing import least_part, point_groups
from mcstudy.running.worker import ChunkResult, PartialChunk, WorkItem
from mcstudy.store.writing import Store

_ABORT_AFTER_MEMBERS = 64
_MOST_RETRIES = 2

Points = tuple[int, ...]


def work_item(store: Store, chunk: int, again: tuple[int, ...] = ()) -> WorkItem:
    members = store.layout.chunking.members_of(chunk, store.members)
    counts = tuple(store.needs(chunk).tolist()) if store.is_uneven(chunk) else ()
    return WorkItem(chunk, members, again=again, reused=store.reused(chunk), counts=counts)


class Backlog:
    """Decides what becomes of each chunk.

    Attributes:
        members: How many wait, once for each of the ``point_groups``.
        density: The share of those that has to be computed, where points need different numbers.
        retries: Items with members that the machine may have failed.
        faulty_workers: Those that have met such a fault.
    """

    def __init__(self, store: Store, chunks: Sequence[int], again: dict[int, Points]) -> None:
        self._store = store
        self.point_groups = point_groups(store, [*chunks, *again])
        self.density = store.density(chunks)
        self._parts: dict[int, list[tuple[PartialChunk, str]]] = defaultdict(list)
        self.retries = deque(item for chunk in again for item in self._again(chunk, again[chunk]))
        self.faulty_workers: set[str] = set()
        self._tries: Counter[int] = Counter()
        self._has_begun = store.has_results
        self._failed_members, self._failed_points = set[int](), set[int]()
        self.wait_for(chunks)

    def __len__(self) -> int:
        return len(self._waiting)

    def wait_for(self, chunks: Sequence[int], firsts: Sequence[int] | None = None) -> None:
        """Let some chunks wait. In each group of points, the members before its first are taken."""
        starts = dict(zip(self.point_groups, firsts or [0] * len(self.point_groups), strict=True))
        whole = (self._store.layout.chunking.members_of(c, self._store.members) for c in chunks)
        spans = ((range(max(m.start, starts[p]), m.stop), p) for m, p in product(whole, starts))
        self._waiting = deque((members, points) for members, points in spans if members)
        self.members = sum(len(members) for members, _ in self._waiting)

    def take(self, most: int) -> list[WorkItem]:
        """Take items of up to so many members in all: whole ones, or else the first part of one."""
        store, items, unit = self._store, list[WorkItem](), least_part(self._store)
        while self._waiting and (not items or len(self._waiting[0][0]) <= most):
            members, points = self._waiting.popleft()
            item = work_item(store, members.start // store.layout.chunking.chunk)
            if not (item.reused or item.counts) and (count := max(most // unit, 1) * unit) < len(
                members
            ):
                self._waiting.appendleft((members[count:], points))
                members = members[:count]
            items.append(
                replace(
                    item,
                    members=members,
                    points=points,
                    is_whole=members == item.members and not points,
                )
            )
            most, self.members = most - len(members), self.members - len(members)
        return items

    def gather(self, result: PartialChunk, worker: str) -> tuple[ChunkResult, str] | None:
        """Keep a part of a chunk. With the last of them, return the chunk and who is to blame."""
        layout = self._store.layout
        chunk = result.item.members.start // layout.chunking.chunk
        members, found = layout.chunking.members_of(chunk, self._store.members), self._parts[chunk]
        found.append((result, worker))
        if sum(len(each.item.members) for each, _ in found) < len(members) * len(self.point_groups):
            return None
        del self._parts[chunk]
        found.sort(key=lambda each: (each[0].item.points, each[0].item.members.start))
        contents, receipt = layout.join(
            chunk, members, [p for each, _ in found for p in each.parts]
        )
        # A fault of the machine is one worker's, who should not get the second try.
        faulty = (name for each, name in found if any(f.transient for f in each.failures))
        return ChunkResult(chunk, receipt, contents), next(faulty, worker)

    def early_warning(self, result: PartialChunk) -> str:
        """Return a sentence, once, if the first parts to end have all failed wholly.

        That is no cause to stop, since other points may pass. But their chunk may be the whole run.
        """
        self._has_begun |= not all(part.failed.all() for part in result.parts)
        if self._has_begun or not result.item.points:
            return ""
        self._failed_members.update(result.item.members)
        self._failed_points.update(result.item.points)
        if len(self._failed_members) < min(self._store.members, 3):
            return ""
        self._has_begun = True
        return (
            f"All members have failed at the {len(self._failed_points):,} point(s) begun so far. "
            f"{result.failures[0]} The run goes on, since other points may pass."
        )

    def record(self, done: ChunkResult, worker: str) -> None:
        """Enter a chunk in the store."""
        store, warnings = self._store, self._store.manifest.warnings
        if done.unwritten:
            store.write(done.unwritten)
        store.add_chunk(done.chunk, done.receipt)
        if store.manifest.warnings != warnings:
            store.save_manifest()
        if transient := store.failed(done.chunk, transient=True):
            self.faulty_workers.add(worker)
        if transient and self._tries[done.chunk] < _MOST_RETRIES:
            self._tries[done.chunk] += 1
            self.retries.extend(self._again(done.chunk, transient))
        elif not store.has_results:
            self._abort_if_all_failed()

    def _again(self, chunk: int, members: tuple[int, ...]) -> list[WorkItem]:
        """Where the whole chunk must be computed again, its points are cut as they were."""
        item = work_item(self._store, chunk, members)
        if self._store.layout.has_sums or len(members) == len(item.members):
            return [replace(item, points=each, is_whole=not each) for each in self.point_groups]
        return [item]

    def _abort_if_all_failed(self) -> None:
        store = self._store
        if _ABORT_AFTER_MEMBERS <= store.finished < store.members and (failure := store.failure):
            raise RunError(
                f"Stopped, since all {store.finished} members so far have failed. {failure} "
                f"`mcstudy replay STUDY --member {failure.member}` shows where."
            )
