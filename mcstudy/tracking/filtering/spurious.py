"""Spurious tracks, which end after a detection or two. Most are false, so they exert no force.

One false detection beside a particle would give it a kick far beyond the process noise.
"""

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows, TrackSlots, make_slots
from mcstudy.tracking.filtering.estimators.kalman import KALMAN
from mcstudy.tracking.filtering.rows import subset
from mcstudy.tracking.filtering.run import TrackFilter

_LONGEST = 2


def find_spurious(tuned: TrackFilter, rows: Rows) -> np.ndarray:
    """Mark their rows. If most rows are such, the tracks are merely short, and none is marked."""
    if not tuned.estimator.uses_forces or not len(rows.tick):
        return np.zeros(len(rows.tick), bool)
    short = np.bincount(rows.number - rows.number.min()) <= _LONGEST
    short[rows.number[rows.tick == rows.tick[-1]] - rows.number.min()] = False  # They may go on.
    spurious = short[rows.number - rows.number.min()]
    return spurious if spurious.mean() < 0.5 else np.zeros_like(spurious)


def with_spurious(
    results: np.ndarray,
    tuned: TrackFilter,
    rows: Rows,
    spurious: np.ndarray,
    *,
    smooth: bool = False,
) -> np.ndarray:
    """Add to the ``results`` of the other rows the spurious ones', filtered with no forces."""
    if not spurious.any():
        return results
    free = tuned.changed(estimator=KALMAN.name)
    merged = np.empty((len(results), len(spurious)))
    merged[:, ~spurious] = results
    merged[:, spurious] = free.run(subset(rows, spurious), smooth=smooth)
    return merged


def vacate(slots: TrackSlots, which: np.ndarray) -> None:
    """Take some tracks out of a live filter. One that is seen again starts afresh."""
    empty = make_slots(1, len(slots.state))
    for name in "state", "last_seen", "book":
        getattr(slots, name)[:, which] = getattr(empty, name)[:, :1]
