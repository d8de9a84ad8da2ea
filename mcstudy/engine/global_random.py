"""NumPy's and Python's global generators, which stages draw from although they are given `rng`.

Seeding them costs more than a quick member. So a stage first runs while they are only watched, and
if they move, it runs again with them seeded for each member. Threads share them: many may watch,
or one may seed. Either way the caller gets them back as they were.
"""

import pickle
import random
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcstudy.model.code.random_state import RandomState

_MIXED = (
    "The stage's only randomness is a global generator, which a function that it calls seeds. That "
    "seed is varied by member. For numbers that all members share, use np.random.default_rng(SEED)."
)
_SEEDERS: dict[Any, Callable[..., None]] = {np.random: np.random.seed, random: random.seed}

_turn = threading.Condition()
_watchers = 0
_seeders = 0
_before = RandomState()


@contextmanager
def watching() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether the generators have moved."""
    global _watchers, _before
    with _turn:
        _turn.wait_for(lambda: not _seeders)
        _before = _before if _watchers or not _before.has_moved() else RandomState()
        _watchers += 1
    try:
        yield _before.has_moved
    finally:
        with _turn:
            _watchers -= 1
            if not _watchers:
                _before.restore()
                _turn.notify_all()


@contextmanager
def seeding(seed: int, stage: str, own: Any, mix: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that puts the generators at the start of a member's streams.

    A call of their ``seed`` without a number is ignored. With ``mix``, a number that comes from
    other code than ``own`` is mixed with the member's address, or all members would be the same.
    """
    global _seeders
    address = [0, *divmod(seed, 2**32), zlib.crc32(stage.encode())]

    def start(module: Any, salt: int) -> None:
        words = [*address, module is random, salt]
        _SEEDERS[module](repr(words) if module is random else words)

    def begin(member: int) -> None:
        address[0] = member
        for module in _SEEDERS:
            start(module, 0)

    def reseeding(module: Any) -> Callable[..., None]:
        def reseed(*given: Any, **named: Any) -> None:
            if all(value is None for value in (*given, *named.values())):
                return
            if mix and sys._getframe(1).f_code is not own:
                warnings.warn(_MIXED, stacklevel=2)
                if address[0]:  # A study of one member keeps the numbers of the seed as it is.
                    return start(module, zlib.crc32(pickle.dumps((given, named))))
            _SEEDERS[module](*given, **named)

        return reseed

    with _turn:
        _seeders += 1
        try:
            _turn.wait_for(lambda: not _watchers)
            before = RandomState()
            try:
                for module in _SEEDERS:
                    module.seed = reseeding(module)
                yield begin
            finally:
                for module, original in _SEEDERS.items():
                    module.seed = original
                before.restore()
        finally:
            _seeders -= 1
            _turn.notify_all()
