"""Motion along one axis as a drift and a damped oscillator, and its Kalman filter, sixteen at once.

The state is the position x, the oscillator's velocity w and acceleration a, and the drift u:

    x' = w + u,    w' = a − drag · w,    a' = −frequency² · w,    u' = 0,

each with white noise of its own. Noise on w is a thermal kick, and noise on a moves the place that
the particle is bound to. With no frequency the particle is free, and noise on x makes it diffuse.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, kernel
from mcstudy.kernels.vector.lanes import HALF, align_stack, constant, lane, load, store, where
from mcstudy.kernels.vector.maths import log
from mcstudy.kernels.vector.matrix import Matrix, entries, halves, matrix
from mcstudy.kernels.vector.simd import LANES, Lanes

# The rows of parameters. All after the first two are standard deviations. HELD is an acceleration
# that holds through each frame, as in the plain filter, and NOISE is that of a measurement.
FREQUENCY, DRAG, ON_X, ON_W, ON_A, ON_U, HELD, NOISE, PARAMETERS = range(9)
# The rows of a model: the step of (x, w, a) from (w, a); two covariances; a measurement's variance.
_STEP, _PROCESS, _PRIOR, VARIANCE, MODEL_ROWS = 0, 6, 16, 26, 27
GAUSSIAN_ROWS = 14
_HALVINGS = 6
_SETTLING = 9  # An oscillator starts as wide as it grows in two to this power of frames.
_lane_number, _place_in_half = constant(np.arange(LANES)), constant(np.arange(LANES) % HALF)


class AxisState(NamedTuple):
    mean: Matrix
    covariance: Matrix


@kernel
def discretise(parameters: Array, model: Array) -> None:
    """Fill ``model`` (row, lane) for ``parameters`` (row, lane), by doubling a very short step."""
    align_stack()
    short, drag = 0.5**_HALVINGS, load(parameters, (DRAG, 0))
    spring = _squared(parameters, FREQUENCY)
    rates = matrix(
        ((0.0, 1.0, 0.0, 1.0), (0.0, -drag, 1.0, 0.0), (0.0, -spring, 0.0, 0.0), (0.0,) * 4)
    )
    kicks = diagonal(
        _squared(parameters, ON_X),
        _squared(parameters, ON_W),
        _squared(parameters, ON_A),
        _squared(parameters, ON_U),
    )
    step = diagonal(1.0, 1.0, 1.0, 1.0)
    for order in range(5, 0, -1):
        step = diagonal(1.0, 1.0, 1.0, 1.0) + (short / 2 / order) * (rates @ step)
    middle = step @ kicks @ step.T
    noise = (short / 6) * (kicks + 4.0 * middle + step @ middle @ step.T)  # Simpson's rule
    step = step @ step
    for doubling in range(_HALVINGS + _SETTLING):
        if doubling == _HALVINGS:
            f, held = entries(step), matrix(((0.5,), (0.0,), (0.0,), (1.0,)))
            for row, value in enumerate((f[1], f[2], f[5], f[6], f[9], f[10])):
                store(model, (_STEP + row, 0), value)
            _store_covariance(
                model, _PROCESS, 0, noise + _squared(parameters, HELD) * (held @ held.T)
            )
        noise, step = noise + step @ noise @ step.T, step @ step
    # What is known of a new track is w + u, so the drift makes up for the oscillator.
    oscillator = matrix(
        ((0.0,) * 4, (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0), (0.0, -1.0, 0.0, 0.0))
    )
    _store_covariance(model, _PRIOR, 0, oscillator @ noise @ oscillator.T)
    store(model, (VARIANCE, 0), _squared(parameters, NOISE))


@kernel
def innovate(
    model: Array, series: Array, starts: Array, velocity_variance: float, out: Array
) -> None:
    """Filter the same series with each lane's model. NaN is a miss.

    Series k begins at ``starts[k]``, with a velocity of 0 and a ``velocity_variance``. ``out`` is
    (2, measurement, lane), and gets the innovations and their variances from each third point on.
    """
    align_stack()
    filled = 0
    for k in range(len(starts) - 1):
        gaussian, age = first_gaussian(model, series[starts[k]], 0.0, velocity_variance), 1
        for index in range(starts[k] + 1, starts[k + 1]):
            gaussian, z = predict(model, gaussian), series[u(index)]
            if z == z:
                error, variance = innovation(model, gaussian, z)
                gaussian, age = update(gaussian, error, 1.0 / variance), age + 1
                if age > 2:
                    store(out, (0, filled, 0), error)
                    store(out, (1, filled, 0), variance)
                    filled += 1


@kernel
def score_sums(found: Array, sums: Array) -> None:
    """Sum what Fisher scoring needs over the innovations and variances that `innovate` found.

    In each half of the lanes, the first is a model and the others differ from it a little. Row j of
    ``sums`` gets the products of lane j with the other lanes of its half: differences of the cost
    if either is the first, and of the information if neither is. Two more rows get each lane's
    cost, which is minus the log-likelihood, and its sum of weights.
    """
    align_stack()
    for row in range(len(sums)):
        store(sums, (row, 0), 0.0)
    is_first = _place_in_half() == 0
    for point in range(found.shape[1]):
        error, variance = load(found, (0, point, 0)), load(found, (1, point, 0))
        weight = 1.0 / variance
        nis, first = error * error * weight, _across_half(weight, 0)
        moved = where(is_first, error, error - _across_half(error, 0))
        widened = where(is_first, 1.0 - nis, variance * first - 1.0)
        for j in range(HALF):
            both = first * moved * _across_half(moved, j) + 0.5 * widened * _across_half(widened, j)
            store(sums, (j, 0), load(sums, (j, 0)) + both)
        store(sums, (HALF, 0), load(sums, (HALF, 0)) + 0.5 * (nis + log(variance)))
        store(sums, (HALF + 1, 0), load(sums, (HALF + 1, 0)) + weight)


@formula
def _across_half(value: Lanes, place: int) -> Lanes:
    return where(_lane_number() < HALF, lane(value, place), lane(value, HALF + place))


@formula
def first_gaussian(model: Array, z: Lanes, velocity: Lanes, velocity_variance: Lanes) -> AxisState:
    covariance = load_covariance(model, _PRIOR, 0) + diagonal(
        load(model, (VARIANCE, 0)), 0.0, 0.0, velocity_variance
    )
    return AxisState(matrix(((z,), (0.0,), (0.0,), (velocity,))), covariance)


@formula
def predict(model: Array, now: AxisState) -> AxisState:
    covariance = _stepped(model, _stepped(model, now.covariance).T) + load_covariance(
        model, _PROCESS, 0
    )
    return AxisState(_stepped(model, now.mean), covariance)


@formula
def innovation(model: Array, prior: AxisState, z: Lanes) -> tuple[Lanes, Lanes]:
    return z - entries(prior.mean)[0], entries(prior.covariance)[0] + load(model, (VARIANCE, 0))


@formula
def update(prior: AxisState, error: Lanes, weight: Lanes) -> AxisState:
    """Take in an innovation. ``weight`` is one over its variance, or 0 for a miss."""
    with_x = halves(halves(prior.covariance)[0])[0]
    gain = weight * with_x.T
    return AxisState(prior.mean + error * gain, _symmetric(prior.covariance - gain @ with_x))


@formula
def transition(model: Array) -> Matrix:
    return _stepped(model, diagonal(1.0, 1.0, 1.0, 1.0))


@formula
def moments(gaussian: AxisState) -> Matrix:
    """Return a column of the position, the velocity and their variances."""
    m, p = entries(gaussian.mean), entries(gaussian.covariance)
    return matrix(((m[0],), (m[1] + m[3],), (p[0],), (p[5] + 2.0 * p[7] + p[15],)))


@formula
def _stepped(model: Array, state: Matrix) -> Matrix:
    """Multiply by the transition matrix, without its zeros."""
    upper, lower = halves(state)
    (x, w), (a, drift) = halves(upper), halves(lower)
    moved = x + drift + _from_oscillator(model, _STEP, w, a)
    new_w, new_a = (
        _from_oscillator(model, _STEP + 2, w, a),
        _from_oscillator(model, _STEP + 4, w, a),
    )
    return matrix(((moved,), (new_w,), (new_a,), (drift,)))


@formula
def _from_oscillator(model: Array, row: int, w: Matrix, a: Matrix) -> Matrix:
    return load(model, (row, 0)) * w + load(model, (row + 1, 0)) * a


@formula
def _squared(parameters: Array, row: int) -> Lanes:
    return load(parameters, (row, 0)) * load(parameters, (row, 0))


@formula
def diagonal(x: Lanes, w: Lanes, a: Lanes, drift: Lanes) -> Matrix:
    return matrix(
        ((x, 0.0, 0.0, 0.0), (0.0, w, 0.0, 0.0), (0.0, 0.0, a, 0.0), (0.0, 0.0, 0.0, drift))
    )


@formula
def _upper(value: Matrix) -> tuple[Lanes, ...]:
    p = entries(value)
    return p[0], p[1], p[2], p[3], p[5], p[6], p[7], p[10], p[11], p[15]


@formula
def _mirrored(p: tuple[Lanes, ...]) -> Matrix:
    xx, xw, xa, xu, ww, wa, wu, aa, au, uu = p
    return matrix(((xx, xw, xa, xu), (xw, ww, wa, wu), (xa, wa, aa, au), (xu, wu, au, uu)))


@formula
def _symmetric(value: Matrix) -> Matrix:
    return _mirrored(_upper(value))


@formula
def _load_pair(array: Array, row: int, i: int) -> tuple[Lanes, Lanes]:
    return load(array, (row, i)), load(array, (row + 1, i))


@formula
def _load_four(array: Array, row: int, i: int) -> tuple[Lanes, ...]:
    return _load_pair(array, row, i) + _load_pair(array, row + 2, i)


@formula
def load_covariance(array: Array, row: int, i: int) -> Matrix:
    eight = _load_four(array, row, i) + _load_four(array, row + 4, i)
    return _mirrored(eight + _load_pair(array, row + 8, i))


@formula
def _store_covariance(array: Array, row: int, i: int, value: Matrix) -> None:
    for k, entry in enumerate(_upper(value)):
        store(array, (row + k, i), entry)


@formula
def load_gaussian(state: Array) -> AxisState:
    return AxisState(matrix((_load_four(state, 0, 0),)).T, load_covariance(state, 4, 0))


@formula
def store_gaussian(state: Array, gaussian: AxisState) -> None:
    for k, entry in enumerate(entries(gaussian.mean)):
        store(state, (k, 0), entry)
    _store_covariance(state, 4, 0, gaussian.covariance)
