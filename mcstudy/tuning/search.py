"""Choosing the points of the next batch, so that a resumed run chooses as an unbroken one."""

import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np
import optuna
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import TrialState

from mcstudy.common.errors import InputError, RunError
from mcstudy.study.sweep import Range
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.records import distributions, quietly
from mcstudy.tuning.refine import refinements
from mcstudy.tuning.space import Params, is_whole, point_key
from mcstudy.tuning.trials import Trial, values

_RANDOM_TRIALS = 16


class DefaultSearch:
    """TPE for half of each batch, and local refinement for the other half.

    A batch follows from the seed and the batches before it, and from nothing else.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def propose(self, trials: Sequence[Trial]) -> list[Params]:
        """Return the rest of the batch to which the next trial belongs."""
        problem = self._problem
        start = len(trials) // problem.batch * problem.batch
        earlier, stop = trials[:start], min(start + problem.batch, problem.trials)
        rng = np.random.default_rng([problem.study.seed, start])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            sampler = TPESampler(
                n_startup_trials=_RANDOM_TRIALS,
                seed=int(rng.integers(2**32)),
                multivariate=True,
                constant_liar=True,
            )
        study = _Study(problem, sampler, earlier)
        for point in self._chosen(earlier, rng):
            study.enqueue_trial(point)
        return study.ask_for(stop - start)[len(trials) - start :]

    def _chosen(self, earlier: Sequence[Trial], rng: np.random.Generator) -> list[Params]:
        """Return the points of a batch that are not left to TPE."""
        problem, start = self._problem, len(earlier)
        points = _every_point(problem)
        if not points and start >= _RANDOM_TRIALS:
            half = (start + problem.batch) // 2 - start // 2
            points = refinements(problem, earlier, half, rng)
            if half == 1 and len(earlier) % 3 == 0:  # A lone point must scatter now and then.
                points = refinements(problem, earlier, 2, rng)[1:]
        tried = {point_key(trial.params) for trial in earlier}
        untried = {key: point for point in points if (key := point_key(point)) not in tried}
        return list(untried.values())[: problem.batch]


class OwnSearch:
    """A user's sampler. It may have a state, so a resumed run first asks it for every trial again.

    If it answers otherwise than before, as one without a seed will, it is just shown the trials.
    """

    def __init__(self, problem: Problem, sampler: BaseSampler) -> None:
        self._problem = problem
        self._study = _Study(problem, sampler, ())
        self._asked = 0

    def propose(self, trials: Sequence[Trial]) -> list[Params]:
        """Return the rest of the batch to which the next trial belongs."""
        problem = self._problem
        while True:
            start = self._asked
            self._study.tell_results(trials[:start])
            self._asked = min((start // problem.batch + 1) * problem.batch, problem.trials)
            points = self._ask(self._asked - start)
            before = [trial.params for trial in trials[start : self._asked]]
            if points[: len(before)] != before:
                self._study = _Study(problem, self._study.sampler, trials)
                self._asked = len(trials)
            elif len(points) > len(before):
                return points[len(before) :]

    def _ask(self, count: int) -> list[Params]:
        name = type(self._study.sampler).__name__
        try:
            points = self._study.ask_for(count)
        except Exception as error:
            raise RunError(f"The sampler {name} raised {type(error).__name__}: {error}") from error
        for point in points:
            for key, entry in self._problem.space.items():
                if isinstance(entry, Range) and not entry.low <= point[key] <= entry.high:
                    raise InputError(
                        f"The sampler {name} chose {key} = {point[key]}, outside [tune.space]."
                    )
        return points


class _Study(optuna.Study):
    """The study that a sampler sees, in memory.

    A failed trial is shown as pruned, with its lost members as its last report. Samplers ignore
    failed trials, and would return to them; pruned ones they shun.
    """

    def __init__(self, problem: Problem, sampler: BaseSampler, trials: Sequence[Trial]) -> None:
        storage = optuna.storages.InMemoryStorage()
        with quietly():
            optuna.create_study(storage=storage, study_name="tune", direction=problem.direction)
        super().__init__("tune", storage, sampler)
        self._problem = problem
        self._distributions = distributions(problem.space)
        self._running: list[optuna.Trial] = []
        self.add_trials(map(self._frozen, trials, values(problem, trials)))

    def ask_for(self, count: int) -> list[Params]:
        self._running = [self.ask(self._distributions) for _ in range(count)]
        return [self._plain(trial.params) for trial in self._running]

    def tell_results(self, trials: Sequence[Trial]) -> None:
        """Finish the trials that were last asked for, which are the last of ``trials``."""
        found = values(self._problem, trials)
        for running in self._running:
            if (value := found[running.number]) is None:
                running.report(self._problem.sign * trials[running.number].lost, 0)
            self.tell(running, value, TrialState.PRUNED if value is None else TrialState.COMPLETE)
        self._running = []

    def stop(self) -> None:
        """Grid samplers call this when they are through. Their further trials are repeats."""

    def _frozen(self, trial: Trial, value: float | None) -> optuna.trial.FrozenTrial:
        return optuna.trial.create_trial(
            state=TrialState.PRUNED if value is None else TrialState.COMPLETE,
            value=value,
            params=trial.params,
            distributions=self._distributions,
            intermediate_values={0: self._problem.sign * trial.lost} if value is None else {},
        )

    def _plain(self, params: Params) -> Params:
        """Return a sampler's values as Python's own types, in the order of the space."""
        return {
            name: (int if is_whole(entry) else float)(params[name])
            if isinstance(entry, Range)
            else entry[entry.index(params[name])]
            for name, entry in self._problem.space.items()
        }


def _every_point(problem: Problem) -> list[Params]:
    """Return all the points of a space that has no more of them than there are trials."""
    axes: dict[str, Sequence[object]] = {}
    for name, entry in sorted(problem.space.items()):
        if not isinstance(entry, Range):
            axes[name] = entry
        elif is_whole(entry) and entry.high - entry.low < problem.trials:
            axes[name] = range(int(entry.low), int(entry.high) + 1)
        else:
            return []
    if math.prod(map(len, axes.values())) > problem.trials:
        return []
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
