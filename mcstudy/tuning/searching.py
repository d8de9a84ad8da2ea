"""One search, batch by batch: first the points that were asked for, then those that it finds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from optuna.samplers import BaseSampler

from mcstudy.tuning.racing import Race
from mcstudy.tuning.scoring import Job
from mcstudy.tuning.search.default import DefaultSearch
from mcstudy.tuning.search.samplers import OwnSearch
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.trials import GIVEN, History, Trial

_HOPELESS_TRIALS = 32


class Search:
    """Its next trials follow from its history alone.

    Args:
        waiting: Points that are tried next, even again, and beyond the number of trials.
    """

    def __init__(
        self, history: History, waiting: Sequence[Params], sampler: BaseSampler | None
    ) -> None:
        self.history, self._waiting, self._race = history, waiting, Race(history)
        self._chooser = DefaultSearch(history) if sampler is None else OwnSearch(history, sampler)
        self._starts: dict[tuple[Any, ...], Params] = {}
        problem, space = history.problem, history.setting.space
        self.begin_with([space.completed(point, problem.usual) for point in problem.table.start])

    def begin_with(self, points: Sequence[Params]) -> None:
        """Try these points before any that it chooses, unless they have been tried."""
        self._starts |= {point_key(point): point for point in points}

    @property
    def lacking(self) -> int:
        """It gives up after many trials of which none had a value."""
        history = self.history
        is_barren = len(history) == history.batch_start and not history.counts.any()
        if is_barren and sum(bool(trial.metrics) for trial in history.trials) >= _HOPELESS_TRIALS:
            return len(self._waiting)
        return max(history.lacking, len(self._waiting))

    def next_trials(self) -> Job[list[Trial]]:
        """Return the rest of the present batch."""
        history = self.history
        first = len(history)
        stop = min(history.batch_start + history.problem.batch, first + self.lacking)
        starts = (point for key, point in self._starts.items() if key not in history.numbers)
        given = dict(zip(range(first, stop), (*self._waiting, *starts), strict=False))
        trials = yield from self._race.score(self._chooser.propose(given, stop))
        return [replace(t, origin=GIVEN * (n in given)) for n, t in enumerate(trials, first)]
