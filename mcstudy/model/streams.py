"""Addressed randomness: a stream belongs to (seed, member, stage), and to nothing else."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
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
        return [self._generator(member) for member in np.asarray(self.members).tolist()]

    def _generator(self, member: int) -> np.random.Generator:
        stage = zlib.crc32(self.stage.encode())
        address = _Address(self.seed, member, stage)
        return np.random.Generator(np.random.Philox(address, counter=[0, 0, 0, stage]))  # type: ignore[arg-type]


class _Address(ISpawnableSeedSequence):
    """Gives Philox the key (seed, member), and lets a generator spawn, as SciPy has it do."""

    def __init__(self, seed: int, member: int, stage: int) -> None:
        self.entropy = seed, member, stage

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if n_words == 2 and dtype is np.uint64:
            return np.array(self.entropy[:2], np.uint64)
        return self._sequence.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._sequence.spawn(n_children)

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        seed, member, stage = self.entropy
        return np.random.SeedSequence([*divmod(seed, 2**32), member, stage])
