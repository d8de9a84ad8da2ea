"""What a tuning run would take, found without starting it."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

from mcstudy.common.errors import InputError
from mcstudy.engine.evaluate import StageCache, evaluate
from mcstudy.engine.plan import Plan
from mcstudy.store.chunking import batch_size
from mcstudy.study.study import resolved
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.search.default import DefaultSearch
from mcstudy.tuning.space import Params, step_of
from mcstudy.tuning.trials import History

_LONG_ENOUGH_S = 0.25


@dataclass(frozen=True)
class Forecast:
    """The most that is left to do. ``further`` points are those of the errors and the holdout."""

    trials: int
    further: int
    tasks: int
    cpu_seconds: float
    wall_seconds: float


def forecast(problem: Problem, trials: int, threads: int) -> Forecast:
    """Estimate so many more trials, with their conclusion, on some threads."""
    searches, members = len(problem.settings), len(problem.members)
    ranges = sum(not step_of(span) for span in problem.space.ranges.values())
    probes = ranges * (ranges + 1) + 3 if problem.goals.split == 1 else 0
    upstream, own = _member_seconds(problem)
    cpu_seconds = members * (upstream + own * (trials / searches + probes))
    cpu_seconds += len(problem.holdout) * (upstream + own)
    batches = math.ceil(trials / searches / problem.batch)
    pieces = members if problem.layout.plan.is_by_member else math.ceil(members / problem.chunk)
    width = min(threads, pieces * problem.batch * searches * len(problem.scenarios))
    tasks = batches * width * len(problem.rungs)
    return Forecast(trials, (probes + 1) * searches, tasks, cpu_seconds, cpu_seconds / width)


def _member_seconds(problem: Problem) -> tuple[float, float]:
    """Return a member's time in the stages that trials share, and in one trial of each search."""
    plan = problem.plan(
        [setting.values | _some_point(History(problem, setting)) for setting in problem.settings]
    )
    if all(node.stage.seconds is not None for node in plan.variants):
        shared = [node for node in plan.variants if node.depends.isdisjoint(problem.space.ranges)]
        outputs = [name for node in shared for name in node.stage.outputs]
        upstream = (Plan(plan.points, outputs).seconds() or 0.0) if shared else 0.0
        return upstream, (plan.seconds() or 0.0) - upstream
    with resolved(problem.study).code.active():
        count, most = plan.multiple(), batch_size(plan, problem.chunk)
        first, second = _timed(problem, plan, count)  # The first pass may import or compile.
        while (
            second * count < _LONG_ENOUGH_S and first * count < 8 * _LONG_ENOUGH_S and count < most
        ):
            first, second = _timed(problem, plan, count := min(4 * count, most))
    return max(first - second, 0), second


def _timed(problem: Problem, plan: Plan, members: int) -> list[float]:
    """Time a member twice. The second time, the shared stages are cached."""
    cache, seconds = StageCache(2**28, varying=problem.space.ranges), []
    for _ in range(2):
        start = time.perf_counter()
        evaluate(plan, problem.study.seed, range(members), cache=cache)
        seconds.append((time.perf_counter() - start) / members)
    return seconds


def _some_point(history: History) -> Params:
    """Return the middle of the space, or a random point, that the model accepts."""
    problem, space = history.problem, history.setting.space
    middle = space.completed({}, dict.fromkeys(space.entries))
    for point in (middle, *DefaultSearch(history).propose({}, problem.batch)):
        with suppress(InputError):
            problem.plan([history.setting.values | point])
            return point
    return {}
