"""The default search: surrogates close in on the best valleys, and TPE looks for others."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import optuna
from optuna.samplers import TPESampler
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from mcstudy.results.statistics import Array
from mcstudy.tuning.search.ranking import rankings
from mcstudy.tuning.search.samplers import SamplerView
from mcstudy.tuning.search.valley import Valley
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.trials import History

_RANDOM_TRIALS = 16
_ROLES = ("best", "best", "rival", "best", "wide", "best", "rival", "tpe")
_SHOWN = 48  # TPE sees so many of the best trials, and as many of the rest.
_APART = 0.05  # Of the ranges. Trials that are nearer to a better one lie in its valley.
_BESIDE = 0.01
_RACING_GAIN = 0.1  # Of a standard error. Telling a smaller gain takes all members.
_ONE_THREAD = ThreadpoolController()  # More threads would only spin, and may round otherwise.


class DefaultSearch:
    """A batch follows from the seed and the batches before it, and from nothing else."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._every_point = history.setting.space.every_point(history.problem.trials)

    def propose(self, given: Mapping[int, Params], stop: int) -> list[Params]:
        """Return the points of the next trials, up to a number. Some are given by their numbers."""
        earlier = self._history.before(start := self._history.batch_start)
        problem, space = earlier.problem, earlier.setting.space
        rng = np.random.default_rng([problem.study.seed, start])
        sampler = _tpe(int(rng.integers(2**32)), is_grouped=bool(space.when))
        with _ONE_THREAD.limit(limits=1, user_api="blas"):
            untried = (p for p in self._every_point if point_key(p) not in earlier.numbers)
            chosen = untried if self._every_point else _by_surrogates(earlier, rng)
            points = list({point_key(point): point for point in chosen}.values())[: problem.batch]
        if len(points) < stop - start:
            view = SamplerView(earlier, sampler, _shown(earlier, rng))
            points += [space.point(view.ask_for()) for _ in range(stop - start - len(points))]
        return [given.get(n, points[n - start]) for n in range(len(self._history), stop)]


def _tpe(seed: int, *, is_grouped: bool) -> TPESampler:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        options: dict[str, Any] = {"multivariate": True, "constant_liar": True, "group": is_grouped}
        return TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=seed, **options)


def _by_surrogates(history: History, rng: np.random.Generator) -> list[Params]:
    """Return the points of a batch that are not left to TPE.

    Trials take turns: to go down the best valley, or a rival one, or to take a wide view of it.
    The turns that the best valley has no more use for go to a rival.
    """
    problem, first = history.problem, len(history) - history.batches_from
    if len(history) < _RANDOM_TRIALS or not (history.counts | history.stopped).any():
        return []
    turns = Counter(_ROLES[n % len(_ROLES)] for n in range(first, first + problem.batch))
    least_gain, points = 0.0, list[Params]()
    if len(problem.rungs) > 1 and history.front and problem.goals.split == 1:
        error = history.trials[history.front[0]].metric(f"{problem.objective}_mcse")
        least_gain = _RACING_GAIN * error

    def descend(centre: int | None, count: int, stride: int = 1) -> list[Params]:
        if centre is None or not count:
            return []
        return Valley(history, centre, ranking, stride).points(count, least_gain, rng)

    has_choices = len(np.unique(history.branches[history.counts | history.stopped])) > 1
    own = turns["best"] + turns["rival"] * (not has_choices)
    for ranking in rankings(history, own, rng):
        points += descend(ranking.order[0], own if problem.goals.split == 1 else len(points) < own)
    rival = (_other_choices if has_choices else _other_valley)(history, ranking.order, rng)
    others = descend(rival, turns["best"] + turns["rival"] - len(points))
    halvings = int(max(np.log2(len(ranking.order) / _RANDOM_TRIALS), 1))
    others += descend(ranking.order[0], turns["wide"], 2 ** int(rng.integers(halvings) + 1))
    return points + [each for each in others if not _is_beside(history, ranking.order[0], each)]


def _is_beside(history: History, number: int, point: Params) -> bool:
    """The bottom of the best valley is left to its own surrogates, which know it best."""
    space, params = history.setting.space, history.trials[number].params
    gaps = abs(np.array(space.fractions(point)) - history.fractions[number])
    return all(point.get(k) == params.get(k) for k in space.choices) and not (gaps > _BESIDE).any()


def _other_choices(history: History, order: Array, rng: np.random.Generator) -> int | None:
    """Choose the best trial of other listed choices than the best one has."""
    firsts = np.unique(history.branches[order], return_index=True)[1]
    return _by_rank(order[np.sort(firsts)[1:]], rng)


def _other_valley(history: History, order: Array, rng: np.random.Generator) -> int | None:
    """Choose a trial with no better one nearby. Those of one cell of a grid count as one."""
    places = np.nan_to_num(history.fractions[order])
    firsts = np.sort(np.unique(places // _APART, axis=0, return_index=True)[1])[: 2 * _SHOWN]
    is_near = np.tril(cdist(places[firsts], places[firsts], "chebyshev") < _APART, -1)
    return _by_rank(order[firsts[~is_near.any(axis=1)][1:]], rng)


def _by_rank(numbers: Array, rng: np.random.Generator) -> int | None:
    chances = 1 / np.arange(1, len(numbers) + 1)
    return int(rng.choice(numbers, p=chances / chances.sum())) if len(numbers) else None


def _shown(history: History, rng: np.random.Generator) -> list[int]:
    """TPE's cost for a trial grows with the trials that it sees."""
    if len(history) <= 2 * _SHOWN:
        return list(range(len(history)))
    best = history.front if history.problem.goals.split > 1 else history.ranking()[:_SHOWN]
    best = rng.permutation(best)[:_SHOWN].tolist()
    return sorted({*best, *rng.choice(len(history), _SHOWN, replace=False).tolist()})
