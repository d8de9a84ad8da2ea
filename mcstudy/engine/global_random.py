"""NumPy's and Python's global generators, which stages draw from although they are given `rng`.

Seeding them costs more than a quick member. So a stage first runs while they are only watched, and
if they move, it runs again with them seeded for each member. Threads share them: many may watch,
or one may seed.
"""

import pickle
import random
import sys
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from mcstudy.model.code.random_state import RandomState, fixed_randomness, numpy_glance

_MIXED = (
    "calls a function that gives a global generator a fixed seed. The model takes no rng, so that "
    "seed is varied by member. For numbers that all members share, use np.random.default_rng(SEED)."
)
_SHARED = (
    "calls a function that gives a global generator the same seed for every member, so all share "
    "what is drawn from it. Seed it from rng, or if that is meant, use np.random.default_rng(SEED)."
)
_SEEDERS: dict[Any, Callable[..., None]] = {np.random: np.random.seed, random: random.seed}
_STATE_READERS: dict[Any, Callable[[], Any]] = {np.random: numpy_glance, random: random.getstate}
_CONVINCING_MEMBERS = 4

_condition = threading.Condition()
_guards = _watchers = _seeders = 0
_guard_stack = ExitStack()
_idle = RandomState()


@contextmanager
def random_state_guard() -> Iterator[None]:
    """Save the caller's state. What a stage draws once and caches is then always alike."""
    global _guards, _idle
    with _condition:
        if not _guards:
            _guard_stack.enter_context(fixed_randomness())
            _idle = RandomState() if _idle.has_moved() else _idle
        _guards += 1
    try:
        yield
    finally:
        with _condition:
            _guards -= 1
            if not _guards:
                _guard_stack.close()


@contextmanager
def watching() -> Iterator[Callable[[], bool]]:
    """Within `random_state_guard`, yield a function that tells if the generators have moved."""
    global _watchers
    with _condition:
        _condition.wait_for(lambda: not _seeders)
        _watchers += 1
    try:
        yield _idle.has_moved
    finally:
        with _condition:
            _watchers -= 1
            if not _watchers:
                _idle.restore()
                _condition.notify_all()


class Seeder:
    """Seeds the generators for one stage, and sees to the stage's own calls of their ``seed``.

    Such a call without a number is ignored. With ``mix``, a number from other code than ``own`` is
    mixed with the member's address, since all members would be the same.

    Attributes:
        splits: The stage has drawn for a whole batch from where it did not seed.
    """

    def __init__(self, stage: str, own: Any, *, mix: bool) -> None:
        self.splits = False
        self._stage, self._own, self._mix = zlib.crc32(stage.encode()), own, mix
        self._member, self._seed = 0, 0
        self._unseeded: dict[Any, Any] = {}
        self._has_drawn = False
        self._recent: deque[tuple[int, int]] = deque(maxlen=_CONVINCING_MEMBERS)

    @contextmanager
    def seeding(self, seed: int, warn: Callable[[str], None]) -> Iterator[None]:
        """Within this, and within `random_state_guard`, no other stage runs."""
        global _seeders
        with _condition:
            _seeders += 1
            try:
                _condition.wait_for(lambda: not _watchers)
                self._seed = seed
                for module in _SEEDERS:
                    module.seed = partial(self._reseed, module, warn)
                yield
            finally:
                for module, original in _SEEDERS.items():
                    module.seed = original
                _idle.restore()
                _seeders -= 1
                _condition.notify_all()

    def begin(self, member: int) -> None:
        """Put the generators at the start of a member's streams."""
        self._member, self._has_drawn = member, False
        for module in _SEEDERS:
            self._start(module, 0)
        self._unseeded = {module: read_state() for module, read_state in _STATE_READERS.items()}

    def has_drawn(self) -> bool:
        """Tell whether the member's streams were used, rather than only the stage's own seeds."""
        return self._has_drawn or any(_STATE_READERS[m]() != at for m, at in self._unseeded.items())

    def _start(self, module: Any, salt: int) -> None:
        words = [self._member, *divmod(self._seed, 2**32), self._stage, module is random, salt]
        _SEEDERS[module](repr(words) if module is random else words)

    def _reseed(self, module: Any, warn: Callable[[str], None], *given: Any, **named: Any) -> None:
        if all(value is None for value in (*given, *named.values())):
            return
        self._has_drawn = self.has_drawn()
        self._unseeded.pop(module, None)
        if sys._getframe(1).f_code is not self._own:
            salt = zlib.crc32(pickle.dumps((given, named)))
            if self._mix:
                self._has_drawn = True
                if self._member:  # A study of one member keeps the numbers of the seed as it is.
                    warn(_MIXED)
                    return self._start(module, salt)
            elif all(member != self._member for member, _ in self._recent):
                self._recent.append((self._member, salt))
                if [each for _, each in self._recent] == [salt] * _CONVINCING_MEMBERS:
                    warn(_SHARED)
        _SEEDERS[module](*given, **named)
