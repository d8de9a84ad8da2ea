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
from optuna.trial import FrozenTrial, TrialState

from mcstudy.study.sweep import Range
from mcstudy.tuning.space import Space, is_whole
from mcstudy.tuning.trials import Trial, from_json, to_json

# With a space in each, no metric can have these names.
_LOST, _LOST_KEY, _FAULT = "members lost", "hash of lost members", "first fault"


def distributions(space: Space) -> dict[str, BaseDistribution]:
    """Sorted, since a seeded sampler's choices depend on the order."""
    return {name: _distribution(entry) for name, entry in sorted(space.items())}


def to_optuna(trial: Trial, value: float | None, space: Space) -> FrozenTrial:
    """Return a finished trial, with its metrics as attributes for optuna-dashboard to show."""
    losses = {_LOST: trial.lost, _LOST_KEY: trial.lost_key, _FAULT: trial.fault}
    return optuna.trial.create_trial(
        state=TrialState.FAIL if value is None else TrialState.COMPLETE,
        value=value,
        params=trial.params,
        distributions=distributions(space),
        user_attrs=to_json(trial.metrics) | losses,
    )


def from_optuna(frozen: FrozenTrial, space: Space) -> Trial:
    """Undo `to_optuna`. A trial from elsewhere raises `KeyError`."""
    metrics = dict(frozen.user_attrs)
    lost, lost_key, fault = (metrics.pop(key) for key in (_LOST, _LOST_KEY, _FAULT))
    params = {name: frozen.params[name] for name in space}
    return Trial(params, lost, from_json(metrics), lost_key, fault)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep Optuna from announcing each study that it creates."""
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(max(before, optuna.logging.WARNING))
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)


def _distribution(entry: Range | tuple[Any, ...]) -> BaseDistribution:
    if not isinstance(entry, Range):
        return CategoricalDistribution(entry)
    if is_whole(entry):
        return IntDistribution(int(entry.low), int(entry.high), log=entry.log)
    return FloatDistribution(entry.low, entry.high, log=entry.log)
