"""Tracks as the analysis takes them: measured positions alone, as complex numbers, in pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mcstudy.physics.lattice import Array

Points = NDArray[np.complex128]
Numbers = NDArray[np.int64]

_JUMP = 0.4  # in spacings
_LONGEST_BREAK = 60  # frames
_OUTLIER_SIGMAS = 6.0


class Tracks(NamedTuple):
    """A row for each detection, in order of particle and then of frame."""

    frame: Numbers
    particle: Numbers
    place: Points

    def where(self, chosen: np.ndarray) -> "Tracks":
        return Tracks(*(column[chosen] for column in self))

    def linked(self) -> NDArray[np.bool_]:
        """Say of each row but the last whether the next is of the same track."""
        return self.particle[1:] == self.particle[:-1]

    def snapshots(self, most: int) -> Iterator[tuple[int, Points]]:
        """Yield the number and the detections of so many evenly spread frames."""
        order = np.argsort(self.frame, kind="stable")
        frames, starts, counts = np.unique(self.frame[order], return_index=True, return_counts=True)
        for at in np.linspace(0, len(frames) - 1, min(most, len(frames))).astype(int):
            yield int(frames[at]), self.place[order[starts[at] : starts[at] + counts[at]]]


def in_order(frame: np.ndarray, particle: np.ndarray, place: np.ndarray) -> Tracks:
    return Tracks(frame, particle, place).where(np.lexsort((frame, particle)))


def xy(points: Points) -> Array:
    """Return the same numbers with a last axis of (x, y)."""
    return np.ascontiguousarray(points).view(np.float64).reshape(*points.shape, 2)


def neighbour_distances(points: Points, rank: int) -> Array:
    """Return each point's distance to its nearest neighbour, or to its second, and so on."""
    return KDTree(xy(points)).query(xy(points), [min(rank, len(points) - 1) + 1])[0][:, 0]


def usual_spacing(tracks: Tracks) -> float:
    """Return the usual distance between neighbours, or NaN if no frame has two."""
    found = [
        np.median(neighbour_distances(points, 3 if len(points) > 12 else 2 - (len(points) < 6)))
        for _, points in tracks.snapshots(16)
        if len(points) > 1
    ]
    return float(np.median(found)) if found else np.nan


def cut_at_jumps(tracks: Tracks, spacing: float) -> Tracks:
    """Number the tracks anew, and start another where one leaps towards a neighbour."""
    starts = ~tracks.linked() | (abs(np.diff(tracks.place)) > _JUMP * spacing)
    return tracks._replace(particle=np.r_[0, np.cumsum(starts)])


def rejoined(tracks: Tracks, spacing: float) -> Tracks:
    """Continue each track by the nearest one that starts soon after it, near where it ends."""
    first = np.flatnonzero(np.r_[True, ~tracks.linked()])
    last = np.r_[first[1:], len(tracks.frame)] - 1
    long = np.flatnonzero(last > first)
    if len(long) < 2:
        return tracks
    where = np.c_[xy(tracks.place) / (_JUMP * spacing), tracks.frame / _LONGEST_BREAK]
    distance, nearest = KDTree(where[first[long]]).query(
        where[last[long]], 6, distance_upper_bound=1
    )
    end, rank = np.nonzero(np.isfinite(distance))
    order = np.argsort(distance[end, rank], kind="stable")
    before, after = long[end[order]], long[nearest[end, rank][order]]
    later = tracks.frame[first[after]] > tracks.frame[last[before]]
    earlier, continued = np.arange(len(first)), set()
    for old, new in zip(before[later].tolist(), after[later].tolist(), strict=True):
        if old not in continued and earlier[new] == new:
            earlier[new] = old
            continued.add(old)
    while (earlier[earlier] != earlier).any():
        earlier = earlier[earlier]
    return in_order(tracks.frame, np.repeat(earlier, last - first + 1), tracks.place)


def without_outliers(tracks: Tracks) -> Tracks:
    """Drop the detections that lie far from the cubic through their four nearest in the track."""
    for _ in range(4):
        surprise = _surprises(tracks)
        known = surprise > 0
        if not known.any():
            break
        # The distance of a round normal error has its median at 1.177 standard deviations.
        limit = np.full(len(surprise), _OUTLIER_SIGMAS * np.median(surprise[known]) / 1.177)
        clipped = np.minimum(surprise, 2 * limit) ** 2 / 2  # A lively track has its own limit.
        counts = np.bincount(tracks.particle) + 20
        own = np.sqrt(np.bincount(tracks.particle, clipped) / counts)[tracks.particle]
        padded = np.pad(surprise, 2)
        worst = np.max([padded[shift : shift + len(surprise)] for shift in range(5)], axis=0)
        outlier = (surprise > np.maximum(limit, 3 * own)) & (surprise == worst)
        if not outlier.any():
            break
        tracks = tracks.where(~outlier)
    return tracks


def _surprises(tracks: Tracks) -> Array:
    """Return how far each detection is off, over what unit noise would give. 0 in a short track."""
    rows = np.arange(len(tracks.frame))
    first = np.searchsorted(tracks.particle, tracks.particle)
    end = np.searchsorted(tracks.particle, tracks.particle, side="right")
    long = end - first >= 5
    rows, start = rows[long], np.clip(rows - 2, first, end - 5)[long]
    others = [start + n + (start + n >= rows) for n in range(4)]
    times = [(tracks.frame[each] - tracks.frame[rows]).astype(float) for each in others]
    error, gain = tracks.place[rows], np.ones(len(rows))
    for n, each in enumerate(others):
        weight = np.prod([times[m] / (times[m] - times[n]) for m in range(4) if m != n], axis=0)
        error, gain = error - weight * tracks.place[each], gain + weight**2
    surprise = np.zeros(len(long))
    surprise[long] = abs(error) / np.sqrt(gain)
    return surprise


def rigid_motion(tracks: Tracks) -> tuple[complex, complex, float]:
    """Return the mean position, its velocity, and the turning about it in radians per frame."""
    linked, middle = tracks.linked(), complex(tracks.place.mean())
    if not linked.any():
        return middle, 0j, 0.0
    time, step = np.diff(tracks.frame)[linked], np.diff(tracks.place)[linked]
    arm = tracks.place[1:][linked] - step / 2
    middle = complex(np.average(arm, weights=time))
    arm = arm - middle
    spin = np.sum((arm.conj() * step).imag) / (np.sum(time * abs(arm) ** 2) + 1e-300)
    return middle, complex(step.sum() / time.sum()), float(spin)
