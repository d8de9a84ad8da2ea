"""Linking: each frame's detections continue the tracks that predict them, or start new ones."""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, Search, X, Y, assign, make_search
from mcstudy.kernels.vector.jit import formula, lean_kernel, step

# The columns of `LiveTracks.tracks`: the last measured position, the velocity, the frames since
# that measurement, a fading count of measurements, and the track's number.
LAST_X, LAST_Y, VX, VY, GAP, SUPPORT, NUMBER = range(7)
LIVE, ISSUED = range(2)  # The entries of `LiveTracks.counts`.

_FADING = 0.75
_LEAST_GAIN = 0.4


class LinkSettings(NamedTuple):
    gate_px: float  # The greatest distance from a prediction to its detection.
    memory_frames: int  # How many frames in a row a track may miss.
    elapsed_frames: int = 1  # Since the frame before.


class LiveTracks(NamedTuple):
    """The live tracks, oldest first, and scratch space."""

    tracks: np.ndarray
    counts: np.ndarray
    forecast: np.ndarray
    match: np.ndarray
    search: Search


def make_live_tracks(capacity: int, memory_frames: int, extra_columns: int = 0) -> LiveTracks:
    """Make room for ``capacity`` detections a frame. Pages that no track needs stay untouched."""
    most = capacity * (memory_frames + 2)
    return LiveTracks(
        tracks=np.empty((most, NUMBER + 1 + extra_columns)),
        counts=np.zeros(2, np.int64),
        forecast=np.empty((most, 4)),
        match=np.empty(most, np.int64),
        search=make_search(capacity),
    )


def with_room(linker: LiveTracks, detections: int, memory_frames: int) -> LiveTracks:
    """Return the same tracks, with room for so many detections in a frame."""
    if detections <= len(linker.search.owner):
        return linker
    more = make_live_tracks(2 * detections, memory_frames, linker.tracks.shape[1] - NUMBER - 1)
    live = linker.counts[LIVE]
    more.counts[:], more.tracks[:live] = linker.counts, linker.tracks[:live]
    return more


@formula
def reset(linker: LiveTracks) -> None:
    """Forget all tracks, and number the next from 0."""
    linker.counts[LIVE] = linker.counts[ISSUED] = 0


@formula
def link_frame(
    linker: LiveTracks,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    settings: LinkSettings,
    track_of: np.ndarray,
) -> None:
    """Write the number of each detection's track. New tracks take rising numbers.

    Where tracks compete, one that is often seen outweighs one that a false alarm began.
    """
    tracks, forecast, match = linker.tracks, linker.forecast, linker.match
    live = age_tracks(linker, settings)
    for index in range(live):
        k = u(index)
        forecast[k, X] = tracks[k, LAST_X] + tracks[k, VX] * tracks[k, GAP]
        forecast[k, Y] = tracks[k, LAST_Y] + tracks[k, VY] * tracks[k, GAP]
        forecast[k, GATE], forecast[k, WEIGHT] = settings.gate_px, tracks[k, SUPPORT]
    assign(forecast, live, x, y, count, linker.search, match)
    continued = 0
    for index in range(live):
        k, detection = u(index), match[u(index)]
        if detection != NONE:
            # The first step sets the velocity, and later steps only correct it.
            gain = (1.0 if tracks[k, SUPPORT] < 1.0 else _LEAST_GAIN) / tracks[k, GAP]
            tracks[k, VX] += gain * (x[u(detection)] - forecast[k, X])
            tracks[k, VY] += gain * (y[u(detection)] - forecast[k, Y])
            track_of[u(detection)] = continue_track(tracks, index, x[u(detection)], y[u(detection)])
            continued += 1
    if continued < count:
        start_tracks(tracks, linker.counts, match, x, y, count, track_of)


@lean_kernel
def link_nearest(
    linker: LiveTracks, points: np.ndarray, settings: LinkSettings, track_of: np.ndarray
) -> None:
    """Do `link_frame` for a caller in Python. ``points`` are (axis, detection)."""
    link_frame(linker, points[0], points[1], points.shape[1], settings, track_of)


@step
def link_as_given(
    linker: LiveTracks, x: np.ndarray, y: np.ndarray, numbers: np.ndarray, settings: LinkSettings
) -> None:
    """Continue the tracks that have the detections' ``numbers``, and start the others."""
    tracks, counts = linker.tracks, linker.counts
    live, index = age_tracks(linker, settings), 0
    for detection, number in enumerate(numbers):
        # The search goes on from the last track found, so rising numbers make it short.
        for _ in range(live):
            if tracks[index, NUMBER] == number:
                continue_track(tracks, index, x[detection], y[detection])
                break
            index = (index + 1) % live
        else:
            _start_track(tracks, counts, number, x[detection], y[detection])


@formula
def age_tracks(linker: LiveTracks, settings: LinkSettings) -> int:
    """Let time pass, end the tracks that have been missed for too long, and count the rest."""
    tracks, kept = linker.tracks, 0
    for index in range(linker.counts[LIVE]):
        k = u(index)
        tracks[k, SUPPORT] *= _FADING
        tracks[k, GAP] += settings.elapsed_frames
        if tracks[k, GAP] <= settings.memory_frames + 1:
            if kept < index:
                for column in range(tracks.shape[1]):
                    tracks[u(kept), u(column)] = tracks[k, u(column)]
            kept += 1
    linker.counts[LIVE] = kept
    return kept


@formula
def continue_track(tracks: np.ndarray, index: int, x: float, y: float) -> int:
    """Give a track its detection, and return the track's number."""
    k = u(index)
    tracks[k, LAST_X], tracks[k, LAST_Y], tracks[k, GAP] = x, y, 0.0
    tracks[k, SUPPORT] += 1.0
    return int(tracks[k, NUMBER])


@step
def start_tracks(
    tracks: np.ndarray,
    counts: np.ndarray,
    match: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    track_of: np.ndarray,
) -> None:
    """Start a track at rest from each detection that no live track matched."""
    for detection in range(count):
        track_of[u(detection)] = NONE
    for index in range(counts[LIVE]):
        if match[u(index)] != NONE:
            track_of[u(match[u(index)])] = int(tracks[u(index), NUMBER])
    for detection in range(count):
        if track_of[u(detection)] == NONE:
            track_of[u(detection)] = counts[ISSUED]
            _start_track(tracks, counts, counts[ISSUED], x[u(detection)], y[u(detection)])
            counts[ISSUED] += 1


@formula
def _start_track(tracks: np.ndarray, counts: np.ndarray, number: int, x: float, y: float) -> None:
    new = counts[LIVE]
    for column in range(tracks.shape[1]):
        tracks[u(new), u(column)] = 0.0
    tracks[u(new), NUMBER] = number
    continue_track(tracks, new, x, y)
    counts[LIVE] += 1
