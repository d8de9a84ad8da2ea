"""Estimators run through a recording, and scored on the way."""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.ekf import STATE_ROWS, X_VARIANCE, Y_VARIANCE, Noise, advance, smooth
from mcstudy.kernels.jit import formula, kernel
from mcstudy.kernels.lanes import load, store, where
from mcstudy.kernels.neighbours import Grid
from mcstudy.kernels.score import Reference, Scorer, Scores, score_frame, show_truth
from mcstudy.kernels.simd import LANES
from mcstudy.kernels.slots import Slots, gather
from mcstudy.kernels.yukawa import PUSH_ROWS, Array, ForceLaw, linearise


class Bank(NamedTuple):
    """Filters that differ only in their noises, and so share each frame's measurements."""

    states: Array  # (variant, row, slot)
    noises: Array  # (variant, field of Noise)
    steady: Array  # (axis, slot), as `linearise` takes it
    tracked: bool  # Forces come from the neighbours' estimates, not their measurements.


class History(NamedTuple):
    """One variant's filters in every frame, for as many slots as are wanted."""

    states: Array  # (frame, row, slot)
    pushes: Array  # (frame, row, slot): what predicted this frame from the one before
    nis: Array  # (frame, slot)


class Judge(NamedTuple):
    """All that scoring needs."""

    scorer: Scorer
    reference: Reference
    scores: Scores


def make_history(frames: int, size: int) -> History:
    shapes = (frames, STATE_ROWS, size), (frames, PUSH_ROWS, size), (frames, size)
    return History(*(np.empty(shape) for shape in shapes))


@kernel
def run_filters(
    law: ForceLaw,
    grid: Grid | None,
    slots: Slots,
    measured: Array,
    bank: Bank,
    judge: Judge | None,
    history: History | None,
) -> None:
    """Filter ``measured`` (member, frame, particle, axis). Score it, or record the history."""
    size = bank.states.shape[2]
    seen, last_seen = np.empty((2, len(slots.row))), np.full((2, len(slots.row)), np.nan)
    scratch = np.empty((PUSH_ROWS, size)), np.empty(size)
    for frame in range(measured.shape[1]):
        gather(slots, measured, frame, seen)
        _filter_frame(law, grid, slots, bank, judge, history, frame, seen, last_seen, scratch)


@formula
def _filter_frame(
    law: ForceLaw,
    grid: Grid | None,
    slots: Slots,
    bank: Bank,
    judge: Judge | None,
    history: History | None,
    frame: int,
    seen: Array,
    last_seen: Array,
    scratch: tuple[Array, Array],
) -> None:
    push, nis = scratch
    if judge is not None:
        show_truth(judge.scorer, judge.reference, slots, frame)
    for variant in range(len(bank.states)):
        state = bank.states[variant]
        linearise(law, grid, state if bank.tracked else last_seen, bank.steady, state, push)
        advance(state, push, seen, _noise(bank.noises[variant]), nis)
        if judge is not None:
            score_frame(
                judge.scorer, judge.reference, slots, judge.scores, variant, frame, state, nis
            )
        if history is not None:
            for i in range(0, history.nis.shape[1], LANES):
                for row in range(STATE_ROWS):
                    store(history.states, (frame, row, i), load(state, (row, i)))
                for row in range(PUSH_ROWS):
                    store(history.pushes, (frame, row, i), load(push, (row, i)))
                store(history.nis, (frame, i), load(nis, i))
    for i in range(0, seen.shape[1], LANES):
        x, y = load(seen, (0, i)), load(seen, (1, i))
        whole = (x == x) & (y == y)
        store(last_seen, (0, i), where(whole, x, load(last_seen, (0, i))))
        store(last_seen, (1, i), where(whole, y, load(last_seen, (1, i))))


@formula
def _noise(row: Array) -> Noise:
    return Noise(row[0], row[1], row[2], row[3])


@kernel
def smooth_history(history: History, noise: Noise) -> None:
    """Turn filtered states into smoothed ones."""
    for frame in range(len(history.states) - 2, -1, -1):
        smooth(history.states[frame], history.pushes[frame + 1], history.states[frame + 1], noise)


@kernel
def score_history(slots: Slots, history: History, judge: Judge, variant: int) -> None:
    for frame in range(len(history.states)):
        show_truth(judge.scorer, judge.reference, slots, frame)
        state, nis = history.states[frame], history.nis[frame]
        score_frame(judge.scorer, judge.reference, slots, judge.scores, variant, frame, state, nis)


@kernel
def score_raw(slots: Slots, measured: Array, state: Array, hold: bool, judge: Judge) -> None:
    """Score raw positions and two-frame velocities, given a fresh ``state``.

    A missed frame is not scored, or with ``hold`` repeats the last position and velocity.
    """
    size, waiting = state.shape[1], state[X_VARIANCE, 0]
    seen, nis, last_frame = np.empty((2, size)), np.empty(size), np.empty(size)
    for i in range(size):
        nis[i], state[X_VARIANCE + 1, i], state[Y_VARIANCE, i] = np.nan, 0.0, 1.0
    for frame in range(measured.shape[1]):
        gather(slots, measured, frame, seen)
        for i in range(0, size, LANES):
            whole = load(seen, (0, i)) + load(seen, (1, i)) < np.inf
            for axis in range(2):
                new, old = load(seen, (axis, i)), load(state, (axis, i))
                speed = where(old == old, (new - old) / (frame - load(last_frame, i)), 0.0)
                store(state, (axis, i), where(whole, new, old))
                store(state, (2 + axis, i), where(whole, speed, load(state, (2 + axis, i))))
            store(last_frame, i, where(whole, frame, load(last_frame, i)))
            unseen = where(whole, 1.0, waiting) if not hold else load(state, (X_VARIANCE, i))
            store(state, (X_VARIANCE, i), where(whole, 1.0, unseen))
        show_truth(judge.scorer, judge.reference, slots, frame)
        score_frame(judge.scorer, judge.reference, slots, judge.scores, 0, frame, state, nis)
