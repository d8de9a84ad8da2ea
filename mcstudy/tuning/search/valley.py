"""Closing in on the bottom of one valley, with surrogates fitted to the trials around its best."""

import numpy as np
from scipy.spatial.distance import cdist

from mcstudy.results.statistics import Array
from mcstudy.tuning.minimax import minimax
from mcstudy.tuning.search.ranking import Ranking
from mcstudy.tuning.search.surrogate import fit_in_best_basis
from mcstudy.tuning.space import Params, point_key, step_of
from mcstudy.tuning.trials import History

_TRIALS_PER_TERM = 3  # Of a quadratic.
_FEWEST_TRIALS, _MOST_TRIALS = 32, 160
_MOST_CELLS = 6
_STOPPED_NOISE = 100  # Times that of a trial with all members.
_SCATTER_DECADES = (-1.5, 0.25)  # In units of the trials' distance from the centre.
_CANDIDATES, _DRAWS = 256, 64
_SHORTEST_STEP = 1e-6  # Of a range. A trial nearer than this to another says nothing new.
_SHORTEST_SCATTER = 1e-3


class Valley:
    """The trials that share the listed choices of a ``centre``, and lie near it.

    Args:
        stride: Take only one in so many of the nearest trials, and so see farther.
    """

    def __init__(self, history: History, centre: int, ranking: Ranking, stride: int) -> None:
        order, weights, ideal = ranking
        self._history, self._space, self._weights = history, history.setting.space, weights
        self._params, self._ideal = history.trials[centre].params, ideal
        self._names = [name for name in self._space.ranges if name in self._params]
        self._columns = np.isfinite(history.fractions[centre])
        self._origin, size = history.fractions[centre, self._columns], len(self._names)
        is_peer = history.branches == history.branches[centre]
        offsets = history.fractions[:, self._columns] - self._origin
        peers = order[is_peer[order]]
        self.is_known = 0 < size < len(peers) - 1
        if not self.is_known:
            return
        terms = (size + 1) * (size + 2) // 2
        count = int(np.clip(_TRIALS_PER_TERM * terms, _FEWEST_TRIALS, _MOST_TRIALS))
        distances = np.linalg.norm(offsets[peers], axis=1)
        chosen = np.sort(np.argsort(distances, kind="stable")[: count * stride : stride])
        near = peers[chosen]
        self._reach = np.maximum(np.abs(offsets[near]).max(axis=0), _SHORTEST_SCATTER)
        self._goals, cells = _rows(history.levels[near])
        self._costs = int((self._goals < len(weights)).sum())
        values = history.levels[near][:, self._goals, cells]
        noises = np.where(history.stopped[near], _STOPPED_NOISE, 1)
        self._basis, self._surrogates = fit_in_best_basis(offsets[near], values, noises)
        self._inverse = np.linalg.inv(self._basis)
        self._known = offsets[near] @ self._inverse
        failed = is_peer & ~history.counts & ~history.stopped
        self._failed = offsets[failed][-_MOST_TRIALS:] @ self._inverse
        self._best = self._weighted(history.levels[centre][self._goals, cells])
        self._scales = np.abs(self._weighted(values) - self._best).mean(axis=0) + 1e-300
        self._scales[: self._costs] = self._scales[: self._costs].max()

    def points(self, count: int, least_gain: float, rng: np.random.Generator) -> list[Params]:
        """Return up to so many: the surrogates' optimum, and those that are likeliest to beat it.

        A point that is not expected to gain ``least_gain`` is left out, unless it is the optimum.
        """
        if not (self.is_known and count):
            return []
        bottom = self._bottom(rng)
        candidates = self._candidates(bottom, rng)
        points = [self._point(offset) for offset in candidates]
        if any(step_of(self._space.ranges[name]) for name in self._names):
            candidates = np.array([self._space.fractions(point) for point in points])
            candidates = candidates[:, self._columns] - self._origin
        places = candidates @ self._inverse
        gaps = cdist(candidates, self._known @ self._basis, "chebyshev").min(axis=1)
        is_open = gaps > np.where(np.arange(len(gaps)), _SHORTEST_SCATTER, _SHORTEST_STEP)
        if len(self._failed):  # Each place is taken to fare as the trial that is nearest to it.
            is_open &= cdist(places, self._failed).min(1) > cdist(places, self._known).min(1)
        is_open &= [point_key(point) not in self._history.numbers for point in points]
        draws = np.stack([each.draws(places, _DRAWS, rng) for each in self._surrogates], axis=-1)
        gains = self._gains(self._weighted(draws)) * is_open
        chosen = [0] if is_open[0] else []
        while len(chosen) < count:
            taken = gains[:, chosen].max(axis=1, initial=0, keepdims=True)
            expected = np.maximum(gains - taken, 0).mean(axis=0)
            if not expected.max() > least_gain:
                break
            chosen.append(int(expected.argmax()))
        return [points[number] for number in chosen]

    def _weighted(self, rows: Array) -> Array:
        goals, costs = self._goals[: self._costs], rows[..., : self._costs]
        weighted = (costs - self._ideal[goals]) * self._weights[goals]
        return np.concatenate([weighted, rows[..., self._costs :]], axis=-1)

    def _gains(self, rows: Array) -> Array:
        """Until the centre meets the constraints, a gain is coming nearer to that."""
        costs, best = self._costs, self._best
        excess, now = (
            np.maximum(each / self._scales, 0)[..., costs:].sum(-1) for each in (rows, best)
        )
        if now:
            return np.maximum(now - excess, 0) * self._scales[0]
        return np.maximum(best[:costs].max() - rows[..., :costs].max(axis=-1), 0) * (excess == 0)

    def _bottom(self, rng: np.random.Generator) -> Array:
        """Return the surrogates' optimum. It keeps from each bound by what that is unsure of."""
        costs, reach = self._costs, self._reach
        box = np.array([-self._origin, 1 - self._origin]).clip(-reach, reach) / reach
        shifts = np.where(np.arange(len(self._best)) < costs, -self._best[:costs].max(), 0)

        def rows(at: Array) -> Array:
            places = at * reach @ self._inverse
            means = np.stack([each.mean(places) for each in self._surrogates], axis=-1)
            return (self._weighted(means) + shifts) / self._scales

        found = minimax(rows, costs, np.zeros(len(reach)), box)
        if costs < len(shifts):
            place = found[None] * reach @ self._inverse
            shifts[costs:] = [
                each.draws(place, _DRAWS, rng).std() for each in self._surrogates[costs:]
            ]
            found = minimax(rows, costs, found, box)
        return found * reach

    def _candidates(self, bottom: Array, rng: np.random.Generator) -> Array:
        """Return the bottom, and points scattered at all scales about the way there."""
        size = len(bottom)
        scales = 10 ** rng.uniform(*_SCATTER_DECADES, (_CANDIDATES, 1)) / size**0.5
        scatter = scales * rng.standard_normal((_CANDIDATES, size)) @ self._basis
        along = rng.uniform(0, 1.2, (_CANDIDATES, 1)) * bottom
        return np.vstack([bottom, along + scatter]).clip(-self._origin, 1 - self._origin)

    def _point(self, offset: Array) -> Params:
        fractions = (self._origin + offset).round(9).tolist()
        return self._space.moved(self._params, self._names, fractions)


def _rows(levels: Array) -> tuple[Array, Array]:
    """Return the goals and the cells to fit: those that are worst in the best trials."""
    rows = [
        (goal, cell)
        for goal, worst in enumerate(levels.argmax(axis=-1).T.tolist())
        for cell in list(dict.fromkeys(worst))[:_MOST_CELLS]
    ]
    goals, cells = np.array(rows).T
    return goals, cells
