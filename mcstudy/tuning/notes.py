"""What a user must know before trusting the winner."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

from mcstudy.model.metrics import Quantile
from mcstudy.model.parameters import show
from mcstudy.results.estimators.quantiles import members_needed
from mcstudy.results.statistics import Estimate
from mcstudy.results.tables import label, with_error
from mcstudy.study.sweep import Range
from mcstudy.tuning.holdout import Holdout
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import Params, is_whole, ranges, to_fraction
from mcstudy.tuning.trials import Trial, values

_ON_EDGE = 0.02
_NEAR_EDGE = 0.15
_FACTORS = (2, 1 / 2, 1.25, 1 / 1.25)
_FLAT = 0.05
_FAR = 0.25
_SIGNIFICANT = 2  # standard errors


def edges(problem: Problem, trials: Sequence[Trial], best: Trial) -> Iterator[str]:
    """Name the best values at an end of their range, or of a list of three numbers or more."""
    for name, entry in problem.space.items():
        value, tried = best.params[name], [trial.params[name] for trial in trials]
        end = _end_of_range(entry, value, tried) if isinstance(entry, Range) else _end(entry, value)
        if end and name not in problem.inert:
            yield (
                f"The best {name}, {label(value)}, lies on the {end} edge of its range, so a "
                "better one may lie beyond. Widen the range if you can."
            )


def _end_of_range(span: Range, value: float, tried: list[float]) -> str | None:
    """A value near an end is on the edge too, if nothing beyond it was tried."""
    place = to_fraction(span, value)
    for end, gap, outermost in (("lower", place, min(tried)), ("upper", 1 - place, max(tried))):
        if gap <= _ON_EDGE or (gap <= _NEAR_EDGE and value == outermost):
            return end
    return None


def _end(choices: Sequence[float], value: float) -> str | None:
    if len(choices) < 3 or isinstance(value, str):
        return None
    return {min(choices): "lower", max(choices): "upper"}.get(value)


def ridges(
    problem: Problem, best: Trial, score: Callable[[list[Params]], list[Trial]]
) -> Iterator[str]:
    """Name the pairs of parameters that matter only through their ratio.

    Scaling both then leaves the objective as it is, while scaling either alone does not.
    """
    probes = dict(_probes(problem, best.params))
    scored = iter(score([point for points in probes.values() for point in points]))
    for (first, second), points in probes.items():
        value, *probed = values(problem, [best, *itertools.islice(scored, len(points))])
        if value is None or None in probed:
            continue
        both, *alone = (abs(each - value) for each in probed if each is not None)
        if both < _FLAT * min(alone):
            ratio = best.params[first] / best.params[second]
            yield (
                f"{problem.objective} cannot separate {first} from {second}: it depends only on "
                f"their ratio, so the best trials lie along a ridge, at {first} / {second} = "
                f"{ratio:.3g}. Fix one of them, or tune a metric that sets their scale, such as a "
                "log-likelihood."
            )


def _probes(problem: Problem, best: Params) -> Iterator[tuple[tuple[str, str], list[Params]]]:
    """For each pair, yield points within the ranges: both scaled, the first, and the second."""
    spans = {
        name: span
        for name, span in ranges(problem.space).items()
        if not is_whole(span) and name not in problem.inert
    }
    for pair in itertools.combinations(spans, 2):
        for factor in _FACTORS:
            scaled = {name: best[name] * factor for name in pair}
            if all(spans[name].low <= scaled[name] <= spans[name].high for name in pair):
                yield pair, [best | scaled, *(best | {name: scaled[name]} for name in pair)]
                break


def distant_ties(
    problem: Problem,
    trials: Sequence[Trial],
    ranked: Sequence[int],
    difference: Callable[[list[Params]], Estimate],
) -> Iterator[str]:
    """Say so if the best trial that lies far from the winner cannot be told from it.

    Trials close to the winner are nearly as good by design, and say nothing against it.
    """
    if not ranked:
        return
    best, objective = trials[ranked[0]], problem.objective
    number = next((n for n in ranked if _is_far(problem, best.params, trials[n].params)), None)
    if number is None:
        return
    other = trials[number]
    gap = difference([best.params, other.params])
    if not abs(gap.value) > _SIGNIFICANT * gap.mcse:
        others = (trials[n] for n in ranked if trials[n].params != best.params)
        ties = sum(trial.metric(objective) == best.metric(objective) for trial in others)
        point = ", ".join(f"{name} = {label(value)}" for name, value in other.params.items())
        how = (
            f"{ties:,} other trial(s) tie with it"
            if other.metric(objective) == best.metric(objective)
            else f"{objective} differs by {with_error(abs(float(gap.value)), float(gap.mcse))}"
        )
        yield (
            f"The winner cannot be told from trial {number}, far away at {point}: {how}. So its "
            "values may be chance. Use more members, or a metric that varies more smoothly."
        )


def _is_far(problem: Problem, first: Params, second: Params) -> bool:
    return any(
        abs(to_fraction(entry, first[name]) - to_fraction(entry, second[name])) > _FAR
        if isinstance(entry, Range)
        else first[name] != second[name]
        for name, entry in problem.space.items()
        if name not in problem.inert
    )


def earlier_code(comparable: int, ranked: int) -> Iterator[str]:
    """Say which trials competed, if only some of those with a value are of the present code."""
    if not comparable:
        yield (
            "No trial has a value from the present code, so the winner and its value are the "
            "earlier code's, and only the holdout is new. Add trials, or give a new folder."
        )
    elif comparable < ranked:
        yield (
            f"The winner is the best of only the {comparable:,} trial(s) of the present code, and "
            "the earlier ones steered their search. If the optimum has moved, give a new folder."
        )


def thin_tail(problem: Problem) -> Iterator[str]:
    """The holdout warns for itself, but may have more members than the trials."""
    metric, members = problem.metrics[problem.objective], len(problem.members)
    if isinstance(metric, Quantile) and members < members_needed(metric.q) <= len(problem.holdout):
        yield (
            f"The trials have too few members beyond {problem.objective} to choose well by it: "
            f"they need {members_needed(metric.q):,} members, and have {members:,}."
        )


def no_effect(problem: Problem) -> Iterator[str]:
    for name in problem.inert:
        yield f"{problem.objective} does not depend on {name}, so its best value is arbitrary."


def late_metrics(problem: Problem, metrics_from: Mapping[str, int]) -> Iterator[str]:
    for name, first in metrics_from.items():
        if first and name in problem.metrics:
            yield f"The first {first:,} trials have no {name}, which was added or changed later."


def failed_trials(problem: Problem, trials: Sequence[Trial]) -> Iterator[str]:
    failed = [n for n, value in enumerate(values(problem, trials)) if value is None]
    if failed:
        yield (
            f"{len(failed):,} of {len(trials):,} trials failed and could not win, since the model "
            f"refused them or they lost members. The first was trial {failed[0]}. "
            f"{why_failed(problem, trials[failed[0]])}"
        )


def why_failed(problem: Problem, trial: Trial) -> str:
    fault = trial.fault or f"{problem.objective} is {show(trial.metric(problem.objective))}."
    return fault[0].upper() + fault[1:] if fault.startswith("at ") else fault


def lost_members(problem: Problem, best: Trial, holdout: Holdout) -> Iterator[str]:
    if best.lost:
        yield (
            f"No trial kept every member. The winner is the best of those that lost the same "
            f"{best.lost:,} of {len(problem.members):,}, which is the fewest. {best.fault}"
        )
    if holdout.lost:
        yield (
            f"{holdout.lost:,} of {len(problem.holdout):,} holdout members failed or have no "
            f"value, and are left out. {holdout.failure or ''}"
        ).strip()
