"""Timing a few members of a model that declares no ``seconds``, to size a new store's chunks."""

import math
import queue
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import cast

from distributed import Future, KilledWorker

from mcstudy.common.errors import RunError
from mcstudy.engine.evaluate import Results, evaluate
from mcstudy.running.context import Isolation
from mcstudy.running.job import worker_context
from mcstudy.running.worker import JobSpec
from mcstudy.store.chunking import OVERHEADS, USUAL_BATCH, Timing, batch_size
from mcstudy.store.layout import Layout

_ENOUGH_S = 0.02
_LONG_S = 0.25
_MOST_MEMBERS = 4096
_STEP = 4
_TRIES = 4
_MOST_WORKERS = 4
_SMALL_ENSEMBLE = 20  # Members for each thread.
_SMALL_WAIT_S, _LARGE_WAIT_S = 60.0, 600.0


def time_members(
    layout: Layout, compute: Callable[[range], Results], start: int = 0
) -> Timing | None:
    """Time growing batches, from some member on. Return None if members only fail.

    The first call may import, compile or load. And a batched stage may take as long for one member
    as for hundreds, so its batches grow until their time does too.
    """
    plan, members = layout.plan, layout.study.members
    is_batched = any(node.stage.batched for node in plan.variants)
    most = min(members, batch_size(plan, _MOST_MEMBERS))
    enough_s = max(_ENOUGH_S, 8 * plan.overhead_seconds())

    def seconds_for(count: int) -> float:
        nonlocal start
        for _ in range(_TRIES):
            start = min(start, members - count) + count
            began = time.perf_counter()
            if not compute(range(start - count, start)).failed.all():
                return time.perf_counter() - began
        return math.inf

    count = min(plan.multiple(), most)
    seconds, is_warm = seconds_for(count), False
    while seconds < math.inf:
        fewer, before = count, seconds
        count = min(_STEP * count, most) if is_batched or is_warm else count
        seconds = seconds_for(count)
        if seconds < _LONG_S and (seconds >= enough_s or count == most):  # It may have been paused.
            seconds = min(seconds, seconds_for(count))
        if seconds == math.inf:
            break
        is_long, is_linear = seconds >= _LONG_S, seconds / before >= 0.25 + 0.7 * count / fewer
        if not is_batched:
            if seconds >= enough_s or count == most:
                return Timing(seconds / count)
        elif is_long or count == most or (seconds >= enough_s and is_linear):
            if not is_linear and not is_warm and count > fewer:
                before = seconds_for(fewer)
            if count == fewer or seconds < 1.5 * before:
                return Timing(seconds / count, max(count, batch_size(plan, USUAL_BATCH)))
            member_s = (seconds - before) / (count - fewer)
            return Timing(seconds / count, OVERHEADS * (seconds / member_s - count))
        is_warm = True
    return None


def time_on_workers(
    layout: Layout,
    spec: JobSpec,
    policy: Isolation,
    threads: int,
    submit: Callable[[Callable[[], Timing | None]], Future],
) -> Timing | None:
    """Return the timing of the worker that is done first. The others have at least warmed up.

    Whatever goes wrong is left for the run to meet, and to report.
    """
    members = layout.study.members
    count = min(threads, members, _MOST_WORKERS)
    is_small = members < _SMALL_ENSEMBLE * threads
    max_wait_s = _SMALL_WAIT_S if is_small else _LARGE_WAIT_S
    task, deadline = partial(_task, spec, policy, max_wait_s), time.monotonic() + max_wait_s
    futures = [submit(partial(task, k * members // count)) for k in range(count)]
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(ended.put)
        for _ in futures:
            future = ended.get(timeout=max(deadline - time.monotonic(), 0))
            with suppress(KilledWorker, CancelledError):
                if future.status == "finished" and (timing := future.result()):
                    return cast(Timing, timing)
    except queue.Empty:
        if is_small and not any(node.stage.batched for node in layout.plan.variants):
            return Timing(_SMALL_WAIT_S / 2)
    finally:
        for future in futures:
            future.release()
    return None


def _task(spec: JobSpec, policy: Isolation, max_wait_s: float, start: int) -> Timing | None:
    spec.guard()
    deadline = time.monotonic() + max_wait_s
    layout = Layout(worker_context(spec.job).study, spec.chunking)

    def compute(members: range) -> Results:
        if time.monotonic() > deadline:
            raise RunError("The driver has gone on without this timing.")
        plan, seed = layout.plan, layout.study.seed
        return worker_context(spec.job).work(
            policy, lambda by: evaluate(plan, seed, members, invoker=by)
        )

    return time_members(layout, compute, start)
