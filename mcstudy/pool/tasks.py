"""What a pool runs: tasks, and the work that hands them out."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mcstudy.cluster.preflight import UnfitWorker
from mcstudy.common.errors import RunError
from mcstudy.engine.file_watch import Rewrites, take_rewrites
from mcstudy.pool.context import Isolation
from mcstudy.pool.job import worker_context


@dataclass(eq=False)
class Task:
    """A call for a worker. It may be made more than once, and only its first result counts.

    Attributes:
        members: Those that it computes, for messages.
        size: Its work, in members at all points. One of size 0 is not timed.
        losses: How many workers have died with it.
    """

    call: Callable[[Isolation], Any]
    members: range = range(0)
    size: float = 0.0
    losses: int = 0


class Outcome(NamedTuple):
    result: Any
    seconds: float
    crashed: bool  # A member has ended a process on this worker.
    thread: int
    rewrites: Rewrites


class Work(Protocol):
    """Decides what each worker gets next. The pool sees that a task ends once it is taken."""

    advice: str  # How to make it wider.

    @property
    def width(self) -> int:
        """How many workers it can keep busy, or 0 if that is not worth a notice."""

    @property
    def is_done(self) -> bool: ...

    def waiting(self) -> tuple[int, float]:
        """Return how many tasks could start now, at the most, and their size in all."""

    def take(self, worker: str) -> Task | None: ...

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None: ...

    def abandon(self, task: Task) -> None:
        """Take back a task with which workers die again and again."""


class Calls:
    """Work that is a list of calls. ``results`` has theirs in the same order."""

    width, advice = 0, ""

    def __init__(self, calls: Iterable[Callable[[Isolation], Any]], purpose: str) -> None:
        self._results: dict[Task, Any] = {Task(call): None for call in calls}
        self._waiting, self._left, self._purpose = deque(self._results), len(self._results), purpose

    @property
    def is_done(self) -> bool:
        return not self._left

    @property
    def results(self) -> list[Any]:
        return list(self._results.values())

    def waiting(self) -> tuple[int, float]:
        return len(self._waiting), 0.0

    def take(self, worker: str) -> Task | None:
        return self._waiting.popleft() if self._waiting else None

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None:
        self._results[task], self._left = outcome.result, self._left - 1

    def abandon(self, task: Task) -> None:
        raise RunError(f"Workers were lost while {self._purpose}.")


def run_task(
    job: str, guard: Callable[[], None], call: Callable[[Isolation], Any], policy: Isolation
) -> Outcome:
    """On a worker: see that it is fit, and make the call."""
    try:
        guard()
        take_rewrites()  # A task of another run may have left some.
        context, start = worker_context(job), time.perf_counter()
        result, seconds = call(policy), time.perf_counter() - start
        return Outcome(result, seconds, context.has_crashed, threading.get_ident(), take_rewrites())
    except OSError as error:  # Not a stage's, which fails only its member.
        raise UnfitWorker(f"has met a fault of its machine: {error}.") from None
    except MemoryError:
        raise RunError(
            "A worker ran out of memory. Give it more, keep fewer arrays, or lower [tune] batch."
        ) from None
