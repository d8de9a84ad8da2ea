"""Where a noisy curve is least, or crosses a level, between the points of its grid.

Both places are a rising root of a local polynomial: of its slope, or of itself. A pilot goes
through the nearest points if that pins the root down, as it does where points share their noise.
Otherwise it is fitted to as few more as do. A polynomial of higher degree then corrects the root,
and gives its error by the delta method. A large correction shows that the grid is too coarse.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyroots, polyval, polyvander

from mcstudy.results.estimators.moments import Array
from mcstudy.results.estimators.smooth import CLEAR_OF_ZERO
from mcstudy.results.statistics import ROUNDING

_STEEP = 1.5 * CLEAR_OF_ZERO  # Of many windows, one would be merely clear of zero by chance.
_TOLD_APART = 3  # Standard errors.
_BEARABLE = 0.5  # Of a standard error. With such a bias, a 95% interval still covers 92%.
_NEGLIGIBLE = 1e-4  # Of a window's width or height, for a result whose error is zero.


class Flaw(Enum):
    """Why a place, or its error, cannot be trusted."""

    ABSENT = auto()
    EDGE = auto()
    NOISY = auto()
    COARSE = auto()
    SEVERAL = auto()


class Found(NamedTuple):
    """A place on a curve, and the curve's value there."""

    place: float = np.nan
    place_mcse: float = np.nan
    value: float = np.nan
    value_mcse: float = np.nan
    flaw: Flaw | None = None


class Curve(NamedTuple):
    """Estimates at ascending places, and the covariance of their errors."""

    x: Array
    y: Array
    covariance: Array

    def part(self, points: Array | slice) -> "Curve":
        return Curve(self.x[points], self.y[points], self.covariance[points][:, points])

    def errors(self, weights: Array) -> Array:
        """Return the standard error of each of some weighted sums of the points."""
        return np.sqrt(((weights @ self.covariance) * weights).sum(axis=-1).clip(0))


class _Polynomial:
    """One that is fitted to the points of a curve that are nearest to a place."""

    def __init__(self, curve: Curve, near: float, size: int, degree: int) -> None:
        middle = np.interp(near, curve.x, np.arange(len(curve.x)))
        start = int(np.clip(round(middle - (size - 1) / 2), 0, len(curve.x) - size))
        window = slice(start, start + size)
        self.x, self.y, self.degree = curve.x[window], curve.y[window], degree
        self._curve, self._near, self._width = curve, near, np.ptp(self.x)
        self._solver = np.zeros((degree + 1, len(curve.x)))
        self._solver[:, window] = np.linalg.pinv(polyvander((self.x - near) / self._width, degree))

    def weights(self, place: Array | float, order: int) -> Array:
        """Return the weights of the curve's points in a derivative at a place."""
        derivative = polyder(self._solver, order, 1 / self._width)
        return np.asarray(polyval((place - self._near) / self._width, derivative))

    def rising_root(self, order: int) -> float | None:
        """Return the nearest place in the window at which a derivative rises through zero."""
        roots = self._near + self._width * polyroots(polyder(self._solver @ self._curve.y, order))
        real = roots.real[roots.imag == 0]
        real = real[(self.x[0] <= real) & (real <= self.x[-1])]
        rising = real[self._curve.y @ self.weights(real, order + 1) > 0]
        return min(rising, key=lambda root: abs(root - self._near), default=None)


def is_logarithmic(values: Array) -> bool:
    """Tell whether swept values are spread more evenly on a log scale than on a linear one."""
    values = np.unique(values).astype(float)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    linear, log = (np.diff(each) / np.ptp(each) for each in (values, np.log(values)))
    return bool(log.std() < linear.std())


def least(curve: Curve, sign: int = 1) -> Found:
    """Find a curve's minimum, or with a ``sign`` of -1 its maximum."""
    y = sign * curve.y
    if not len(y) or np.ptp(y) <= ROUNDING * abs(y).max():
        return Found(flaw=Flaw.ABSENT)
    ties = np.flatnonzero(y == y.min())
    best = int(ties[len(ties) // 2])
    variances = np.diag(curve.covariance)
    on_grid = Found(curve.x[best], np.nan, curve.y[best], np.sqrt(variances[best]), Flaw.EDGE)
    if ties[0] == 0 or ties[-1] == len(y) - 1:
        return on_grid

    def limit(point: int, errors: float) -> Array:
        """Return the height beyond which each point is clearly above a given one."""
        apart = variances + variances[point] - 2 * curve.covariance[point]
        return np.asarray(y[point] + errors * np.sqrt(apart.clip(0)))

    rises = np.diff(y)  # Another well may be deeper between its points, as far as a parabola is.
    dips = np.pad(np.diff(rises) / 8 * ((rises[:-1] <= 0) & (rises[1:] >= 0)), 1)
    found = _locate(curve, curve.x[best], 1, sign, 0) or on_grid._replace(flaw=Flaw.NOISY)
    rivals = np.flatnonzero(y - dips <= limit(best, _TOLD_APART))
    if found.flaw != Flaw.NOISY and (rivals[0] == 0 or rivals[-1] == len(y) - 1):
        return found._replace(flaw=Flaw.EDGE)
    if any(
        (y > limit(k, CLEAR_OF_ZERO))[min(k, best) : max(k, best)].any() for k in map(int, rivals)
    ):
        return found._replace(flaw=Flaw.SEVERAL)
    return found


def crossed(curve: Curve, level: float) -> Found:
    """Find the first place where a curve goes from clearly one side of a level to the other."""
    sides = np.sign(curve.y - level)
    if not (steps := np.flatnonzero(np.diff(sides))).size:
        return Found(flaw=Flaw.ABSENT)
    clear = np.flatnonzero(abs(curve.y - level) > _TOLD_APART * np.sqrt(np.diag(curve.covariance)))
    turns = np.flatnonzero(np.diff(sides[clear]))
    first, last = clear[turns[0] : turns[0] + 2] if turns.size else (0, len(sides) - 1)
    steps = steps[(first <= steps) & (steps < last)]
    x, y, _ = curve.part(steps[len(steps) // 2] + np.arange(2))
    straight = Found(x[0] + (level - y[0]) * np.ptp(x) / (y[1] - y[0]), flaw=Flaw.NOISY)
    found = _locate(curve, x.mean(), 0, 1 if curve.y[last] > curve.y[first] else -1, level)
    if turns.size > 1:
        return (found or straight)._replace(flaw=Flaw.SEVERAL)
    return found._replace(flaw=Flaw.EDGE) if found and not turns.size else found or straight


def _locate(curve: Curve, near: float, order: int, sign: int, level: float) -> Found | None:
    """Find a root of the curve's derivative of some order, if the noise allows.

    It works on the curve's logarithm if that is far closer to a line, or to a parabola.
    """
    scales = {False: curve._replace(y=sign * (curve.y - level))}
    cuts = curve.x[curve.y <= 0]
    is_positive = (cuts.searchsorted(curve.x) == cuts.searchsorted(near)) & (curve.y > 0)
    x, y, covariance = curve.part(is_positive)
    if (order or level > 0) and len(x) >= 3 + order and x[0] < near < x[-1]:
        scales[True] = Curve(x, sign * np.log(y / (level or 1)), covariance / np.outer(y, y))
    pilots = {log: pilot for log, each in scales.items() if (pilot := _pilot(each, near, order))}
    if not pilots:
        return None
    is_log = min(pilots, key=lambda log: _misfit(pilots[log][0], order + 1) * (1 + log))
    found = _converged(scales[is_log], near, order, *pilots[is_log])
    value = np.exp(sign * found.value) if is_log else sign * found.value
    return found._replace(value=value, value_mcse=found.value_mcse * (value if is_log else 1))


def _misfit(window: _Polynomial, degree: int) -> float:
    """Return the share of a window's variation that a polynomial of a low degree leaves."""
    powers = polyvander((window.x - window.x.mean()) / np.ptp(window.x), degree)
    return float(np.std(window.y - powers @ np.linalg.lstsq(powers, window.y)[0]) / window.y.std())


def _pilot(curve: Curve, near: float, order: int) -> tuple[_Polynomial, float] | None:
    """Return the polynomial in the narrowest window that pins down a root, and that root."""
    chosen = None
    for size, degree in _windows(len(curve.x), order):
        pilot = _Polynomial(curve, near, size, degree)
        if (root := pilot.rising_root(order)) is not None:
            weights = pilot.weights(root, order + 1)
            rise, error = weights @ curve.y, curve.errors(weights)
            if rise > _STEEP * error:
                return pilot, root
            chosen = chosen or ((pilot, root) if rise > CLEAR_OF_ZERO * error else None)
    return chosen


def _windows(points: int, order: int) -> Iterator[tuple[int, int]]:
    """Yield the size and the degree of each pilot to try. The first leaves a point to spare."""
    size = max(min(4 + order, points - 1), 2 + order)
    yield size, size - 1
    while True:
        yield size, min(2 + order, size - 1)
        if size == points:
            return
        size = min(size + 2 * (1 + size // 10), points)


def _converged(curve: Curve, near: float, order: int, pilot: _Polynomial, root: float) -> Found:
    """Correct a pilot's root. Go on to higher degrees while a correction is large, but halves."""
    rise = pilot.weights(root, order + 1) @ curve.y
    floors = _NEGLIGIBLE * np.ptp([pilot.x, pilot.y], axis=1)
    before, last = np.array([-pilot.weights(root, order) / rise, pilot.weights(root, 0)]), np.inf
    while True:
        degree = min(pilot.degree + 2, len(curve.x) - 1)
        better = _Polynomial(curve, near, max(len(pilot.x), degree + 1), degree)
        step = -better.weights(root, order) / rise  # One of Newton's method.
        place = root + step @ curve.y
        weights = np.array([step, better.weights(place, 0)])
        errors, change = curve.errors(weights), weights - before
        found = Found(place, errors[0], weights[1] @ curve.y, errors[1])
        bearable = np.maximum(_BEARABLE * errors, floors)
        excess = abs(change @ curve.y) / np.hypot(bearable, _TOLD_APART * curve.errors(change))
        if degree == pilot.degree or (size := excess[: 1 + order].max()) > last / 2:
            return found._replace(flaw=Flaw.COARSE)
        if size <= 1:
            return found
        if len(better.x) > degree + 1 or degree + 2 >= len(curve.x):
            return found._replace(flaw=Flaw.COARSE)
        pilot, before, last = better, weights, size
