"""The goals around a winner as quadratics, with their noise, from further points on its members."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.tuning.scoring import Job, Measured, is_comparable, measured_at
from mcstudy.tuning.space import Params, step_of, to_fraction
from mcstudy.tuning.trials import History

STEPS = (1 / 256, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4)  # Of a range.
_CLEAR = 6  # Standard errors, for a slope or a curvature to count as measured.
_ROUNDING = 1e-12


class Stencil(NamedTuple):
    """Two points along one range, and what they tell of each goal in each cell.

    Attributes:
        rises: (point, goal, cell), from the winner.
        clarity: For each goal, its slope or curvature in standard errors. NaN if it is flat.
    """

    offsets: Array
    rises: Array
    slope: Array
    curvature: Array
    slope_noise: Array
    clarity: Array


@dataclass
class Quadratics:
    """A row for each goal and cell, over the continuous ranges that have an effect.

    Attributes:
        costs: How many rows are of the objective. The others are of bounds.
        place: The winner, in fractions of those ranges.
        noise, slope_noise: With a last axis of units, as in `Measured`.
    """

    names: list[str]
    place: Array
    steps: Array
    costs: int
    levels: Array
    slopes: Array
    curvatures: Array
    noise: Array
    slope_noise: Array

    def __call__(self, offsets: Array) -> Array:
        """Take (point, range) to (point, row)."""
        bends = np.einsum("pi,rij,pj->pr", offsets, self.curvatures, offsets)
        return np.asarray(self.levels + offsets @ self.slopes.T + bends / 2)


class Probe:
    """Scores points near one trial, on so many rungs of members.

    Attributes:
        flat: The parameters that changed nothing, however far they were moved.
    """

    def __init__(self, history: History, number: int, rungs: int) -> None:
        self._history, self._number, self._rungs = history, number, rungs
        self._space, self._params = history.setting.space, history.trials[number].params
        self._place = {
            name: to_fraction(span, self._params[name])
            for name, span in self._space.ranges.items()
            if name in self._params and not step_of(span) and name not in history.problem.inert
        }
        self.flat: list[str] = []

    def quadratics(self) -> Job[Quadratics | None]:
        """Return None if no range has an effect, or if the model fails nearby."""
        if not self._place:
            return None
        (self._centre,) = yield from self._measure([self._params])
        stencils = yield from self._clear_stencils()
        if not stencils:
            return None
        names, size = list(stencils), len(stencils)
        corners = list(itertools.product(itertools.combinations(range(size), 2), range(2)))
        found = yield from self._measure(
            [
                self._at({names[n]: stencils[names[n]].offsets[end] for n in pair})
                for pair, end in corners
            ]
        )
        if not all(map(self._is_comparable, found)):
            return None
        lines, rows = list(stencils.values()), self._centre.levels.size
        curvatures = np.stack([line.curvature.ravel() for line in lines], -1)[..., None] * np.eye(
            size
        )
        for ((i, j), end), corner in zip(corners, found, strict=True):
            twist = corner.levels - self._centre.levels - lines[i].rises[end] - lines[j].rises[end]
            half = twist.ravel() / (lines[i].offsets[end] * lines[j].offsets[end]) / 2
            curvatures[:, [i, j], [j, i]] += half[:, None]
        return Quadratics(
            names,
            np.array([self._place[name] for name in names]),
            np.array([abs(line.offsets[0]) for line in lines]),
            self._history.problem.cells,
            self._history.levels[self._number].ravel(),
            np.stack([line.slope.ravel() for line in lines], axis=1),
            curvatures,
            self._centre.noise.reshape(rows, -1),
            np.stack([line.slope_noise.reshape(rows, -1) for line in lines], axis=1),
        )

    def stencils(self, steps: dict[str, float]) -> Job[dict[str, Stencil]]:
        """Step to both sides along each range, or twice to one side if an end is near."""
        offsets = {name: _offsets(self._place[name], step) for name, step in steps.items()}
        points = [self._at({name: each}) for name in steps for each in offsets[name]]
        found = yield from self._measure(points)
        pairs = zip(steps, found[::2], found[1::2], strict=True)
        return {
            name: _stencil(offsets[name], self._centre, pair)
            for name, *pair in pairs
            if all(map(self._is_comparable, pair))
        }

    def _clear_stencils(self) -> Job[dict[str, Stencil]]:
        """Widen each step until it shows the goals' shape through their roughness.

        A smooth goal shows at once, or else no more clearly from afar. A proportion needs a step
        over which many members change.
        """
        chosen: dict[str, Stencil] = {}
        clarities: dict[str, Array] = {}
        unclear = list(self._place)
        for step in STEPS:
            found = yield from self.stencils(dict.fromkeys(unclear, step))
            unclear = []
            for name, stencil in found.items():
                before, now = clarities.get(name, np.nan * stencil.clarity), stencil.clarity
                is_settled = (before >= _CLEAR) | ((before >= _CLEAR / 2) & (now < 1.2 * before))
                if (~is_settled & ~np.isnan(now)).any():
                    chosen[name] = stencil
                clarities[name] = np.where(is_settled, np.inf, now)
                if not (clarities[name] >= _CLEAR).all():
                    unclear.append(name)
        self.flat = [name for name in unclear if name not in chosen]
        return {name: chosen[name] for name in self._place if name in chosen}

    def _at(self, offsets: dict[str, float]) -> Params:
        fractions = [self._place[name] + offset for name, offset in offsets.items()]
        return self._space.moved(self._params, [*offsets], fractions)

    def _measure(self, points: Sequence[Params]) -> Job[list[Measured]]:
        history = self._history
        return measured_at(history.problem, history.setting.values, points, self._rungs)

    def _is_comparable(self, found: Measured) -> bool:
        return is_comparable(found, self._centre)


def _offsets(place: float, step: float) -> Array:
    return step * np.array([1, 2] if place < step else [-1, -2] if place > 1 - step else [-1, 1])


def _stencil(offsets: Array, centre: Measured, pair: Sequence[Measured]) -> Stencil:
    """Lay a parabola through three points."""
    weights = np.linalg.inv(np.column_stack([offsets, offsets**2 / 2]))
    rises = np.array([each.levels - centre.levels for each in pair])
    shapes = np.tensordot(weights, rises, 1)
    noises = np.tensordot(weights, [each.noise - centre.noise for each in pair], 1)
    worst = np.arange(len(centre.levels)), centre.levels.argmax(axis=1)
    errors = np.linalg.norm(noises[:, *worst], axis=-1)
    clarity = (
        abs(shapes[:, *worst]) / np.maximum(errors, 1e-300 + _ROUNDING * abs(shapes[:, *worst]))
    ).max(axis=0)
    is_flat = (abs(rises[:, *worst]) <= _ROUNDING * abs(centre.levels[worst])).all(axis=0)
    return Stencil(
        offsets, rises, shapes[0], shapes[1], noises[0], np.where(is_flat, np.nan, clarity)
    )
