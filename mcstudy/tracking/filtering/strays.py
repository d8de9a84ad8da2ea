"""Strays: tracks that end after a detection or two. Most are false, so they exert no force.

One false detection beside a particle would give it a kick far beyond the process noise.
"""

from dataclasses import replace

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows, Seats, make_seats
from mcstudy.tracking.filtering.run import Tuning, run_filter, subset

_LONGEST = 2


def find_strays(tuning: Tuning, rows: Rows) -> np.ndarray:
    """Mark their rows. If most rows are such, the tracks are merely short, and none is marked."""
    if tuning.law is None or not len(rows.tick):
        return np.zeros(len(rows.tick), bool)
    short = np.bincount(rows.number - rows.number.min()) <= _LONGEST
    short[rows.number[rows.tick == rows.tick[-1]] - rows.number.min()] = False  # They may go on.
    strays = short[rows.number - rows.number.min()]
    return strays if strays.mean() < 0.5 else np.zeros_like(strays)


def with_strays(
    results: np.ndarray, tuning: Tuning, rows: Rows, strays: np.ndarray, *, smooth: bool = False
) -> np.ndarray:
    """Add to the ``results`` of the other rows those of the strays, filtered with no forces."""
    if not strays.any():
        return results
    free = replace(tuning, estimator="kalman", law=None, damping=None, pushes=None)
    merged = np.empty((len(results), len(strays)))
    merged[:, ~strays] = results
    merged[:, strays] = run_filter(free, subset(rows, strays), smooth=smooth)
    return merged


def vacate(seats: Seats, which: np.ndarray) -> None:
    """Take some tracks out of a live filter. One that is seen again starts afresh."""
    empty = make_seats(1, len(seats.state))
    for name in "state", "last_seen", "book":
        getattr(seats, name)[:, which] = getattr(empty, name)[:, :1]
