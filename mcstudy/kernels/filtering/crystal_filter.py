"""The Kalman filter of a whole crystal, under sixteen trial plasmas at once.

The filter's covariance is diagonal in the normal modes, so each gain is a function of the stiffness
matrix. As a Chebyshev series of that sparse matrix it needs no eigenvectors, and costs time in
proportion to the particles. Lanes that differ a little from lane 0 give the derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.filtering.mode_gains import GAIN_B, GAIN_Q, GAIN_V, WHITEN
from mcstudy.kernels.motion.trial_plasmas import LOCKING, WORK_ARRAYS, Crystal, advance
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, lean_kernel, step
from mcstudy.kernels.vector.lanes import align_stack, lane, load, splat, store
from mcstudy.kernels.vector.simd import LANES, Lanes

LOCKING_TERMS = 5


class Stiffness(NamedTuple):
    """A matrix of 2x2 blocks in compressed rows, scaled so that its eigenvalues lie within ±1."""

    starts: NDArray[np.int32]
    columns: NDArray[np.int32]
    blocks: Array


class Observations(NamedTuple):
    seen: NDArray[np.bool_]  # (frame, free)
    coverage: Array  # by frame: the mean of seen
    scored: NDArray[np.bool_]  # (frame, free)
    nuisance: Array  # (pattern, particle, axis): orthonormal patterns that are projected out
    nuisance_particles: NDArray[np.int64]


class InnovationSums(NamedTuple):
    """Of the whitened innovations z, and their differences d from lane 0's.

    A frame is weighted by its coverage.
    """

    squares: Array  # (lane): of z z
    scores: Array  # (free, lane): of lane 0's z, times d
    products: Array  # (lane, lane): of d d
    whitened: NDArray[np.float32]  # (frame, free, axis): lane 0's z
    squared_speeds: Array  # (free): summed, for lane 0


class FilterState(NamedTuple):
    q: Array
    v: Array
    steady: Array
    work: Array


def make_state(crystal: Crystal, steady: Array) -> FilterState:
    """Start at rest where the path does. ``steady`` is (free, axis, lane)."""
    free = len(steady)
    return FilterState(
        aligned(steady.shape, crystal.path[0, :free, :, None]),
        aligned(steady.shape),
        aligned(steady.shape, steady),
        aligned((WORK_ARRAYS, len(crystal.sites), 2, LANES)),
    )


def make_sums(frames: int, free: int) -> InnovationSums:
    whitened = np.zeros((frames, free, 2), np.float32)
    squares, scores, products = aligned((LANES,)), aligned((free, LANES)), aligned((LANES, LANES))
    return InnovationSums(squares, scores, products, whitened, np.zeros(free))


@lean_kernel
def filter_crystal(
    crystal: Crystal,
    observed: Observations,
    stiffness: Stiffness,
    plasmas: Array,
    series: Array,
    state: FilterState,
    sums: InnovationSums,
) -> None:
    """Add to ``sums``. ``series`` (frame, row, term, lane) expands the rows of `mode_gains`."""
    align_stack()
    work, free = state.work, len(state.q)
    for t in range(len(series)):
        if t:
            advance(crystal, plasmas, t - 1, state.q, state.v, state.steady, work)
        if observed.coverage[t] == 0:
            continue
        before, term, z = work[1], work[0], work[2]
        _innovations(crystal, observed, plasmas, t, state.q, term)
        for n in range(series.shape[2]):
            if n:
                _next_term(stiffness, n, term, before)
                before, term = term, before
            for i in range(free):
                for axis in range(2):
                    at = i, axis, 0
                    value, so_far = load(term, at), load(z, at) if n else splat(0.0)
                    store(z, at, so_far + load(series, (t, WHITEN, n, 0)) * value)
                    _add(state.q, at, load(series, (t, GAIN_Q, n, 0)) * value)
                    _add(state.v, at, load(series, (t, GAIN_V, n, 0)) * value)
                    _add(state.steady, at, load(series, (t, GAIN_B, n, 0)) * value)
        _project_out(observed.nuisance, observed.nuisance_particles, z)
        _score(observed, t, z, state.v, sums)


@formula
def _add(array: Array, at: tuple[int, ...], value: Lanes) -> None:
    store(array, at, load(array, at) + value)


@step
def _innovations(
    crystal: Crystal, observed: Observations, plasmas: Array, t: int, q: Array, out: Array
) -> None:
    align_stack()
    origin, rotation = crystal.origin[t], crystal.rotation[t]
    for i in range(len(q)):
        along, across = load(q, (i, 0, 0)), load(q, (i, 1, 0))
        sin_x, cos_x = _phase(origin.real + rotation.real * along - rotation.imag * across)
        sin_y, cos_y = _phase(origin.imag + rotation.imag * along + rotation.real * across)
        x, y = _locking(plasmas, sin_x, cos_x, cos_y), _locking(plasmas, sin_y, cos_y, cos_x)
        errors = rotation.real * x + rotation.imag * y, rotation.real * y - rotation.imag * x
        weight = observed.seen[t, i] / observed.coverage[t]
        for axis in range(2):
            at = i, axis, 0
            store(out, at, weight * (crystal.path[t, i, axis] - load(q, at) - errors[axis]))


@formula
def _phase(place: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sine and cosine of the place in a pixel, to second order about lane 0's."""
    angle = 2 * math.pi * lane(place, 0)
    sin, cos, beyond = math.sin(angle), math.cos(angle), 2 * math.pi * place - angle
    scale = 1.0 / (1.0 + 0.25 * beyond * beyond)
    near, aside = 2.0 * scale - 1.0, beyond * scale
    return sin * near + cos * aside, cos * near - sin * aside


@formula
def _locking(plasmas: Array, sin: Lanes, cos: Lanes, other: Lanes) -> Lanes:
    """Return a centroid's error along one axis: the first Fourier terms that a round spot allows.

    The angles are those of the place in the pixel, and ``other`` is the cosine of the other axis.
    """
    double, other_double = 2 * sin * cos, 2 * other * other - 1
    terms = (
        sin,
        sin * other,
        double,
        (2 * double * other + sin * other_double) / 2,
        sin * (4 * cos * cos - 1),
    )
    error = splat(0.0)
    for n in range(LOCKING_TERMS):
        error += terms[n] * load(plasmas, (LOCKING + n, 0))
    return error


@step
def _next_term(stiffness: Stiffness, n: int, term: Array, before: Array) -> None:
    """Overwrite the term before the last by the next, with Chebyshev's recurrence."""
    align_stack()
    starts, columns, blocks = stiffness
    for i in range(len(starts) - 1):
        x, y = splat(0.0), splat(0.0)
        for k in range(starts[i], starts[i + 1]):
            along, across = load(term, (columns[k], 0, 0)), load(term, (columns[k], 1, 0))
            x += blocks[k, 0, 0] * along + blocks[k, 0, 1] * across
            y += blocks[k, 1, 0] * along + blocks[k, 1, 1] * across
        if n > 1:
            x, y = 2.0 * x - load(before, (i, 0, 0)), 2.0 * y - load(before, (i, 1, 0))
        store(before, (i, 0, 0), x)
        store(before, (i, 1, 0), y)


@step
def _project_out(patterns: Array, particles: NDArray[np.int64], z: Array) -> None:
    align_stack()
    for n in range(len(patterns)):
        x, y = splat(0.0), splat(0.0)
        for k, i in enumerate(particles):
            x += patterns[n, k, 0] * load(z, (i, 0, 0))
            y += patterns[n, k, 1] * load(z, (i, 1, 0))
        amount = -(x + y)
        for k, i in enumerate(particles):
            _add(z, (i, 0, 0), patterns[n, k, 0] * amount)
            _add(z, (i, 1, 0), patterns[n, k, 1] * amount)


@step
def _score(observed: Observations, t: int, z: Array, v: Array, sums: InnovationSums) -> None:
    align_stack()
    weight = observed.coverage[t]
    for i in range(len(sums.scores)):
        for axis in range(2):
            value, base = load(z, (i, axis, 0)), z[i, axis, 0]
            sums.whitened[t, i, axis] = base
            if observed.scored[t, i]:
                change = value - base
                sums.squared_speeds[i] += weight * v[i, axis, 0] ** 2
                _add(sums.squares, (0,), weight * value * value)
                _add(sums.scores, (i, 0), weight * base * change)
                for row in range(1, LANES):
                    _add(sums.products, (row, 0), weight * lane(change, row) * change)
