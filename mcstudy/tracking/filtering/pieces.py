"""Tracks as series: cut where they jump, and sampled in pieces for a fit."""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.along_tracks import bends, by_track, cut_pieces, find_jumps
from mcstudy.kernels.filtering.track_filter import Rows

LONGEST = 100  # Rows in a piece.
_CLASS_ROWS = 2400  # Sampled from each class of liveliness.
_CLASS_RATIO = 3.0
_CLASSES = (-1, 3)  # The calmest and the liveliest, with the usual one at 0.
_JUMP_MEDIANS, _JUMP_PX = 60, 1.0  # The least square of a jump, in medians; and its least length.


class SeriesSample(NamedTuple):
    """Pieces of tracks. Series 2k is piece k's x, and series 2k + 1 its y."""

    rows: Rows  # Each piece has its own slot, and starts at tick 0.
    weight: np.ndarray  # How many pieces of the recording each stands for.
    series: list[np.ndarray]  # A position for each tick, less a straight line, or NaN.
    level: np.ndarray  # Each series' class of liveliness.


class TrackSeries:
    """Linked rows, in the order of their tracks.

    Where a track jumps by some nine sigmas, as at a wrong link, it gets a new number in ``rows``,
    so that its filter starts afresh. One such jump would outweigh thousands of innovations in a
    fit, and drag at the estimates.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, self.order = rows, by_track(rows.number)
        self._number, self._tick = rows.number[self.order], rows.tick[self.order]
        self._points = rows.measured.view(complex)[:, 0][self.order]
        bent = bends(self._number, self._tick, self._points)
        some = bent[:: len(bent) // 8000 + 1]
        some = some[np.isfinite(some)]
        least = max(_JUMP_MEDIANS * np.median(some), _JUMP_PX**2) if len(some) else np.inf
        jumps = find_jumps(self._number, self._tick, self._points, bent, float(least))
        if jumps:
            places, velocity, error = map(np.array, zip(*jumps, strict=True))
            self._number += np.cumsum(np.bincount(places, minlength=len(bent)))
            number, start = np.empty_like(rows.number), rows.start.copy()
            number[self.order] = self._number
            start[self.order[places]] = np.c_[velocity.real, velocity.imag, error]
            self.rows = rows._replace(number=number, start=start)

    def sample(self) -> SeriesSample:
        """Take evenly from each class of liveliness, so that a few hot particles are not missed."""
        spans, lively = cut_pieces(self._number, self._tick, self._points, LONGEST)
        sizes = spans[:, 1] - spans[:, 0]
        logs = np.log(lively + 1e-6) / np.log(_CLASS_RATIO)
        order = np.argsort(logs, axis=None)
        passed = np.cumsum(np.repeat(sizes, 2)[order])
        usual = logs.flat[order[np.searchsorted(passed, passed[-1] / 2)]]
        levels = np.clip(np.round(logs - usual), *_CLASSES).astype(int)
        weight, classes = np.zeros(len(spans)), levels.max(axis=1)
        for level in np.unique(classes):
            members = np.flatnonzero(classes == level)
            count = int(np.ceil(len(members) * min(_CLASS_ROWS / sizes[members].sum(), 1)))
            taken = members[((np.arange(count) + 0.5) * len(members) / count).astype(int)]
            weight[taken] = len(members) / count
        taken = np.flatnonzero(weight)
        spans, sizes = spans[taken], sizes[taken]

        slot = np.repeat(np.arange(len(spans)), sizes)
        first, last = spans[slot, 0], spans[slot, 1] - 1
        places = first + np.arange(len(slot)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        tick, length = (self._tick[each] - self._tick[first] for each in (places, last))
        points, ends = (self._points[each] - self._points[first] for each in (places, last))
        points -= ends * tick / length
        bounds = np.r_[0, np.cumsum(length[np.cumsum(sizes) - 1] + 1)]
        dense = np.full(bounds[-1], complex(np.nan, np.nan))
        dense[bounds[slot] + tick] = points
        series = [axis for part in np.split(dense, bounds[1:-1]) for axis in (part.real, part.imag)]
        order = by_track(tick)
        measured, count = np.c_[points.real, points.imag][order], len(slot)
        start = np.zeros((count, 3))
        start[:, 2] = 10 * lively[taken].max(axis=1)[slot[order]]
        rows = Rows(tick[order], slot[order], slot[order], measured, start, np.zeros((count, 2)))
        return SeriesSample(rows, weight[taken], series, levels[taken].ravel())
