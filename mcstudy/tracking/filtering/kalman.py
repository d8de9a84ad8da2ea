"""Running a Kalman filter for each track, or one for each of its two modes."""

import numpy as np

from mcstudy.kernels.filtering import track_filter
from mcstudy.kernels.filtering.ekf import STATE_ROWS
from mcstudy.kernels.filtering.imm import IMM_ROWS, Switching
from mcstudy.kernels.filtering.imm_smoother import smooth_modes
from mcstudy.kernels.filtering.scored_runs import (
    make_bank,
    make_history,
    run_filters,
    score_history,
    smooth_history,
)
from mcstudy.kernels.filtering.track_filter import RESULTS, Forces, Rows, TrackSlots, make_slots
from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.physics.kernel_arguments import grid_for
from mcstudy.tracking.filtering.batch import MemberBatch
from mcstudy.tracking.filtering.rows import check_smoothable, slots_needed
from mcstudy.tracking.filtering.run import TrackFilter


def filter_table(
    tuned: TrackFilter, rows: Rows, slots: TrackSlots | None, smooth: bool
) -> tuple[np.ndarray, TrackSlots]:
    """Filter tracks that come and go."""
    method, noise, verlet = tuned.settings.method, tuned.noise, tuned.verlet
    switching, height = None, STATE_ROWS
    if modes := method.switching(tuned.settings):
        switching, height = Switching(*modes), IMM_ROWS
    results, slots = np.empty((RESULTS, len(rows.tick))), _with_room(slots, rows, height)
    size, forces, history = slots.state.shape[1], None, None
    if method.uses_forces:
        forces = Forces(tuned.law._replace(particles=size), make_grid(size), method.tracked)
    if smooth:
        check_smoothable(rows, has_modes=bool(modes))
        history = track_filter.make_track_history(int(rows.tick[-1]) + 1, size, height)
    track_filter.filter_rows(
        rows, slots, noise, tuned.memory, forces, verlet, switching, history, results
    )
    if history is not None:
        track_filter.smooth_rows(rows, history, noise, verlet, switching, results)
    return results, slots


def _with_room(slots: TrackSlots | None, rows: Rows, height: int) -> TrackSlots:
    if slots and slots_needed(rows) <= slots.state.shape[1]:
        return slots
    more = make_slots(slots_needed(rows), height)
    for new, old in zip(more, slots or (), strict=False):
        new[..., : old.shape[-1]] = old
    return more


def filter_members(batch: MemberBatch, filters: list[TrackFilter]) -> None:
    """Filter and score a batch in one kernel, whose variants share each frame's measurements."""
    (field, slots, measured, scorer, _), first = batch, filters[0]
    method, verlet, grid = first.settings.method, first.verlet, grid_for(field.law.particles)
    noises, switchings, rows = [each.noise for each in filters], None, STATE_ROWS
    if method.switching(first.settings):
        switchings, rows = np.array([method.switching(each.settings) for each in filters]), IMM_ROWS
    scored = scorer.position.shape[1]
    size = len(slots.row) if method.tracked else scored
    if not first.settings.smooth:
        bank = make_bank(noises, size, slots, tracked=method.tracked, rows=rows)
        run_filters(field, grid, slots, measured, bank, scorer, None, verlet, switchings)
        return
    history = make_history(measured.shape[1], scored, rows)
    for variant, noise in enumerate(noises):
        bank = make_bank([noise], size, slots, tracked=method.tracked, rows=rows)
        own = None if switchings is None else switchings[variant : variant + 1]
        run_filters(field, grid, slots, measured, bank, None, history, verlet, own)
        if own is None:
            smooth_history(history, noise, verlet)
        else:
            smooth_modes(history.states, history.pushes, noise, Switching(*own[0]), verlet)
        score_history(slots, history, scorer, variant)
