"""Running the joint filter and its smoother, which take one member at a time."""

import numpy as np

from mcstudy.kernels.filtering.joint import make_joint, run_joint, smooth_joint
from mcstudy.kernels.filtering.joint_motion import Cell, make_cell
from mcstudy.kernels.filtering.scored_runs import History, make_history, score_history
from mcstudy.kernels.filtering.track_filter import STATE_RESULTS, Rows
from mcstudy.kernels.motion.yukawa import whole_field
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.kernel_arguments import frozen
from mcstudy.tracking.filtering.batch import MemberBatch
from mcstudy.tracking.filtering.estimators.kalman import EKF_TRACKED
from mcstudy.tracking.filtering.rows import by_particle, check_smoothable
from mcstudy.tracking.filtering.run import TrackFilter


def filter_members(batch: MemberBatch, filters: list[TrackFilter]) -> None:
    field, slots, measured, scorer, _ = batch
    history = make_history(measured.shape[1], len(slots.row))
    cells = {lane: make_cell(field, lane) for lane in range(LANES) if slots.real[lane]}
    for variant, tuned in enumerate(filters):
        for lane, cell in cells.items():
            _run(tuned, cell, measured[slots.row[lane]], tuned.settings.smooth, history, lane)
        score_history(slots, history, scorer, variant)


def filter_table(
    tuned: TrackFilter, rows: Rows, state: None, smooth: bool
) -> tuple[np.ndarray, None]:
    """Filter tracks that last to the end. The innovations are those of each track alone."""
    check_smoothable(rows)
    results = tuned.changed(estimator=EKF_TRACKED.name).run(rows)
    measured, steady, track = by_particle(rows)
    law, history = (
        tuned.law._replace(particles=len(steady)),
        make_history(len(measured), LANES * len(steady)),
    )
    cell = make_cell(whole_field(law, np.repeat(steady.T, LANES, axis=1)), 0)
    _run(tuned, cell, frozen(measured), smooth, history, 0)
    for result, entry in STATE_RESULTS:
        results[result] = history.states[rows.tick, entry, LANES * track]
    return results, None


def _run(
    tuned: TrackFilter, cell: Cell, measured: np.ndarray, smooth: bool, history: History, lane: int
) -> None:
    joint = make_joint(cell.law.particles, len(measured) if smooth else 2)
    noise, verlet = tuned.noise, tuned.verlet
    run_joint(cell, measured, noise, joint, history.states, history.nis, lane, verlet)
    if smooth:
        smooth_joint(cell, noise, joint, history.states, lane, verlet)
