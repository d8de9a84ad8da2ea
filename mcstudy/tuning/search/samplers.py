"""Asking one of Optuna's samplers for points."""

import copy
from collections.abc import Iterable, Mapping

import optuna
from optuna.samplers import BaseSampler
from optuna.trial import FrozenTrial, TrialState

from mcstudy.common.errors import InputError, RunError
from mcstudy.tuning.records import distributions, frozen_trial, new_study, outcome
from mcstudy.tuning.space import Params
from mcstudy.tuning.trials import GIVEN, History


class SamplerView(optuna.Study):
    """The study that a sampler sees, in memory, with some of the trials.

    A trial that a race stopped is shown with its estimate. A failed one is shown as pruned, with
    its lost members as its last report: samplers ignore failed trials, and would return to them.
    """

    def __init__(self, history: History, sampler: BaseSampler, shown: Iterable[int]) -> None:
        storage = optuna.storages.InMemoryStorage()
        new_study(storage, "tune", history.problem)
        super().__init__("tune", storage, sampler)
        self._distributions = distributions(history.setting.space)
        self._running: list[optuna.Trial] = []
        self.add_trials(_shown(history, number) for number in shown)

    def ask_for(self, given: Params | None = None) -> Params:
        """Return a value of every tuned parameter, which is the given one if there is any."""
        if given:
            self.enqueue_trial(given)
        self._running.append(self.ask(self._distributions))
        return self._running[-1].params

    def tell_results(self, history: History) -> None:
        """Finish the trials that were last asked for."""
        for running in self._running:
            shown = _shown(history, running.number)
            for step, value in shown.intermediate_values.items():
                running.report(value, step)
            for name, level in shown.constraints.items():
                running.set_constraint(name, level)
            self.tell(running, shown.values, shown.state)
        self._running = []

    def stop(self) -> None:
        """Grid samplers call this when they are through. Their further trials are repeats."""


class OwnSearch:
    """A user's sampler. It may have a state, so a resumed run first asks it for every trial again.

    If it answers otherwise than before, as one without a seed will, it is just shown the trials.
    """

    def __init__(self, history: History, sampler: BaseSampler) -> None:
        self._history = history
        self._sampler = copy.deepcopy(sampler) if history.problem.axes else sampler
        self._show(0)

    def propose(self, given: Mapping[int, Params], stop: int) -> list[Params]:
        """Return the points of the next trials, up to a number. Some are given by their numbers."""
        history = self._history
        if self._asked < history.batches_from:
            self._show(history.batches_from)
        while self._asked < len(history):
            trial = history.trials[self._asked]
            if self._ask(trial.params if trial.origin == GIVEN else None) != trial.params:
                self._show(len(history))
        return [self._ask(given.get(number)) for number in range(len(history), stop)]

    def _show(self, count: int) -> None:
        self._view, self._asked = SamplerView(self._history, self._sampler, range(count)), count

    def _ask(self, given: Params | None) -> Params:
        history, name = self._history, type(self._sampler).__name__
        try:
            if (self._asked - history.batches_from) % history.problem.batch == 0:
                self._view.tell_results(history)
            values = self._view.ask_for(given)
        except Exception as error:
            raise RunError(f"The sampler {name} raised {type(error).__name__}: {error}") from error
        self._asked += 1
        for key, span in history.setting.space.ranges.items():
            if not span.low <= values[key] <= span.high:
                raise InputError(
                    f"The sampler {name} chose {key} = {values[key]}, outside [tune.space]."
                )
        return history.setting.space.point(values)


def check_sampler(sampler: object) -> None:
    if not isinstance(sampler, BaseSampler):
        raise InputError(
            f"sampler must be an Optuna sampler, such as TPESampler(seed=1), not {sampler!r}."
        )
    if getattr(sampler, "_constraints_func", None) is not None:
        raise InputError(
            "A sampler's constraints_func would steer the search, but not the choice of the "
            "winner. Bound a metric with subject_to in [tune], which the sampler then sees too, "
            "or a parameter in [tune.space]."
        )


def _shown(history: History, number: int) -> FrozenTrial:
    goals, (values, constraints) = history.problem.goals, outcome(history, number)
    if history.counts[number] or history.stopped[number]:
        return frozen_trial(history, number, values=values, constraints=constraints)
    lost = {0: goals.objectives[0].sign * history.trials[number].lost} if goals.split == 1 else {}
    broken = dict.fromkeys(constraints, float("inf"))
    return frozen_trial(
        history, number, state=TrialState.PRUNED, intermediate_values=lost, constraints=broken
    )
