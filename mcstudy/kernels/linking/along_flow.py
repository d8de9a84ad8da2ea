"""Linking for footage, whose flow, noise and gates are not known beforehand.

A track is expected to take the flow's step, plus some of its own last departure from the flow. How
much is learnt: none for Brownian particles or noisy positions, and all for particles that fly free.
A new track has no departure yet, so its first velocity is its neighbours'.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WORTH, X, Y
from mcstudy.kernels.linking.flow import FADING, Flow, add_step, fit_flow, flow_at
from mcstudy.kernels.linking.gated import (
    GAP,
    LAST_X,
    LAST_Y,
    LIVE,
    NUMBER,
    SUPPORT,
    VX,
    VY,
    Linker,
    LinkSettings,
    age_tracks,
    continue_track,
    start_tracks,
)
from mcstudy.kernels.linking.second_chances import assign_all, find_jolt, link_strays
from mcstudy.kernels.vector.jit import formula, kernel

# More columns of `Linker.tracks`: where the flow has carried it, what is known of its velocity, and
# its seat, a small number that no other live track has.
CARRIED_X, CARRIED_Y, KNOWN, SEAT = range(NUMBER + 1, NUMBER + 5)
EXTRA_COLUMNS = 4
NOTHING, LAST_STEP, NEXT_STEP = range(3)
# What is learnt: the particles' spacing; the share of detections that start tracks; the share of a
# departure that lasts; the error of a track with a velocity, over the flow's; the mean gate.
SPACING, TURNOVER, PERSISTENCE, OWN_ERROR, MEAN_GATE = range(5)

_GATE_ERRORS = 4.5  # In mean errors.
# The chance that a stranger lies inside a gate. Gates may always reach the first, never the second.
_HARMLESS, _HARMFUL = 0.03, 0.04


class Links(NamedTuple):
    """What linking says of each detection."""

    number: np.ndarray  # Of its track.
    seat: np.ndarray
    start: np.ndarray  # (detection, 3): for a new track, the flow's step and its mean error.


@kernel
def link_in_flow(
    linker: Linker,
    flow: Flow,
    learnt: np.ndarray,
    points: np.ndarray,
    ahead: np.ndarray,
    settings: LinkSettings,
    links: Links,
) -> None:
    """Link a frame's points (axis, detection), perhaps with the next frame's ``ahead``.

    A ``gate_px`` of 0 asks for gates that follow the errors.
    """
    live, x, y = age_tracks(linker, settings), points[0], points[1]
    departures, errors = np.zeros((live, 2)), np.empty(live)
    _forecast(linker, flow, learnt, settings, departures, errors)
    matched = assign_all(linker.forecast[:live], points, linker.search, linker.match)
    many_lost = matched < 0.8 * (1 - learnt[TURNOVER]) * len(x)
    if many_lost and settings.elapsed_frames == 1 and not settings.gate_px:
        dx, dy = find_jolt(linker, points, learnt[SPACING], np.empty((live, 4)))
        _jolt(linker, dx, dy)
    strays = link_strays(linker, points, ahead, errors, learnt[SPACING])
    continued = _learn(linker, flow, learnt, points, departures, errors)
    for index in strays:
        linker.tracks[index, KNOWN] = NEXT_STEP
    fit_flow(flow)
    if live:
        learnt[TURNOVER] += (1 - FADING) * (1 - continued / len(x) - learnt[TURNOVER])
    start_tracks(linker.tracks, linker.counts, linker.match, x, y, len(x), links.number)
    _seat(linker, flow, live, x, y, links)


@formula
def _forecast(
    linker: Linker,
    flow: Flow,
    learnt: np.ndarray,
    settings: LinkSettings,
    departures: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Fill the forecast, each track's last departure from the flow, and the flow's error there."""
    gates = 0.0
    for index in range(len(errors)):
        k = u(index)
        track, forecast = linker.tracks[k], linker.forecast[k]
        vx = vy = error = 0.0
        for _ in range(settings.elapsed_frames):
            vx, vy, error = flow_at(flow, track[CARRIED_X], track[CARRIED_Y])
            track[CARRIED_X] += vx
            track[CARRIED_Y] += vy
        errors[k] = error = error + 1e-3 * learnt[SPACING]
        forecast[X], forecast[Y] = track[CARRIED_X], track[CARRIED_Y]
        if track[KNOWN] != NOTHING:
            was_x, was_y, _ = flow_at(flow, track[LAST_X] - track[VX], track[LAST_Y] - track[VY])
            dx, dy = track[VX] - was_x, track[VY] - was_y
            frames = _lasting(
                track, learnt, (dx * dx + dy * dy) / error**2, (vx * vx + vy * vy) / error**2
            )
            forecast[X] += frames * dx
            forecast[Y] += frames * dy
            departures[k, 0], departures[k, 1] = dx, dy
        forecast[GATE] = settings.gate_px or _gate(track, learnt, error)
        forecast[WORTH] = 1 / track[GAP]
        gates += forecast[GATE]
    if len(errors):
        learnt[MEAN_GATE] = gates / len(errors)


@formula
def _lasting(track: np.ndarray, learnt: np.ndarray, departure: float, speed: float) -> float:
    """Return how many times a departure will have been repeated. Both are squares, in errors."""
    if track[KNOWN] == NEXT_STEP:
        return track[GAP]
    # A departure far beyond the usual errors is the particle's own, whatever the others do.
    share = max(learnt[PERSISTENCE], 1 - 36 / max(departure, 36.0))
    # Where many tracks come and go, chance links hide how much lasts. In a brisk flow most does.
    return max(share * track[GAP], min(3 * learnt[TURNOVER], 1.0) * speed / (speed + 1))


@formula
def _gate(track: np.ndarray, learnt: np.ndarray, error: float) -> float:
    """Follow the errors, within what the number of strangers allows."""
    spacing, strangers = learnt[SPACING], math.pi * learnt[TURNOVER] + 1e-9
    needed, generous = _GATE_ERRORS * error * math.sqrt(track[GAP]) / spacing, 0.6
    if track[KNOWN] != NOTHING:
        needed, generous = needed * learnt[OWN_ERROR], 0.3
    least = min(generous, math.sqrt(_HARMLESS / strangers))
    return spacing * min(max(needed, least), min(math.sqrt(_HARMFUL / strangers), 1.0))


@formula
def _jolt(linker: Linker, dx: float, dy: float) -> None:
    """Move all tracks. Some of the way counts as a step, so that the flow learns what lasts."""
    for index in range(linker.counts[LIVE]):
        track = linker.tracks[u(index)]
        track[CARRIED_X], track[LAST_X] = track[CARRIED_X] + dx, track[LAST_X] + FADING * dx
        track[CARRIED_Y], track[LAST_Y] = track[CARRIED_Y] + dy, track[LAST_Y] + FADING * dy


@formula
def _learn(
    linker: Linker,
    flow: Flow,
    learnt: np.ndarray,
    points: np.ndarray,
    departures: np.ndarray,
    errors: np.ndarray,
) -> int:
    """Continue the tracks that were matched, learn from their steps, and count them."""
    lasted = departed = missed_by = 0.0
    continued = experienced = 0
    for index in range(len(errors)):
        k = u(index)
        track, forecast, usual = linker.tracks[k], linker.forecast[k], errors[k]
        if linker.match[k] == NONE:
            continue
        x, y = points[0, u(linker.match[k])], points[1, u(linker.match[k])]
        vx, vy = (x - track[LAST_X]) / track[GAP], (y - track[LAST_Y]) / track[GAP]
        dx, dy = x - track[CARRIED_X], y - track[CARRIED_Y]
        if track[GAP] == 1:
            error = math.sqrt(dx * dx + dy * dy) / usual
            weight = track[SUPPORT] * (0.1 + 0.9 / (1 + 0.25 * error * error))
            add_step(flow, track[LAST_X], track[LAST_Y], vx, vy, min(error, 3.0) * usual, weight)
        if track[GAP] == 1 and track[KNOWN] != NOTHING:
            square = departures[k, 0] ** 2 + departures[k, 1] ** 2
            lasted += (dx * departures[k, 0] + dy * departures[k, 1]) / (square + usual**2)
            departed += square / (square + usual**2)
            miss = math.sqrt((x - forecast[X]) ** 2 + (y - forecast[Y]) ** 2)
            missed_by, experienced = missed_by + min(miss / usual, 3.0), experienced + 1
        continue_track(linker.tracks, index, x, y)
        track[VX], track[VY], track[KNOWN], track[CARRIED_X], track[CARRIED_Y] = (
            vx,
            vy,
            LAST_STEP,
            x,
            y,
        )
        continued += 1
    # A few tracks teach little in one frame.
    persistence = (lasted + 10 * learnt[PERSISTENCE]) / (departed + 10)
    learnt[PERSISTENCE] = min(max(persistence, 0.0), 1.0)
    learnt[OWN_ERROR] = min((missed_by + 30 * learnt[OWN_ERROR]) / (experienced + 30), 1.0)
    return continued


@formula
def _seat(linker: Linker, flow: Flow, old: int, x: np.ndarray, y: np.ndarray, links: Links) -> None:
    """Give the new tracks, which follow the ``old``, the lowest free seats; and fill ``links``."""
    tracks, taken = linker.tracks, linker.forecast[:, 0]
    live = linker.counts[LIVE]
    for seat in range(live):
        taken[u(seat)] = 0.0
    for detection in range(len(x)):
        links.seat[u(detection)] = NONE
    for index in range(old):
        seat = int(tracks[u(index), SEAT])
        if seat < live:
            taken[u(seat)] = 1.0
        if linker.match[u(index)] != NONE:
            links.seat[u(linker.match[u(index)])] = seat
    new, seat = old, 0
    for detection in range(len(x)):
        k = u(detection)
        if links.seat[k] == NONE:
            while taken[u(seat)]:
                seat += 1
            track, links.seat[k] = tracks[u(new)], seat
            track[CARRIED_X], track[CARRIED_Y], track[SEAT] = x[k], y[k], seat
            links.start[k, 0], links.start[k, 1], links.start[k, 2] = flow_at(flow, x[k], y[k])
            new, seat = new + 1, seat + 1
