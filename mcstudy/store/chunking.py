"""How many members make a chunk, and how many of them go through the stages at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mcstudy.engine.plan import Plan
from mcstudy.store.arrays import StoredArray

CHUNK_SECONDS = 0.25
USUAL_BATCH = 256
_SUM_BYTES_PER_SECOND = 20e6  # Large sums call for long chunks, or writing them would dominate.
OVERHEADS = 4  # So do many points, each of which takes some time however few the members.
_CHUNK_BYTES = 2**26
_BATCH_BYTES = 2**26
_MOST_MEMBERS = 2**14
_MOST_FILES = 9000  # Of chunks. With the metadata, a store then has under 10,000.
_LONGEST_CHUNK_S = 120
_USUAL_PLAIN_CHUNK = 32
_GOOD_ENOUGH_S = 0.05, 1.0
_TIMED_BATCHES = 8  # In a chunk. A stage that declares no time hardly declares its memory.


@dataclass(frozen=True)
class Chunking:
    """Members in a stored chunk, and in a batch that goes through the stages at once.

    Attributes:
        one_key_style: Even arrays whose names differ only in case name their files alike, as in
            formats 1 and 2.
    """

    chunk: int
    batch: int
    one_key_style: bool = False

    def count(self, members: int) -> int:
        return -(-members // self.chunk)

    def members_of(self, chunk: int, members: int) -> range:
        return range(chunk * self.chunk, min((chunk + 1) * self.chunk, members))


@dataclass(frozen=True)
class Timing:
    """What a model was measured to take.

    Attributes:
        member_s: For one member at all points.
        least: The members that a batch needs, to outweigh what it takes however few they are.
    """

    member_s: float
    least: float = 1


def choose_chunking(
    plan: Plan, arrays: Sequence[StoredArray], timing: Timing | None = None
) -> Chunking:
    """``arrays`` are the stored ones, with one member in a chunk."""
    sum_bytes = sum(array.chunk_bytes for array in arrays if "chunk" in array.chunk_shape)
    fixed = OVERHEADS * plan.overhead_seconds(), sum_bytes / _SUM_BYTES_PER_SECOND
    aim_s = max(CHUNK_SECONDS, *fixed) * math.sqrt(2)
    usual = USUAL_BATCH if all(node.stage.batched for node in plan.variants) else _USUAL_PLAIN_CHUNK
    aim = float(usual)
    if seconds := plan.seconds():
        aim = aim_s / seconds
    elif timing:
        short_s, long_s = _GOOD_ENOUGH_S
        if timing.least > usual or not short_s <= usual * timing.member_s <= long_s:
            aim = max(aim_s / timing.member_s, timing.least)
    chunk = _doubled(plan.multiple(), min(aim, _most_members(arrays)))
    batch = max(chunk // _TIMED_BATCHES, int(timing.least), USUAL_BATCH) if timing else chunk
    return Chunking(chunk, batch_size(plan, min(chunk, batch)))


def with_few_files(
    chunk: int, files: int, member_s: float | None, arrays: Sequence[StoredArray]
) -> int:
    """Double a chunk while there are too many files. Chunks of one would make ``files``."""
    most = min(_LONGEST_CHUNK_S / member_s if member_s else math.inf, _most_members(arrays))
    while files / chunk > _MOST_FILES and 2 * chunk <= most:
        chunk *= 2
    return chunk


def batch_size(plan: Plan, members: int) -> int:
    """Return how many of some members to take through a plan at once, to bound the memory."""
    return _doubled(plan.multiple(), min(members, _BATCH_BYTES / max(plan.working_bytes(), 1)))


def _most_members(arrays: Sequence[StoredArray]) -> float:
    member_bytes = sum(array.chunk_bytes for array in arrays if "member" in array.chunk_shape)
    return min(_MOST_MEMBERS, _CHUNK_BYTES / member_bytes)


def _doubled(least: int, most: float) -> int:
    return least << int(math.log2(max(most / least, 1)))
