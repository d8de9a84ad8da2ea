"""The process that runs stages for a worker, and sends each result as soon as it has it."""

import builtins
import ctypes
import io
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcstudy.engine.isolation.channel import Channel

_TICK_S = 0.05
_SET_DEATH_SIGNAL = 1


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":  # Then it ends with its parent even while a model holds the GIL.
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)
    parent = Channel.to_parent()
    code, copies, scratch = parent.receive()
    opened = _redirect(copies)  # First, since NumPy keeps `open` as it finds it.

    from mcstudy.common.errors import InputError, RunError
    from mcstudy.engine.file_watch import take_rewrites
    from mcstudy.engine.global_random import random_state_guard
    from mcstudy.engine.invoking import Invoker
    from mcstudy.engine.scratch import Scratch

    def keep_watch() -> None:
        while parent.is_open:
            if invoker.call and invoker.is_preparing():
                parent.send(None)
            time.sleep(_TICK_S)
        os._exit(1)

    invoker = Invoker(Scratch(Path(scratch)))
    invoker.block_s = 0  # The parent tells by the results which member is running.
    threading.Thread(target=keep_watch, daemon=True).start()
    try:
        model = pickle.loads(code)
        parent.send(opened)
        with model.active(), random_state_guard():
            while True:
                for outcome in _outcomes(invoker, model.wiring, *parent.receive()):
                    parent.send((outcome, invoker.warnings, opened, take_rewrites()))
                    invoker.warnings.clear()
    except (InputError, RunError) as error:
        parent.send(error)
        parent.receive()


def _outcomes(invoker: Any, wiring: Any, stage: str, base: Any, changes: Any, *rest: Any) -> Any:
    """Make the variants of one call anew, from their points, and run them."""
    from mcstudy.engine.batch import Fault
    from mcstudy.engine.plan import Plan, Variant
    from mcstudy.study.points import Points

    shapes, labels, inputs, seed = rest
    plan = Plan(Points(wiring, base, changes), ())
    plan.labels = labels
    (node,) = (node for node in wiring.nodes if node.stage.name == stage)
    variants = [
        Variant(node, n, n, {k: plan.points.setting(n, k) for k in node.settings}, {}, s, [], plan)
        for n, s in enumerate(shapes)
    ]
    if not node.stage.batched:
        yield from invoker.each(variants[0], inputs, seed)
        return
    for outcome in invoker.together(variants, inputs, seed):
        yield outcome
        if isinstance(outcome, Fault):
            return


def _redirect(copies: Mapping[str, bytes]) -> set[str]:
    """Have Python read copies in place of some files. Return the set of those that it has read."""
    opened: set[str] = set()
    if not copies:
        return opened
    real_open = builtins.open

    def open_copy(file: Any, mode: str = "r", *options: Any, **named: Any) -> Any:
        is_read = isinstance(file, str | bytes | os.PathLike) and not set(mode) & set("wax+")
        if is_read and (path := Path(os.path.realpath(os.fsdecode(file))).as_posix()) in copies:
            opened.add(path)
            with tempfile.TemporaryFile() as copy:
                copy.write(copies[path])
                copy.seek(0)
                return real_open(os.dup(copy.fileno()), mode, *options, **named)
        return real_open(file, mode, *options, **named)

    builtins.open = io.open = open_copy  # type: ignore[assignment]
    return opened


if __name__ == "__main__":
    with suppress(EOFError):
        main()
