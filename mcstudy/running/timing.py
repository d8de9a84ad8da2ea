"""Timing a few members of a model that declares no ``seconds``, to size a new store's chunks."""

import math
import time
from collections.abc import Callable

from mcstudy.engine.evaluate import Results, evaluate
from mcstudy.pool.context import Isolation
from mcstudy.pool.job import worker_context
from mcstudy.running.worker import JobSpec
from mcstudy.store.chunking import OVERHEADS, USUAL_BATCH, Timing, batch_size
from mcstudy.store.layout import Layout

_ENOUGH_S = 0.02
LONG_S = 0.25
_MOST_MEMBERS = 4096
_STEP = 4
_TRIES = 4


def time_members(layout: Layout, compute: Callable[[range], Results]) -> Timing | None:
    """Time growing batches. Return None if members only fail.

    The first call may import, compile or load. And a batched stage may take as long for one member
    as for hundreds, so its batches grow until their time does too.
    """
    plan, members, start = layout.plan, layout.study.members, 0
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
        if seconds < LONG_S and (seconds >= enough_s or count == most):  # It may have been paused.
            seconds = min(seconds, seconds_for(count))
        if seconds == math.inf:
            break
        is_long, is_linear = seconds >= LONG_S, seconds / before >= 0.25 + 0.7 * count / fewer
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


def timing_trial(spec: JobSpec, policy: Isolation) -> Timing | None:
    """The task: time a few members on a worker."""
    context = worker_context(spec.job)
    layout = Layout(context.study, spec.chunking)

    def compute(members: range) -> Results:
        plan, seed = layout.plan, layout.study.seed
        # Once the run has ended, asking for its context stops the trial.
        return worker_context(spec.job).work(
            policy, lambda by: evaluate(plan, seed, members, invoker=by)
        )

    return time_members(layout, compute)
