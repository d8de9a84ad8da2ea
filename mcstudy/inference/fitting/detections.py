"""Tracks as the fit takes them: measured positions alone, as complex numbers, in pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import kd_tree, pairs

Points = NDArray[np.complex128]
Numbers = NDArray[np.int64]

_JUMP = 0.4  # in spacings
_LONGEST_GAP = 60  # frames
_OUTLIER_SIGMAS = 6.0


class MeasuredTracks(NamedTuple):
    """A row for each detection, in order of particle and then of frame."""

    frame: Numbers
    particle: Numbers
    place: Points

    def where(self, chosen: np.ndarray) -> "MeasuredTracks":
        return MeasuredTracks(*(column[chosen] for column in self))

    def linked(self) -> NDArray[np.bool_]:
        """Say of each row but the last whether the next is of the same track."""
        return self.particle[1:] == self.particle[:-1]

    def lengths(self) -> Numbers:
        """Return, for each row, how many detections its track has."""
        return np.bincount(self.particle)[self.particle]

    def without_short(self, least: int) -> "MeasuredTracks":
        """Drop the shorter tracks, which are spurious, unless most detections are in such."""
        lengths = self.lengths()
        return self.where(lengths >= min(least, np.median(lengths)))

    def snapshots(self, most: int) -> Iterator[tuple[int, Points]]:
        """Yield the number and the detections of so many evenly spread frames."""
        order = np.argsort(self.frame, kind="stable")
        frames, starts, counts = np.unique(self.frame[order], return_index=True, return_counts=True)
        for at in np.linspace(0, len(frames) - 1, min(most, len(frames))).astype(int):
            yield int(frames[at]), self.place[order[starts[at] : starts[at] + counts[at]]]


def in_order(frame: np.ndarray, particle: np.ndarray, place: np.ndarray) -> MeasuredTracks:
    return MeasuredTracks(frame, particle, place).where(np.lexsort((frame, particle)))


def neighbour_distances(points: Points, rank: int) -> Array:
    """Return each point's distance to its nearest neighbour, or to its second, and so on."""
    return kd_tree(points).query(pairs(points), [min(rank, len(points) - 1) + 1])[0][:, 0]


def median_spacing(tracks: MeasuredTracks) -> float:
    """Return the distance between neighbours, or NaN if no frame has two.

    It is that to the third neighbour, but in a small cell the third lies beyond the first shell.
    """
    found = [
        np.median(neighbour_distances(points, 3 if len(points) > 12 else 2 - (len(points) < 6)))
        for _, points in tracks.snapshots(16)
        if len(points) > 1
    ]
    return float(np.median(found)) if found else np.nan


def cut_at_jumps(tracks: MeasuredTracks, spacing: float) -> MeasuredTracks:
    """Number the tracks anew, and start another where one jumps towards a neighbour."""
    starts = ~tracks.linked() | (abs(np.diff(tracks.place)) > _JUMP * spacing)
    return tracks._replace(particle=np.r_[0, np.cumsum(starts)])


def close_gaps(tracks: MeasuredTracks, spacing: float) -> MeasuredTracks:
    """Continue each track by the nearest one that starts soon after it, near where it ends."""
    first = np.flatnonzero(np.r_[True, ~tracks.linked()])
    last = np.r_[first[1:], len(tracks.frame)] - 1
    long = np.flatnonzero(last > first)
    if len(long) < 2:
        return tracks
    where = np.c_[pairs(tracks.place) / (_JUMP * spacing), tracks.frame / _LONGEST_GAP]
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


def without_outliers(tracks: MeasuredTracks) -> MeasuredTracks:
    """Drop the detections that lie far from the cubic through their four nearest in the track."""
    for _ in range(4):
        residual = _residuals(tracks)
        known = residual > 0
        if not known.any():
            break
        # The distance of a round normal error has its median at 1.177 standard deviations.
        limit = np.full(len(residual), _OUTLIER_SIGMAS * np.median(residual[known]) / 1.177)
        clipped = np.minimum(residual, 2 * limit) ** 2 / 2  # A noisy track has its own limit.
        counts = np.bincount(tracks.particle) + 20
        own = np.sqrt(np.bincount(tracks.particle, clipped) / counts)[tracks.particle]
        worst = ndimage.maximum_filter1d(residual, 5)
        outlier = (residual > np.maximum(limit, 3 * own)) & (residual == worst)
        if not outlier.any():
            break
        tracks = tracks.where(~outlier)
    return tracks


def _residuals(tracks: MeasuredTracks) -> Array:
    """Return each detection's residual, over what unit noise would give. 0 in a short track."""
    rows = np.arange(len(tracks.frame))
    first = np.searchsorted(tracks.particle, tracks.particle)
    end = first + tracks.lengths()
    long = end - first >= 5
    rows, start = rows[long], np.clip(rows - 2, first, end - 5)[long]
    others = [start + n + (start + n >= rows) for n in range(4)]
    times = [(tracks.frame[each] - tracks.frame[rows]).astype(float) for each in others]
    error, gain = tracks.place[rows], np.ones(len(rows))
    for n, each in enumerate(others):
        weight = np.prod([times[m] / (times[m] - times[n]) for m in range(4) if m != n], axis=0)
        error, gain = error - weight * tracks.place[each], gain + weight**2
    residual = np.zeros(len(long))
    residual[long] = abs(error) / np.sqrt(gain)
    return residual


def rigid_motion(tracks: MeasuredTracks) -> tuple[complex, complex, float]:
    """Return the mean position, its velocity, and the rotation about it in radians per frame."""
    linked, middle = tracks.linked(), complex(tracks.place.mean())
    if not linked.any():
        return middle, 0j, 0.0
    time, step = np.diff(tracks.frame)[linked], np.diff(tracks.place)[linked]
    arm = tracks.place[1:][linked] - step / 2
    middle = complex(np.average(arm, weights=time))
    arm = arm - middle
    spin = np.sum((arm.conj() * step).imag) / (np.sum(time * abs(arm) ** 2) + 1e-300)
    return middle, complex(step.sum() / time.sum()), float(spin)
