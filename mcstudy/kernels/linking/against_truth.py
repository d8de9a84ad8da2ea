"""Linking a simulation's detections, and finding the track that belongs to each true particle.

The truth never reaches the linker. A particle keeps its track, right or wrong, until the track ends
or strays; then it takes the nearest free one.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, X, Y, assign
from mcstudy.kernels.linking.nearest import (
    GAP,
    LAST_X,
    LAST_Y,
    LIVE,
    NUMBER,
    LinkSettings,
    LiveTracks,
    link_as_given,
    link_frame,
    make_live_tracks,
    reset,
    with_room,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, lean_kernel, step

LOST, SWAPPED, FALSE_ALARMS = range(3)  # The columns of `TruthMatcher.faults`.
_OWNER = NUMBER + 1  # A column of the linker's tracks: one more than the particle's number, or 0.


class Matching(NamedTuple):
    """Distances from a true particle, in pixels."""

    claim: float  # within which it may take a free track
    swap: float  # beyond which its track has swapped to something else


class TruthMatcher(NamedTuple):
    """The results for a batch, and what passes from one frame to the next."""

    measured: Array  # (member, frame, particle, axis)
    faults: Array  # (member, kind)
    held: NDArray[np.int64]  # (particle): the last frame in which it had a track
    holders: NDArray[np.int64]  # (1): how many particles had one in the last frame
    linker: LiveTracks
    indices: NDArray[np.int64]  # (2, capacity): scratch
    points: Array  # (axis, capacity): scratch


def make_matcher(shape: tuple[int, ...], memory_frames: int) -> TruthMatcher:
    """Make room for truth of this shape, and a detection of each particle."""
    members, _, particles, _ = shape
    held, holders = np.empty(particles, np.int64), np.zeros(1, np.int64)
    linker = make_live_tracks(particles, memory_frames, extra_columns=1)
    scratch = np.empty((2, particles), np.int64), np.empty((2, particles))
    return TruthMatcher(np.empty(shape), np.zeros((members, 3)), held, holders, linker, *scratch)


def matcher_with_room(matcher: TruthMatcher, detections: int, memory_frames: int) -> TruthMatcher:
    """Return a matcher in the same state, that can take so many detections in a frame."""
    if (linker := with_room(matcher.linker, detections, memory_frames)) is matcher.linker:
        return matcher
    shape = linker.search.points.shape
    return matcher._replace(
        linker=linker, indices=np.empty(shape, np.int64), points=np.empty(shape)
    )


@lean_kernel
def match_to_truth(
    matcher: TruthMatcher,
    settings: LinkSettings,
    matching: Matching,
    truth: Array,
    first: int,
    detections: tuple[Array, Array, NDArray[np.int64]],
    numbers: NDArray[np.int64] | None,
) -> None:
    """Link consecutive shots from ``first`` on, given their x, y and where each shot's start.

    With the ``numbers`` of their tracks, another linker has linked them already.
    """
    x, y, starts = detections
    row, frame = first // truth.shape[1], first % truth.shape[1]
    for shot in range(len(starts) - 1):
        if frame == 0:
            reset(matcher.linker)
            matcher.holders[0] = 0
            for particle in range(len(matcher.held)):
                matcher.held[particle] = -1
        start, count = u(starts[shot]), starts[shot + 1] - starts[shot]
        if numbers is None:
            link_frame(matcher.linker, x[start:], y[start:], count, settings, matcher.indices[0])
        else:
            link_as_given(matcher.linker, x[start:], y[start:], numbers[start:][:count], settings)
        position, measured = truth[row, frame], matcher.measured[row, frame]
        faults = matcher.faults[row]
        faults[FALSE_ALARMS] += count
        _measure(matcher, matching, frame, position, measured, faults)
        if matcher.holders[0] < len(position):
            _match_tracks(matcher, matching, frame, position, measured, faults)
        row, frame = (row, frame + 1) if frame + 1 < truth.shape[1] else (row + 1, 0)


@formula
def _measure(
    matcher: TruthMatcher,
    matching: Matching,
    frame: int,
    position: Array,
    measured: Array,
    faults: Array,
) -> None:
    """Give each particle what its track measured. A track that strays counts for one last time."""
    tracks, alive, seen, swapped = matcher.linker.tracks, 0, 0, 0
    for particle in range(len(position)):
        measured[particle, 0] = measured[particle, 1] = np.nan
    for k in range(matcher.linker.counts[LIVE]):
        if tracks[k, _OWNER] == 0.0:
            continue
        owner = u(int(tracks[k, _OWNER]) - 1)
        matcher.held[owner] = frame
        alive += 1
        if tracks[k, GAP] == 0.0:
            x, y = tracks[k, LAST_X], tracks[k, LAST_Y]
            measured[owner, 0], measured[owner, 1] = x, y
            seen += 1
            if (x - position[owner, 0]) ** 2 + (y - position[owner, 1]) ** 2 > matching.swap**2:
                tracks[k, _OWNER] = 0.0
                swapped += 1
    faults[LOST] += matcher.holders[0] - alive
    faults[SWAPPED] += swapped
    faults[FALSE_ALARMS] -= seen
    matcher.holders[0] = alive - swapped


@step
def _match_tracks(
    matcher: TruthMatcher,
    matching: Matching,
    frame: int,
    position: Array,
    measured: Array,
    faults: Array,
) -> None:
    """Match the particles without a track to the free tracks that were seen in this frame."""
    linker, tracks = matcher.linker, matcher.linker.tracks
    wanting, free = matcher.indices[0], matcher.indices[1]
    x, y = matcher.points[0], matcher.points[1]
    particles = offers = 0
    for particle in range(len(position)):
        if matcher.held[particle] != frame:
            forecast = linker.forecast[particles]
            forecast[X], forecast[Y] = position[particle, 0], position[particle, 1]
            forecast[GATE], forecast[WEIGHT] = matching.claim, 1.0
            wanting[particles] = particle
            particles += 1
    for k in range(linker.counts[LIVE]):
        if tracks[k, _OWNER] == 0.0 and tracks[k, GAP] == 0.0:
            x[offers], y[offers], free[offers] = tracks[k, LAST_X], tracks[k, LAST_Y], k
            offers += 1
    assign(linker.forecast, particles, x, y, offers, linker.search, linker.match)
    for index in range(particles):
        particle, offer = wanting[index], linker.match[index]
        if offer != NONE:
            tracks[free[offer], _OWNER] = particle + 1
            measured[particle, 0], measured[particle, 1] = x[offer], y[offer]
            matcher.holders[0] += 1
            faults[FALSE_ALARMS] -= 1
