"""The filter over a table of linked detections, whose tracks come and go.

Each live track has a slot of the filter's state. Time counts in ticks, one per frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.filtering.ekf import (
    STATE_ROWS,
    VX_VARIANCE,
    VY_VARIANCE,
    X_VARIANCE,
    Y_VARIANCE,
    Noise,
    advance,
    make_states,
    smooth,
)
from mcstudy.kernels.filtering.imm import (
    INNOVATION,
    LOG_LIKELIHOOD,
    LOG_TWO_PI,
    Switching,
    advance_modes,
)
from mcstudy.kernels.filtering.imm_smoother import smooth_modes
from mcstudy.kernels.filtering.stepping import Verlet, fill_halfway
from mcstudy.kernels.motion.neighbours import Grid
from mcstudy.kernels.motion.pairs import FORCE_ROWS, ForceLaw
from mcstudy.kernels.motion.yukawa import linearise
from mcstudy.kernels.vector.jit import formula, kernel
from mcstudy.kernels.vector.lanes import align_stack

# The rows of the results: position, velocity and their variances; the normalised innovation squared
# and the log-determinant of its covariance; the model's acceleration; the track's length so far;
# the innovation along each axis, in standard deviations; the covariance of x and y.
X, Y, VX, VY, VARIANCES, NIS, LOG_DETERMINANT, AX, AY, AGE, WHITENED = *range(5), *range(8, 14)
XY_COVARIANCE, RESULTS = WHITENED + 2, WHITENED + 3
_REPORTED = (0, 1, 2, 3, X_VARIANCE, Y_VARIANCE, VX_VARIANCE, VY_VARIANCE)
STATE_RESULTS = (*enumerate(_REPORTED), (XY_COVARIANCE, X_VARIANCE + 1))  # (result, row of a state)
_NUMBER, _LAST_TICK, _AGE, _BALANCED = range(4)
_WAITING = float(make_states(1)[X_VARIANCE, 0])
_BALANCE_FRAMES = 200


class Rows(NamedTuple):
    """Linked detections, sorted by time."""

    tick: np.ndarray
    number: np.ndarray
    slot: np.ndarray
    measured: np.ndarray  # (row, axis)
    start: np.ndarray  # (row, 3): a new track's likely velocity, and its mean error.
    steady: np.ndarray  # (row, axis), as `linearise` takes it. NaN: whatever balances the others.


class TrackSlots(NamedTuple):
    """The live filters. The last axis of each array is the slot, but for the clock."""

    state: np.ndarray
    last_seen: np.ndarray
    steady: np.ndarray
    book: np.ndarray  # The track's number, last tick and age, and whether its force is balanced.
    clock: np.ndarray


class Forces(NamedTuple):
    law: ForceLaw
    grid: Grid
    tracked: bool  # They come from the neighbours' estimates, not their measurements.


class TrackHistory(NamedTuple):
    """What smoothing needs of every tick: (tick, row, slot)."""

    states: np.ndarray
    pushes: np.ndarray
    numbers: np.ndarray


def make_slots(size: int, rows: int) -> TrackSlots:
    book, unseen = np.full((4, size), -1), np.full((2, size), np.nan)
    return TrackSlots(
        make_states(size, rows=rows), unseen, np.zeros((2, size)), book, np.full(1, -1)
    )


def make_track_history(ticks: int, size: int, rows: int) -> TrackHistory:
    states, pushes = np.empty((ticks, rows, size)), np.empty((ticks, FORCE_ROWS, size))
    return TrackHistory(states, pushes, np.empty((ticks, size), np.int64))


@kernel
def filter_rows(
    rows: Rows,
    slots: TrackSlots,
    noise: Noise,
    memory: int,
    forces: Forces | None,
    verlet: Verlet | None,
    switching: Switching | None,
    history: TrackHistory | None,
    results: np.ndarray,
) -> None:
    """Run the filters up to the last row's tick, and fill ``results`` (result, row).

    With a ``switching`` they are those of `imm`.
    """
    align_stack()
    size, end = slots.state.shape[1], 0
    push, seen, nis = np.zeros((FORCE_ROWS, size)), np.empty((2, size)), np.empty(size)
    points = np.empty((2, 2, size))
    while end < len(rows.tick):
        tick = slots.clock[0] = slots.clock[0] + 1
        first = end
        while end < len(rows.tick) and rows.tick[end] == tick:
            end += 1
        _take_slots(rows, first, end, slots, tick - memory - 1, seen)
        if forces is not None:
            own, sources = slots.state, slots.state if forces.tracked else slots.last_seen
            if verlet is not None:
                fill_halfway(own, seen, slots.last_seen, forces.tracked, verlet, points)
                own, sources = points[0], points[0 if forces.tracked else 1]
            linearise(forces.law, forces.grid, sources, slots.steady, own, push)
            _balance(slots, push)
        if switching is None:
            advance(slots.state, push, seen, noise, nis, verlet)
        else:
            advance_modes(slots.state, push, seen, noise, nis, switching, verlet)
        for row in range(first, end):
            _record(rows, row, slots, push, nis, results)
            if switching is None:
                _record_fit(rows, row, slots.state, noise.measurement, results)
            else:
                _record_mixed_fit(rows, row, slots.state, results)
        if history is not None:
            _copy(slots.state, history.states[tick])
            _copy(push, history.pushes[tick])
            _copy(slots.book[: _NUMBER + 1], history.numbers[tick : tick + 1])


@kernel
def smooth_rows(
    rows: Rows,
    history: TrackHistory,
    noise: Noise,
    verlet: Verlet | None,
    switching: Switching | None,
    results: np.ndarray,
) -> None:
    """Replace the filtered positions, velocities and variances by smoothed ones."""
    align_stack()
    if switching is None:
        _smooth_tracks(history, noise, verlet, np.empty(history.states.shape[1:]))
    else:
        smooth_modes(history.states, history.pushes, noise, switching, verlet)
    for row in range(len(rows.tick)):
        _report(history.states[rows.tick[row]], rows.slot[row], row, results)


@formula
def _smooth_tracks(
    history: TrackHistory, noise: Noise, verlet: Verlet | None, filtered: np.ndarray
) -> None:
    states, numbers = history.states, history.numbers
    for tick in range(len(states) - 2, -1, -1):
        _copy(states[tick], filtered)
        smooth(states[tick], history.pushes[tick + 1], states[tick + 1], noise, verlet)
        for slot in range(states.shape[2]):
            if numbers[tick, slot] != numbers[tick + 1, slot] or math.isnan(states[tick, 0, slot]):
                for entry in range(STATE_ROWS):
                    states[tick, entry, slot] = filtered[entry, slot]


@formula
def _take_slots(
    rows: Rows, first: int, end: int, slots: TrackSlots, oldest: int, seen: np.ndarray
) -> None:
    """End the tracks last seen before the tick ``oldest``, and hand out a frame's measurements."""
    book = slots.book
    for slot in range(book.shape[1]):
        seen[0, u(slot)] = seen[1, u(slot)] = np.nan
        if book[_NUMBER, u(slot)] >= 0 and book[_LAST_TICK, u(slot)] < oldest:
            _vacate(slots, slot)
    for index in range(first, end):
        row, k = u(index), u(rows.slot[u(index)])
        if book[_NUMBER, k] != rows.number[row]:
            _vacate(slots, rows.slot[row])
            book[_NUMBER, k], book[_BALANCED, k] = rows.number[row], math.isnan(rows.steady[row, 0])
            for axis in range(2):
                slots.steady[axis, k] = 0.0 if book[_BALANCED, k] else rows.steady[row, axis]
        book[_LAST_TICK, k] = rows.tick[row]
        book[_AGE, k] += 1
        seen[0, k], seen[1, k] = rows.measured[row, 0], rows.measured[row, 1]


@formula
def _vacate(slots: TrackSlots, slot: int) -> None:
    k = u(slot)
    for entry in range(len(slots.state)):
        slots.state[entry, k] = np.nan
    slots.state[X_VARIANCE, k], slots.last_seen[0, k], slots.last_seen[1, k] = (
        _WAITING,
        np.nan,
        np.nan,
    )
    slots.book[_NUMBER, k], slots.book[_AGE, k] = -1, 0


@formula
def _balance(slots: TrackSlots, push: np.ndarray) -> None:
    """Keep a steady force that nobody has given at minus the running mean of the others."""
    for slot in range(push.shape[1]):
        frames = min(slots.book[_AGE, slot] - 1, _BALANCE_FRAMES)
        if slots.book[_BALANCED, slot] > 0 and frames > 0:
            for axis in range(2):
                change = push[axis, slot] / frames
                slots.steady[axis, slot] -= change
                push[axis, slot] -= change


@formula
def _record(
    rows: Rows,
    index: int,
    slots: TrackSlots,
    push: np.ndarray,
    nis: np.ndarray,
    results: np.ndarray,
) -> None:
    row, k, state = u(index), u(rows.slot[u(index)]), slots.state
    if slots.book[_AGE, k] == 1:
        state[VX, k], state[VY, k] = rows.start[row, 0], rows.start[row, 1]
        state[VX_VARIANCE, k] += 4 * rows.start[row, 2] ** 2
        state[VY_VARIANCE, k] = state[VX_VARIANCE, k]
    slots.last_seen[0, k], slots.last_seen[1, k] = rows.measured[row, 0], rows.measured[row, 1]
    _report(state, rows.slot[row], index, results)
    results[NIS, row], results[AGE, row] = nis[k], slots.book[_AGE, k]
    for axis in range(2):
        results[AX + axis, row] = push[axis, k] - slots.steady[axis, k]


@formula
def _record_fit(
    rows: Rows, index: int, state: np.ndarray, variance: float, results: np.ndarray
) -> None:
    """The posterior is R - R S⁻¹ R, which gives away the innovation's covariance S."""
    row, k = u(index), u(rows.slot[u(index)])
    xx, yy = variance - state[X_VARIANCE, k], variance - state[Y_VARIANCE, k]
    results[LOG_DETERMINANT, row] = math.log(
        variance**4 / (xx * yy - state[X_VARIANCE + 1, k] ** 2)
    )
    results[WHITENED, row] = (rows.measured[row, 0] - state[X, k]) / math.sqrt(xx)
    results[WHITENED + 1, row] = (rows.measured[row, 1] - state[Y, k]) / math.sqrt(yy)


@formula
def _record_mixed_fit(rows: Rows, index: int, state: np.ndarray, results: np.ndarray) -> None:
    """The log-determinant is that which gives a Gaussian the mixture's likelihood."""
    row, k = u(index), u(rows.slot[u(index)])
    results[LOG_DETERMINANT, row] = -2 * (state[LOG_LIKELIHOOD, k] + LOG_TWO_PI) - results[NIS, row]
    for axis in range(2):
        results[WHITENED + axis, row] = state[INNOVATION + axis, k]


@formula
def _report(state: np.ndarray, slot: int, row: int, results: np.ndarray) -> None:
    for result, entry in STATE_RESULTS:
        results[u(result), u(row)] = state[u(entry), u(slot)]


@formula
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(source.shape[0]):
        for slot in range(source.shape[1]):
            target[u(row), u(slot)] = source[u(row), u(slot)]
