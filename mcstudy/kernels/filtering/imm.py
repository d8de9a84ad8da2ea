"""The interacting multiple-model filter, on sixteen particles at once.

A particle is either quiet, or pushed by a force that the filter does not know. Each mode has an
extended Kalman filter, and the two differ only in their process noise.

A state is an array (row, slot). It begins with the rows of an `ekf` state, which hold the combined
estimate, so that whatever reads those can read these. The modes' own rows follow. While a slot's
``CHANCE`` is NaN, as after its first measurement, both modes will start from the combined estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.ekf import (
    STATE_ROWS,
    GaussianState,
    Noise,
    choose_gaussian,
    first_gaussian,
    has_started,
    innovation_fit,
    is_seen,
    load_gaussian,
    load_pair,
    load_symmetric,
    predict,
    store_gaussian,
    store_pair,
    update,
)
from mcstudy.kernels.filtering.stepping import Verlet, force_point
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import align_stack, at_least, load, sqrt, store, where
from mcstudy.kernels.vector.maths import exp_of_product, log
from mcstudy.kernels.vector.matrix import Matrix, entries
from mcstudy.kernels.vector.simd import LANES, Lanes

QUIET, PUSHED = STATE_ROWS, 2 * STATE_ROWS  # The first row of each mode's estimate.
CHANCE = 3 * STATE_ROWS  # of being pushed
MEASURED = CHANCE + 1  # The last frame's x and y, for the smoother.
LOG_LIKELIHOOD = MEASURED + 2  # of that measurement, given those before. NaN where the NIS is.
INNOVATION = LOG_LIKELIHOOD + 1  # Its innovation along x and y, in standard deviations.
IMM_ROWS = INNOVATION + 2

_LEAST_LOG = -600.0
LOG_TWO_PI = math.log(2 * math.pi)


class Switching(NamedTuple):
    """What sets the pushed mode apart, and the chances per frame to enter and to leave it."""

    variance: float  # of the push, per axis. It adds to the quiet mode's process noise.
    on: float
    off: float


@formula
def advance_modes(
    state: Array,
    push: Array,
    measured: Array,
    noise: Noise,
    nis: Array,
    switching: Switching,
    verlet: Verlet | None,
) -> None:
    """Do what `ekf.advance` does. ``push`` is that at the combined estimate's `force_point`."""
    mix(state, switching)
    predict_modes(state, push, noise, switching, verlet)
    update_modes(state, measured, noise, nis)
    combine(state, noise)


@step
def mix(state: Array, switching: Switching) -> None:
    """Let the modes switch: each starts from the blend of those that it may have come from."""
    align_stack()
    on, off = switching.on, switching.off
    for i in range(0, state.shape[1], LANES):
        known, combined = has_modes(state, i), load_gaussian(state, i)
        quiet = choose_gaussian(known, load_gaussian(state[QUIET:], i), combined)
        pushed = choose_gaussian(known, load_gaussian(state[PUSHED:], i), combined)
        chance = where(known, load(state, (CHANCE, i)), on / (on + off))
        for mode in (QUIET, PUSHED):
            store_gaussian(state[mode:], i, _blend(quiet, pushed, origin(mode, chance, switching)))
        store(state, (CHANCE, i), chance * (1.0 - off) + (1.0 - chance) * on)


@step
def predict_modes(
    state: Array, push: Array, noise: Noise, switching: Switching, verlet: Verlet | None
) -> None:
    align_stack()
    for mode in (QUIET, PUSHED):
        own_noise = with_push(noise, switching.variance if mode == PUSHED else 0.0)
        for i in range(0, state.shape[1], LANES):
            now = load_gaussian(state[mode:], i)
            a, jacobian = push_on(now, state, push, i, verlet)
            store_gaussian(state[mode:], i, predict(now, a, jacobian, own_noise, verlet))


@step
def update_modes(state: Array, measured: Array, noise: Noise, nis: Array) -> None:
    """Weigh the modes by how well each foresaw the measurement, and let each take it in."""
    align_stack()
    r = noise.measurement
    for i in range(0, state.shape[1], LANES):
        z, chance = load_pair(measured, 0, i), load(state, (CHANCE, i))
        quiet, pushed = load_gaussian(state[QUIET:], i), load_gaussian(state[PUSHED:], i)
        prior = _blend(quiet, pushed, chance)
        store(nis, i, innovation_fit(prior, z, r)[0])
        (dx, dy), (xx, _, _, yy) = entries(z - prior.q), entries(prior.qq)
        store(state, (INNOVATION, i), dx / sqrt(xx + r))
        store(state, (INNOVATION + 1, i), dy / sqrt(yy + r))
        after, evidence = _bayes(chance, _log_density(quiet, z, r), _log_density(pushed, z, r))
        store(state, (CHANCE, i), where(is_seen(z), after, chance))
        store(state, (LOG_LIKELIHOOD, i), evidence)
        store_pair(state, MEASURED, i, z)
        for mode in (QUIET, PUSHED):
            store_gaussian(state[mode:], i, update(load_gaussian(state[mode:], i), z, r)[0])


@step
def combine(state: Array, noise: Noise) -> None:
    """Blend the modes into the combined estimate, or start that at a slot's first measurement."""
    align_stack()
    for i in range(0, state.shape[1], LANES):
        started, chance = has_started(state, i), load(state, (CHANCE, i))
        gaussian = _blend(load_gaussian(state[QUIET:], i), load_gaussian(state[PUSHED:], i), chance)
        first = first_gaussian(load_pair(state, MEASURED, i), noise.measurement)
        store_gaussian(state, i, choose_gaussian(started, gaussian, first))
        store(state, (CHANCE, i), where(started, chance, np.nan))


@formula
def has_modes(state: Array, i: int) -> Lanes:
    """Tell the slots whose state was carried on from the frame before."""
    chance = load(state, (CHANCE, i))
    return chance == chance


@formula
def origin(mode: int, chance: Lanes, switching: Switching) -> Lanes:
    """Return the chance of being pushed now, for a particle that is in ``mode`` a frame later."""
    on, off = switching.on, switching.off
    from_quiet, from_pushed = (on, 1.0 - off) if mode == PUSHED else (1.0 - on, off)
    return chance * from_pushed / (chance * from_pushed + (1.0 - chance) * from_quiet)


@formula
def with_push(noise: Noise, variance: Lanes) -> Noise:
    """Add an unknown acceleration that holds for a frame."""
    qq, qv, vv = noise.qq + 0.25 * variance, noise.qv + 0.5 * variance, noise.vv + variance
    return Noise(qq, qv, vv, noise.measurement)


@formula
def push_on(
    gaussian: GaussianState, state: Array, push: Array, i: int, verlet: Verlet | None
) -> tuple[Matrix, Matrix]:
    """Carry the acceleration from the combined estimate to another, along its Jacobian."""
    combined, jacobian = load_gaussian(state, i), load_symmetric(push, 2, i)
    offset = force_point(gaussian.q - combined.q, gaussian.v - combined.v, verlet)
    return load_pair(push, 0, i) + jacobian @ offset, jacobian


@formula
def _blend(a: GaussianState, b: GaussianState, share: Lanes) -> GaussianState:
    """Return the mean and covariance of a mixture that has this share of ``b``."""
    dq, dv, rest = b.q - a.q, b.v - a.v, 1.0 - share
    both = share * rest
    return GaussianState(
        a.q + share * dq,
        a.v + share * dv,
        rest * a.qq + share * b.qq + both * dq @ dq.T,
        rest * a.qv + share * b.qv + both * dq @ dv.T,
        rest * a.vv + share * b.vv + both * dv @ dv.T,
    )


@formula
def _log_density(prior: GaussianState, z: Matrix, variance: float) -> Lanes:
    nis, determinant = innovation_fit(prior, z, variance)
    return -0.5 * (nis + log(determinant)) - LOG_TWO_PI


@formula
def _bayes(chance: Lanes, if_quiet: Lanes, if_pushed: Lanes) -> tuple[Lanes, Lanes]:
    """From two log-likelihoods, return the new chance and the log of the evidence."""
    top = where(if_quiet > if_pushed, if_quiet, if_pushed)
    quiet = (1.0 - chance) * exp_of_product(at_least(if_quiet - top, _LEAST_LOG), 1.0)
    pushed = chance * exp_of_product(at_least(if_pushed - top, _LEAST_LOG), 1.0)
    return pushed / (quiet + pushed), top + log(quiet + pushed)
