"""Objectives and constraints in one form: each has a level, and a lower level is better."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.study.tune_table import TuneTable


class Goal(NamedTuple):
    """An objective, or one bound of a constraint, which holds at a level of 0 or less."""

    metric: str
    sign: int
    bound: float = 0.0

    def level(self, value: Array | float) -> Array | float:
        return self.sign * (value - self.bound)

    def __str__(self) -> str:
        return f"{self.metric} {'≤' if self.sign > 0 else '≥'} {self.bound:.12g}"


class Goals:
    """The objectives, and after them the bounds. Levels have these along their last axis."""

    def __init__(self, table: TuneTable) -> None:
        self.directions, self.subject_to = table.objectives, table.subject_to
        self.objectives = [
            Goal(k, 1 if v == "minimize" else -1) for k, v in self.directions.items()
        ]
        self.bounds = [
            Goal(name, sign, bound)
            for name, ends in self.subject_to.items()
            for sign, bound in zip((-1, 1), ends, strict=True)
            if math.isfinite(bound)
        ]
        self.metrics = list(dict.fromkeys(goal.metric for goal in self))
        self.split = len(self.objectives)
        self._scales = np.array([_scale(self.subject_to[goal.metric]) for goal in self.bounds])

    def __iter__(self) -> Iterator[Goal]:
        return iter((*self.objectives, *self.bounds))

    def __len__(self) -> int:
        return len(self.objectives) + len(self.bounds)

    def levels(self, metrics: Mapping[str, float]) -> Array:
        return np.array([goal.level(metrics.get(goal.metric, math.nan)) for goal in self])

    def violation(self, levels: Array) -> Array:
        """Return by how much the bounds are broken in all, each in units of its own size."""
        return np.asarray((np.maximum(levels[..., self.split :], 0) / self._scales).sum(axis=-1))

    def front(self, levels: Array) -> list[int]:
        """Return the rows that no other beats, best first in the first objective.

        Only those compete that break the bounds least. Of equals, the earliest stays.
        """
        if not len(levels):
            return []
        violation, costs = self.violation(levels), levels[:, : self.split]
        rest = np.lexsort(costs.T[::-1])
        rest, front = rest[violation[rest] == violation.min()], []
        while len(rest):
            front.append(int(rest[0]))
            rest = rest[(costs[rest] < costs[rest[0]]).any(axis=1)]
        return front


def spread_out(costs: Array, most: int) -> list[int]:
    """Choose rows of a front: the best in each objective, and then the farthest from all so far."""
    if len(costs) <= most:
        return list(range(len(costs)))
    places, chosen = _normalised(costs), list(dict.fromkeys(costs.argmin(axis=0).tolist()))
    gaps = np.min([np.linalg.norm(places - places[row], axis=1) for row in chosen], axis=0)
    while len(chosen) < most:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return sorted(chosen)


def compromise(costs: Array) -> int:
    """Return the row of a front that is nearest to having the best of every objective."""
    return int(np.linalg.norm(_normalised(costs), axis=1).argmin())


def _normalised(costs: Array) -> Array:
    widths = np.ptp(costs, axis=0)
    return (costs - costs.min(axis=0)) / np.where(widths > 0, widths, 1)


def _scale(ends: Sequence[float]) -> float:
    return max(abs(end) for end in ends if math.isfinite(end)) or 1.0
