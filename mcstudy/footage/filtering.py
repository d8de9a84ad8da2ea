"""Running the filter over linked detections."""

from dataclasses import dataclass

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.kernels.filtering.ekf import make_noise
from mcstudy.kernels.filtering.track_filter import (
    RESULTS,
    VARIANCES,
    VX,
    VY,
    Forces,
    Rows,
    Seats,
    X,
    Y,
    filter_rows,
    make_history,
    make_seats,
    smooth_rows,
)
from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.kernels.motion.yukawa import ForceLaw
from mcstudy.kernels.vector.simd import LANES

_MOST_SMOOTHED = 25_000_000  # Frames times live tracks: 4 GB.


@dataclass(frozen=True)
class Tuning:
    """A filter with nothing left to choose."""

    estimator: str
    sigma_q: float
    sigma_r: float
    process_noise: str
    memory: int
    law: ForceLaw | None


def run_filter(tuning: Tuning, rows: Rows, *, smooth: bool = False) -> np.ndarray:
    """Return the results (result, row) of `mcstudy.kernels.filtering.track_filter`."""
    return resume_filter(tuning, rows, None, smooth=smooth)[0]


def resume_filter(
    tuning: Tuning, rows: Rows, seats: Seats | None, *, smooth: bool = False
) -> tuple[np.ndarray, Seats | None]:
    """Carry on from the filters in ``seats``, if any, and return those after the last row too."""
    results = np.empty((RESULTS, len(rows.tick)))
    if not len(rows.tick):
        return results, seats
    seats = _with_room(seats, int(rows.seat.max()) + 1)
    size, ticks = seats.state.shape[1], int(rows.tick[-1]) + 1
    if smooth and ticks * size > _MOST_SMOOTHED:
        raise InputError(
            f"smooth = true holds at most {_MOST_SMOOTHED:,} particle-frames, and this needs "
            f"{ticks * size:,}. Track the recording in parts, or without smoothing."
        )
    on_position = tuning.process_noise == "position"
    noise = make_noise(tuning.sigma_q, tuning.sigma_r, on_position=on_position)
    forces = None
    if tuning.law is not None:
        law = tuning.law._replace(particles=size)
        forces = Forces(law, make_grid(size), tuning.estimator == "ekf-tracked")
    history = make_history(ticks, size) if smooth else None
    filter_rows(rows, seats, noise, tuning.memory, forces, history, results)
    if history is not None:
        smooth_rows(rows, history, noise, results)
    return results, seats


def _with_room(seats: Seats | None, needed: int) -> Seats:
    if seats and needed <= seats.state.shape[1]:
        return seats
    more = make_seats(-(-needed // LANES) * LANES)
    for new, old in zip(more, seats or (), strict=False):
        new[..., : old.shape[-1]] = old
    return more


def subset(rows: Rows, which: np.ndarray | slice) -> Rows:
    return Rows(*(np.ascontiguousarray(column[which]) for column in rows))


def joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def raw_results(rows: Rows, sigma_r: float) -> np.ndarray:
    """The estimator "ptv": measured positions, and the step from the measurement before."""
    results = np.full((RESULTS, len(rows.tick)), np.nan)
    order = np.argsort(rows.number, kind="stable")
    continued = np.diff(rows.number[order]) == 0
    earlier, later = order[:-1][continued], order[1:][continued]
    elapsed = rows.tick[later] - rows.tick[earlier]
    results[[X, Y]] = rows.measured.T
    results[VX : VY + 1, later] = (rows.measured[later] - rows.measured[earlier]).T / elapsed
    results[VARIANCES : VARIANCES + 2] = sigma_r**2
    results[VARIANCES + 2 : VARIANCES + 4, later] = 2 * (sigma_r / elapsed) ** 2
    return results
