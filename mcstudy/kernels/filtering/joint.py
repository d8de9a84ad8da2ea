"""The joint filter and smoother: all of a cell's particles in one state, with cross-covariances.

They take one member at a time. A particle that has not been seen yet is coupled to nothing, and its
first measurement replaces its block.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.filtering.ekf import (
    NOT_STARTED,
    START_VELOCITY_VARIANCE,
    STATE_ROWS,
    X_VARIANCE,
    Noise,
)
from mcstudy.kernels.filtering.joint_motion import Cell, kept_share, move_mean, move_rows
from mcstudy.kernels.filtering.stepping import Verlet
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.dense import (
    SPAN,
    get,
    make_rows,
    multiply,
    put,
    solve,
    symmetrise,
    transpose,
    weigh,
)
from mcstudy.kernels.vector.jit import formula, lean_kernel, step
from mcstudy.kernels.vector.lanes import align_stack
from mcstudy.kernels.vector.simd import LANES

# Where the covariance's rows of a state of `ekf` stand in a particle's block.
_ROWS, _COLUMNS = (0, 0, 1, 0, 0, 1, 1, 2, 2, 3), (0, 1, 1, 2, 3, 2, 3, 2, 3, 3)

# Without process noise a prior becomes singular. Its variances are then raised by this share.
_SLACK = 1e-10


class Joint(NamedTuple):
    """Means and covariances: of every frame for a smoother, else of the last two."""

    means: Array  # (frame, entry)
    covariances: Array  # (frame, entry, entry)
    first_frames: Array  # (particle): in which it was first seen
    work: Array  # (4, entry, entry)
    change: Array  # (entry, 1)


def make_joint(particles: int, frames: int) -> Joint:
    size = 4 * particles
    means, covariances = make_rows(frames, size), make_rows(frames, size, size)
    work, change = make_rows(4, size, size), np.empty((size, 1))
    return Joint(means, covariances, np.empty(particles), work, change)


@lean_kernel
def run_joint(
    cell: Cell,
    measured: Array,
    noise: Noise,
    joint: Joint,
    states: Array,
    nis: Array,
    lane: int,
    verlet: Verlet | None,
) -> None:
    """Filter ``measured`` (frame, particle, axis), into one lane of the arrays of a `History`."""
    align_stack()
    kept, first_frames = len(joint.means), joint.first_frames
    for particle in range(len(first_frames)):
        first_frames[particle] = np.inf
    for i in range(joint.covariances.shape[1]):
        joint.means[kept - 1, i] = 0.0
        for j in range(joint.covariances.shape[2]):
            joint.covariances[kept - 1, i, j] = i == j
    for frame in range(len(measured)):
        mean, covariance = joint.means[frame % kept], joint.covariances[frame % kept]
        _predict(cell, noise, joint, frame - 1, mean, covariance, verlet)
        for particle in range(len(first_frames)):
            dx, dy, xx, xy, yy = _innovation(mean, covariance, noise, measured[frame], particle)
            normalised = xx * dx * dx + 2.0 * xy * dx * dy + yy * dy * dy
            has_started = first_frames[particle] < frame
            nis[frame, particle * LANES + lane] = normalised if has_started else np.nan
        for particle in range(len(first_frames)):
            if math.isnan(measured[frame, particle, 0] + measured[frame, particle, 1]):
                continue
            if first_frames[particle] < frame:
                _update(mean, covariance, noise, measured[frame], particle, joint.work[0])
            else:
                _start(mean, covariance, noise, measured[frame], particle)
                first_frames[particle] = frame
        symmetrise(covariance)
        _record(joint, frame, states[frame], lane)


@lean_kernel
def smooth_joint(
    cell: Cell, noise: Noise, joint: Joint, states: Array, lane: int, verlet: Verlet | None
) -> None:
    """Run the Rauch-Tung-Striebel pass, with the covariance as a sum of positive terms.

    That is K P K' + G (Q + the later P) G', where G is the gain and K = I - G F.
    """
    align_stack()
    moved, prior, gain, spare = joint.work[0], joint.work[1], joint.work[2], joint.work[3]
    for frame in range(len(joint.means) - 2, -1, -1):
        covariance, later = joint.covariances[frame], joint.covariances[frame + 1]
        for slack in (0.0, _SLACK):
            _predict(cell, noise, joint, frame, spare[0], prior, verlet)
            for entry in range(len(covariance)):
                joint.change[u(entry), 0] = joint.means[frame + 1, u(entry)] - spare[0, u(entry)]
            if solve(gain, prior, moved, spare, slack):  # G'
                break
        for column in range(0, covariance.shape[1], SPAN):
            correction = weigh(joint.change, 0, gain, column, 0, len(gain))
            put(joint.means, frame, column, get(joint.means, frame, column) + correction)
        kept_share(cell, spare, gain, verlet)  # K'
        multiply(moved, covariance, spare, None)
        multiply(covariance, spare, moved, None)
        for i in range(len(later)):
            for column in range(0, later.shape[1], SPAN):
                put(prior, i, column, get(later, i, column))
        _add_process_noise(prior, noise)
        multiply(moved, prior, gain, None)
        multiply(covariance, gain, moved, covariance)
        symmetrise(covariance)
        _record(joint, frame, states[frame], lane)


@formula
def _predict(
    cell: Cell,
    noise: Noise,
    joint: Joint,
    frame: int,
    mean: Array,
    covariance: Array,
    verlet: Verlet | None,
) -> None:
    """Predict from a frame. F P stays in ``joint.work[0]``."""
    at, moved = frame % len(joint.means), joint.work[0]
    move_mean(cell, joint.means[at], joint.first_frames, frame, mean, verlet)
    move_rows(cell, moved, joint.covariances[at], verlet)
    transpose(covariance, moved)
    move_rows(cell, covariance, covariance, verlet)
    _add_process_noise(covariance, noise)


@formula
def _add_process_noise(covariance: Array, noise: Noise) -> None:
    for first in range(0, len(covariance), 4):
        for q, v in ((u(first), u(first + 2)), (u(first + 1), u(first + 3))):
            covariance[q, q] += noise.qq
            covariance[q, v] += noise.qv
            covariance[v, q] += noise.qv
            covariance[v, v] += noise.vv


@formula
def _innovation(
    mean: Array, covariance: Array, noise: Noise, measured: Array, particle: int
) -> tuple[float, float, float, float, float]:
    """Return a particle's innovation (x, y), and the inverse of its covariance (xx, xy, yy)."""
    x, y = u(4 * particle), u(4 * particle + 1)
    xx, yy = covariance[x, x] + noise.measurement, covariance[y, y] + noise.measurement
    scale = 1.0 / (xx * yy - covariance[x, y] ** 2)
    dx, dy = measured[particle, 0] - mean[x], measured[particle, 1] - mean[y]
    return dx, dy, scale * yy, -scale * covariance[x, y], scale * xx


@step
def _update(
    mean: Array, covariance: Array, noise: Noise, measured: Array, particle: int, work: Array
) -> None:
    """Take in one particle's measurement, in the Joseph form."""
    dx, dy, xx, xy, yy = _innovation(mean, covariance, noise, measured, particle)
    x, y, columns = 4 * particle, 4 * particle + 1, range(0, covariance.shape[1], SPAN)
    for column in columns:  # ``work`` gets the two rows of H P, then the two of K'.
        by_x, by_y = get(covariance, x, column), get(covariance, y, column)
        put(work, 0, column, by_x)
        put(work, 1, column, by_y)
        put(work, 2, column, xx * by_x + xy * by_y)
        put(work, 3, column, xy * by_x + yy * by_y)
    for i in range(len(covariance)):
        gain_x, gain_y = work[2, u(i)], work[3, u(i)]
        mean[u(i)] += gain_x * dx + gain_y * dy
        _subtract(covariance, i, gain_x, gain_y, work, 0)
    for i in range(len(covariance)):
        # The row's part of (I - K H) P H' - K R, which would be zero but for rounding.
        left_x = covariance[u(i), u(x)] - noise.measurement * work[2, u(i)]
        left_y = covariance[u(i), u(y)] - noise.measurement * work[3, u(i)]
        _subtract(covariance, i, left_x, left_y, work, 2)


@formula
def _subtract(a: Array, row: int, one: float, other: float, rows: Array, first: int) -> None:
    """Take multiples of two neighbouring ``rows`` from one of ``a``."""
    for column in range(0, a.shape[1], SPAN):
        rest = get(a, row, column) - one * get(rows, first, column)
        put(a, row, column, rest - other * get(rows, first + 1, column))


@formula
def _start(mean: Array, covariance: Array, noise: Noise, measured: Array, particle: int) -> None:
    for axis in range(2):
        q, v = 4 * particle + axis, 4 * particle + axis + 2
        mean[q], mean[v] = measured[particle, axis], 0.0
        covariance[q, q], covariance[v, v] = noise.measurement, START_VELOCITY_VARIANCE
        covariance[q, v] = covariance[v, q] = 0.0


@step
def _record(joint: Joint, frame: int, state: Array, lane: int) -> None:
    """Write each particle's own state and covariance, as `ekf` keeps them."""
    at = frame % len(joint.means)
    mean, covariance = joint.means[at], joint.covariances[at]
    for particle in range(len(joint.first_frames)):
        slot, first = u(particle * LANES + lane), 4 * particle
        for k in range(X_VARIANCE):
            state[k, slot] = mean[u(first + k)]
        for k in range(STATE_ROWS - X_VARIANCE):
            state[X_VARIANCE + k, slot] = covariance[u(first + _ROWS[k]), u(first + _COLUMNS[k])]
        if joint.first_frames[particle] > frame:
            for k in range(STATE_ROWS):
                state[k, slot] = NOT_STARTED if k == X_VARIANCE else np.nan
