"""A trial's result, and the history of a search, which knows the trials that may be compared."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.tuning.goals import Goals
from mcstudy.tuning.problem import Problem, Setting
from mcstudy.tuning.space import Params, point_key

GIVEN, REUSED = "given", "reused"


@dataclass(frozen=True)
class Trial:
    """One point, scored on an ensemble.

    Attributes:
        members: How many it was given.
        lost: How many of those failed, or gave a goal no value.
        metrics: Each metric and its ``_mcse``. Empty if the model's checks refused the point.
        lost_key: The same for two trials only if they lost the same members.
        fault: Why the point was refused, or the first member lost.
        levels: Of each goal in each cell, where the metrics do not tell them. Those of a trial
            that a race stopped are an estimate of what all members would have given, or None if it
            was stopped for losing members.
        origin: `GIVEN` or `REUSED`, if the search did not choose it.
    """

    params: Params
    members: int
    lost: int
    metrics: dict[str, float] = field(default_factory=dict)
    lost_key: str = ""
    fault: str = ""
    levels: Sequence[Sequence[float | None]] | None = None
    origin: str = ""

    def metric(self, name: str) -> float:
        return self.metrics.get(name, math.nan)

    def levels_of(self, goals: Goals) -> Array:
        """Return (goal, cell), with a length of 1 where all are alike."""
        return np.array(self.levels or goals.levels(self.metrics)[:, None], float)


class History:
    """The trials of one search, also as arrays, so that a batch costs no more as they grow.

    Dropping hard members would flatter a trial. So only those count that have the very members of
    the first trial that lost fewest, which as a rule is all of them.

    Attributes:
        first: Trials before it are of other code. They steer the search, but cannot win.
        known_from: Trials from it on need not be computed again if their point is repeated.
        fractions: (trial, range), as `Space.fractions` gives them.
        branches: A number for each trial's listed choices.
        levels: (trial, goal, cell).
        counts: Whether each trial has all members, and may be compared.
        stopped: Whether a race stopped it. A trial that is neither has failed.
        front: The numbers of the best trials. With one objective there is one, or none yet.
    """

    def __init__(
        self, problem: Problem, setting: Setting, trials: Iterable[Trial] = (), first: int = 0
    ) -> None:
        self.problem, self.setting, self.first = problem, setting, first
        self.trials: list[Trial] = []
        self.numbers: dict[tuple[Any, ...], int] = {}  # The last trial at each point.
        self.fractions = np.empty((0, len(setting.space.ranges)))
        self.levels = np.empty((0, len(problem.goals), problem.cells))
        self.branches = np.empty(0, int)
        self.counts, self.stopped = np.empty(0, bool), np.empty(0, bool)
        self.front: list[int] = []
        self.reused = self.batches_from = self.known_from = 0
        self._fullest: Trial | None = None
        self._branches: dict[tuple[Any, ...], int] = {}
        self.extend(list(trials))

    def __len__(self) -> int:
        return len(self.trials)

    @property
    def worst(self) -> Array:
        """The levels by which trials are compared: (trial, goal)."""
        return self.levels.max(axis=-1)

    @property
    def lacking(self) -> int:
        """The trials that are still to be made. Reused ones come on top."""
        return max(self.problem.trials + self.reused - len(self), 0)

    @property
    def batch_start(self) -> int:
        """The first trial of the batch to which the next one belongs."""
        return len(self) - (len(self) - self.batches_from) % self.problem.batch

    def before(self, number: int) -> "History":
        """Return it as it was when it had so many trials."""
        if number == len(self):
            return self
        return History(self.problem, self.setting, self.trials[:number], self.first)

    def restrict(self, first: int, known_from: int) -> None:
        self.first, self.known_from, self.front = first, known_from, []
        self._advance_front(0)

    def ranking(self) -> list[int]:
        """Return the trials that count, best first in the first objective, feasible ones ahead."""
        numbers = np.flatnonzero(self.counts)
        worst = self.worst[numbers]
        return list(
            numbers[np.lexsort((worst[:, 0], self.problem.goals.violation(worst)))].tolist()
        )

    def extend(self, trials: Sequence[Trial]) -> None:
        if not trials:
            return
        known, space, fullest = len(self), self.setting.space, self._fullest
        self.trials += trials
        self.fractions = np.vstack([self.fractions, [space.fractions(t.params) for t in trials]])
        self.levels = np.vstack([self.levels, [self._levels(trial) for trial in trials]])
        self.branches = np.append(self.branches, [self._branch(trial.params) for trial in trials])
        is_valued = np.asarray(np.isfinite(self.levels).all(axis=(1, 2)))
        is_whole = [trial.members == len(self.problem.members) for trial in trials]
        self.stopped = np.append(self.stopped, is_valued[known:] & ~np.array(is_whole))
        is_valued &= ~self.stopped
        for number, trial in enumerate(trials, known):
            self.numbers[point_key(trial.params)] = number
            if trial.origin == REUSED:
                self.reused, self.batches_from = self.reused + 1, number + 1
            if is_valued[number] and (not self._fullest or trial.lost < self._fullest.lost):
                self._fullest = trial
        if self._fullest is not fullest:
            known, self.front = 0, []
        key = self._fullest and self._fullest.lost_key
        is_fair = np.array([trial.lost_key == key for trial in self.trials[known:]])
        self.counts = np.append(self.counts[:known], is_valued[known:] & is_fair)
        self._advance_front(known)

    def _advance_front(self, known: int) -> None:
        fresh = (n for n in range(max(known, self.first), len(self)) if self.counts[n])
        rivals = [*sorted(self.front), *fresh]
        self.front = [rivals[row] for row in self.problem.goals.front(self.worst[rivals])]

    def _levels(self, trial: Trial) -> Array:
        return np.broadcast_to(trial.levels_of(self.problem.goals), self.levels.shape[1:])

    def _branch(self, params: Params) -> int:
        choices = tuple(params.get(name) for name in self.setting.space.choices)
        return self._branches.setdefault(choices, len(self._branches))


def to_json(metrics: Mapping[str, float]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in metrics.items()}


def from_json(metrics: Mapping[str, Any]) -> dict[str, float]:
    return {name: math.nan if value is None else value for name, value in metrics.items()}
