"""A NumPy generator for each member, cheaply.

Making one costs more than a quick member, and setting its state a tenth as much. So a generator
that nothing refers to any longer is used again. One that a stage has kept is left to it.
"""

import threading
from functools import cached_property
from sys import getrefcount
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

_MOST_KEPT = 2**14

_of_thread = threading.local()


class ReusableGenerator:
    """Philox with the key (seed, member) and the counter (0, 0, 0, stage), for one thread."""

    def __init__(self) -> None:
        self._key, self._counter = [0, 0], [0, 0, 0, 0]
        self._start = {
            "bit_generator": "Philox",
            "state": {"counter": self._counter, "key": self._key},
            "buffer": [0, 0, 0, 0],
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }
        self._renew()

    def reset(self, seed: int, member: int, stage: int) -> np.random.Generator:
        """Return a generator at the start of a stream, which is the caller's for good."""
        if self._holders() != self._unheld:
            self._renew()
        self._key[:] = seed, member
        self._counter[3] = stage
        self._bits.state = self._start
        self._seeds.__dict__ = {"entropy": (seed, member, stage)}
        return self._generator

    def _renew(self) -> None:
        self._seeds = _LazySeedSequence()
        self._bits: Any = np.random.Philox(self._seeds)  # type: ignore[arg-type]
        self._generator = np.random.Generator(self._bits)
        self._unheld = self._holders()

    def _holders(self) -> tuple[int, int, int]:
        return getrefcount(self._generator), getrefcount(self._bits), getrefcount(self._seeds)


def generators(seed: int, members: list[int], stage: int) -> list[np.random.Generator]:
    """Return a generator for each of some members."""
    pool: list[ReusableGenerator] = vars(_of_thread).setdefault("pool", [])
    pool += [ReusableGenerator() for _ in members[len(pool) :]]
    ready = [each.reset(seed, member, stage) for each, member in zip(pool, members, strict=False)]
    del pool[_MOST_KEPT:]
    return ready


class _LazySeedSequence(ISpawnableSeedSequence):
    """Lets a generator spawn, as SciPy has it do, and spares Philox the work of seeding."""

    entropy = 0, 0, 0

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
