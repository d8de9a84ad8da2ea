"""The work that a store still needs, and what is to be tried again."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from mcstudy.common.errors import RunError
from mcstudy.running.sizing import portions
from mcstudy.running.worker import Done, Piece, Share
from mcstudy.store.writing import Store

_HOPELESS_MEMBERS = 64
_HOPELESS_CHUNKS = 3
_MOST_DEATHS = 4
_MOST_RETRIES = 2


def piece_of(store: Store, chunk: int, again: tuple[int, ...] = ()) -> Piece:
    members = store.layout.chunking.members_of(chunk, store.members)
    return Piece(chunk, len(members), again, loans=store.loans(chunk))


class Backlog:
    """Decides what becomes of each chunk.

    Attributes:
        waiting: Chunks that lack members, each in as many pieces as there are ``portions``.
        suspects: Pieces whose worker died. They run alone, with their stages isolated.
        retries: Chunks with members that the machine may have failed.
        sound_workers: Those that have finished a chunk, and met no such fault.
    """

    def __init__(
        self, store: Store, chunks: Sequence[int], again: dict[int, tuple[int, ...]]
    ) -> None:
        self._store = store
        self.portions = portions(store, [*chunks, *again])
        self.waiting = deque(product(chunks, self.portions))
        self._shares: dict[int, dict[tuple[int, ...], Share]] = defaultdict(dict)
        self.suspects: deque[Piece] = deque()
        self.retries = deque(piece for chunk in again for piece in self._again(chunk, again[chunk]))
        self.sound_workers: set[str] = set()
        self.faulty_workers: set[str] = set()
        self._first = self.waiting[0] if self.waiting else None
        self._deaths: Counter[tuple[int, tuple[int, ...]]] = Counter()
        self._tries: Counter[int] = Counter()
        self._abandoned: list[Piece] = []

    def __len__(self) -> int:
        return len(self.waiting) + len(self.suspects) + len(self.retries)

    def take(self, count: int) -> list[Piece]:
        taken = [self.waiting.popleft() for _ in range(count)]
        return [
            replace(piece_of(self._store, c), points=points, repeating=(c, points) == self._first)
            for c, points in taken
        ]

    def gather(self, share: Share) -> Done | None:
        """Keep some points of a chunk. With the last of them, return the chunk."""
        chunk, layout = share.piece.chunk, self._store.layout
        self._shares[chunk][share.piece.points] = share
        if len(self._shares[chunk]) < len(self.portions):
            return None
        shares = self._shares.pop(chunk)
        parts = [part for points in self.portions for part in shares[points].parts]
        contents, receipt = layout.join(
            chunk, layout.chunking.members_of(chunk, self._store.members), parts
        )
        # A fault of the machine is one worker's, who should not get the second try.
        faulty = (s for s in shares.values() if any(f.passing for p in s.parts for f in p.failures))
        seconds = sum(each.seconds for each in shares.values())
        return Done(chunk, receipt, seconds, contents, next(faulty, share).worker, share.crashed)

    def record(self, done: Done) -> None:
        """Enter a chunk in the store."""
        store, doubts = self._store, self._store.manifest.doubts
        if done.unwritten:
            store.write(done.unwritten)
        store.enter(done.chunk, done.receipt)
        if store.manifest.doubts != doubts:
            store.describe()
        passing = store.failed(done.chunk, passing=True)
        (self.faulty_workers if passing else self.sound_workers).add(done.worker)
        if passing and self._tries[done.chunk] < _MOST_RETRIES:
            self._tries[done.chunk] += 1
            self.retries.extend(self._again(done.chunk, passing))
        elif not store.has_results:
            self._refuse_hopeless()

    def lost(self, pieces: list[Piece]) -> None:
        """Take back the pieces of a worker that died. Batch jobs end all the time."""
        for piece in pieces:
            self._deaths[piece.chunk, piece.points] += 1
            is_spent = self._deaths[piece.chunk, piece.points] > _MOST_DEATHS
            (self._abandoned if is_spent else self.suspects).append(piece)
        if len(self._abandoned) >= _HOPELESS_CHUNKS and not self._store.has_results:
            self.finish()

    def finish(self) -> None:
        """Raise if chunks had to be given up."""
        if self._abandoned:
            size = self._store.layout.chunking.chunk
            spans = sorted({(piece.chunk * size, piece.members) for piece in self._abandoned})[:5]
            listed = ", ".join(f"{first} to {first + count - 1}" for first, count in spans)
            raise RunError(
                f"Workers died again and again on members {listed}, which are left pending. They "
                "may outlast the wall time, or use up a job's memory. Finished work is kept."
            )

    def _again(self, chunk: int, members: tuple[int, ...]) -> list[Piece]:
        """Where the whole chunk must be computed again, its points are cut as they were."""
        piece = piece_of(self._store, chunk, members)
        if self._store.layout.has_sums or len(members) == piece.members:
            return [replace(piece, points=points) for points in self.portions]
        return [piece]

    def _refuse_hopeless(self) -> None:
        store = self._store
        if _HOPELESS_MEMBERS <= store.finished < store.members and (failure := store.failure):
            raise RunError(
                f"Stopped, since all {store.finished} members so far have failed. {failure} "
                f"`mcstudy replay STUDY --member {failure.member}` shows where."
            )
