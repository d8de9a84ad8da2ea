"""Closing in on an optimum, with a quadratic fitted to the trials around the best.

Common random numbers make the objective a smooth function of most parameters. Optuna's TPE finds
the right valley, but its kernels stay about a tenth of each range wide, too coarse for the bottom.
"""

from collections.abc import Sequence

import numpy as np

from mcstudy.results.statistics import Array
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import Params, from_fraction, point_key, ranges, to_fraction
from mcstudy.tuning.trials import Trial, ranking

_TRIALS_PER_TERM = 2
_SWEEPS = 50
_LEAST_SPREAD = 1e-3


def refinements(
    problem: Problem, trials: Sequence[Trial], count: int, rng: np.random.Generator
) -> list[Params]:
    """Return up to ``count`` points: the quadratic's optimum, and others scattered around it.

    Listed choices stay as the best trial has them.
    """
    spans = dict(sorted(ranges(problem.space).items()))
    peers = _peers(problem, trials)
    terms = (len(spans) + 1) * (len(spans) + 2) // 2
    if not spans or len(peers) <= terms:
        return []
    coords = np.array(
        [[to_fraction(s, t.params[name]) for name, s in spans.items()] for t in peers]
    )
    costs = np.array([problem.sign * trial.metric(problem.objective) for trial in peers])
    best, offsets = coords[0], coords - coords[0]
    distances = np.abs(offsets).max(axis=1)
    near = np.argsort(distances, kind="stable")[: _TRIALS_PER_TERM * terms]
    radius = max(distances[near].max(), _LEAST_SPREAD)
    slope, curvature = _fit_quadratic(offsets[near] / radius, costs[near] - costs[0])
    bounds = np.maximum(-best / radius, -1), np.minimum((1 - best) / radius, 1)
    step = _least_in_box(slope, curvature, *bounds)
    # A long step leaves the fitted region, so the next fit needs a wide one.
    spread = radius * max(np.abs(step).max() * 0.7, 0.25)
    scatter = spread * rng.standard_normal((count, len(spans))) * (np.arange(count) > 0)[:, None]
    points = np.clip(best + radius * step + scatter, 0, 1).round(9).tolist()
    return [
        peers[0].params | {n: from_fraction(spans[n], x) for n, x in zip(spans, point, strict=True)}
        for point in points
    ]


def _peers(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """Return the distinct trials that share the best one's listed choices, best first."""
    ranked = [trials[number] for number in ranking(problem, trials)]
    choices = problem.space.keys() - ranges(problem.space).keys()
    alike = (t for t in ranked if all(t.params[c] == ranked[0].params[c] for c in choices))
    return list({point_key(trial.params): trial for trial in alike}.values())


def _fit_quadratic(offsets: Array, costs: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian at the origin, whose cost is the least, and zero.

    Near and low points count most, since a valley's steep walls are not quadratic.
    """
    count, size = offsets.shape
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(count), offsets, offsets[:, rows] * offsets[:, columns]])
    heights = costs / (np.median(costs) or costs.max() or 1)
    weights = 1 / ((0.1 + (offsets**2).sum(axis=1)) * (0.5 + heights))
    fit = np.linalg.lstsq(terms * weights[:, None], costs * weights, rcond=1e-8)[0]
    upper = np.zeros((size, size))
    upper[rows, columns] = fit[size + 1 :]
    return fit[1 : size + 1], upper + upper.T


def _least_in_box(slope: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Minimise a quadratic one axis at a time, which also suits a saddle or a dome."""
    point = np.zeros(len(slope))
    for axis in list(range(len(slope))) * _SWEEPS:
        point[axis] = 0
        tilt, bend = slope[axis] + curvature[axis] @ point, curvature[axis, axis]
        if bend > 0:
            point[axis] = min(max(-tilt / bend, low[axis]), high[axis])
        else:
            point[axis] = min(0, low[axis], high[axis], key=lambda x: x * (tilt + bend * x / 2))
    return point
