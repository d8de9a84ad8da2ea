"""Scoring stored trials again, to learn whether changed code gives the same figures."""

import time
from collections.abc import Sequence

from mcstudy.store.agreement import agrees
from mcstudy.store.history import Check
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import Compute, score
from mcstudy.tuning.trials import Trial, ranking

_WHOLE_CHECK_S = 120


def score_again(
    problem: Problem, trials: Sequence[Trial], compute: Compute, folder: Folder
) -> Check:
    """Compare the best and the worst trial, or all if the change needs it and they are quick."""
    ranked = [n for n in ranking(problem, trials) if folder.manifest.is_comparable(n)]
    checked = list(dict.fromkeys(ranked[:1] + ranked[-1:]))
    start = time.monotonic()
    differing = _differing(problem, trials, checked, compute, folder)
    affordable = (time.monotonic() - start) * len(ranked) / problem.batch < _WHOLE_CHECK_S
    if folder.passage.needs_all and affordable and not differing:
        for at in range(0, len(ranked), problem.batch):
            batch = ranked[at : at + problem.batch]
            differing = differing or _differing(problem, trials, batch, compute, folder)
        checked = ranked
    return Check(len(problem.members) * bool(checked), differing, len(checked) == len(ranked))


def _differing(
    problem: Problem, trials: Sequence[Trial], numbers: list[int], compute: Compute, folder: Folder
) -> list[str]:
    """A metric that differs again at once, as a timing does, is no sign of a change."""
    points = [trials[number].params for number in numbers]

    def compare(old: Sequence[Trial], new: Sequence[Trial]) -> list[str]:
        return [
            name
            for name, metric in problem.study.model.metrics.items()
            if not all(
                agrees(
                    before.figure(name),
                    after.figure(name),
                    abs(before.figure(f"{name}_mcse")) * len(problem.members) ** 0.5,
                    problem.layout.plan.wiring.outputs[metric.output].dtype,
                )
                for number, before, after in zip(numbers, old, new, strict=True)
                if number >= folder.metrics_from.get(name, 0)
            )
        ]

    fresh = score(problem, compute, (), points)
    names = compare([trials[number] for number in numbers], fresh)
    unsteady = compare(fresh, score(problem, compute, (), points)) if names else []
    return [name for name in names if name not in unsteady]
