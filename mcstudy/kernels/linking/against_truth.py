"""Linking a simulation's detections, and naming the track that belongs to each true particle.

The truth never reaches the linker. A particle keeps its track, right or wrong, until the track ends
or strays; then it takes the nearest free one.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.linking.assign import GATE, NONE, WORTH, X, Y, assign
from mcstudy.kernels.linking.gated import (
    GAP,
    LAST_X,
    LAST_Y,
    LIVE,
    NUMBER,
    Linker,
    LinkSettings,
    link_frame,
    make_linker,
    reset,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, lean_kernel, step

LOST, SWAPPED, FALSE_ALARMS = range(3)  # The columns of `Follower.faults`.
_OWNER = NUMBER + 1  # A column of the linker's tracks: one more than the particle's number, or 0.


class Naming(NamedTuple):
    """Distances from a true particle, in pixels."""

    claim: float  # within which it may take a free track
    stray: float  # beyond which its track has swapped to something else


class Follower(NamedTuple):
    """The results for a batch, and what passes from one frame to the next."""

    measured: Array  # (member, frame, particle, axis)
    faults: Array  # (member, kind)
    held: NDArray[np.int64]  # (particle): the last frame in which it had a track
    holders: NDArray[np.int64]  # (1): how many particles had one in the last frame
    linker: Linker
    indices: NDArray[np.int64]  # (2, capacity): scratch
    points: Array  # (axis, capacity): scratch


def make_follower(shape: tuple[int, ...], memory_frames: int) -> Follower:
    """Make room for truth of this shape, and a detection of each particle."""
    members, _, particles, _ = shape
    linker, indices, points = _scratch(particles, memory_frames)
    held, holders = np.empty(particles, np.int64), np.zeros(1, np.int64)
    return Follower(np.empty(shape), np.zeros((members, 3)), held, holders, linker, indices, points)


def with_room(follower: Follower, detections: int, memory_frames: int) -> Follower:
    """Return a follower in the same state, that can take so many detections in a frame."""
    if detections <= follower.points.shape[1]:
        return follower
    linker, indices, points = _scratch(2 * detections, memory_frames)
    live = follower.linker.counts[LIVE]
    linker.counts[:], linker.tracks[:live] = follower.linker.counts, follower.linker.tracks[:live]
    return follower._replace(linker=linker, indices=indices, points=points)


def _scratch(capacity: int, memory_frames: int) -> tuple[Linker, NDArray[np.int64], Array]:
    linker = make_linker(capacity, memory_frames, extra_columns=1)
    return linker, np.empty((2, capacity), np.int64), np.empty((2, capacity))


@lean_kernel
def follow(
    follower: Follower,
    settings: LinkSettings,
    naming: Naming,
    truth: Array,
    first: int,
    detections: tuple[Array, Array, NDArray[np.int64]],
) -> None:
    """Link a stretch of shots from ``first`` on, given their x, y and where each shot's start."""
    x, y, starts = detections
    row, frame = first // truth.shape[1], first % truth.shape[1]
    for shot in range(len(starts) - 1):
        if frame == 0:
            reset(follower.linker)
            follower.holders[0] = 0
            for particle in range(len(follower.held)):
                follower.held[particle] = -1
        start, count = u(starts[shot]), starts[shot + 1] - starts[shot]
        link_frame(follower.linker, x[start:], y[start:], count, settings, follower.indices[0])
        position, measured = truth[row, frame], follower.measured[row, frame]
        faults = follower.faults[row]
        faults[FALSE_ALARMS] += count
        _measure(follower, naming, frame, position, measured, faults)
        if follower.holders[0] < len(position):
            _name_tracks(follower, naming, frame, position, measured, faults)
        row, frame = (row, frame + 1) if frame + 1 < truth.shape[1] else (row + 1, 0)


@formula
def _measure(
    follower: Follower, naming: Naming, frame: int, position: Array, measured: Array, faults: Array
) -> None:
    """Give each particle what its track measured. A track that strays counts for one last time."""
    tracks, alive, seen, strayed = follower.linker.tracks, 0, 0, 0
    for particle in range(len(position)):
        measured[particle, 0] = measured[particle, 1] = np.nan
    for k in range(follower.linker.counts[LIVE]):
        if tracks[k, _OWNER] == 0.0:
            continue
        owner = u(int(tracks[k, _OWNER]) - 1)
        follower.held[owner] = frame
        alive += 1
        if tracks[k, GAP] == 0.0:
            x, y = tracks[k, LAST_X], tracks[k, LAST_Y]
            measured[owner, 0], measured[owner, 1] = x, y
            seen += 1
            if (x - position[owner, 0]) ** 2 + (y - position[owner, 1]) ** 2 > naming.stray**2:
                tracks[k, _OWNER] = 0.0
                strayed += 1
    faults[LOST] += follower.holders[0] - alive
    faults[SWAPPED] += strayed
    faults[FALSE_ALARMS] -= seen
    follower.holders[0] = alive - strayed


@step
def _name_tracks(
    follower: Follower, naming: Naming, frame: int, position: Array, measured: Array, faults: Array
) -> None:
    """Match the particles without a track to the free tracks that were seen in this frame."""
    linker, tracks = follower.linker, follower.linker.tracks
    wanting, free = follower.indices[0], follower.indices[1]
    x, y = follower.points[0], follower.points[1]
    particles = offers = 0
    for particle in range(len(position)):
        if follower.held[particle] != frame:
            forecast = linker.forecast[particles]
            forecast[X], forecast[Y] = position[particle, 0], position[particle, 1]
            forecast[GATE], forecast[WORTH] = naming.claim, 1.0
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
            follower.holders[0] += 1
            faults[FALSE_ALARMS] -= 1
