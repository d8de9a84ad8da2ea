"""Assigning the chunks of one batch of trials to the workers that come and go."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_RETRIES = 2


class ChunkQueue:
    """Which chunks of a batch are left, and for whom. ``affinity`` lasts between batches."""

    def __init__(self, chunks: Sequence[range], affinity: dict[range, str]) -> None:
        self.found: dict[range, Any] = {}
        self._chunks = chunks
        self._affinity = affinity
        self._threads: Mapping[str, int] = {}
        self._untried = set(chunks)
        self._queues: dict[str, deque[range]] = {}
        self._lost: deque[range] = deque()
        self._losses: Counter[range] = Counter()
        self._failed_on: dict[range, list[str]] = defaultdict(list)

    @property
    def consecutive_losses(self) -> int:
        """The most often that one chunk was lost since any was finished. Jobs end all the time."""
        return max(self._losses.values(), default=0)

    def assign_to(self, threads: Mapping[str, int]) -> None:
        if threads and threads != self._threads:
            self._threads, self._queues = threads, {worker: deque() for worker in threads}
            for worker, share in assign(self._chunks, threads, self._affinity).items():
                self._affinity |= dict.fromkeys(share, worker)
                self._queues[worker].extend(chunk for chunk in share if chunk in self._untried)

    def take(self, worker: str, size: int) -> list[range]:
        """Return a worker's next task: a lost chunk alone, or up to ``size`` of its own.

        With none of its own it helps another, but only one that has more than a task waiting: it
        must compute again what that one has cached.
        """
        for chunk in self._lost:
            failed_on = self._failed_on.get(chunk, ())
            if worker not in failed_on or self._threads.keys() <= {*failed_on}:
                self._lost.remove(chunk)
                return [chunk]
        if own := self._queues[worker]:
            share = -(-len(own) // self._threads[worker])
            chunks = [own.popleft() for _ in range(min(size, share))]
        elif self._untried and len(longest := max(self._queues.values(), key=len)) > size:
            chunks = [longest.pop() for _ in range(min(size, len(longest) // 2))]
        else:
            return []
        self._untried.difference_update(chunks)
        return chunks

    def finish(self, chunks: Sequence[range], results: Sequence[Any]) -> None:
        self.found |= zip(chunks, results, strict=True)
        self._lost = deque(chunk for chunk in self._lost if chunk not in self.found)
        self._losses.clear()

    def retry(self, chunk: range, worker: str) -> bool:
        """Give a chunk that a machine may have failed to another, unless it has had its tries."""
        if len(self._failed_on[chunk]) == _MOST_RETRIES:
            return False
        self._failed_on[chunk].append(worker)
        self._lost.append(chunk)
        return True

    def lose(self, chunks: Sequence[range]) -> None:
        chunks = [chunk for chunk in chunks if chunk not in self.found]
        self._lost.extendleft(reversed(chunks))
        self._losses.update(chunks)


def assign(
    chunks: Sequence[range], threads: Mapping[str, int], affinity: Mapping[range, str]
) -> dict[str, list[range]]:
    """Share chunks evenly among the workers' threads, leaving as many as can where they were."""
    per_thread = -(-len(chunks) // sum(threads.values()))
    shares: dict[str, list[range]] = defaultdict(list)
    unassigned = []
    for chunk in chunks:
        previous = affinity.get(chunk, "")
        if previous in threads and len(shares[previous]) < per_thread * threads[previous]:
            shares[previous].append(chunk)
        else:
            unassigned.append(chunk)
    for chunk in unassigned:
        shares[min(threads, key=lambda name: len(shares[name]) / threads[name])].append(chunk)
    return shares
