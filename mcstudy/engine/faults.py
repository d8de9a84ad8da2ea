"""From an exception in a stage to a member's fault, and the record of that."""

import re
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError, RunError, scrub
from mcstudy.engine.batch import FATAL, Fault
from mcstudy.model.streams import ShapeError
from mcstudy.study.points import describe

_FAILURES_PER_MEMBER = 4

# Libraries that turn a fault of the machine into an error of their own.
_OF_THE_MACHINE = re.compile(
    "cannot cache function|no space left|quota exceeded|stale file handle|input/output error"
    "|database is locked|out of memory|too many open files",
    re.IGNORECASE,
)
_ENGINE = str(Path(__file__).parent)


class ContractError(InputError):
    """A stage returned something other than it declares."""


@dataclass(frozen=True)
class Failure:
    """A member's error in one stage, with the swept values at which it first arose.

    A ``transient`` one may lie with the machine, and each later run tries the member again.
    """

    member: int
    stage: str
    point: dict[str, Any]
    error: str
    trace: str = field(default="", compare=False, repr=False)
    transient: bool = False

    @property
    def is_fatal(self) -> bool:
        """The member ended its process, or had to be ended."""
        return self.error.startswith(FATAL)

    @property
    def is_timeout(self) -> bool:
        return self.error.startswith(FATAL[0])

    def __str__(self) -> str:
        place = f" at {describe(self.point)}" if self.point else ""
        return f"Member {self.member} failed in {self.stage}(){place}: {self.error.rstrip('.')}."


class FirstFailures:
    """Keeps the first few distinct errors of each member."""

    def __init__(self, failures: Iterable[Failure] = ()) -> None:
        self._kept: dict[tuple[int, str, str], Failure] = {}
        self._counts: Counter[int] = Counter()
        for failure in failures:
            self.add(failure)

    def add(self, failure: Failure) -> None:
        key = (failure.member, failure.stage, failure.error)
        room = _FAILURES_PER_MEMBER + failure.transient  # A later run must learn of such a one.
        if key not in self._kept and self._counts[failure.member] < room:
            self._counts[failure.member] += 1
            self._kept[key] = failure

    def listed(self) -> list[Failure]:
        return sorted(self._kept.values(), key=lambda failure: failure.member)


def fault_of(error: BaseException) -> Fault:
    """Describe a member's error. A worker that lacks a library stops the run instead."""
    if isinstance(error, ContractError | ShapeError):
        return Fault(str(error), contract=True)
    reason = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, ImportError):
        raise RunError(f"A worker cannot run the model: {reason}") from error
    frames = traceback.extract_tb(error.__traceback__)
    own = traceback.format_list([f for f in frames if not f.filename.startswith(_ENGINE)])
    transient = any(
        isinstance(each, OSError | MemoryError) or _OF_THE_MACHINE.search(str(each))
        for each in _chain(error)
    )
    return Fault(scrub(reason)[:500], "".join([*own, reason]), transient)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
