"""Scoring stored trials again, to learn whether the model still gives the same values."""

import time
from collections.abc import Sequence

from mcstudy.engine.repeatability import timed_outputs
from mcstudy.store.agreement import FAR_APART, agrees
from mcstudy.store.history import Comparison
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import Compute, measured_at, together
from mcstudy.tuning.trials import History, Trial

_WHOLE_CHECK_S = 120
_CHECKED_SEARCHES = 2

Stored = tuple[History, int]


def score_again(histories: Sequence[History], compute: Compute, folder: Folder) -> Comparison:
    """Compare a few best and worst trials, or all if the change needs it and they are quick."""
    problem = histories[0].problem
    rankings = [[(h, n) for n in h.ranking() if n >= folder.comparable_from] for h in histories]
    rankings = [ranked for ranked in rankings if ranked]
    everything = [stored for ranked in rankings for stored in ranked]
    some = rankings[:: max(len(rankings) // _CHECKED_SEARCHES, 1)]
    checked = list(dict.fromkeys(stored for ranked in some for stored in (ranked[0], ranked[-1])))
    start = time.monotonic()
    differing, inexact = _compare(problem, checked, compute, folder)
    affordable = (time.monotonic() - start) * len(everything) / problem.batch < _WHOLE_CHECK_S
    if folder.compat.needs_all and affordable:
        checked = everything
        for at in range(0, len(checked), problem.batch):
            if not (differing or inexact):
                differing, inexact = _compare(
                    problem, checked[at : at + problem.batch], compute, folder
                )
    members = len(problem.members) * bool(checked)
    return Comparison(members, differing, len(checked) == len(everything), inexact)


def _compare(
    problem: Problem, checked: Sequence[Stored], compute: Compute, folder: Folder
) -> tuple[list[str], list[str]]:
    """Return the metrics that differ, and those that can be compared only within their errors."""
    stored = [history.trials[number] for history, number in checked]
    timed = timed_outputs(problem.wiring)

    def score() -> list[Trial]:
        jobs = [measured_at(problem, h.setting.values, [h.trials[n].params]) for h, n in checked]
        return [found.trial for (found,) in together(problem, compute, jobs)]

    def differing(
        old: Sequence[Trial], new: Sequence[Trial], on_average: bool = False
    ) -> list[str]:
        names = []
        for name, metric in problem.metrics.items():
            if not any(output in timed for output in metric.outputs):
                pairs = zip(checked, old, new, strict=True)
                since = folder.metrics_from.get(name, 0)
                if not all(
                    is_same(problem, name, a, b, on_average) for (_, n), a, b in pairs if n >= since
                ):
                    names.append(name)
        return names

    if not (names := differing(stored, fresh := score())):
        return [], []
    unseeded = folder.manifest.versions.get("mcstudy") == "0.1.0" and not any(
        {"rng", "streams"} & {*node.supplied} for node in problem.wiring.nodes
    )
    inexact = names if unseeded else differing(fresh, score())
    return [name for name in names if name not in inexact], inexact


def is_same(problem: Problem, name: str, before: Trial, after: Trial, on_average: bool) -> bool:
    dtype = min(problem.wiring.outputs[output].dtype for output in problem.metrics[name].outputs)
    was, now, mcse = before.metric(name), after.metric(name), before.metric(f"{name}_mcse")
    is_near = on_average and not abs(now - was) > FAR_APART * mcse * 2**0.5
    return is_near or bool(agrees(was, now, mcse * before.members**0.5, dtype))
