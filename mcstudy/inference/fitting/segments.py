"""Cutting a recording into segments, in each of which every particle stays near a site.

The sites may rotate and drift together. Tracks that share a site are one particle, which joins
broken tracks, and false detections have no site.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mcstudy.inference.fitting.detections import (
    MeasuredTracks,
    Points,
    close_gaps,
    cut_at_jumps,
    in_order,
    rigid_motion,
    without_outliers,
)
from mcstudy.inference.fitting.forces import sum_by
from mcstudy.tracking.points import kd_tree, pairs

FEWEST_FRAMES = 24
_MOST_FRAMES = 2000
_LONGEST_PAUSE = 10  # frames without any detection
_SAME_SITE, _MOST_DISPLACEMENT, _NOTABLE_MOTION = 0.35, 0.2, 0.05  # in spacings
_LEAST_COVERAGE = 0.3  # of the frames, over what the typical site has
_LEAST_LOCALISED = 0.7


@dataclass(frozen=True)
class Segment:
    """Arrays are (frame, particle). The image shows a place z at ``origin + rotation * z``."""

    first: int
    path: Points  # with its gaps filled
    seen: NDArray[np.bool_]
    origin: Points
    rotation: Points
    spin: float

    @property
    def sites(self) -> Points:
        return self.path.mean(0)

    def subset(self, particles: np.ndarray) -> "Segment":
        return replace(self, path=self.path[:, particles], seen=self.seen[:, particles])

    def without(self, unwanted: np.ndarray) -> "Segment":
        """Take some detections for misses, and fill the gaps by straight lines."""
        path, seen, clock = self.path.copy(), self.seen & ~unwanted, np.arange(len(self.path))
        for each in np.flatnonzero(unwanted.any(0) & seen.any(0)):
            known = seen[:, each]
            path[~known, each] = np.interp(clock[~known], clock[known], path[known, each])
        return replace(self, path=path, seen=seen)

    def head(self, frames: int) -> "Segment":
        names = "path", "seen", "origin", "rotation"
        return replace(self, **{name: getattr(self, name)[:frames] for name in names})

    def tracks(self, *, in_image: bool, filled: bool) -> MeasuredTracks:
        """Return a track for each site, with or without its gaps ``filled``."""
        used = self.seen
        if filled:  # Not for long before it is first seen or after it is last seen, though.
            ends = np.cumsum(used, 0), np.cumsum(used[::-1], 0)[::-1]
            used = ((ends[0] > 0) & (ends[1] > 0)) | (self.gaps().max(0) <= _LONGEST_PAUSE)
        particle, frame = np.nonzero(used.T)
        place = self.path[frame, particle]
        if in_image:
            place = self.origin[frame] + self.rotation[frame] * place
        return MeasuredTracks(self.first + frame, particle, place)

    def gaps(self) -> NDArray[np.int64]:
        """Return how many frames in a row each particle has been missed while others were seen."""
        clock = np.cumsum(self.seen.any(1))[:, None]
        return clock - np.maximum.accumulate(np.where(self.seen, clock, 0))


def find_segments(tracks: MeasuredTracks, spacing: float) -> list[Segment]:
    """Return the segments in order. Frames in which the particles change places are left out."""
    tracks = close_gaps(cut_at_jumps(tracks, spacing).without_short(3), spacing)
    by_frame = np.argsort(tracks.frame, kind="stable")
    times = tracks.frame[by_frame]

    def split(first: int, end: int) -> Iterator[Segment]:
        rows = np.sort(by_frame[np.searchsorted(times, first) : np.searchsorted(times, end)])
        if end - first < FEWEST_FRAMES or not len(rows):
            return
        short = end - first <= _MOST_FRAMES
        if short and (found := _segment_of(tracks.where(rows), first, end - first, spacing)):
            yield found
        else:
            yield from split(first, (first + end) // 2)
            yield from split((first + end) // 2, end)

    runs = np.split(times, np.flatnonzero(np.diff(times) > _LONGEST_PAUSE + 1) + 1)
    return [each for run in runs for each in split(int(run[0]), int(run[-1]) + 1)]


def _segment_of(tracks: MeasuredTracks, first: int, frames: int, spacing: float) -> Segment | None:
    frame, number = tracks.frame - first, np.unique(tracks.particle, return_inverse=True)[1]
    origin, rotation, spin = _axes(tracks, frames, spacing)
    place = (tracks.place - origin[frame]) / rotation[frame]
    shown = len(np.unique(frame))
    site = _sites_of(number, place, shown, spacing)[number]
    counts = np.bincount(site)
    centre = _means(site, place)
    typical = np.median(counts[site])
    kept = counts[site] >= _LEAST_COVERAGE * typical
    if typical < _LEAST_COVERAGE * shown or kept.mean() < _LEAST_LOCALISED / 2:
        return None
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(abs(place - centre[site])[rows])]  # Of duplicates, keep the nearest.
    rows = rows[np.unique(site[rows] * frames + frame[rows], return_index=True)[1]]
    particle = np.unique(site[rows], return_inverse=True)[1]
    joined = without_outliers(in_order(frame[rows], particle, place[rows]))
    path = np.full((frames, particle.max() + 1), np.nan, complex)
    path[joined.frame, joined.particle] = joined.place
    segment = Segment(first, path, ~np.isnan(path), origin, rotation, spin).without(np.isnan(path))
    displacement = np.sqrt(np.mean(abs(segment.path - segment.sites) ** 2, axis=0))
    lasting = segment.gaps().max(0) < frames / 4
    close = np.quantile(displacement, 0.95) < _MOST_DISPLACEMENT * spacing
    localised = close and lasting.mean() >= _LEAST_LOCALISED and path.shape[1] > 1
    return segment if localised and not _has_split_site(segment, spacing) else None


def _has_split_site(segment: Segment, spacing: float) -> bool:
    """Say whether a particle has moved so far that it got two sites, which it fills in turn."""
    i, j = kd_tree(segment.sites).query_pairs(0.65 * spacing, output_type="ndarray").T
    first, second = segment.seen[:, i], segment.seen[:, j]
    return bool(((first & second).mean(0) < first.mean(0) * second.mean(0) / 2).any())


def _axes(tracks: MeasuredTracks, frames: int, spacing: float) -> tuple[Points, Points, float]:
    """Return co-moving axes, which follow the crystal, as far as it moves notably."""
    middle, velocity, spin = rigid_motion(tracks)
    radius = np.sqrt(np.mean(abs(tracks.place - middle) ** 2))
    spin *= abs(spin) * radius * frames > _NOTABLE_MOTION * spacing
    velocity *= abs(velocity) * frames > _NOTABLE_MOTION * spacing
    time = np.arange(frames) - (frames - 1) / 2
    arc = time * np.exp(0.5j * spin * time) * np.sinc(spin * time / (2 * np.pi))
    return middle + velocity * arc, np.exp(1j * spin * time), float(spin)


def _sites_of(number: np.ndarray, place: Points, frames: int, spacing: float) -> np.ndarray:
    """Give each track a site. Long tracks seed the sites, and the others join the nearest."""
    counts, means = np.bincount(number), _means(number, place)
    tree, seeds = kd_tree(means), []
    centres, taken = pairs(means), np.zeros(len(counts), bool)
    for track in np.argsort(-counts, kind="stable"):
        if not taken[track] or counts[track] > 0.6 * frames:
            seeds.append(track)
            taken[tree.query_ball_point(centres[track], _SAME_SITE * spacing)] = True
    return kd_tree(means[seeds]).query(centres)[1]


def _means(group: np.ndarray, place: Points) -> Points:
    return sum_by(group, place, 0) / np.maximum(np.bincount(group), 1)
