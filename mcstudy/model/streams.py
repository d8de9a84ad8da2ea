"""Addressed randomness: a stream belongs to (seed, member, stage), and to nothing else."""

import hashlib
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcstudy.common.errors import InputError
from mcstudy.model.generators import generators

_MOST_NUMBERS = 2**33  # Philox counts their pairs in 32 bits.


class ShapeError(InputError):
    """A stage asked for numbers in a shape that is none."""


@dataclass
class DrawCounter:
    """How often a `Streams` has been drawn from."""

    calls: int = 0

    def streams(self, seed: int, members: NDArray[np.int64], stage: str) -> "Streams":
        """Return streams that count here."""
        streams = Streams(seed, members, stage)
        object.__setattr__(streams, "_draws", self)
        return streams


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
    _draws: DrawCounter = field(default_factory=DrawCounter, init=False, repr=False, compare=False)

    def normal(self, shape: int | Sequence[int] = ()) -> NDArray[np.float64]:
        """Return standard normals of shape (members, *shape), and fresh ones at each call.

        A member's numbers depend on the seed, the stage, and how many calls of this method and of
        `uniform` the stage has made before. They are independent of its `generators`.
        """
        return self._draw("normal", shape)

    def uniform(self, shape: int | Sequence[int] = ()) -> NDArray[np.float64]:
        """Return numbers between 0 and 1, which are never either, as `normal` returns normals."""
        return self._draw("uniform", shape)

    def generators(self) -> list[np.random.Generator]:
        """Return a fresh generator for each member, at the start of its stream."""
        return generators(self.seed, np.asarray(self.members).tolist(), stage_number(self.stage))

    def _draw(self, kind: str, shape: int | Sequence[int]) -> NDArray[np.float64]:
        sizes, members = _sizes(kind, shape), np.asarray(self.members)
        from mcstudy.kernels.vector.draws import draws  # Numba takes long to load.

        name = f"{int(self.seed)} {self.stage}".encode()
        key = int.from_bytes(hashlib.sha256(name).digest()[:8], "little")
        numbers = draws(key, self._draws.calls, members, math.prod(sizes), normal=kind == "normal")
        self._draws.calls += 1
        return numbers.reshape(len(members), *sizes)


def stage_number(stage: str) -> int:
    """Return the word that stands for a stage in its generators' counters."""
    return zlib.crc32(stage.encode())


def _sizes(kind: str, shape: object) -> list[int]:
    sizes: list[Any] = list(shape) if isinstance(shape, tuple | list) else [shape]
    if not all(isinstance(n, int | np.integer) and type(n) is not bool and n >= 0 for n in sizes):
        raise ShapeError(
            f"streams.{kind}() takes the shape of one member's numbers: a whole number of at least "
            f"0, or a tuple of those, not {shape!r}. Shift and scale what it returns."
        )
    sizes = [int(size) for size in sizes]
    if math.prod(sizes) > _MOST_NUMBERS:
        raise ShapeError(f"streams.{kind}({shape!r}) asks for over 2**33 numbers for each member.")
    return sizes
