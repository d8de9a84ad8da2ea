"""A trial's result, and which trials may be compared."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import Params


@dataclass(frozen=True)
class Trial:
    """One point, scored on an ensemble.

    Attributes:
        metrics: Each metric and its ``_mcse``. Empty if the model's checks refused the point.
        lost: How many members failed, or gave the objective no value.
        lost_key: The same for two trials only if they lost the same members.
        fault: Why the point was refused, or the first member lost.
    """

    params: Params
    lost: int
    metrics: dict[str, float] = field(default_factory=dict)
    lost_key: str = ""
    fault: str = ""

    def metric(self, name: str) -> float:
        return self.metrics.get(name, math.nan)


def values(problem: Problem, trials: Sequence[Trial]) -> list[float | None]:
    """Return each trial's objective, or None if it has failed.

    Dropping hard members would flatter a trial. So only those count that have the very members of
    the first trial that lost fewest, which as a rule is all of them.
    """
    scored = [trial for trial in trials if math.isfinite(trial.metric(problem.objective))]
    fullest = min(scored, key=lambda trial: trial.lost, default=None)
    fair = {id(trial) for trial in scored if fullest and trial.lost_key == fullest.lost_key}
    return [trial.metric(problem.objective) if id(trial) in fair else None for trial in trials]


def ranking(problem: Problem, trials: Sequence[Trial]) -> list[int]:
    """Return the numbers of the trials that count, best first. Of equals, the earliest leads."""
    found = enumerate(values(problem, trials))
    return [n for _, n in sorted((problem.sign * v, n) for n, v in found if v is not None)]


def to_json(metrics: Mapping[str, float]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


def from_json(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {name: math.nan if value is None else value for name, value in metrics.items()}
