"""Tables of linked detections: parts of them, and their size in a filter's slots."""

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.kernels.motion.slots import whole_lanes

_MOST_SMOOTHED, _MOST_WITH_MODES = 25_000_000, 9_000_000  # Frames times live tracks: 4 GB.


def subset(rows: Rows, which: np.ndarray | slice) -> Rows:
    return Rows(*(np.ascontiguousarray(column[which]) for column in rows))


def joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def slots_needed(rows: Rows) -> int:
    return whole_lanes(int(rows.slot.max()) + 1)


def check_smoothable(rows: Rows, *, has_modes: bool = False) -> None:
    most = _MOST_WITH_MODES if has_modes else _MOST_SMOOTHED
    if (needed := (int(rows.tick[-1]) + 1) * slots_needed(rows)) > most:
        raise InputError(
            f"smooth = true holds at most {most:,} particle-frames, and this needs "
            f"{needed:,}. Track the recording in parts, or without smoothing."
        )


def by_particle(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return measurements (tick, track, axis), steady forces (track, axis) and each row's track."""
    _, first, track = np.unique(rows.number, return_index=True, return_inverse=True)
    measured = np.full((int(rows.tick[-1]) + 1, len(first), 2), np.nan)
    measured[rows.tick, track] = rows.measured
    return measured, rows.steady[first], track
