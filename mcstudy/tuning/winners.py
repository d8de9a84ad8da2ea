"""What a search has found: its best trial or its front, with all that is known of them."""

from dataclasses import dataclass, field
from typing import Any

from mcstudy.tuning.diagnosis import Diagnosis
from mcstudy.tuning.goals import compromise, spread_out
from mcstudy.tuning.journal import study_name
from mcstudy.tuning.scoring import Measured
from mcstudy.tuning.space import Params
from mcstudy.tuning.trials import History, Trial, to_json

_MOST_SOLUTIONS = 100


@dataclass
class Winner:
    """A best trial. Its ``diagnosis`` and its ``holdout`` are filled in as they are computed."""

    history: History
    number: int
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    holdout: Measured = field(init=False)

    @property
    def trial(self) -> Trial:
        return self.history.trials[self.number]

    @property
    def values(self) -> Params:
        """All in which it departs from the study."""
        return self.history.setting.values | self.trial.params

    @property
    def label(self) -> str:
        """Its name among the cases of the tuned study."""
        parts = [study_name(self.history.setting)] * bool(self.history.problem.axes)
        return ", ".join(parts + [f"trial {self.number}"] * (self.history.problem.goals.split > 1))

    @property
    def is_feasible(self) -> bool:
        return not self.history.problem.goals.violation(self.history.worst[self.number])

    def table(self) -> dict[str, Any]:
        """Return its part of ``best.json``."""
        problem, trial, fresh = self.history.problem, self.trial, self.holdout.trial
        metrics, space = to_json(trial.metrics), self.history.setting.space
        continuous = (name for name in trial.params if name in space.continuous)
        return {
            "params": trial.params,
            "params_mcse": dict.fromkeys(continuous) | to_json(self.diagnosis.errors),
            "value": metrics[problem.objective],
            "value_mcse": metrics[f"{problem.objective}_mcse"],
            "trial": self.number,
            "members": trial.members - trial.lost,
            "holdout_members": fresh.members - fresh.lost,
            "holdout": to_json(fresh.metrics),
        } | ({"feasible": self.is_feasible} if problem.goals.bounds else {})


class Outcome:
    """The end of one search.

    Attributes:
        winners: One, or a front, or none if no trial has a value.
        best: The winner, or the best compromise of a front.
    """

    def __init__(self, history: History) -> None:
        self.history, goals = history, history.problem.goals
        # With no trial of the present code, those of the earlier one compete.
        front = history.front or History(history.problem, history.setting, history.trials).front
        kept = [
            front[row] for row in spread_out(history.worst[front, : goals.split], _MOST_SOLUTIONS)
        ]
        self.winners = [Winner(history, number) for number in kept]
        self.best = self.winners[compromise(history.worst[kept, : goals.split])] if kept else None

    def table(self) -> dict[str, Any]:
        """Return its part of ``best.json``."""
        history = self.history
        table: dict[str, Any] = self.best.table() if self.best else {"params": None}
        table |= {"trials": len(history)} | ({"reused": history.reused} if history.reused else {})
        if history.problem.goals.split > 1:
            table["front"] = [winner.table() for winner in self.winners]
        return ({"point": history.setting.labels} if history.problem.axes else {}) | table
