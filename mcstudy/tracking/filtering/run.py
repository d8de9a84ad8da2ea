"""Running the filter over linked detections."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.footage.settings import FORCED_ESTIMATORS
from mcstudy.kernels.filtering.adaptive import (
    CHANCE,
    SEATS,
    STATE_ROWS,
    Bank,
    Modes,
    filter_modes,
    smooth_modes,
)
from mcstudy.kernels.filtering.ekf import STATE_ROWS as SINGLE_ROWS
from mcstudy.kernels.filtering.ekf import make_noise
from mcstudy.kernels.filtering.imm import IMM_ROWS, Switching
from mcstudy.kernels.filtering.stepping import make_verlet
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
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.tracking.filtering.motion import read_motion
from mcstudy.tracking.parameters import TRACKED_ESTIMATORS

_MOST_SMOOTHED, _MOST_WITH_PUSHES = 25_000_000, 9_000_000  # Frames times live tracks: 4 GB.


class Pushes(NamedTuple):
    """The settings of the pushed mode of "imm"."""

    push_sigma: float
    push_on_chance: float
    push_off_chance: float


@dataclass(frozen=True)
class Tuning:
    """A filter with nothing left to choose."""

    estimator: str
    sigma_q: float
    sigma_r: float
    process_noise: str
    memory: int
    law: ForceLaw | None
    motion: str | None = None  # The adaptive filter's modes.
    damping: float | None = None  # Per tick, for Verlet's step. None for the paper's.
    pushes: Pushes | None = None


def run_filter(tuning: Tuning, rows: Rows, *, smooth: bool = False) -> np.ndarray:
    """Return the results (result, row) of `mcstudy.kernels.filtering.track_filter`."""
    return resume_filter(tuning, rows, None, smooth=smooth)[0]


def resume_filter(
    tuning: Tuning, rows: Rows, state: Any, *, smooth: bool = False
) -> tuple[np.ndarray, Any]:
    """Carry on from the ``state`` that the last call returned, or from None."""
    if not len(rows.tick):
        return np.empty((RESULTS, 0)), state
    needed = (int(rows.tick[-1]) + 1) * _padded(rows)
    most = _MOST_SMOOTHED if tuning.pushes is None else _MOST_WITH_PUSHES
    if smooth and needed > most and tuning.estimator != "ptv":
        raise InputError(
            f"smooth = true holds at most {most:,} particle-frames, and this needs "
            f"{needed:,}. Track the recording in parts, or without smoothing."
        )
    return _FILTERS[tuning.estimator](tuning, rows, state, smooth)


def _padded(rows: Rows) -> int:
    return (int(rows.seat.max()) // LANES + 1) * LANES


def _run_kalman(
    tuning: Tuning, rows: Rows, seats: Seats | None, smooth: bool
) -> tuple[np.ndarray, Seats]:
    """A Kalman filter for each track, with or without forces; for "imm", one for each mode."""
    verlet = None if tuning.damping is None else make_verlet(tuning.damping)
    switching, height = None, SINGLE_ROWS
    if (pushes := tuning.pushes) is not None:
        switching, height = Switching(pushes.push_sigma**2, *pushes[1:]), IMM_ROWS
    results, seats = np.empty((RESULTS, len(rows.tick))), _with_room(seats, _padded(rows), height)
    size = seats.state.shape[1]
    on_position = tuning.process_noise == "position"
    noise = make_noise(tuning.sigma_q, tuning.sigma_r, on_position=on_position)
    forces = None
    if tuning.law is not None:
        law = tuning.law._replace(particles=size)
        forces = Forces(law, make_grid(size), tuning.estimator in TRACKED_ESTIMATORS)
    history = make_history(int(rows.tick[-1]) + 1, size, height) if smooth else None
    filter_rows(rows, seats, noise, tuning.memory, forces, verlet, switching, history, results)
    if history is not None:
        smooth_rows(rows, history, noise, verlet, switching, results)
    return results, seats


def _run_adaptive(
    tuning: Tuning, rows: Rows, bank: Bank | None, smooth: bool
) -> tuple[np.ndarray, Bank]:
    return run_modes(_modes(tuning.motion, tuning.sigma_q, tuning.sigma_r), rows, bank, smooth)


@lru_cache(maxsize=4)
def _modes(motion: str, sigma_q: float, sigma_r: float) -> Modes:
    return read_motion(motion).scaled(sigma_q, sigma_r).for_kernel()


def run_modes(
    modes: Modes, rows: Rows, bank: Bank | None = None, smooth: bool = False
) -> tuple[np.ndarray, Bank]:
    count, blocks = len(modes.share), _padded(rows) // SEATS
    if bank is None or len(bank.state) < blocks:
        state = aligned((blocks, count, STATE_ROWS, LANES))
        state[:, :, CHANCE] = modes.share[:, None]
        more = Bank(state, np.full((blocks * SEATS, 2), -1), np.full(1, -1))
        for new, old in zip(more, bank or (), strict=False):
            new[: len(old)] = old
        bank = more
    results = np.empty((RESULTS, len(rows.tick)))
    chances = np.empty((int(rows.tick[-1]) + 1 if smooth else 0, blocks, count, LANES))
    filter_modes(rows, bank, modes, chances, results)
    if smooth:
        smooth_modes(rows, modes, chances, results)
    return results, bank


def _with_room(seats: Seats | None, needed: int, height: int) -> Seats:
    if seats and needed <= seats.state.shape[1]:
        return seats
    more = make_seats(needed, height)
    for new, old in zip(more, seats or (), strict=False):
        new[..., : old.shape[-1]] = old
    return more


def subset(rows: Rows, which: np.ndarray | slice) -> Rows:
    return Rows(*(np.ascontiguousarray(column[which]) for column in rows))


def joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _run_raw(tuning: Tuning, new: Rows, past: Rows | None, smooth: bool) -> tuple[np.ndarray, Rows]:
    """Measured positions, and the step from the measurement before."""
    rows = joined([past, new]) if past else new
    results = np.full((RESULTS, len(rows.tick)), np.nan)
    order = np.argsort(rows.number, kind="stable")
    continued = np.diff(rows.number[order]) == 0
    earlier, later = order[:-1][continued], order[1:][continued]
    elapsed = rows.tick[later] - rows.tick[earlier]
    results[[X, Y]] = rows.measured.T
    results[VX : VY + 1, later] = (rows.measured[later] - rows.measured[earlier]).T / elapsed
    results[VARIANCES : VARIANCES + 2] = tuning.sigma_r**2
    results[VARIANCES + 2 : VARIANCES + 4, later] = 2 * (tuning.sigma_r / elapsed) ** 2
    return results[:, -len(new.tick) :], subset(rows, rows.tick >= rows.tick[-1] - tuning.memory)


# Each takes the tuning, some rows, its own state or None, and whether to smooth.
_FILTERS: dict[str, Callable[[Tuning, Rows, Any, bool], tuple[np.ndarray, Any]]] = {
    "adaptive": _run_adaptive,
    "kalman": _run_kalman,
    **dict.fromkeys(FORCED_ESTIMATORS, _run_kalman),
    "ptv": _run_raw,
}
