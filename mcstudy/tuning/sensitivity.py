"""How far the optimum of some quadratics would move with other members.

At an optimum the slopes of the binding rows balance. Other members tilt and shift those rows, and
the linearised balance gives the move that each member causes. This is the sandwich estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from mcstudy.results.statistics import Array
from mcstudy.tuning.minimax import minimax
from mcstudy.tuning.probing import Quadratics

REACH = 1 / 8  # Of a range: how far the quadratics are believed.
ON_EDGE = 0.02
_TOUCHING = 1e-6
_EXACT_RIDGE = 1e-4  # A direction's curvature, where that along each single range is 1.
_NEAR_RIDGE = 1e-2
_INVOLVED = 0.1


class Optimum(NamedTuple):
    """The optimum of the quadratics, in fractions of their ranges.

    Attributes:
        offset: From the winner.
        errors: NaN at an edge, on a ridge, and where there is no optimum within reach.
        ridge: A direction along which the objective hardly changes, if there is one.
        prices: For each row, what a unit of it is worth in the objective.
    """

    offset: Array
    errors: Array
    ridge: Array | None
    prices: Array


def optimum_of(model: Quadratics, value_error: float) -> Optimum:
    """``value_error`` is that of the objective. A ridge rises by less."""
    offset, scales = _solve(model)
    balance = _Balance(model, offset, scales)
    while True:
        weak, ridge = balance.weak_ways(value_error)
        errors, price_errors = balance.errors(weak)
        # A bound that pushes back no more than chance does may be left by other members.
        least = np.maximum(price_errors, _EXACT_RIDGE * scales[0] / scales)
        is_idle = balance.is_binding & ~balance.is_cost & (balance.prices < least)
        if not is_idle.any():
            break
        balance.is_binding &= ~is_idle
    is_known = balance.is_free & (errors < REACH) & ~np.any([*map(_is_involved, weak)], axis=0)
    return Optimum(offset, np.where(is_known, errors, np.nan), ridge, balance.prices)


class _Balance:
    """The conditions of an optimum, in ``units`` that give each range a curvature of 1.

    Each binding bound stays at 0, and each binding cell of the objective level with a leading one.
    """

    def __init__(self, model: Quadratics, offset: Array, scales: Array) -> None:
        self._model, self.is_cost = model, np.arange(len(scales)) < model.costs
        levels, slopes = model(offset[None])[0], model.slopes + model.curvatures @ offset
        self._gaps = np.where(self.is_cost, levels[self.is_cost].max(), 0) - levels
        self.is_binding = self._gaps <= _TOUCHING * scales
        room = np.minimum(model.place + offset, 1 - model.place - offset)
        self.is_free = np.minimum(room, REACH - abs(offset)) > _TOUCHING
        scaled = slopes[:, self.is_free] / scales[:, None]
        self.prices = _prices(scaled, self.is_binding, self.is_cost) * scales[0] / scales
        curvature = np.tensordot(self.prices, model.curvatures, 1)
        self._units = np.sqrt(np.maximum(abs(curvature.diagonal()), _TOUCHING * scales[0]))
        self._curvature = curvature / np.outer(self._units, self._units)
        # A ridge may run into an edge, which then holds nothing back.
        self._is_loose = self.is_free | (abs(self.prices @ slopes) < ON_EDGE * curvature.diagonal())
        lead = int(np.where(self.is_cost, self.prices, -1).argmax())
        self.is_binding[lead] = False
        self._normals = (slopes - self.is_cost[:, None] * slopes[lead]) / self._units
        self._shifts = model.noise - self.is_cost[:, None] * model.noise[lead]

    def weak_ways(self, value_error: float) -> tuple[list[Array], Array | None]:
        """Return the open ways with too little curvature, and a ridge among them if any is."""
        size = len(self._units)
        held = np.vstack([self._normals[self.is_binding], np.eye(size)[~self._is_loose]])
        ways = null_space(held / _lengths(held)) if len(held) else np.eye(size)
        bends, mixes = np.linalg.eigh(ways.T @ self._curvature @ ways)
        weak, ridge = [], None
        for bend, way in zip(bends, (ways @ mixes).T, strict=True):
            way = way / (longest := abs(way / self._units).max())
            rise = bend * (2 * REACH / longest) ** 2 / 2
            if bend > _NEAR_RIDGE or (bend > _EXACT_RIDGE and rise > value_error):
                break
            weak.append(way)
            if abs(bend) < _NEAR_RIDGE and _is_involved(way).sum() > 1 and not self._is_short(way):
                ridge = way / self._units * _is_involved(way)
        return weak, ridge

    def errors(self, weak: list[Array]) -> tuple[Array, Array]:
        """Return those of the place and of the prices, with the weak ways held still."""
        size, count = len(self._units), int(self.is_binding.sum())
        held = np.vstack([self._normals[self.is_binding], np.eye(size)[~self.is_free], *weak])
        lengths, shifts = _lengths(held), np.zeros((len(held), self._shifts.shape[-1]))
        shifts[:count] = self._shifts[self.is_binding]
        tilts = np.tensordot(self.prices, self._model.slope_noise, 1) / self._units[:, None]
        held, blank = held / lengths, np.zeros((len(held), len(held)))
        system = np.block([[self._curvature, held.T], [held, blank]])
        moves = np.linalg.norm(
            np.linalg.pinv(system) @ np.vstack([tilts, shifts / lengths]), axis=1
        )
        of_prices = np.zeros(len(self.prices))
        of_prices[self.is_binding] = moves[size : size + count] / lengths[:count, 0]
        return moves[:size] / self._units, of_prices

    def _is_short(self, way: Array) -> bool:
        """Tell whether bounds cut a way off on both sides, so that any place on it will do."""
        pushes = ~self.is_cost * (self._normals @ way)
        is_near = self._gaps < abs(pushes) * REACH / 2
        return bool((is_near & (pushes > 0)).any() and (is_near & (pushes < 0)).any())


def _lengths(rows: Array) -> Array:
    return np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _is_involved(direction: Array) -> Array:
    return np.asarray(abs(direction) > _INVOLVED * abs(direction).max())


def _solve(model: Quadratics) -> tuple[Array, Array]:
    """Return the optimum within reach, and how much each row changes there.

    A slight pull towards the winner keeps it from sliding along a ridge.
    """
    bends = abs(np.einsum("rii->ri", model.curvatures))
    scales = (abs(model.slopes) * REACH + bends * REACH**2).max(axis=1)
    scales[: model.costs] = scales[: model.costs].max()
    scales = np.where(scales > 0, scales, 1)
    is_cost = np.arange(len(scales)) < model.costs
    pull, top = _EXACT_RIDGE * bends[is_cost].max(axis=0), model.levels[is_cost].max()

    def rows(at: Array) -> Array:
        return (model(at * REACH) + is_cost * ((at * REACH) ** 2 @ pull - top)[:, None]) / scales

    box = (np.array([-model.place, 1 - model.place]) / REACH).clip(-1, 1)
    return minimax(rows, model.costs, np.zeros(len(pull)), box) * REACH, scales


def _prices(slopes: Array, is_binding: Array, is_cost: Array) -> Array:
    """Return Lagrange's multipliers. Those of the objective's cells add up to 1."""
    terms = np.vstack([slopes[is_binding].T, is_cost[is_binding]])
    prices = np.zeros(len(slopes))
    prices[is_binding] = nnls(terms, np.eye(len(terms))[-1])[0]
    return prices / prices[is_cost].sum()
