"""The default search: surrogates close in on the best valleys, and Optuna's TPE looks for others."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import optuna
from optuna.samplers import TPESampler
from threadpoolctl import ThreadpoolController

from mcstudy.results.statistics import Array
from mcstudy.tuning.search.samplers import SamplerView
from mcstudy.tuning.search.valley import Valley
from mcstudy.tuning.space import Params, point_key
from mcstudy.tuning.trials import History

import os

RANDOM_TRIALS = 16
_ROLES = tuple(os.environ.get("ROLES", "best,best,rival,best,wide,best,rival,tpe").split(","))
_SHOWN = 48  # TPE sees so many of the best trials, and as many of the rest.
_APART = 0.1  # Of the ranges. Trials that are nearer to a better one lie in its valley.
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
        options = {"multivariate": True, "constant_liar": True, "group": is_grouped}
        return TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed, **options)


def _by_surrogates(history: History, rng: np.random.Generator) -> Iterator[Params]:
    """Yield the points of a batch that are not left to TPE."""
    problem, start = history.problem, len(history)
    if start < RANDOM_TRIALS or not (history.counts | history.stopped).any():
        return
    first = start - history.batches_from
    roles = Counter(_ROLES[n % len(_ROLES)] for n in range(first, first + problem.batch))
    least_gain = 0.0
    if len(problem.rungs) > 1 and history.front:
        least_gain = _RACING_GAIN * history.trials[history.front[0]].metric(
            f"{problem.objective}_mcse"
        )
    if problem.goals.split > 1:
        for _ in range(problem.batch - roles["tpe"] - roles["rival"]):
            order, weights, ideal = _ordered(history, rng)
            yield from Valley(history, order[0], order, weights, ideal, 1).points(1, 0, rng)
        roles["best"] = roles["wide"] = 0
    order, weights, ideal = _ordered(history, rng)
    rival = _rival(history, order, rng)
    if rival is None:
        roles["best"] += roles["rival"] * (problem.goals.split == 1)
    wide = 2 ** int(rng.integers(1, max(np.log2(len(order) / 16), 1) + 1))
    for role, centre, stride in (
        ("best", order[0], 1),
        ("rival", rival, 1),
        ("wide", order[0], wide),
    ):
        if centre is not None and roles[role]:
            valley = Valley(history, centre, order, weights, ideal, stride)
            yield from valley.points(roles[role], least_gain, rng)


def _ordered(history: History, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the trials with a value, best first, and the weights and the ideal that rank them.

    Several objectives get new weights each time, and so another part of the front.
    """
    goals, numbers = history.problem.goals, np.flatnonzero(history.counts | history.stopped)
    worst = history.worst[numbers]
    weights, ideal = np.ones(1), np.zeros(1)
    if goals.split > 1:
        front = history.worst[history.front] if len(history.front) > 1 else worst
        widths = np.ptp(front[:, : goals.split], axis=0)
        widths = np.where(widths > 0, widths, 1)
        # Aiming from beyond the ends of the front lets it grow there too.
        weights = 1 / widths
        ideal = front[:, : goals.split].min(axis=0) + widths * 1.4 * rng.dirichlet(
            np.ones(goals.split)
        )
    costs = ((worst[:, : goals.split] - ideal) * weights).max(axis=1)
    return numbers[np.lexsort((costs, goals.violation(worst)))], weights, ideal


def _rival(history: History, order: Array, rng: np.random.Generator) -> int | None:
    """Choose the best trial of other listed choices, or of another valley. Better ones are likelier."""
    branches = history.branches[order]
    leaders = np.sort(np.unique(branches, return_index=True)[1])[1:]
    if len(leaders) and history.setting.space.ranges:
        chances = 1 / np.arange(1, len(leaders) + 1)
        return int(order[rng.choice(leaders, p=chances / chances.sum())])
    return None


def _shown(history: History, rng: np.random.Generator) -> list[int]:
    """TPE's cost for a trial grows with the trials that it sees."""
    if len(history) <= 2 * _SHOWN:
        return list(range(len(history)))
    best = history.front if history.problem.goals.split > 1 else history.ranking()[:_SHOWN]
    best = rng.permutation(best)[:_SHOWN].tolist()
    return sorted({*best, *rng.choice(len(history), _SHOWN, replace=False).tolist()})
