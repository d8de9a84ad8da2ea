"""What a tuning run would take, found without starting it."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress

from mcstudy.common.errors import InputError
from mcstudy.common.progress import duration_text
from mcstudy.engine.evaluate import StageCache, evaluate
from mcstudy.engine.plan import Plan
from mcstudy.running.preparing import Options, check_cluster
from mcstudy.store.chunking import batch_size
from mcstudy.store.layout import size_text
from mcstudy.study.study import resolved
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.journal import lacking_trials
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.reuse import ReusedSweep
from mcstudy.tuning.search.default import DefaultSearch
from mcstudy.tuning.space import Params
from mcstudy.tuning.trials import History

_LONG_ENOUGH_S = 0.25


def forecast_lines(problem: Problem, location: str, options: Options) -> Iterator[str]:
    """Yield the job script, if there is one, and the most that is left to do."""
    check_cluster(problem.layout, options.where)
    folder = Folder(location, problem, options.accept_changes)
    sweep = None if options.reuse is None else ReusedSweep(options.reuse, problem)
    threads = options.where.local_workers()
    if options.where.cluster is not None:
        from mcstudy.cluster.queues.jobs import describe_jobs

        script, threads = describe_jobs(options.where.cluster, options.where.threads)
        yield from (*script.rstrip().splitlines(), "")
    held, trials = lacking_trials(folder.files, problem)
    if not trials and folder.finished(held):
        yield f"{location} holds {held:,} trials, and nothing is left to compute."
        return
    searches, members, scenarios = map(len, (problem.settings, problem.members, problem.scenarios))
    ranges = len(problem.space.continuous)
    probes = ranges * (ranges + 1) + 3 if problem.goals.split == 1 else 0
    upstream, own = _member_seconds(problem)
    seconds = members * (upstream + own * (trials / searches + probes))
    seconds += len(problem.holdout) * (upstream + own)
    pieces = members if problem.layout.plan.is_by_member else math.ceil(members / problem.chunk)
    busy = min(threads, pieces * problem.batch * searches * scenarios)
    most = "up to " if len(problem.rungs) > 1 else ""
    yield f"Trials to compute   {trials:,}, for {searches:,} sweep point(s)"
    yield f"Members in each     {most}{members:,}" + f", at {scenarios:,} points" * (scenarios > 1)
    if sweep is not None:
        reused = sum(map(len, sweep.trials.values()))
        yield f"Reused trials       {reused:,}" + f", since {sweep.why_not}" * bool(sweep.why_not)
    yield f"Further points      about {(probes + 1) * searches:,}, for the errors and the holdout"
    yield f"Tasks               at least {math.ceil(trials / searches / problem.batch) * busy:,}"
    yield (
        f"Estimated time      {most}{duration_text(seconds)} of CPU, or "
        f"{duration_text(seconds / busy)} on {threads:,} worker thread(s)"
    )
    yield f"Memory per thread   about {size_text(problem.layout.process_bytes())}, plus a cache"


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
