"""From an exception in a stage to a member's fault."""

import re
import traceback
from collections.abc import Iterator
from pathlib import Path

from mcstudy.common.errors import InputError, RunError, scrub
from mcstudy.engine.batch import Fault

# Libraries that turn a fault of the machine into an error of their own.
_OF_THE_MACHINE = re.compile(
    "cannot cache function|no space left|quota exceeded|stale file handle|input/output error"
    "|database is locked|out of memory|too many open files",
    re.IGNORECASE,
)
_ENGINE = str(Path(__file__).parent)


class ContractError(InputError):
    """A stage returned something other than it declares."""


def fault_of(error: BaseException) -> Fault:
    """Describe a member's error. A worker that lacks a library stops the run instead."""
    if isinstance(error, ContractError):
        return Fault(str(error), contract=True)
    reason = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, ImportError):
        raise RunError(f"A worker cannot run the model: {reason}") from error
    frames = traceback.extract_tb(error.__traceback__)
    own = traceback.format_list([f for f in frames if not f.filename.startswith(_ENGINE)])
    passing = any(
        isinstance(each, OSError | MemoryError) or _OF_THE_MACHINE.search(str(each))
        for each in _chain(error)
    )
    return Fault(scrub(reason)[:500], "".join([*own, reason]), passing)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
