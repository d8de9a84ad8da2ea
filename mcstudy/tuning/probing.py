"""The goals around a winner as quadratics, with their noise, from further points on its members."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.tuning.scoring import Job, Measured, is_comparable, measured_at
from mcstudy.tuning.space import Params, point_key, to_fraction
from mcstudy.tuning.trials import History

_FIRST_STEP, _LONGEST_STEP = 1 / 256, 1 / 4  # Of a range.
_CURVATURE_MEMBERS = 256
_CLEAR = 6  # Standard errors, for a slope or a curvature to count as measured.
_ROUNDING = 1e-12


class Stencil(NamedTuple):
    """Two points along one range, and what they tell of each goal in each cell.

    Attributes:
        clarity: For each goal, its slope or curvature in standard errors. NaN if it is flat.
    """

    offsets: Array
    slope: Array
    slope_noise: Array
    clarity: Array


@dataclass
class Quadratics:
    """A row for each goal and cell, over the continuous ranges that have an effect.

    Attributes:
        costs: How many rows are of the objective. The others are of bounds.
        place: The winner, in fractions of those ranges.
        is_rough: Whether each range needed a longer step than its first.
        noise, slope_noise: With a last axis of units, as in `Measured`.
    """

    names: list[str]
    place: Array
    steps: Array
    is_rough: Array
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
    """Scores points near one trial, each once.

    Args:
        expected: Points that will be asked for later. They go with the first, to save a round.

    Attributes:
        flat: The parameters that changed nothing, however far they were moved.
    """

    def __init__(self, history: History, number: int, expected: Sequence[Params]) -> None:
        self._history, self._expected = history, expected
        self._space, self._params = history.setting.space, history.trials[number].params
        self._place = {
            name: to_fraction(span, self._params[name])
            for name, span in self._space.continuous.items()
            if name in self._params and name not in history.problem.inert
        }
        self._found: dict[tuple[Any, int], Measured] = {}
        self.flat: list[str] = []

    def measure(self, points: Sequence[Params], rungs: int | None = None) -> Job[list[Measured]]:
        problem, fixed = self._history.problem, self._history.setting.values
        count = rungs or len(problem.rungs)
        wanted = {(point_key(point), count): point for point in (*points, *self._expected)}
        new = {key: point for key, point in wanted.items() if key not in self._found}
        found = yield from measured_at(problem, fixed, [*new.values()], count)
        self._found |= zip(new, found, strict=True)
        self._expected = ()
        return [self._found[point_key(point), count] for point in points]

    def quadratics(self, first_steps: Mapping[str, float]) -> Job[Quadratics | None]:
        """Return None if no range has an effect, or if the model fails nearby.

        In a race, the first members are enough for the curvature of smooth goals.
        """
        first_steps = dict.fromkeys(self._place, _FIRST_STEP) | dict(first_steps)
        if not (stencils := (yield from self._clear_stencils(first_steps))):
            return None
        problem, names, lines = self._history.problem, list(stencils), list(stencils.values())
        steps = np.array([abs(line.offsets[0]) for line in lines])
        is_rough = steps > [first_steps[name] for name in names]
        few = 1 + sum(rung.stop < _CURVATURE_MEMBERS for rung in problem.rungs[:-1])
        curvatures = yield from self._curvatures(stencils, None if is_rough.any() else few)
        if curvatures is None:
            return None
        (centre,) = yield from self.measure([self._params])
        return Quadratics(
            names,
            np.array([self._place[name] for name in names]),
            steps,
            is_rough,
            problem.cells,
            centre.levels.ravel(),
            np.stack([line.slope.ravel() for line in lines], axis=1),
            curvatures,
            centre.noise.reshape(len(curvatures), -1),
            np.stack([line.slope_noise.reshape(len(curvatures), -1) for line in lines], axis=1),
        )

    def _curvatures(self, stencils: Mapping[str, Stencil], rungs: int | None) -> Job[Array | None]:
        """Take each range's own steps, alone and in pairs."""
        names, size = list(stencils), len(stencils)
        offsets = np.array([line.offsets for line in stencils.values()]).T
        pairs = list(itertools.combinations_with_replacement(range(size), 2))
        points = [self._at({names[n]: ends[n] for n in pair}) for pair in pairs for ends in offsets]
        centre, *found = yield from self.measure([self._params, *points], rungs)
        if not all(is_comparable(each, centre) for each in found):
            return None
        levels = np.reshape([each.levels - centre.levels for each in found], (len(pairs), 2, -1))
        rises = dict(zip(pairs, levels, strict=True))
        curvatures = np.empty((centre.levels.size, size, size))
        for i, j in pairs:
            twists = (rises[i, j] - rises[i, i] - rises[j, j]).T / (offsets[:, i] * offsets[:, j])
            bend = _parabola(offsets[:, i])[1] @ rises[i, i] if i == j else twists.mean(axis=1)
            curvatures[:, i, j] = curvatures[:, j, i] = bend
        return curvatures

    def stencils(self, steps: dict[str, float]) -> Job[dict[str, Stencil]]:
        """Step to both sides along each range, or twice to one side if an end is near."""
        offsets = {name: _offsets(self._place[name], step) for name, step in steps.items()}
        points = [self._at({name: each}) for name in steps for each in offsets[name]]
        centre, *found = yield from self.measure([self._params, *points])
        pairs = zip(steps, found[::2], found[1::2], strict=True)
        return {
            name: _stencil(offsets[name], centre, pair)
            for name, *pair in pairs
            if all(is_comparable(each, centre) for each in pair)
        }

    def _clear_stencils(self, first_steps: Mapping[str, float]) -> Job[dict[str, Stencil]]:
        """Widen each step until it shows the goals' shape through their roughness.

        A smooth goal shows at once, or else no more clearly from afar. A proportion needs a step
        over which many members change.
        """
        chosen: dict[str, Stencil] = {}
        clarities: dict[str, Array] = {}
        steps = dict(first_steps)
        while steps:
            found = yield from self.stencils(steps)
            steps = {}
            for name, stencil in found.items():
                before, now = clarities.get(name, np.nan * stencil.clarity), stencil.clarity
                is_settled = (before >= _CLEAR) | ((before >= _CLEAR / 2) & (now < 1.2 * before))
                if (~is_settled & ~np.isnan(now)).any():
                    chosen[name] = stencil
                clarities[name] = np.where(is_settled, np.inf, now)
                step = abs(stencil.offsets[0])
                if not (clarities[name] >= _CLEAR).all() and 2 * step <= _LONGEST_STEP:
                    steps[name] = step * (
                        4 if name not in chosen and 4 * step <= _LONGEST_STEP else 2
                    )
        self.flat = [name for name in clarities if name not in chosen]
        return {name: chosen[name] for name in self._place if name in chosen}

    def _at(self, offsets: dict[str, float]) -> Params:
        fractions = [self._place[name] + offset for name, offset in offsets.items()]
        return self._space.moved(self._params, [*offsets], fractions)


def _offsets(place: float, step: float) -> Array:
    return step * np.array([1, 2] if place < step else [-1, -2] if place > 1 - step else [-1, 1])


def _parabola(offsets: Array) -> Array:
    """Return what takes the rises at two offsets to the slope and the curvature."""
    return np.linalg.inv(np.column_stack([offsets, offsets**2 / 2]))


def _stencil(offsets: Array, centre: Measured, pair: Sequence[Measured]) -> Stencil:
    weights = _parabola(offsets)
    rises = np.array([each.levels - centre.levels for each in pair])
    shapes = np.tensordot(weights, rises, 1)
    noises = np.tensordot(weights, [each.noise - centre.noise for each in pair], 1)
    worst = np.arange(len(centre.levels)), centre.levels.argmax(axis=1)
    grains = np.outer(abs(weights).sum(axis=1), centre.grain)
    errors = np.hypot(np.linalg.norm(noises[:, *worst], axis=-1), grains)
    clarity = (
        abs(shapes[:, *worst]) / np.maximum(errors, 1e-300 + _ROUNDING * abs(shapes[:, *worst]))
    ).max(axis=0)
    is_flat = (abs(rises[:, *worst]) <= _ROUNDING * abs(centre.levels[worst])).all(axis=0)
    return Stencil(offsets, shapes[0], noises[0], np.where(is_flat, np.nan, clarity))
