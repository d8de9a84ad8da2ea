"""Trials as Optuna records them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from mcstudy.study.sweep import Range
from mcstudy.study.tune_table import Entry
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import Space, is_whole
from mcstudy.tuning.trials import REUSED, History, Trial, from_json, to_json

# With a space in each, no metric can have these names.
_LOST, _LOST_KEY, _FAULT = "members lost", "hash of lost members", "first fault"
_OPTIONAL = {"members": "members given", "levels": "levels of goals", "origin": "origin of point"}


def distributions(space: Space) -> dict[str, BaseDistribution]:
    """Sorted, since a seeded sampler's choices depend on the order."""
    return {name: _distribution(entry) for name, entry in sorted(space.entries.items())}


def new_study(storage: BaseStorage, name: str, problem: Problem) -> optuna.Study:
    directions: Any = [*problem.goals.directions.values()]
    with quietly():
        return optuna.create_study(storage=storage, study_name=name, directions=directions)


def outcome(history: History, number: int) -> tuple[list[float], dict[str, float]]:
    """Return a trial's objectives, and its constraints, which hold at 0 or less."""
    goals, levels = history.problem.goals, history.levels[number].max(axis=-1).tolist()
    values = [goal.sign * level for goal, level in zip(goals.objectives, levels, strict=False)]
    return values, dict(zip(map(str, goals.bounds), levels[goals.split :], strict=True))


def frozen_trial(history: History, number: int, **fields: Any) -> FrozenTrial:
    params, entries = history.trials[number].params, history.setting.space.entries
    spans = {name: _distribution(entries[name]) for name in params}
    return optuna.trial.create_trial(params=params, distributions=spans, **fields)


def to_optuna(history: History, number: int) -> FrozenTrial:
    """Return a finished trial, with its metrics as attributes for optuna-dashboard to show."""
    trial, (values, constraints) = history.trials[number], outcome(history, number)
    attributes = to_json(trial.metrics)
    attributes |= {_LOST: trial.lost, _LOST_KEY: trial.lost_key, _FAULT: trial.fault}
    attributes |= {key: getattr(trial, k) for k, key in _OPTIONAL.items() if getattr(trial, k)}
    fields: dict[str, Any] = {"state": TrialState.FAIL}
    if history.counts[number]:
        fields = {"values": values, "constraints": constraints}
    elif history.stopped[number]:
        reports = {trial.members: values[0]} if len(values) == 1 else {}
        fields = {"state": TrialState.PRUNED, "intermediate_values": reports}
    return frozen_trial(history, number, user_attrs=attributes, **fields)


def from_optuna(frozen: FrozenTrial, problem: Problem) -> Trial:
    """Undo `to_optuna`. A trial from elsewhere raises `KeyError`."""
    metrics = dict(frozen.user_attrs)
    lost, lost_key, fault = (metrics.pop(key) for key in (_LOST, _LOST_KEY, _FAULT))
    rest = {name: metrics.pop(key) for name, key in _OPTIONAL.items() if key in metrics}
    members = rest.pop("members", len(problem.members))
    params = {name: frozen.params[name] for name in problem.space.entries if name in frozen.params}
    return Trial(params, members, lost, from_json(metrics), lost_key, fault, **rest)


def is_reused(frozen: FrozenTrial) -> bool:
    return frozen.user_attrs.get(_OPTIONAL["origin"]) == REUSED


@contextmanager
def quietly() -> Iterator[None]:
    """Keep Optuna from announcing each study that it creates."""
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(before, optuna.logging.WARNING))
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)


def _distribution(entry: Entry) -> BaseDistribution:
    if not isinstance(entry, Range):
        return CategoricalDistribution(entry)
    if is_whole(entry):
        return IntDistribution(int(entry.low), int(entry.high), entry.log, int(entry.step or 1))
    return FloatDistribution(entry.low, entry.high, entry.log, entry.step)
