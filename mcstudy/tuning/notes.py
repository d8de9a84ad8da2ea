"""What a user must know before trusting a winner."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcstudy.model.metrics import Proportion, Quantile
from mcstudy.model.parameters import show
from mcstudy.results.estimators.quantiles import members_needed
from mcstudy.results.tables import label, with_error
from mcstudy.study.sweep import Range
from mcstudy.tuning.diagnosis import SIGNIFICANT
from mcstudy.tuning.holdout import Holdout
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.sensitivity import ON_EDGE
from mcstudy.tuning.space import Params, step_of, to_fraction
from mcstudy.tuning.trials import History, Trial
from mcstudy.tuning.winners import Outcome, Winner

_NEAR_EDGE = 0.15
_SAME_FACTOR = 0.2
_LISTED = 4


def notes_on(
    outcomes: Sequence[Outcome], holdout: Holdout, metrics_from: Mapping[str, int]
) -> list[str]:
    """Return them all. Under a sweep each names its points, unless it holds for every one."""
    problem, places = outcomes[0].history.problem, defaultdict(list)
    for outcome in outcomes:
        for note in _of_search(outcome, holdout):
            places[note].append(str(outcome.history.setting))
    notes = [
        note if len(where) == len(outcomes) else f"At {_some(where)}: {note}"
        for note, where in places.items()
    ]
    return [*notes, *holdout.warnings, *_of_problem(problem, metrics_from)]


def why_failed(problem: Problem, trial: Trial) -> str:
    name = next(
        (k for k in problem.goals.metrics if not math.isfinite(trial.metric(k))), problem.objective
    )
    fault = trial.fault or f"{name} is {show(trial.metric(name))}."
    return fault[0].upper() + fault[1:] if fault.startswith("at ") else fault


def _of_problem(problem: Problem, metrics_from: Mapping[str, int]) -> Iterator[str]:
    members = len(problem.members)
    for name in problem.goals.metrics:  # The holdout warns for itself, but may have more members.
        metric = problem.metrics[name]
        if isinstance(metric, Quantile) and members < members_needed(metric.q) <= len(
            problem.holdout
        ):
            yield (
                f"The trials have too few members beyond {name} to choose well by it: "
                f"they need {members_needed(metric.q):,} members, and have {members:,}."
            )
    if (starts := len(problem.table.start)) > problem.trials:
        yield f"[tune] start has {starts:,} points, more than there are trials. Add trials."
    for name in problem.inert:
        metrics = " or ".join(problem.goals.metrics)
        yield f"{metrics} does not depend on {name}, so its best value is arbitrary."
    for name, first in metrics_from.items():
        if first and name in problem.metrics:
            yield f"The first {first:,} trials have no {name}, which was added or changed later."


def _of_search(outcome: Outcome, holdout: Holdout) -> Iterator[str]:
    history, best = outcome.history, outcome.best
    if best is None:
        reason = why_failed(history.problem, history.trials[0])
        yield f"No trial has a value, so there is no optimum. {reason}"
        return
    yield from _earlier_code(history)
    yield from _lost_members(outcome, best, holdout)
    yield from _failed_trials(history)
    yield from _constraints(outcome, best)
    if history.problem.goals.split == 1:
        yield from _diagnosed(best)
        yield from _edges(best)


def _earlier_code(history: History) -> Iterator[str]:
    comparable = int(history.counts[history.first :].sum())
    if not comparable:
        yield (
            "No trial has a value from the present code, so the winner and its value are the "
            "earlier code's, and only the holdout is new. Add trials, or give a new folder."
        )
    elif comparable < history.counts.sum():
        yield (
            f"The winner is the best of only the {comparable:,} trial(s) of the present code, and "
            "the earlier ones steered their search. If the optimum has moved, give a new folder."
        )


def _lost_members(outcome: Outcome, best: Winner, holdout: Holdout) -> Iterator[str]:
    if best.trial.lost:
        yield (
            f"No trial kept every member. The winner is the best of those that lost the same "
            f"{best.trial.lost:,} of {best.trial.members:,}, which is the fewest. "
            f"{best.trial.fault}"
        )
    if lost := max(winner.holdout.trial.lost for winner in outcome.winners):
        yield (
            f"{lost:,} of {best.holdout.trial.members:,} holdout members failed or have no "
            f"value, and are left out. {holdout.failure or ''}"
        ).strip()


def _failed_trials(history: History) -> Iterator[str]:
    if len(failed := np.flatnonzero(~history.counts & ~history.stopped)):
        yield (
            f"{len(failed):,} of {len(history):,} trials failed and could not win, since the model "
            f"refused them or they lost members. The first was trial {failed[0]}. "
            f"{why_failed(history.problem, history.trials[failed[0]])}"
        )


def _constraints(outcome: Outcome, best: Winner) -> Iterator[str]:
    goals = outcome.history.problem.goals
    if not best.is_feasible:
        levels = outcome.history.worst[best.number, goals.split :]
        broken = [goal for goal, level in zip(goals.bounds, levels, strict=True) if level > 0]
        found = ", ".join(
            f"{goal.metric} = {_metric_text(best.trial, goal.metric)}" for goal in broken
        )
        yield (
            f"subject_to holds nowhere: no trial meets {' and '.join(map(str, goals.bounds))}. "
            f"The winner only comes nearest, with {found}. Loosen the constraint, widen the "
            "space, or add trials."
        )
        return
    for row, goal in enumerate(goals.bounds, goals.split):
        verdicts = [(_verdict(winner, row), winner) for winner in outcome.winners]
        for verdict in dict.fromkeys(each for each, _ in verdicts if each):
            named = [winner for each, winner in verdicts if each == verdict]
            which = f"{goal.metric} is {_metric_text(named[0].holdout.trial, goal.metric)}"
            if len(verdicts) > 1:
                trials = _some([str(winner.number) for winner in named], ", ")
                which = (
                    f"that is so for {len(named)} of {len(verdicts)} solutions, trial(s) {trials}"
                )
            yield (
                f"On the holdout, the constraint {goal} {verdict}: {which}. "
                "To be sure of it, tighten the bound by a few standard errors."
            )


def _verdict(winner: Winner, row: int) -> str:
    """Judge a bound on the holdout. The trials' members may have put the winner off by as much."""
    goal, fresh = [*winner.history.problem.goals][row], winner.holdout
    level, own = fresh.levels[row].max(), fresh.trial.metric(f"{goal.metric}_mcse")
    is_share = isinstance(winner.history.problem.metrics[goal.metric], Proportion)
    is_end = goal.bound == 0 if goal.sign < 0 else is_share and goal.bound == 1
    is_never_passed = level <= 0 and not (winner.history.worst[:, row] > 0).any()
    if level <= -SIGNIFICANT * own or (is_end and is_never_passed):  # As 0 is by a count.
        return ""
    is_near = level <= SIGNIFICANT * math.hypot(own, winner.trial.metric(f"{goal.metric}_mcse"))
    return "holds only within its error" if is_near else "does not hold"


def _diagnosed(best: Winner) -> Iterator[str]:
    history, found, objective = best.history, best.diagnosis, best.history.problem.objective
    if found.better:
        yield (
            f"The search has not converged: {objective} is better by "
            f"{with_error(found.better.gain, found.better.gain_mcse)} at "
            f"{_point_text(found.better.params)}. More trials are needed, and the same folder "
            "takes them."
        )
    if found.ridge:
        yield _ridge_text(objective, best.trial.params, found.ridge)
    if found.tie:
        number, rival = found.tie
        costs = history.worst[:, 0]
        equal = np.flatnonzero(history.counts & (costs == costs[best.number]))
        ties = sum(history.trials[n].params != best.trial.params for n in equal)
        how = f"{objective} differs by {with_error(abs(rival.gain), rival.gain_mcse)}"
        how = f"{ties:,} other trial(s) tie with it" if number in equal else how
        yield (
            f"The winner cannot be told from trial {number}, far away at "
            f"{_point_text(rival.params)}: {how}. So its "
            "values may be chance. Use more members, or a metric that varies more smoothly."
        )


def _ridge_text(objective: str, best: Params, ridge: Mapping[str, float]) -> str:
    first, second, *more = ridge
    if not more and math.isclose(
        ridge[first] * best[second], ridge[second] * best[first], rel_tol=_SAME_FACTOR
    ):
        return (
            f"{objective} cannot separate {first} from {second}: it depends only on their ratio, "
            f"so the best trials lie along a ridge, at {first} / {second} = "
            f"{best[first] / best[second]:.3g}. Fix one of them, or tune a metric that sets their "
            "scale, such as a log-likelihood."
        )
    return (
        f"{objective} cannot separate {', '.join([*ridge][:-1])} from {[*ridge][-1]}: one makes up "
        "for another, so the best trials lie along a ridge. Fix one of them, or add a constraint."
    )


def _edges(best: Winner) -> Iterator[str]:
    """Name the best values at an end of their range, or of a list of three numbers or more."""
    history, found = best.history, best.diagnosis
    for name, value in best.trial.params.items():
        entry = history.setting.space.entries[name]
        tried = [trial.params[name] for trial in history.trials if name in trial.params]
        end = _end_of_range(entry, value, tried) if isinstance(entry, Range) else _end(entry, value)
        is_within = math.isfinite(found.errors.get(name, math.nan))  # Probes saw it rise again.
        if end and not is_within and name not in (*history.problem.inert, *found.flat):
            yield (
                f"The best {name}, {label(value)}, lies on the {end} edge of its range, so a "
                "better one may lie beyond. Widen the range if you can."
            )


def _end_of_range(span: Range, value: float, tried: list[float]) -> str | None:
    """A continuous value near an end is on the edge too, if nothing beyond it was tried."""
    if step_of(span):
        return {span.low: "lower", span.high: "upper"}.get(value)
    place = to_fraction(span, value)
    for end, gap, outermost in (("lower", place, min(tried)), ("upper", 1 - place, max(tried))):
        if gap <= ON_EDGE or (gap <= _NEAR_EDGE and value == outermost):
            return end
    return None


def _end(choices: Sequence[float], value: float) -> str | None:
    if len(choices) < 3 or isinstance(value, str):
        return None
    return {min(choices): "lower", max(choices): "upper"}.get(value)


def _metric_text(trial: Trial, name: str) -> str:
    return with_error(trial.metric(name), trial.metric(f"{name}_mcse"))


def _point_text(params: Params) -> str:
    return ", ".join(f"{name} = {label(value)}" for name, value in params.items())


def _some(texts: Sequence[str], separator: str = "; ") -> str:
    return separator.join(texts[:_LISTED]) + f" and {len(texts) - _LISTED:,} more" * (
        len(texts) > _LISTED
    )
