"""The worker's side: an `Invoker` whose stages run in a child process."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from queue import Empty
from typing import Any

from mcstudy.common.errors import RunError
from mcstudy.engine.batch import Batch, Fault
from mcstudy.engine.file_watch import add_rewrites
from mcstudy.engine.invoking import Invoker, Row
from mcstudy.engine.isolation.channel import Channel
from mcstudy.engine.isolation.processes import KILLED_BY, adopt, crash_name, family_of, kill_all
from mcstudy.engine.plan import Variant
from mcstudy.engine.scratch import Scratch

_CHILD = "mcstudy.engine.isolation.child"
_POLL_S = 0.25
_LONGEST_PREPARING_S = 600


class _Ended(Exception):
    """The child has crashed, or has been killed for its time."""

    def __init__(self, fault: Fault, *, crashed: bool) -> None:
        self.fault, self.crashed = fault, crashed


class Isolated(Invoker):
    """A member that ends its process, or takes longer than ``timeout`` seconds, gets a `Fault`.

    ``code`` is the pickled `ModelCode`.
    """

    def __init__(
        self, code: bytes, timeout: float | None, copies: Mapping[str, bytes], scratch: Scratch
    ) -> None:
        super().__init__(scratch.within())
        self.copies = dict(copies)
        self._code, self._timeout = code, timeout
        self._child: subprocess.Popen[bytes] | None = None
        self._is_closed = False
        self._outstanding = 0

    def each(self, variant: Variant, inputs: Batch, seed: int) -> Iterator[Row | Fault]:
        members, suspect = inputs.members.tolist(), None
        row = 0
        while row < len(members):
            try:
                self._request([variant], inputs.take(slice(row, None)), seed, len(members) - row)
                for member in members[row:]:
                    yield self._response(variant, member, member, 1)
                    row += 1
            except _Ended as ending:
                if ending.crashed and suspect != row:  # An earlier member may have done the harm.
                    suspect = row
                else:
                    yield ending.fault
                    row += 1

    def together(
        self, variants: Sequence[Variant], inputs: Batch, seed: int
    ) -> Iterator[Batch | Fault]:
        """All results are fetched first, since other stages need the child before they are used."""
        first, last, count = int(inputs.members[0]), int(inputs.members[-1]), len(inputs.members)
        for tries_left in (1, 0):
            results = []
            try:
                self._request(variants, inputs, seed, len(variants))
                while self._outstanding:
                    results.append(self._response(variants[0], first, last, count))
                    self._outstanding *= not isinstance(results[-1], Fault)
            except _Ended as ending:
                results.append(ending.fault)
                if ending.crashed and tries_left and count == len(variants) == 1:
                    continue
            break
        return iter(results)

    def is_preparing(self) -> bool:
        return False  # The child tells of it.

    def close(self) -> None:
        """End the child for good. Any thread may."""
        self._is_closed = True
        self._kill()

    def _request(
        self, variants: Sequence[Variant], inputs: Batch, seed: int, responses: int
    ) -> None:
        if self._child is None or self._outstanding:
            self._start()
        plan = variants[0].plan
        changes = [plan.points.changes[variant.point] for variant in variants]
        shapes = [variant.shapes for variant in variants]
        name = variants[0].node.stage.name
        self._outstanding = responses
        self._channel.send(
            (name, dict(plan.points.base), changes, shapes, plan.labels, inputs, seed)
        )

    def _response(self, variant: Variant, first: int, last: int, count: int) -> Any:
        name, start = variant.node.stage.name, time.monotonic()
        self._call = name, first, last, start
        # A batch that outlasts its share is split, until a single member is to blame.
        share = 2 * (count - 1) * self.seconds.get(name, 0)
        try:
            outcome, warnings, opened, rewrites = self._receive(
                self._timeout and self._timeout + share
            )
        finally:
            self._call = None
        self._outstanding -= 1
        self.seconds[name] = (time.monotonic() - max(start, self.prepared_at)) / count
        self.opened |= opened
        add_rewrites(rewrites)
        for warning, times in warnings.items():
            self.warnings[warning] = 1 if warning.on_result else self.warnings[warning] + times
        return outcome

    def _receive(self, limit_s: float | None) -> Any:
        """Wait for a message. Importing and compiling stop the clock."""
        start = time.monotonic()
        while (child := self._child) is not None and not self._is_closed:
            try:
                message = self._channel.receive(min(_POLL_S, limit_s or _POLL_S))
            except EOFError:
                break
            except Empty:
                if child.poll() is not None:  # A process that it has forked keeps the pipe open.
                    break
            else:
                if isinstance(message, Exception):
                    raise message
                if message is not None:
                    return message
                self.prepared_at = time.monotonic()
            since = min(max(start, self.prepared_at), start + _LONGEST_PREPARING_S)
            if limit_s and time.monotonic() - since > limit_s:
                self._kill()
                raise _Ended(Fault(f"it passed the timeout of {self._timeout:g} s"), crashed=False)
        if self._is_closed or child is None:
            raise RunError("The run has ended.")
        with suppress(subprocess.TimeoutExpired):
            child.wait(5)
        self._kill()
        self.crashes += 1
        raise _Ended(_crash(child.returncode), crashed=True)

    def _start(self) -> None:
        self._kill()
        self._child = child = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", _CHILD],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        adopt(child.pid)
        assert child.stdout and child.stdin
        self._channel = Channel(child.stdout, child.stdin)
        self._channel.send((self._code, self.copies, str(self._scratch.root)))
        try:
            self.opened |= self._receive(None)
        except _Ended as ending:
            if ending.fault.transient:  # Killed from outside, which says nothing of the model.
                raise
            raise RunError(f"A worker cannot load the model: {ending.fault.reason}.") from None

    def _kill(self) -> None:
        """End the child, and any program that the model has started, and remove their files."""
        child, self._child, self._outstanding = self._child, None, 0
        if child is not None:
            if child.poll() is None:
                kill_all(family_of(child.pid))
                child.kill()
            child.wait()
            assert child.stdin
            with suppress(OSError):
                child.stdin.close()
            self._scratch.clear()


def _crash(status: int) -> Fault:
    if cause := KILLED_BY.get(status):
        return Fault(f"its process was killed by {cause}, as when memory runs out", transient=True)
    if cause := crash_name(status):
        return Fault(f"it crashed its process, with {cause}")
    return Fault(f"it ended its process, with exit status {status}")
