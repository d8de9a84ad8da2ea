"""Scoring a batch. In a race, a trial gets the next rung of members only while it may still win."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mcstudy.results.statistics import Array
from mcstudy.tuning.goals import spread_out
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import (
    Job,
    Measured,
    Sample,
    is_comparable,
    measure,
    paired_difference,
    worst_of,
)
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.trials import History, Trial

_CONFIDENCE = 0.995  # That a trial is worse, at each look.
_MOST_LEADERS = 16
_ALIKE_TRIALS = 8  # Members that so many have lost are taken to be lost to all.


class _Runner:
    """A point, with what it has measured after each rung so far."""

    def __init__(self, params: Params) -> None:
        self.params = params
        self.rungs: list[Measured] = []
        self.sample: Sample | None = None
        self.beaten_by: _Runner | None = None


class Race:
    """Scores the batches of one search. Without racing there is one rung, and none is stopped.

    A trial runs against the best trials of earlier batches, and against the rest of its own. A
    batch that was only partly recorded is therefore run again as a whole.
    """

    def __init__(self, history: History) -> None:
        self._history, self._problem = history, history.problem
        self._runners: dict[tuple[Any, ...], _Runner] = {}
        self._always_lost = 0

    def score(self, points: Sequence[Params]) -> Job[list[Trial]]:
        """Return the next trials, which end a batch or cut it short."""
        history, last = self._history, len(self._problem.rungs)
        earlier = history.before(history.batch_start)
        begun = [trial.params for trial in history.trials[len(earlier) :] if last > 1]
        known = {
            key: history.trials[number]
            for point in (*begun, *points)
            if (number := earlier.numbers.get(key := point_key(point), -1)) >= history.known_from
        }
        leaders = self._leaders(earlier) if last > 1 else []
        is_usual = leaders and earlier.counts.sum() >= _ALIKE_TRIALS
        self._always_lost = earlier.trials[earlier.front[0]].lost if is_usual else 0
        field = {point_key(point): point for point in (*begun, *points)}
        field = {point_key(point): point for point in leaders} | {
            key: point for key, point in field.items() if key not in known
        }
        kept = {key: self._runners[key] for key in map(point_key, leaders) if key in self._runners}
        self._runners = {key: kept.get(key) or _Runner(point) for key, point in field.items()}
        runners = list(self._runners.values())
        while going := list(self._going(runners, len(leaders))):
            yield from self._advance(going)
        return [known.get(key) or self._trial(self._runners[key]) for key in map(point_key, points)]

    def _leaders(self, history: History) -> list[Params]:
        costs = history.worst[history.front, : self._problem.goals.split]
        return [history.trials[history.front[n]].params for n in spread_out(costs, _MOST_LEADERS)]

    def _advance(self, runners: Sequence[_Runner]) -> Job[None]:
        fixed = self._history.setting.values
        samples = yield [(fixed | each.params, len(each.rungs)) for each in runners]
        for runner, sample in zip(runners, samples, strict=True):
            runner.sample = runner.sample + sample if runner.sample else sample
            runner.rungs.append(measure(self._problem, runner.params, runner.sample))
            if self._is_whole(runner):
                runner.sample = None

    def _going(self, runners: Sequence[_Runner], leaders: int) -> Iterator[_Runner]:
        """Yield those that get another rung. One whose rival has since failed runs on."""
        behind = [each for each in runners[:leaders] if not self._is_whole(each)]
        if behind:  # They are computed again after a resume, and the rest must wait for that.
            yield from behind
            return
        rivals: list[_Runner] = []
        fewest_lost = math.inf
        for runner in sorted(runners, key=self._standing):
            if not self._is_whole(runner):
                runner.beaten_by = next((r for r in rivals if self._beats(r, runner)), None)
                if runner.beaten_by:
                    continue
                yield runner
            if runner.rungs and runner.rungs[-1].trial.lost <= fewest_lost:
                rivals.append(runner)
                fewest_lost = runner.rungs[-1].trial.lost if self._is_whole(runner) else fewest_lost

    def _standing(self, runner: _Runner) -> tuple[float, ...]:
        if not runner.rungs:
            return (0,)
        latest = runner.rungs[-1]
        levels = np.nan_to_num(latest.levels.max(axis=1), nan=math.inf)
        return (
            -len(runner.rungs),
            latest.trial.lost,
            float(self._problem.goals.violation(levels)),
            levels[0],
        )

    def _is_whole(self, runner: _Runner) -> bool:
        return len(runner.rungs) == len(self._problem.rungs)

    def _beats(self, rival: _Runner, runner: _Runner) -> bool:
        if not 0 < len(runner.rungs) <= len(rival.rungs):
            return False
        own, theirs, latest = runner.rungs[-1], rival.rungs[len(runner.rungs) - 1], rival.rungs[-1]
        if not np.isfinite(latest.levels).all():
            return False
        if own.trial.lost_key != theirs.trial.lost_key or not own.trial.metrics:
            return self._is_whole(rival) and own.trial.lost > latest.trial.lost
        if latest.trial.lost > max(own.trial.lost, self._always_lost):
            return False  # It may keep the members that its rival went on to lose.
        if not (own.is_reliable and theirs.is_reliable and np.isfinite(own.levels).all()):
            return False
        goals, errors = self._problem.goals, stdtrit(own.trial.members - 1, _CONFIDENCE)
        (levels, _), (final, final_noise) = worst_of(own), worst_of(latest)
        differences, paired_errors = paired_difference(own, theirs)
        gaps = differences - errors * paired_errors
        gaps -= _unseen(final_noise * latest.trial.members, own.trial.members)
        margin = 0 if self._is_whole(rival) else errors * np.linalg.norm(final_noise, axis=-1)
        at_best = np.maximum(final - margin + gaps, levels - errors * _errors(self._problem, own))
        rival_violation = goals.violation(final + margin)
        is_worse = rival_violation == 0 and (gaps[: goals.split] > 0).all()
        return bool(is_worse or goals.violation(at_best) > rival_violation)

    def _trial(self, runner: _Runner) -> Trial:
        """A trial that was stopped gets its rival's levels, plus their paired difference."""
        own, rival = runner.rungs[-1], runner.beaten_by
        if rival is None:
            return own.trial
        theirs = rival.rungs[len(runner.rungs) - 1]
        levels = own.levels - theirs.levels + rival.rungs[-1].levels
        if is_comparable(own, theirs):
            return replace(own.trial, levels=levels.tolist())
        return replace(own.trial, levels=[[None]])


def _errors(problem: Problem, measured: Measured) -> Array:
    return np.array([measured.trial.metric(f"{goal.metric}_mcse") for goal in problem.goals])


def _unseen(influences: Array, seen: int) -> Array:
    """Return how much of a rival's level is owed to members worse than any of the first.

    A trial may be spared such rare mishaps, which the first members cannot show.
    """
    beyond = influences - influences[:, :seen].max(axis=1, keepdims=True)
    return np.maximum(beyond, 0).mean(axis=1)
