"""A Gaussian process that stands in for the goals between trials.

Common random numbers make a goal a smooth function of most parameters, and near its optimum a
quadratic one. So the kernel is a quadratic plus a Matérn part. Their weights, the length scale, the
scatter and a warp of the values are those under which the trials are likeliest, on a small grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mcstudy.results.statistics import Array

_LENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # The trials lie at a distance of about 1.
_QUADRATIC_WEIGHTS = (0.0, 10.0)
_SCATTERS = np.geomspace(1e-11, 1, 12)  # As shares of the kernel's variance.
_DIFFERENCE = 1e-3
_SHIFTS = (1e-3, 1e-2, 1e-1, 1.0)  # Of a logarithm, as shares of the median value.


class _Kernel(NamedTuple):
    """With no length it is the quadratic alone."""

    length: float
    quadratic: float

    def __call__(self, some: Array, others: Array) -> Array:
        trend = 1 + self.quadratic * (1 + some @ others.T) ** 2 / 4
        if not self.length:
            return trend
        r = cdist(some, others) * (5**0.5 / self.length)
        return trend + (1 + r + r**2 / 3) * np.exp(-r)


_KERNELS = [_Kernel(0, 1), *(_Kernel(a, b) for a in _LENGTHS for b in _QUADRATIC_WEIGHTS)]


class _Warp(NamedTuple):
    """The logarithm of the distance from ``origin``, on one ``side`` of it. Side 0 is no warp."""

    side: int
    origin: float

    def __call__(self, values: Array) -> Array:
        return self.side * np.log(self.side * (values - self.origin)) if self.side else values

    def undo(self, warped: Array) -> Array:
        if not self.side:
            return warped
        return self.origin + self.side * np.exp(np.minimum(self.side * warped, 200))

    def log_slope(self, values: Array) -> float:
        return -self.side * float(self(values).sum())


@dataclass(frozen=True)
class Surrogate:
    """One goal's posterior, given its values at some ``points``.

    Attributes:
        root: A square root of the inverse of their covariance, in units of ``deviation``.
        deviance: Minus twice the log-likelihood of the values, but for a constant.
    """

    points: Array
    kernel: _Kernel
    warp: _Warp
    centre: float
    deviation: float
    weights: Array
    root: Array
    deviance: float

    def mean(self, at: Array) -> Array:
        return self.warp.undo(self.centre + self.kernel(at, self.points) @ self.weights)

    def slopes(self) -> Array:
        """Return the gradient of the warped mean at each of its points."""
        steps = _DIFFERENCE * np.eye(self.points.shape[1])
        here, *beside = (
            self.kernel(self.points + step, self.points) @ self.weights for step in (0, *steps)
        )
        return (np.array(beside) - here).T / _DIFFERENCE

    def draws(self, at: Array, count: int, rng: np.random.Generator) -> Array:
        """Return functions that it thinks possible, as (draw, point)."""
        across, prior = self.kernel(at, self.points), self.kernel(at, at)
        explained = across @ self.root
        rest = prior - explained @ explained.T
        for jitter in _SCATTERS:  # Rounding can leave the covariance a little short of positive.
            try:
                factor = np.linalg.cholesky(rest + np.diag(jitter * prior.diagonal()))
                break
            except np.linalg.LinAlgError:
                continue
        noise = self.deviation * rng.standard_normal((count, len(at))) @ factor.T
        return self.warp.undo(self.centre + across @ self.weights + noise)


def fit_in_best_basis(
    offsets: Array, columns: Array, noises: Array
) -> tuple[Array, list[Surrogate]]:
    """Fit one to each column of values, at offsets from the best point, whose rows run best first.

    ``noises`` is the relative scatter of each row.
    Return them with the basis in which they take points. At first it makes the better half a round
    cloud. It then shrinks where the surrogates are steep, while Akaike's criterion favours that.
    """
    size = offsets.shape[1]
    basis = _scaled(_principal_axes(offsets[: len(offsets) // 2 + 1], 1, 0.5), offsets)
    surrogates = _fit(offsets @ np.linalg.inv(basis), columns, noises)
    for _ in range(2):
        slopes = np.vstack([each.slopes() for each in surrogates])
        other = _scaled(_principal_axes(slopes, 0.1, -0.5) @ basis, offsets)
        refitted = _fit(offsets @ np.linalg.inv(other), columns, noises)
        gain = sum(
            old.deviance - new.deviance for old, new in zip(surrogates, refitted, strict=True)
        )
        if gain < size * (size + 1):
            break
        basis, surrogates = other, refitted
    return basis, surrogates


def _principal_axes(vectors: Array, floor: float, power: float) -> Array:
    """Return those of some directions, each as long as a power of its weight."""
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    weights, axes = np.linalg.eigh(directions.T @ directions + floor * np.eye(vectors.shape[1]))
    return np.asarray((axes * weights**power).T)


def _scaled(basis: Array, offsets: Array) -> Array:
    distance = np.sqrt(((offsets @ np.linalg.inv(basis)) ** 2).sum(axis=1).mean())
    return basis * (float(distance) or 1)


def _fit(points: Array, columns: Array, noises: Array) -> list[Surrogate]:
    """The columns share the work of factorising each kernel."""
    spectra: list[Any] = [
        np.linalg.eigh(kernel(points, points) / np.outer(noises, noises)) for kernel in _KERNELS
    ]
    spectra = [(sizes, axes / noises[:, None]) for sizes, axes in spectra]
    return [_likeliest(points, values, spectra) for values in columns.T]


def _likeliest(points: Array, values: Array, spectra: Sequence[Any]) -> Surrogate:
    warps, count = _warps(values), len(values)
    warped = np.array([warp(values) for warp in warps])
    centres = warped.mean(axis=1)
    slopes = np.array([warp.log_slope(values) for warp in warps])
    least = np.inf
    for kernel, (sizes, axes) in zip(_KERNELS, spectra, strict=True):
        parts = (warped - centres[:, None]) @ axes
        totals = np.maximum(sizes, 0) + _SCATTERS[:, None] * (1 + kernel.quadratic)
        variances = np.maximum((1 / totals) @ (parts**2).T / count, 1e-300)  # (scatter, warp)
        deviances = count * np.log(variances) + np.log(totals).sum(axis=1)[:, None] - 2 * slopes
        scatter, warp = np.unravel_index(deviances.argmin(), deviances.shape)
        if deviances[scatter, warp] < least:
            least, total = deviances[scatter, warp], totals[scatter]
            weights, root = axes @ (parts[warp] / total), axes / np.sqrt(total)
            deviation = np.sqrt(variances[scatter, warp])
            best = Surrogate(
                points, kernel, warps[warp], centres[warp], deviation, weights, root, least
            )
    return best


def _warps(values: Array) -> list[_Warp]:
    warps = [_Warp(0, 0)]
    for side, end in ((1, values.min()), (-1, values.max())):
        typical = abs(np.median(values) - end)
        origins = (end - side * shift * typical for shift in _SHIFTS)
        warps += [_Warp(side, origin) for origin in origins if origin != end]
    return warps
