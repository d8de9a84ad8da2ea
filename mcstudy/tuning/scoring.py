"""From points to trials: having them computed, and taking their metrics and their noise."""

import hashlib
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.plan import Plan
from mcstudy.model.metrics import Metric, Nonuniformity, Quantile
from mcstudy.results.estimators.histograms import histograms
from mcstudy.results.statistics import Array, fit
from mcstudy.store.chunking import batch_size
from mcstudy.tuning.problem import MOST_RESULT_BYTES, Problem
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.trials import Trial

if TYPE_CHECKING:
    from mcstudy.tuning.workers.tasks import Scores, Work

T = TypeVar("T")
Compute = Callable[["Work", Sequence[range]], list[Any]]


@dataclass(frozen=True)
class Sample:
    """What some members gave at one point, in each scenario.

    Attributes:
        slabs: For each metric, as its estimator takes them. None if the point was refused.
        lost: (scenario, member): which failed, or gave a goal no value.
        fault: Why the point was refused, or the first member lost.
    """

    slabs: Mapping[str, Array]
    lost: Array
    fault: str = ""

    def __add__(self, later: "Sample") -> "Sample":
        slabs = {k: np.concatenate([v, later.slabs[k]], axis=-1) for k, v in self.slabs.items()}
        return Sample(slabs, np.hstack([self.lost, later.lost]), self.fault or later.fault)


class Measured(NamedTuple):
    """A trial, with what its errors come from.

    Attributes:
        levels: (goal, cell).
        noise: (goal, cell, unit): what each member, or group of them, adds to the error. So the
            error of any sum of levels, also of several trials, is the norm of that sum of noises.
        grain: For each goal, the least error of a difference. A quantile's noise shows only which
            side of it a member lies on, and so misses all that is finer than one member.
        is_reliable: The members are enough for those errors to hold.
    """

    trial: Trial
    levels: Array
    noise: Array
    grain: Array
    is_reliable: bool = False


Request = tuple[Params, int]
Job = Generator[list[Request], list[Sample], T]
"""Work that asks for points, each on the members of one rung, and so can run beside other work."""


def together(problem: Problem, compute: Compute, jobs: Sequence[Job[T]]) -> list[T]:
    """Run some jobs side by side, so that their points share tasks and upstream stages."""
    width = max(int(MOST_RESULT_BYTES // (problem.trial_bytes * problem.batch)), 1)
    results: dict[int, T] = {}
    for first in range(0, len(jobs), width):
        answers: dict[int, Any] = dict.fromkeys(range(len(jobs))[first : first + width])
        while answers:
            asked = {}
            for number, answer in answers.items():
                try:
                    asked[number] = jobs[number].send(answer)
                except StopIteration as end:
                    results[number] = end.value
            found = iter(_samples(problem, compute, [r for each in asked.values() for r in each]))
            answers = {number: [next(found) for _ in each] for number, each in asked.items()}
    return [results[number] for number in range(len(jobs))]


def measured_at(
    problem: Problem, fixed: Params, points: Sequence[Params], rungs: int | None = None
) -> Job[list[Measured]]:
    """Score points, with some further ``fixed`` values, on the first rungs or on all members."""
    count, found = rungs or len(problem.rungs), []
    step = max(
        int(MOST_RESULT_BYTES // problem.trial_bytes // len(problem.settings)), problem.batch
    )
    for first in range(0, len(points), step):
        some = points[first : first + step]
        samples = yield [(fixed | point, rung) for point in some for rung in range(count)]
        for place, point in enumerate(some):
            head, *rest = samples[place * count : (place + 1) * count]
            found.append(measure(problem, point, sum(rest, head)))
    return found


def measure(problem: Problem, params: Params, sample: Sample) -> Measured:
    """Take the metrics of one point. Other points have no say in any bit of them."""
    members, goals, cells = sample.lost.shape[1], problem.goals, problem.cells
    lost = int(sample.lost.any(axis=0).sum())
    if not sample.slabs:
        blank = np.full((len(goals), cells, 1), np.nan)
        return Measured(
            Trial(params, members, lost, fault=sample.fault), blank[..., 0], blank, blank[:, 0, 0]
        )
    pooled = {k: _pooled(problem, k, slab) for k, slab in sample.slabs.items()}
    levels = np.array([goal.level(pooled[goal.metric].values) for goal in goals])
    metrics: dict[str, float] = {}
    for name, each in pooled.items():
        own = [row for row, goal in enumerate(goals) if goal.metric == name] or [0]
        cell = levels[own[:1] if own[0] < goals.split else own].max(axis=0).argmax()
        metrics |= {name: float(each.values[cell]), f"{name}_mcse": float(each.errors[cell])}
    key = hashlib.sha256(sample.lost.tobytes()).hexdigest()[:16] if lost else ""
    kept = levels.tolist() if cells > 1 and np.isfinite(levels).all() else None
    trial = Trial(params, members, lost, metrics, key, sample.fault, kept)
    noises = [goal.sign * pooled[goal.metric].noise for goal in goals]
    is_reliable = all(pooled[name].is_reliable for name in goals.metrics)
    is_grainy = [isinstance(problem.metrics[goal.metric], Quantile) for goal in goals]
    grain = np.array([abs(noise).max() for noise in noises]) * is_grainy
    return Measured(trial, levels, _aligned(problem, noises), grain, is_reliable)


def worst_of(measured: Measured) -> tuple[Array, Array]:
    """Return the level and the noise of each goal in its worst cell."""
    places = np.arange(len(measured.levels)), measured.levels.argmax(axis=1)
    return measured.levels[places], measured.noise[places]


def paired_difference(one: Measured, other: Measured) -> tuple[Array, Array]:
    """Return each goal's level less that of another point on the same members, and its error."""
    (levels, noise), (other_levels, other_noise) = worst_of(one), worst_of(other)
    return levels - other_levels, np.hypot(np.linalg.norm(noise - other_noise, axis=-1), one.grain)


def is_comparable(one: Measured, other: Measured) -> bool:
    is_valued = np.isfinite(one.levels).all() and np.isfinite(other.levels).all()
    return bool(is_valued) and one.trial.lost_key == other.trial.lost_key


def sample_of(problem: Problem, slabs: Mapping[str, Array], failed: Array) -> Sample:
    """Return a sample that counts a member as lost if it gave a goal no value."""
    for name in problem.goals.metrics:
        if not isinstance(problem.metrics[name], Nonuniformity):
            failed = failed | np.isnan(slabs[name]).reshape(len(failed), -1, failed.shape[1]).any(1)
    return Sample(slabs, failed)


class _Pooled(NamedTuple):
    values: Array
    errors: Array
    noise: Array
    is_reliable: bool


def _pooled(problem: Problem, name: str, slab: Array) -> _Pooled:
    """Return a metric in each cell: its mean over the scenarios of that."""
    fitted, cells = fit(problem.metrics[name], [slab].__iter__), problem.cells
    values, errors, units, unreliable = fitted.estimate
    values, errors = (each.reshape(cells, -1).mean(axis=1) for each in (values, errors))
    noise = np.empty(0)
    if name in problem.goals.metrics or len(slab) > cells:
        scale = 1 / np.sqrt(np.maximum(units * (units - 1), 1))
        noise = np.nan_to_num((fitted.influence(slab) - fitted.centre[:, None]) * scale[:, None])
        noise = noise.reshape(cells, -1, noise.shape[-1]).mean(axis=1)
        if len(slab) > cells:  # The scenarios share their members, so their errors are not apart.
            errors = np.where(noise.any(axis=1), np.linalg.norm(noise, axis=1), errors)
    return _Pooled(values, errors, noise, not np.any(unreliable))


def _aligned(problem: Problem, noises: Sequence[Array]) -> Array:
    """Stack the goals. A histogram's units are groups, which get places apart from the members."""
    kinds = [
        goal.metric * isinstance(problem.metrics[goal.metric], Nonuniformity)
        for goal in problem.goals
    ]
    blanks = {kind: np.zeros_like(noise) for kind, noise in zip(kinds, noises, strict=True)}
    rows = (blanks | {kind: noise} for kind, noise in zip(kinds, noises, strict=True))
    return np.array([np.hstack([*row.values()]) for row in rows])


def _samples(problem: Problem, compute: Compute, requests: Sequence[Request]) -> list[Sample]:
    """Answer requests. One that is repeated, or that the model refuses, costs nothing."""
    found: dict[tuple[Any, int], Sample] = {}
    for rung in sorted({rung for _, rung in requests}):
        members = problem.rungs[rung]
        points = {point_key(point): point for point, each in requests if each == rung}
        for key, point in list(points.items()):
            try:
                problem.plan([point])
            except InputError as error:
                found[key, rung] = Sample({}, np.ones((1, len(members)), bool), str(error))
                del points[key]
        samples = _computed(problem, compute, list(points.values()), members) if points else ()
        found |= {(key, rung): sample for key, sample in zip(points, samples, strict=True)}
    return [found[point_key(point), rung] for point, rung in requests]


def _computed(
    problem: Problem, compute: Compute, points: list[Params], members: range
) -> list[Sample]:
    from mcstudy.tuning.workers.tasks import TrialWork  # Bad input never needs to load Dask.

    plan, count, samples = problem.plan(points), len(problem.scenarios), []
    batch, varying = batch_size(plan, problem.chunk), [*problem.space.ranges]
    work = TrialWork(plan.points.changes, problem.outputs, batch, varying, plan.is_by_member)
    scores = compute(work, problem.chunks(members))
    for first in range(0, len(plan.points), count):
        places = range(first, first + count)
        slabs = {
            name: padded([_slab(plan, place, metric, scores) for place in places])
            for name, metric in problem.metrics.items()
        }
        failed = np.hstack([chunk.failed[first : first + count] for chunk in scores])
        sample = sample_of(problem, slabs, failed)
        if sample.lost.any():
            sample = replace(sample, fault=_fault(problem, plan, scores, first, sample.lost))
        samples.append(sample)
    return samples


def padded(slabs: Sequence[Array]) -> Array:
    """Stack the scenarios. Their histograms may have different numbers of bins."""
    stack = np.full((len(slabs), *np.max([slab.shape for slab in slabs], axis=0)), np.nan)
    for row, slab in zip(stack, slabs, strict=True):
        row[*map(slice, slab.shape)] = slab
    return stack


def _slab(plan: Plan, place: int, metric: Metric, scores: list["Scores"]) -> Array:
    """Return a point's members, or its histograms without the padding that other points gave."""
    parts, *others = ([chunk.outputs[name][place] for chunk in scores] for name in metric.outputs)
    if others:
        return np.stack([np.concatenate(each) for each in (parts, *others)])
    if not plan.wiring.outputs[output := metric.output].summed:
        return np.concatenate(parts)
    node = plan.wiring.producers[output]
    shape = plan.variants[node][plan.variant_at[node][place]].shapes[output]
    return histograms(np.stack([part[*map(slice, shape)] for part in parts], -1), len(shape) - 1)


def _fault(problem: Problem, plan: Plan, scores: list["Scores"], first: int, lost: Array) -> str:
    """Say why a point lost its first member."""
    column = int(lost.any(axis=0).argmax())
    place, (chunk, row) = first + int(lost[:, column].argmax()), divmod(column, problem.chunk)
    member = scores[chunk].members[row]
    if not scores[chunk].failed[place, row]:
        return f"Member {member} has no value of {' or '.join(problem.goals.metrics)}."
    # An error that several points share is recorded for the first of them only.
    errors = [failure for failure in scores[chunk].failures if failure.member == member]
    values = {**plan.points.base, **plan.points.changes[place]}
    own = (failure for failure in errors if failure.point.items() <= values.items())
    return str(replace(next(own, errors[0]), point={}))
