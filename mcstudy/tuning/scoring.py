"""From points to trials: checking them, having them computed, and taking their metrics."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.plan import Plan
from mcstudy.model.metrics import Metric
from mcstudy.results.estimators.histograms import histograms
from mcstudy.results.statistics import Array, Estimate, estimate, estimate_difference
from mcstudy.store.chunking import batch_size
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import Params, point_key, ranges
from mcstudy.tuning.trials import Trial

if TYPE_CHECKING:
    from mcstudy.tuning.workers.tasks import Scores, Work

Compute = Callable[["Work", Sequence[range]], list[Any]]


def score(
    problem: Problem, compute: Compute, known: Sequence[Trial], points: Sequence[Params]
) -> list[Trial]:
    """Score points on the study's members. One that is ``known``, or repeated, costs nothing."""
    trials = {point_key(trial.params): trial for trial in known}
    fresh = {}
    for point in points:
        if (key := point_key(point)) not in trials:
            try:
                problem.plan([point])
                fresh[key] = point
            except InputError as error:
                trials[key] = Trial(point, len(problem.members), fault=str(error))
    if fresh:
        plan, scores = _scores(problem, compute, list(fresh.values()))
        trials |= {key: _trial(problem, plan, place, scores) for place, key in enumerate(fresh)}
    return [trials[point_key(point)] for point in points]


def paired_difference(problem: Problem, compute: Compute, points: list[Params]) -> Estimate:
    """Return the objective at the first of two points less that at the second."""
    plan, scores = _scores(problem, compute, points)
    metric = problem.metrics[problem.objective]
    slabs = [_slab(plan, place, metric, scores) for place in range(2)]
    if slabs[0].shape != slabs[1].shape:  # Histograms of different bins have no pairs.
        first, second = (estimate(metric, [slab].__iter__) for slab in slabs)
        return Estimate(first.value - second.value, np.hypot(first.mcse, second.mcse), first.units)
    return estimate_difference(metric, [np.stack(slabs)].__iter__)


def _scores(
    problem: Problem, compute: Compute, points: list[Params]
) -> tuple[Plan, list["Scores"]]:
    from mcstudy.tuning.workers.tasks import TrialWork  # Bad input never needs to load Dask.

    plan = problem.plan(points)
    work = TrialWork(
        points,
        problem.outputs,
        batch_size(plan, problem.chunk),
        [*ranges(problem.space)],
        plan.is_by_member,
    )
    return plan, compute(work, problem.chunks(problem.members))


def _trial(problem: Problem, plan: Plan, place: int, scores: list["Scores"]) -> Trial:
    """Take the metrics at one point of a plan. The other points have no say in any bit of them."""
    lost = np.concatenate([chunk.failed[place] for chunk in scores])
    metrics: dict[str, float] = {}
    for name, metric in problem.metrics.items():
        slab = _slab(plan, place, metric, scores)
        if name == problem.objective and not plan.wiring.outputs[metric.output].summed:
            lost |= np.isnan(np.atleast_2d(slab)).any(axis=0)
        found = estimate(metric, [slab].__iter__)
        metrics |= {name: float(found.value), f"{name}_mcse": float(found.mcse)}
    params = dict(plan.points.changes[place])
    if not lost.any():
        return Trial(params, 0, metrics)
    key = hashlib.sha256(lost.tobytes()).hexdigest()[:16]
    return Trial(
        params, int(lost.sum()), metrics, key, _fault(problem, scores, place, params, lost)
    )


def _slab(plan: Plan, place: int, metric: Metric, scores: list["Scores"]) -> Array:
    """Return a point's members, or its histograms without the padding that other points gave."""
    parts, *others = ([chunk.outputs[name][place] for chunk in scores] for name in metric.outputs)
    if others:
        return np.stack([np.concatenate(each) for each in (parts, *others)])
    if not plan.wiring.outputs[output := metric.output].summed:
        return np.concatenate(parts)
    node = plan.wiring.producers[output]
    shape = plan.variants[node][plan.variant_at[node][place]].shapes[output]
    return histograms(np.stack(parts, axis=-1)[*map(slice, shape)], len(shape) - 1)


def _fault(
    problem: Problem, scores: list["Scores"], place: int, params: Params, lost: Array
) -> str:
    """Say why a point lost its first member."""
    chunk, row = divmod(int(lost.argmax()), problem.chunk)
    member = scores[chunk].members[row]
    if not scores[chunk].failed[place, row]:
        return f"Member {member} has no value of {problem.objective}."
    # An error that several points share is recorded for the first of them only.
    errors = [failure for failure in scores[chunk].failures if failure.member == member]
    own = (failure for failure in errors if failure.point.items() <= params.items())
    return str(replace(next(own, errors[0]), point={}))
