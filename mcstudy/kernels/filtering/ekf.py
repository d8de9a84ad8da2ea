"""The extended Kalman filter and its smoother, on sixteen particles at once.

A state is an array (row, slot). Its rows are x, y, vx, vy, then the covariance's blocks: position
(xx, xy, yy), position with velocity (four, row by row) and velocity (xx, xy, yy). The accelerations
of a six-entry state never feed back, so these four give the same position and velocity.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.stepping import Verlet, moved, transition
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import bits, load, store, where
from mcstudy.kernels.vector.matrix import Matrix, choose, entries, halves, matrix
from mcstudy.kernels.vector.simd import LANES, Lanes

STATE_ROWS = 14
X_VARIANCE, Y_VARIANCE, VX_VARIANCE, VY_VARIANCE = 4, 6, 11, 13
START_VELOCITY_VARIANCE = 1.0
NOT_STARTED = -np.inf  # As the variance of x. NaN could not tell it from a filter that diverged.


class Noise(NamedTuple):
    """Variances per axis: the process noise on (position, velocity), and the measurement's."""

    qq: float
    qv: float
    vv: float
    measurement: float


class GaussianState(NamedTuple):
    """Position and velocity, and the blocks of their covariance."""

    q: Matrix
    v: Matrix
    qq: Matrix
    qv: Matrix
    vv: Matrix


def make_noise(sigma_q: float, sigma_r: float, *, on_position: bool) -> Noise:
    """Put the process noise on the position, or on the acceleration."""
    variance = float(sigma_q) ** 2
    shape = (1.0, 0.0, 0.0) if on_position else (0.25, 0.5, 1.0)
    return Noise(shape[0] * variance, shape[1] * variance, shape[2] * variance, float(sigma_r) ** 2)


def make_states(*shape: int, rows: int = STATE_ROWS) -> Array:
    """Return states (..., row, slot) for a shape (..., slot), waiting for a first measurement."""
    states = aligned((*shape[:-1], rows, shape[-1]), np.nan)
    states[..., X_VARIANCE, :] = NOT_STARTED
    return states


@formula
def advance(
    state: Array,
    push: Array,
    measured: Array,
    noise: Noise,
    nis: Array,
    verlet: Verlet | None = None,
) -> None:
    """Predict every slot of ``state`` one frame on, and update it with ``measured`` (axis, slot).

    NaN in either axis is a miss. ``nis`` gets the normalised innovation squared: NaN on a miss, and
    at the first measurement, which starts the filter.
    """
    for i in range(0, state.shape[1], LANES):
        waiting = ~has_started(state, i)
        z = load_pair(measured, 0, i)
        prior = predict(
            load_gaussian(state, i),
            load_pair(push, 0, i),
            load_symmetric(push, 2, i),
            noise,
            verlet,
        )
        gaussian, normalised = update(prior, z, noise.measurement)
        if bits(waiting):
            gaussian = choose_gaussian(waiting, first_gaussian(z, noise.measurement), gaussian)
        store_gaussian(state, i, gaussian)
        store(nis, i, normalised)


@formula
def predict(
    now: GaussianState, a: Matrix, jacobian: Matrix, noise: Noise, verlet: Verlet | None = None
) -> GaussianState:
    """Step one frame on. The covariance is F P F' + Q: for the paper's sparse F, block by block."""
    q, v = moved(now.q, now.v, a, verlet)
    if verlet is not None:
        f = transition(jacobian, verlet)
        return _gaussian(q, v, f @ _covariance(now) @ f.T + _process(noise))
    aq, av = jacobian @ now.qq, jacobian @ now.qv
    # The covariances of the new position and velocity with the old.
    qq, qv = now.qq + now.qv.T + 0.5 * aq, now.qv + now.vv + 0.5 * av
    vq, vv = now.qv.T + aq, now.vv + av
    qa = qq @ jacobian
    return GaussianState(
        q,
        v,
        _plus_diagonal(qq + qv + 0.5 * qa, noise.qq),
        _plus_diagonal(qv + qa, noise.qv),
        _plus_diagonal(vv + vq @ jacobian, noise.vv),
    )


@formula
def update(prior: GaussianState, z: Matrix, variance: float) -> tuple[GaussianState, Lanes]:
    """Take in a measurement, in the Joseph form: (I - K H) P (I - K H)' + K R K'."""
    weight = inverse(_plus_diagonal(prior.qq, variance))
    gain_q, gain_v = _symmetric(prior.qq @ weight), prior.qv.T @ weight
    kept = variance * weight  # I - gain_q, without the cancellation
    # (I - K H) P, block by block.
    qq, qv = _symmetric(kept @ prior.qq), kept @ prior.qv
    vq, vv = prior.qv.T - gain_v @ prior.qq, prior.vv - gain_v @ prior.qv
    innovation = z - prior.q
    posterior = GaussianState(
        prior.q + gain_q @ innovation,
        prior.v + gain_v @ innovation,
        qq @ kept + variance * gain_q @ gain_q,
        qv + (variance * gain_q - qq) @ gain_v.T,
        vv + (variance * gain_v - vq) @ gain_v.T,
    )
    (nis,) = entries(innovation.T @ (weight @ innovation))
    missed = ~is_seen(z)
    if bits(missed):
        posterior = choose_gaussian(missed, prior, posterior)
    return posterior, nis


@formula
def innovation_fit(prior: GaussianState, z: Matrix, variance: float) -> tuple[Lanes, Lanes]:
    """Return the normalised innovation squared, and the determinant of its covariance."""
    covariance, innovation = _plus_diagonal(prior.qq, variance), z - prior.q
    xx, xy, _, yy = entries(covariance)
    return entries(innovation.T @ inverse(covariance) @ innovation)[0], xx * yy - xy * xy


@formula
def smooth(
    state: Array, push: Array, later: Array, noise: Noise, verlet: Verlet | None = None
) -> None:
    """Take one Rauch-Tung-Striebel step back, in place, given the next frame's smoothed state.

    ``push`` is the one that predicted from ``state``.
    """
    for i in range(0, state.shape[1], LANES):
        now, a, jacobian = (
            load_gaussian(state, i),
            load_pair(push, 0, i),
            load_symmetric(push, 2, i),
        )
        gaussian = smoothed(now, load_gaussian(later, i), a, jacobian, noise, verlet)
        store_gaussian(state, i, choose_gaussian(has_started(state, i), gaussian, now))


@formula
def smoothed(
    now: GaussianState,
    after: GaussianState,
    a: Matrix,
    jacobian: Matrix,
    noise: Noise,
    verlet: Verlet | None,
) -> GaussianState:
    """The covariance is a sum of positive terms, so that rounding cannot make it indefinite."""
    one, zero = _diagonal(1.0), _diagonal(0.0)
    prior, f = predict(now, a, jacobian, noise, verlet), transition(jacobian, verlet)
    gain = _divided(_covariance(now) @ f.T, prior)
    dq, dv = halves(gain @ matrix(((after.q - prior.q,), (after.v - prior.v,))))
    kept = matrix(((one, zero), (zero, one))) - gain @ f
    covariance = (
        kept @ _covariance(now) @ kept.T + gain @ (_process(noise) + _covariance(after)) @ gain.T
    )
    return _gaussian(now.q + dq, now.v + dv, covariance)


@formula
def _divided(numerator: Matrix, by: GaussianState) -> Matrix:
    """Multiply on the right by the inverse of a covariance, by block elimination."""
    first, second = halves(numerator.T)
    position = inverse(by.qq)
    coupling = position @ by.qv
    lower = inverse(_symmetric(by.vv - by.qv.T @ coupling)) @ (second - coupling.T @ first)
    return matrix(((position @ first - coupling @ lower,), (lower,))).T


@formula
def first_gaussian(z: Matrix, variance: float) -> GaussianState:
    seen = is_seen(z)
    speed = where(seen, 0.0, np.nan)
    rest = matrix(((speed,), (speed,)))
    covariance = _diagonal(where(seen, variance, NOT_STARTED))
    return GaussianState(
        z + rest, rest, covariance, _diagonal(0.0), _diagonal(START_VELOCITY_VARIANCE)
    )


@formula
def has_started(state: Array, i: int) -> Lanes:
    return load(state, (X_VARIANCE, i)) != NOT_STARTED


@formula
def is_seen(z: Matrix) -> Lanes:
    x, y = entries(z)
    return (x == x) & (y == y)


@formula
def inverse(symmetric: Matrix) -> Matrix:
    xx, xy, _, yy = entries(symmetric)
    scale = 1.0 / (xx * yy - xy * xy)
    return matrix(((scale * yy, -scale * xy), (-scale * xy, scale * xx)))


@formula
def _symmetric(value: Matrix) -> Matrix:
    xx, xy, _, yy = entries(value)
    return matrix(((xx, xy), (xy, yy)))


@formula
def _diagonal(value: Lanes) -> Matrix:
    return matrix(((value, 0.0), (0.0, value)))


@formula
def _plus_diagonal(value: Matrix, term: float) -> Matrix:
    xx, xy, yx, yy = entries(value)
    return matrix(((xx + term, xy), (yx, yy + term)))


@formula
def _covariance(gaussian: GaussianState) -> Matrix:
    return matrix(((gaussian.qq, gaussian.qv), (gaussian.qv.T, gaussian.vv)))


@formula
def _gaussian(q: Matrix, v: Matrix, covariance: Matrix) -> GaussianState:
    upper, lower = halves(covariance)
    (qq, vq), (_, vv) = halves(upper.T), halves(lower.T)
    return GaussianState(q, v, qq, vq.T, vv)


@formula
def _process(noise: Noise) -> Matrix:
    one = _diagonal(1.0)
    return matrix(((noise.qq * one, noise.qv * one), (noise.qv * one, noise.vv * one)))


@formula
def choose_gaussian(mask: Lanes, a: GaussianState, b: GaussianState) -> GaussianState:
    q, v = choose(mask, a.q, b.q), choose(mask, a.v, b.v)
    return GaussianState(
        q, v, choose(mask, a.qq, b.qq), choose(mask, a.qv, b.qv), choose(mask, a.vv, b.vv)
    )


@formula
def load_pair(array: Array, row: int, i: int) -> Matrix:
    return matrix(((load(array, (row, i)),), (load(array, (row + 1, i)),)))


@formula
def load_symmetric(array: Array, row: int, i: int) -> Matrix:
    xy = load(array, (row + 1, i))
    return matrix(((load(array, (row, i)), xy), (xy, load(array, (row + 2, i)))))


@formula
def load_gaussian(state: Array, i: int) -> GaussianState:
    qv = matrix(((load_pair(state, 7, i), load_pair(state, 9, i)),)).T
    qq, vv = load_symmetric(state, X_VARIANCE, i), load_symmetric(state, VX_VARIANCE, i)
    return GaussianState(load_pair(state, 0, i), load_pair(state, 2, i), qq, qv, vv)


@formula
def store_gaussian(state: Array, i: int, gaussian: GaussianState) -> None:
    upper, lower = halves(gaussian.qv)
    store_pair(state, 0, i, gaussian.q)
    store_pair(state, 2, i, gaussian.v)
    _store_symmetric(state, X_VARIANCE, i, gaussian.qq)
    store_pair(state, 7, i, upper.T)
    store_pair(state, 9, i, lower.T)
    _store_symmetric(state, VX_VARIANCE, i, gaussian.vv)


@formula
def store_pair(array: Array, row: int, i: int, pair: Matrix) -> None:
    x, y = entries(pair)
    store(array, (row, i), x)
    store(array, (row + 1, i), y)


@formula
def _store_symmetric(array: Array, row: int, i: int, value: Matrix) -> None:
    xx, xy, _, yy = entries(value)
    store(array, (row, i), xx)
    store(array, (row + 1, i), xy)
    store(array, (row + 2, i), yy)
