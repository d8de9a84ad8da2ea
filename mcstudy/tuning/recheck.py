"""Scoring stored trials again, to learn whether changed code gives the same values."""

import time
from collections.abc import Sequence

from mcstudy.engine.repeatability import timed_outputs
from mcstudy.store.agreement import FAR_APART, agrees
from mcstudy.store.history import Comparison
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import Compute, score
from mcstudy.tuning.trials import Trial, ranking

_WHOLE_CHECK_S = 120


def score_again(
    problem: Problem, trials: Sequence[Trial], compute: Compute, folder: Folder
) -> Comparison:
    """Compare the best and the worst trial, or all if the change needs it and they are quick."""
    ranked = [n for n in ranking(problem, trials) if folder.manifest.is_comparable(n)]
    checked = list(dict.fromkeys(ranked[:1] + ranked[-1:]))
    start = time.monotonic()
    differing, inexact = _compare(problem, trials, checked, compute, folder)
    affordable = (time.monotonic() - start) * len(ranked) / problem.batch < _WHOLE_CHECK_S
    if folder.compat.needs_all and affordable:
        checked = ranked
        for at in range(0, len(ranked), problem.batch):
            if not (differing or inexact):
                batch = ranked[at : at + problem.batch]
                differing, inexact = _compare(problem, trials, batch, compute, folder)
    members = len(problem.members) * bool(checked)
    return Comparison(members, differing, len(checked) == len(ranked), inexact)


def _compare(
    problem: Problem, trials: Sequence[Trial], numbers: list[int], compute: Compute, folder: Folder
) -> tuple[list[str], list[str]]:
    """Return the metrics that differ, and those that can be compared only within their errors."""
    stored = [trials[number] for number in numbers]
    points = [trial.params for trial in stored]
    wiring = problem.layout.plan.wiring
    timed = timed_outputs(wiring)

    def differing(
        old: Sequence[Trial], new: Sequence[Trial], on_average: bool = False
    ) -> list[str]:
        names = []
        for name, metric in problem.metrics.items():
            dtype = min(wiring.outputs[output].dtype for output in metric.outputs)
            is_timed = any(output in timed for output in metric.outputs)
            for number, before, after in zip(numbers, old, new, strict=True):
                was, now = before.metric(name), after.metric(name)
                mcse = before.metric(f"{name}_mcse")
                spread = mcse * len(problem.members) ** 0.5
                is_near = on_average and not abs(now - was) > FAR_APART * mcse * 2**0.5
                is_exempt = is_timed or number < folder.metrics_from.get(name, 0)
                if not (is_exempt or is_near or agrees(was, now, spread, dtype)):
                    names.append(name)
        return list(dict.fromkeys(names))

    fresh = score(problem, compute, (), points)
    if not (names := differing(stored, fresh)):
        return [], []
    unseeded = folder.manifest.versions.get("mcstudy") == "0.1.0" and not any(
        {"rng", "streams"} & {*node.supplied} for node in wiring.nodes
    )
    inexact = names if unseeded else differing(fresh, score(problem, compute, (), points))
    far = differing(stored, fresh, on_average=True)
    return [name for name in names if name not in inexact or name in far], inexact
