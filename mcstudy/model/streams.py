"""Addressed randomness: a stream belongs to (seed, member, stage), and to nothing else."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Streams:
    """The random streams of a batch of members in one stage.

    Attributes:
        seed: The study's seed.
        members: The members' numbers, in the order of the batch.
        stage: The stage's name, which keeps its noise apart from that of other stages.
    """

    seed: int
    members: NDArray[np.int64]
    stage: str

    def generators(self) -> list[np.random.Generator]:
        """Return a fresh generator for each member, at the start of its stream."""
        counter = np.array([0, 0, 0, zlib.crc32(self.stage.encode())], np.uint64)
        keys = (np.array([self.seed, member], np.uint64) for member in self.members)
        return [np.random.Generator(np.random.Philox(key=key, counter=counter)) for key in keys]
