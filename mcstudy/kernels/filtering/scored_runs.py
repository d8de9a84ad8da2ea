"""Estimators run through a recording, and scored on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.ekf import (
    NOT_STARTED,
    STATE_ROWS,
    X_VARIANCE,
    Y_VARIANCE,
    Noise,
    advance,
    has_started,
    is_seen,
    load_pair,
    make_states,
    smooth,
)
from mcstudy.kernels.filtering.imm import Switching, advance_modes
from mcstudy.kernels.filtering.score import Scorer, score_frame, show_truth
from mcstudy.kernels.filtering.stepping import Verlet, fill_halfway
from mcstudy.kernels.motion.neighbours import Grid
from mcstudy.kernels.motion.pairs import FORCE_ROWS
from mcstudy.kernels.motion.slots import Slots, gather
from mcstudy.kernels.motion.yukawa import Field, linearise_field
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, lean_kernel
from mcstudy.kernels.vector.lanes import align_stack, load, store, where
from mcstudy.kernels.vector.simd import LANES


class Bank(NamedTuple):
    """Filters that differ only in their noises, and so share each frame's measurements."""

    states: Array  # (variant, row, slot)
    pushes: Array  # (variant, row, slot)
    nis: Array  # (variant, slot)
    noises: Array  # (variant, field of Noise)
    seen: Array  # (axis, slot): this frame's measurements
    last_seen: Array
    halfway: Array  # (own or as a source, axis, slot): where Verlet's step takes the forces
    tracked: bool  # Forces come from the neighbours' estimates, not their measurements.


class History(NamedTuple):
    """One variant's filters in every frame, for as many slots as are wanted."""

    states: Array  # (frame, row, slot)
    pushes: Array  # (frame, row, slot): what predicted this frame from the one before
    nis: Array  # (frame, slot)


def make_bank(
    noises: Sequence[Noise], size: int, slots: Slots, *, tracked: bool, rows: int = STATE_ROWS
) -> Bank:
    """Make a filter for each noise, in each of the first ``size`` slots."""
    count, shape = len(noises), (2, len(slots.row))
    seen, last_seen = aligned(shape), aligned(shape, np.nan)
    pushes, nis = aligned((count, FORCE_ROWS, size)), aligned((count, size))
    states, halfway = make_states(count, size, rows=rows), aligned((2, *shape))
    return Bank(states, pushes, nis, np.array(noises), seen, last_seen, halfway, tracked)


def make_history(frames: int, size: int, rows: int = STATE_ROWS) -> History:
    shapes = (frames, rows, size), (frames, FORCE_ROWS, size), (frames, size)
    return History(*map(aligned, shapes))


@lean_kernel
def run_filters(
    field: Field,
    grid: Grid | None,
    slots: Slots,
    measured: Array,
    bank: Bank,
    scorer: Scorer | None,
    history: History | None,
    verlet: Verlet | None,
    switchings: Array | None,
) -> None:
    """Filter ``measured`` (member, frame, particle, axis). Score it, or record the history.

    With ``switchings`` (variant, field of Switching), the filters are those of `imm`.
    """
    align_stack()
    states, variants = bank.states, len(bank.states)
    for frame in range(measured.shape[1]):
        gather(slots, measured, frame, bank.seen)
        # Each step has its own loop over the variants, whose turns the processor can overlap.
        for k in range(variants):
            position, sources = states[k], states[k] if bank.tracked else bank.last_seen
            if verlet is not None:
                points = bank.halfway
                fill_halfway(states[k], bank.seen, bank.last_seen, bank.tracked, verlet, points)
                position, sources = points[0], points[0 if bank.tracked else 1]
            linearise_field(field, grid, sources, position, bank.pushes[k])
        for k in range(variants):
            noise = _noise(bank.noises[k])
            state, push, nis = states[k], bank.pushes[k], bank.nis[k]
            if switchings is None:
                advance(state, push, bank.seen, noise, nis, verlet)
            else:
                switching = Switching(switchings[k, 0], switchings[k, 1], switchings[k, 2])
                advance_modes(state, push, bank.seen, noise, nis, switching, verlet)
        _remember(bank.seen, bank.last_seen)
        if scorer is not None:
            show_truth(scorer, slots, frame)
            for k in range(variants):
                score_frame(scorer, slots, k, frame, states[k], bank.nis[k])
        if history is not None:
            _record(bank, history, frame)


@formula
def _remember(seen: Array, last_seen: Array) -> None:
    for i in range(0, seen.shape[1], LANES):
        whole = is_seen(load_pair(seen, 0, i))
        for axis in range(2):
            store(
                last_seen,
                (axis, i),
                where(whole, load(seen, (axis, i)), load(last_seen, (axis, i))),
            )


@formula
def _record(bank: Bank, history: History, frame: int) -> None:
    for i in range(0, history.nis.shape[1], LANES):
        for row in range(history.states.shape[1]):
            store(history.states, (frame, row, i), load(bank.states, (0, row, i)))
        for row in range(FORCE_ROWS):
            store(history.pushes, (frame, row, i), load(bank.pushes, (0, row, i)))
        store(history.nis, (frame, i), load(bank.nis, (0, i)))


@formula
def _noise(row: Array) -> Noise:
    return Noise(row[0], row[1], row[2], row[3])


@lean_kernel
def smooth_history(history: History, noise: Noise, verlet: Verlet | None) -> None:
    """Turn filtered states into smoothed ones."""
    align_stack()
    for frame in range(len(history.states) - 2, -1, -1):
        smooth(
            history.states[frame],
            history.pushes[frame + 1],
            history.states[frame + 1],
            noise,
            verlet,
        )


@lean_kernel
def score_history(slots: Slots, history: History, scorer: Scorer, variant: int) -> None:
    for frame in range(len(history.states)):
        show_truth(scorer, slots, frame)
        score_frame(scorer, slots, variant, frame, history.states[frame], history.nis[frame])


def score_raw(batch: Sequence[tuple[Slots, Scorer]], measured: Array, *, hold: bool) -> None:
    """Score raw positions and two-frame velocities, as a filter with unit variance.

    A missed frame is not scored, or with ``hold`` repeats the last position and velocity.
    """
    size = batch[0][1].position.shape[1]
    states, scratch = make_states(len(batch), size), aligned((len(batch), 4, size), np.nan)
    states[:, X_VARIANCE + 1], states[:, Y_VARIANCE] = 0.0, 1.0
    for k, (slots, scorer) in enumerate(batch):
        _score_raw(slots, measured, scorer, hold, states[k], scratch[k])


@lean_kernel
def _score_raw(
    slots: Slots, measured: Array, scorer: Scorer, hold: bool, state: Array, scratch: Array
) -> None:
    seen, no_nis, last_frame = scratch[:2], scratch[2], scratch[3]
    for frame in range(measured.shape[1]):
        gather(slots, measured, frame, seen)
        for i in range(0, state.shape[1], LANES):
            whole, gap = is_seen(load_pair(seen, 0, i)), frame - load(last_frame, i)
            for axis in range(2):
                new, old = load(seen, (axis, i)), load(state, (axis, i))
                speed = where(gap > 0.0, (new - old) / gap, 0.0)
                store(state, (axis, i), where(whole, new, old))
                store(state, (2 + axis, i), where(whole, speed, load(state, (2 + axis, i))))
            store(last_frame, i, where(whole, frame, load(last_frame, i)))
            counts = whole | has_started(state, i) if hold else whole
            store(state, (X_VARIANCE, i), where(counts, 1.0, NOT_STARTED))
        show_truth(scorer, slots, frame)
        score_frame(scorer, slots, 0, frame, state, no_nis)
