"""A worker's context for one study: where its stages run, and which of them take long."""

import pickle
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from mcstudy.common.errors import InputError, RunError
from mcstudy.engine.invoking import Call, Invoker
from mcstudy.engine.isolation.parent import Isolated
from mcstudy.engine.scratch import Scratch
from mcstudy.model.code.data_files import DataFile, DataWatch
from mcstudy.study.study import Study, rebuilt, resolved

Result = TypeVar("Result")

_BRIEF_S = 0.5


@dataclass(frozen=True)
class Isolation:
    """How a task runs its stages. Either setting gives them a process of their own."""

    isolated: bool = False
    timeout: float | None = None


@dataclass(frozen=True)
class Payload:
    """What travels to each worker. The data files are looked at before the study is loaded."""

    study: bytes
    code: bytes
    data: list[DataFile]

    @classmethod
    def pack(cls, study: Study) -> bytes:
        code = pickle.dumps(resolved(study).code)
        arguments = pickle.dumps(resolved(study).arguments() | {"model": None})
        return pickle.dumps(cls(arguments, code, resolved(study).code.data))


@dataclass(frozen=True)
class SlowCall:
    """A call that is taking long. ``usual_s`` is what a member of its stage last took there."""

    stage: str
    first: int
    last: int
    seconds: float
    usual_s: float | None


class WorkerContext:
    """Loads a study once, and gives each task an `Invoker`."""

    def __init__(self, packed: bytes, scratch: Scratch) -> None:
        self._scratch = scratch
        self._payload: Payload = pickle.loads(packed)
        self._data = DataWatch(self._payload.data)
        try:
            model = pickle.loads(self._payload.code)
        except InputError:
            if edited := self._data.edited():
                raise _edited(edited[0]) from None
            raise
        self.study = rebuilt(pickle.loads(self._payload.study) | {"model": model})
        self._opened: set[str] = set()
        self._lock = threading.Lock()
        self._idle: list[Invoker] = []
        self._busy: list[Invoker] = []

    def work(self, policy: Isolation, compute: Callable[[Invoker], Result]) -> Result:
        """Return what a function computes with the data files as they were when the run began."""
        while True:
            edited = self._data.edited()
            touches, invoker = self._data.touches, self._load(policy, edited)
            try:
                with resolved(self.study).code.active():
                    result = compute(invoker)
            except InputError:
                if self._is_untouched(touches):
                    raise
                continue
            finally:
                with self._lock:
                    self._busy.remove(invoker)
                    self._idle.append(invoker)
            self._opened |= invoker.opened
            for file in edited:
                if file.path not in self._opened:
                    raise _edited(file)
            if self._is_untouched(touches):
                return result

    def _is_untouched(self, touches: int) -> bool:
        self._data.edited()
        return self._data.touches == touches

    @property
    def has_crashed(self) -> bool:
        """A member has ended a process here."""
        return any(invoker.crashes for invoker in (*self._idle, *self._busy))

    def calls(self) -> Iterator[tuple[Call, SlowCall]]:
        """Yield the calls that are under way, but for those that import or compile."""
        for invoker in list(self._busy):
            if (call := invoker.call) is None or time.monotonic() - call.since < _BRIEF_S:
                continue
            if invoker.is_preparing():
                invoker.prepared_at = time.monotonic()
            seconds = time.monotonic() - max(call.since, invoker.prepared_at)
            yield call, SlowCall(*call[:3], seconds, invoker.seconds.get(call.stage))

    def close(self) -> None:
        for invoker in (*self._idle, *self._busy):
            invoker.close()

    def _load(self, policy: Isolation, edited: list[DataFile]) -> Invoker:
        copies = {file.path: file.content for file in edited if file.content is not None}
        for file in edited:
            if file.path not in copies:
                raise _edited(file)
        wanted = copies if policy.isolated or policy.timeout or copies else None
        with self._lock:
            fitting = (each for each in self._idle if each.copies == wanted)
            if (invoker := next(fitting, None)) is not None:
                self._idle.remove(invoker)
            elif wanted is None:
                invoker = Invoker(self._scratch)
            else:
                invoker = Isolated(self._payload.code, policy.timeout, copies, self._scratch)
            self._busy.append(invoker)
        return invoker


def _edited(file: DataFile) -> RunError:
    return RunError(
        f"{file.path} has changed since the run began, and a worker cannot be sure to read it as "
        "it was. Finished work is kept: put the file back, and run the same command again."
    )
