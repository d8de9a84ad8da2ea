"""Scoring stored trials again, to learn whether the model still gives the same values."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mcstudy.engine.repeatability import timed_outputs
from mcstudy.store.agreement import FAR_APART, agrees
from mcstudy.store.history import Comparison
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import Problem, Setting
from mcstudy.tuning.scoring import Compute, measured_at, together
from mcstudy.tuning.trials import History, Trial

_WHOLE_CHECK_S = 120
_CHECKED_SEARCHES = 2

Stored = tuple[Setting, Trial]


def score_again(histories: Sequence[History], compute: Compute, folder: Folder) -> Comparison:
    """Compare a few best and worst trials, or all if the change needs it and they are quick."""
    problem, start = histories[0].problem, time.monotonic()
    rankings = [ranked for history in histories if (ranked := _comparable(history, folder))]
    everything = [stored for ranked in rankings for stored in ranked]
    some = rankings[:: max(len(rankings) // _CHECKED_SEARCHES, 1)]
    ends = [stored for ranked in some for stored in (ranked[0], *ranked[1:][-1:])]
    unseeded = folder.manifest.versions.get("mcstudy") == "0.1.0" and not any(
        {"rng", "streams"} & {*node.supplied} for node in problem.wiring.nodes
    )
    found = compare(problem, ends, compute, is_unseeded=unseeded)
    affordable = (time.monotonic() - start) * len(everything) / problem.batch < _WHOLE_CHECK_S
    if is_whole := folder.compat.needs_all and affordable:
        for at in range(0, len(everything), problem.batch):
            if not (found.differing or found.inexact):
                batch = everything[at : at + problem.batch]
                found = compare(problem, batch, compute, is_unseeded=unseeded)
    return replace(found, complete=is_whole or len(ends) == len(everything))


def compare(
    problem: Problem, stored: Sequence[Stored], compute: Compute, *, is_unseeded: bool = False
) -> Comparison:
    """A metric that also differs from one new computation to the next is only inexact."""
    timed, old = timed_outputs(problem.wiring), [trial for _, trial in stored]

    def uncached(work: Any, chunks: Sequence[range]) -> list[Any]:
        return compute(replace(work, varying=None), chunks)

    def score(how: Compute) -> list[Trial]:
        jobs = [measured_at(problem, setting.values, [trial.params]) for setting, trial in stored]
        return [found.trial for (found,) in together(problem, how, jobs)]

    def differing(before: Sequence[Trial], after: Sequence[Trial], errors: float = 0) -> list[str]:
        return [
            name
            for name, metric in problem.metrics.items()
            if not any(output in timed for output in metric.outputs)
            and not all(
                _is_same(problem, name, *pair, errors) for pair in zip(before, after, strict=True)
            )
        ]

    members = len(problem.members) * bool(stored)
    if not (names := differing(old, fresh := score(compute))):
        return Comparison(members)
    inexact = names if is_unseeded else differing(fresh, score(uncached))
    drifted = [name for name in differing(old, fresh, FAR_APART * 2**0.5) if name in inexact]
    return Comparison(members, [n for n in names if n not in inexact], False, inexact, drifted)


def _comparable(history: History, folder: Folder) -> list[Stored]:
    """Return the trials of the latest code, best first, without metrics that have changed since."""
    since = folder.redefined_from(len(history))

    def as_now(number: int) -> Trial:
        trial = history.trials[number]
        kept = {k: v for k, v in trial.metrics.items() if number >= since.get(k, 0)}
        return replace(trial, metrics=kept)

    ranked = history.ranking()
    return [(history.setting, as_now(n)) for n in ranked if n >= folder.comparable_from]


def _is_same(problem: Problem, name: str, before: Trial, after: Trial, errors: float) -> bool:
    """Tell whether a metric, if it was known, is the same within rounding or so many errors."""
    dtype = min(problem.wiring.outputs[output].dtype for output in problem.metrics[name].outputs)
    was, now, mcse = before.metric(name), after.metric(name), before.metric(f"{name}_mcse")
    is_near = name not in before.metrics or abs(now - was) < errors * mcse
    return is_near or bool(agrees(was, now, mcse * before.members**0.5, dtype))
