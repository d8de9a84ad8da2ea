"""Enough of a recording to fit a filter to: some of its tracks, or some segments of its time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.track_filter import AGE, NIS, VX, VY, Rows
from mcstudy.tracking.filtering.rows import joined, subset

_FITTED_ROWS = 8000
_FITTED_FRAMES = 60  # At least, in a segment.


class Excerpt(NamedTuple):
    rows: Rows
    weight: np.ndarray  # How many of the recording's rows each stands for, in proportion.

    @property
    def size(self) -> int:
        return len(self.weight)


def evenly(rows: Rows) -> Excerpt:
    return Excerpt(rows, np.ones(len(rows.tick)))


def some_tracks(rows: Rows) -> Excerpt:
    """Take every few slots, through the first frames."""
    if len(rows.tick) <= _FITTED_ROWS:
        return evenly(rows)
    end = np.searchsorted(rows.tick, rows.tick[0] + _FITTED_ROWS // 16)
    every = end // _FITTED_ROWS + 1
    some = subset(rows, np.flatnonzero(rows.slot[:end] % every == every // 2))
    return evenly(
        some._replace(slot=some.slot // every) if len(some.slot) else subset(rows, slice(end))
    )


def segments_of(rows: Rows) -> list[slice]:
    """Cut a recording into segments of whole frames, as forces need, each enough for a fit."""
    ticks = int(rows.tick[-1]) + 1
    count = max(min(len(rows.tick) // _FITTED_ROWS, ticks // _FITTED_FRAMES), 1)
    bounds = np.searchsorted(rows.tick, np.arange(count + 1) * ticks // count)
    return [slice(a, b) for a, b in pairwise(bounds) if b > a]


def some_frames(
    rows: Rows, segments: list[slice], pilot: np.ndarray, memory: int
) -> tuple[Excerpt, Rows]:
    """Take a segment where a ``pilot``'s NIS rises most, and a usual one for the rest.

    Also return the usual one alone. The NIS itself may peak long after a push, as filters lag.
    """
    nis = np.nan_to_num(pilot[NIS]) * (pilot[AGE] > 2)
    middling = sorted(segments, key=lambda each: nis[each].mean())[(len(segments) - 1) // 2]
    by_tick = np.bincount(rows.tick, nis) / np.maximum(np.bincount(rows.tick), 1)
    half = len(by_tick) // len(segments) // 2
    padded = np.r_[np.full(half, nis[middling].mean()), by_tick]
    means = np.convolve(padded, np.ones(half) / half, "valid") + 1
    middle = np.clip(np.argmax(means[half:] / means[:-half]), half, len(by_tick) - half)
    rising = slice(*np.searchsorted(rows.tick, [middle - half, middle + half]))
    usual = _alone(rows, pilot, middling)
    if rising.stop == rising.start:
        return evenly(usual), usual
    lively = _alone(rows, pilot, rising)
    lively = lively._replace(
        tick=lively.tick + usual.tick[-1] + memory + 2,
        number=lively.number + usual.number.max() + 1,
    )
    sizes = len(usual.tick), len(lively.tick)
    weight = np.repeat([(len(rows.tick) - sizes[1]) / sizes[0], 1.0], sizes)
    return Excerpt(joined([usual, lively]), weight), usual


def _alone(rows: Rows, pilot: np.ndarray, segment: slice) -> Rows:
    """Cut out a segment. Tracks that began before it start at the velocity that they had."""
    some = subset(rows, segment)
    velocity = pilot[VX : VY + 1, segment].T
    start = some.start.copy()
    start[:, :2] = np.where(np.isfinite(velocity), velocity, start[:, :2])
    return some._replace(tick=some.tick - some.tick[0], start=start)
