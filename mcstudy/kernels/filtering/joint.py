"""The joint filter and smoother: all of a cell's particles in one state, with cross-covariances.

The state lists x, y, vx, vy of the first particle, then of the next. A particle that has not been
seen yet is coupled to nothing, and its first measurement replaces its block.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.ekf import (
    Belief,
    Noise,
    choose_belief,
    first_belief,
    inverse,
    is_seen,
    load_pair,
    store_belief,
)
from mcstudy.kernels.filtering.scored_runs import History
from mcstudy.kernels.filtering.stepping import Verlet, force_point, moved
from mcstudy.kernels.motion.slots import Slots, gather
from mcstudy.kernels.motion.yukawa import Field, add_pair, no_push, separation
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.dense import (
    add,
    combine,
    divide,
    get,
    multiply,
    put,
    set_diagonal,
    symmetrise,
)
from mcstudy.kernels.vector.jit import formula, kernel, step
from mcstudy.kernels.vector.lanes import bits, load, splat, store, where
from mcstudy.kernels.vector.maths import lane_numbers
from mcstudy.kernels.vector.matrix import Matrix, choose, entries, matrix
from mcstudy.kernels.vector.simd import LANES, Lanes


class Joint(NamedTuple):
    """Means and covariances: of every frame for a smoother, else of the last two."""

    means: Array  # (frame, entry, 1, lane)
    covariances: Array  # (frame, entry, entry, lane)
    first_frame: Array  # (slot): in which its particle was first seen
    work: Array  # (6, entry, entry, lane)
    seen: Array  # (axis, slot)


def make_joint(particles: int, frames: int) -> Joint:
    size, slots = 4 * particles, particles * LANES
    means, covariances = aligned((frames, size, 1, LANES)), aligned((frames, size, size, LANES))
    work = aligned((6, size, size, LANES))
    return Joint(means, covariances, np.empty(slots), work, np.empty((2, slots)))


@kernel
def run_joint(
    field: Field,
    slots: Slots,
    measured: Array,
    noise: Noise,
    joint: Joint,
    history: History,
    verlet: Verlet | None,
) -> None:
    """Filter ``measured``, and record each particle's own state and covariance."""
    for i in range(0, len(joint.first_frame), LANES):
        store(joint.first_frame, i, np.inf)
    kept = len(joint.means)
    set_diagonal(joint.covariances[kept - 1], 1.0)
    for entry in range(joint.means.shape[1]):
        put(joint.means[kept - 1], entry, 0, 0.0)
    for frame in range(measured.shape[1]):
        mean, covariance = joint.means[frame % kept], joint.covariances[frame % kept]
        _predict(field, noise, joint, frame - 1, mean, covariance, verlet)
        gather(slots, measured, frame, joint.seen)
        for particle in range(field.law.particles):
            _, _, nis = _innovation(joint, noise, frame, particle)
            store(history.nis, (frame, particle * LANES), nis)
        for particle in range(field.law.particles):
            _update(joint, noise, frame, particle)
            _start(joint, noise, frame, particle)
        symmetrise(covariance)
        _record(joint, frame, history.states[frame])


@kernel
def smooth_joint(
    field: Field, noise: Noise, joint: Joint, history: History, verlet: Verlet | None
) -> None:
    """Run the Rauch-Tung-Striebel pass, with the covariance as a sum of positive terms."""
    transition, gain, prior, kept = joint.work[0], joint.work[1], joint.work[2], joint.work[3]
    product, zero, predicted = joint.work[4], joint.work[5], np.empty(joint.means.shape[1:])
    set_diagonal(zero, 0.0)
    for frame in range(len(joint.means) - 2, -1, -1):
        mean, covariance = joint.means[frame], joint.covariances[frame]
        _predict(field, noise, joint, frame, predicted, prior, verlet)
        multiply(gain, covariance, transition)
        divide(gain, prior)
        for i in range(len(mean)):
            for j in range(len(mean)):
                change = get(joint.means[frame + 1], j, 0) - get(predicted, j, 0)
                add(mean, i, 0, get(gain, i, j) * change)
        # kept = I - G F
        combine(product, zero, 1.0, transition)
        multiply(prior, product, gain)
        set_diagonal(kept, 1.0)
        combine(kept, kept, -1.0, prior)
        # P = kept P kept' + G (Q + the later P) G'
        multiply(product, kept, covariance)
        multiply(covariance, product, kept)
        combine(prior, zero, 1.0, joint.covariances[frame + 1])
        _add_process_noise(prior, noise)
        multiply(product, gain, prior)
        multiply(prior, product, gain)
        combine(covariance, covariance, 1.0, prior)
        symmetrise(covariance)
        _record(joint, frame, history.states[frame])


@step
def _predict(
    field: Field,
    noise: Noise,
    joint: Joint,
    frame: int,
    mean: Array,
    covariance: Array,
    verlet: Verlet | None,
) -> None:
    """Predict from a frame. The transition's Jacobian stays in ``joint.work[0]``."""
    transition, product, at = joint.work[0], joint.work[1], frame % len(joint.means)
    old = joint.means[at]
    set_diagonal(transition, 1.0)
    for i in range(field.law.particles):
        started = _has_started(joint, i, frame)
        q, v = _pair(old, 4 * i, 0), _pair(old, 4 * i + 2, 0)
        point = force_point(q, v, verlet)
        trap = where(started, field.law.trap, 0.0)
        a = where(started, 1.0, 0.0) * load_pair(field.steady, 0, i * LANES) - trap * point
        _couple(transition, i, i, -trap, splat(0.0), -trap, verlet)
        for j in range(field.law.particles):
            if j == i:
                continue
            other = force_point(_pair(old, 4 * j, 0), _pair(old, 4 * j + 2, 0), verlet)
            dx, dy = entries(point - other)
            both = started & _has_started(joint, j, frame) & _are_partners(field, i, j)
            pair = separation(where(both, dx, np.nan), dy)
            ax, ay, xx, xy, yy = add_pair(no_push(), field.law, pair)
            a = a + matrix(((ax,), (ay,)))
            _couple(transition, i, i, xx, xy, yy, verlet)
            _couple(transition, i, j, -xx, -xy, -yy, verlet)
        q, v = moved(q, v, a, verlet)
        _put_pair(mean, 4 * i, 0, q)
        _put_pair(mean, 4 * i + 2, 0, v)
        for row in range(4 * i, 4 * i + 2):
            if verlet is None:
                add(transition, row, row + 2, splat(1.0))
            else:
                add(transition, row, row + 2, splat(verlet.drift))
                add(transition, row + 2, row + 2, splat(verlet.decay - 1.0))
    multiply(product, transition, joint.covariances[at])
    multiply(covariance, product, transition)
    _add_process_noise(covariance, noise)


@formula
def _are_partners(field: Field, i: int, j: int) -> Lanes:
    found = splat(field.partners.size) == 0
    for turn in range(len(field.partners)):
        found |= load(field.partners, (turn, i * LANES)) == j * LANES + lane_numbers()
    return found


@step
def _couple(
    transition: Array, i: int, j: int, xx: Lanes, xy: Lanes, yy: Lanes, verlet: Verlet | None
) -> None:
    """Add what follows from the derivative of particle i's acceleration by particle j's place."""
    to_q, to_v = moved(0.0, 0.0, 1.0, verlet)
    for row, share in ((4 * i, to_q), (4 * i + 2, to_v)):
        _add_block(transition, row, 4 * j, share, xx, xy, yy)
        if verlet is not None:
            _add_block(transition, row, 4 * j + 2, share * verlet.half, xx, xy, yy)


@formula
def _add_block(
    a: Array, row: int, column: int, share: float, xx: Lanes, xy: Lanes, yy: Lanes
) -> None:
    add(a, row, column, share * xx)
    add(a, row, column + 1, share * xy)
    add(a, row + 1, column, share * xy)
    add(a, row + 1, column + 1, share * yy)


@step
def _add_process_noise(covariance: Array, noise: Noise) -> None:
    for first in range(0, len(covariance), 4):
        for q in range(first, first + 2):
            add(covariance, q, q, splat(noise.qq))
            add(covariance, q, q + 2, splat(noise.qv))
            add(covariance, q + 2, q, splat(noise.qv))
            add(covariance, q + 2, q + 2, splat(noise.vv))


@formula
def _innovation(
    joint: Joint, noise: Noise, frame: int, particle: int
) -> tuple[Matrix, Matrix, Lanes]:
    """Return a particle's innovation and its inverse covariance, zero if unused, and the NIS."""
    at, z = frame % len(joint.means), load_pair(joint.seen, 0, particle * LANES)
    used = is_seen(z) & _has_started(joint, particle, frame - 1)
    innovation = choose(used, z - _pair(joint.means[at], 4 * particle, 0), matrix(((0.0,), (0.0,))))
    spread = _block(joint.covariances[at], 4 * particle, 4 * particle)
    spread = spread + matrix(((noise.measurement, 0.0), (0.0, noise.measurement)))
    weight = where(used, 1.0, 0.0) * inverse(spread)
    (nis,) = entries(innovation.T @ weight @ innovation)
    return innovation, weight, where(used, nis, np.nan)


@step
def _update(joint: Joint, noise: Noise, frame: int, particle: int) -> None:
    """Take in one particle's measurement in the Joseph form, a row of the covariance at a time."""
    at, q = frame % len(joint.means), 4 * particle
    mean, covariance, gain, rows = (
        joint.means[at],
        joint.covariances[at],
        joint.work[1],
        joint.work[2],
    )
    innovation, weight, _ = _innovation(joint, noise, frame, particle)
    for i in range(len(mean)):
        row_gain = _pair_across(covariance, i, q).T @ weight
        _put_pair(gain, 0, i, row_gain.T)
        _put_pair(rows, 0, i, _pair(covariance, q, i))
        add(mean, i, 0, entries(row_gain @ innovation)[0])
    for i in range(len(mean)):
        row_gain = _pair(gain, 0, i).T
        for j in range(len(mean)):
            add(covariance, i, j, -entries(row_gain @ _pair(rows, 0, j))[0])
        # The row's part of K R - (I - K H) P H', which would be zero but for rounding.
        residue = noise.measurement * row_gain - _pair_across(covariance, i, q).T
        for j in range(len(mean)):
            add(covariance, i, j, entries(residue @ _pair(gain, 0, j))[0])


@step
def _start(joint: Joint, noise: Noise, frame: int, particle: int) -> None:
    at, q, slot = frame % len(joint.means), 4 * particle, particle * LANES
    z = load_pair(joint.seen, 0, slot)
    starts = is_seen(z) & ~_has_started(joint, particle, frame)
    if bits(starts):
        mean, covariance = joint.means[at], joint.covariances[at]
        old = _own_belief(mean, covariance, particle)
        new = choose_belief(starts, first_belief(z, noise.measurement), old)
        _put_pair(mean, q, 0, new.q)
        _put_pair(mean, q + 2, 0, new.v)
        for k, value in enumerate(entries(matrix(((new.qq, new.qv), (new.qv.T, new.vv))))):
            put(covariance, q + k // 4, q + k % 4, value)
        store(joint.first_frame, slot, where(starts, frame, load(joint.first_frame, slot)))


@step
def _record(joint: Joint, frame: int, state: Array) -> None:
    at, waiting = frame % len(joint.means), first_belief(matrix(((np.nan,), (np.nan,))), 1.0)
    for particle in range(state.shape[1] // LANES):
        belief = _own_belief(joint.means[at], joint.covariances[at], particle)
        started = _has_started(joint, particle, frame)
        store_belief(state, particle * LANES, choose_belief(started, belief, waiting))


@formula
def _own_belief(mean: Array, covariance: Array, particle: int) -> Belief:
    q, v = 4 * particle, 4 * particle + 2
    qq, qv, vv = _block(covariance, q, q), _block(covariance, q, v), _block(covariance, v, v)
    return Belief(_pair(mean, q, 0), _pair(mean, v, 0), qq, qv, vv)


@formula
def _has_started(joint: Joint, particle: int, frame: int) -> Lanes:
    return load(joint.first_frame, particle * LANES) <= frame


@formula
def _pair(a: Array, row: int, column: int) -> Matrix:
    return matrix(((get(a, row, column),), (get(a, row + 1, column),)))


@formula
def _pair_across(a: Array, row: int, column: int) -> Matrix:
    return matrix(((get(a, row, column),), (get(a, row, column + 1),)))


@formula
def _block(a: Array, row: int, column: int) -> Matrix:
    return matrix(((_pair(a, row, column), _pair(a, row, column + 1)),))


@formula
def _put_pair(a: Array, row: int, column: int, pair: Matrix) -> None:
    first, second = entries(pair)
    put(a, row, column, first)
    put(a, row + 1, column, second)
