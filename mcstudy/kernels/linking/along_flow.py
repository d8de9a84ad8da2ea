"""Linking for footage, whose flow, noise and gates are not known beforehand.

A link gains the log of its odds: that the track was seen there, against that it was missed and the
detection is new. All that enters them is learnt from the frames before. `propose` learns nothing,
so a frame may be tried in several ways before `accept` takes the last.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, X, Y
from mcstudy.kernels.linking.flow import (
    FADING,
    Flow,
    add_detection,
    add_step,
    fit_flow,
    flow_at,
    speed_up,
    turnover_at,
)
from mcstudy.kernels.linking.forecasts import (
    AXIS_VARIANCE,
    Expected,
    blend,
    correct,
    counted,
    expect,
    fade,
    move_by,
    note,
    standing,
    start,
    with_flow,
)
from mcstudy.kernels.linking.gap_closing import assign_all, assign_rest, link_off_flow
from mcstudy.kernels.linking.link_errors import gain_of, link_error_chances
from mcstudy.kernels.linking.nearest import (
    GAP,
    LAST_X,
    LAST_Y,
    LIVE,
    NUMBER,
    SUPPORT,
    VX,
    VY,
    LinkSettings,
    LiveTracks,
    age_tracks,
    continue_track,
    start_tracks,
)
from mcstudy.kernels.vector.jit import formula, kernel
from mcstudy.kernels.vector.lanes import align_stack

# More columns of `LiveTracks.tracks`: a fading count of its steps; its slot, a small number that no
# other live track has; its forecast with the variance per axis; and the flow's mean error there.
STEPS, SLOT, NEXT_X, NEXT_Y, VARIANCE, USUAL = range(NUMBER + 1, NUMBER + 7)
EXTRA_COLUMNS = 6
# What is learnt: the particles' spacing; the mean gate;
# and fading sums of the errors' squares and product, which give their shape.
SPACING, MEAN_GATE, XX, XY, YY, LEARNT = range(6)
HISTORIES = 8

_WIDER = 1.3  # Errors have longer tails than a Gaussian's.
_OUTLIER, _OUTLIER_SPACINGS = 0.03, 0.08  # The chance of a far larger error, and its least size.
_LEAST_TURNOVER = 0.003
_FARTHEST_SPACINGS = 1.5
_MOST_BIRTHS = 0.043  # The greatest chance that a gate holds a new detection.


class Links(NamedTuple):
    """What linking says of each detection."""

    number: np.ndarray  # Of its track.
    slot: np.ndarray
    start: np.ndarray  # (detection, 3): for a new track, the flow's step and its mean error.
    p_wrong: np.ndarray  # The chance that its link is wrong, or NaN if it starts a track.


class FlowState(NamedTuple):
    """What the frames so far have taught."""

    flow: Flow
    filters: np.ndarray  # (slot, row, lane), and
    record: np.ndarray  # their record, as in `forecasts`.
    found: np.ndarray  # (history, 2): fading counts of tracks found again, and not.
    learnt: np.ndarray


@kernel
def let_time_pass(linker: LiveTracks, settings: LinkSettings) -> int:
    return age_tracks(linker, settings)


@kernel
def forecast_tracks(linker: LiveTracks, state: FlowState) -> None:
    """Fill the tracks' forecasts, with their variances."""
    align_stack()
    scale, usual = standing(state.record)
    for index in range(linker.counts[LIVE]):
        track = linker.tracks[u(index)]
        error = flow_at(state.flow, track[LAST_X], track[LAST_Y])[2] + 1e-3 * state.learnt[SPACING]
        own, expected = state.filters[u(track[SLOT])], _expected(track, state)
        if track[STEPS]:
            x, y, variance = blend(own, track[STEPS], expected, error**2 * scale, usual)
        else:
            x, y = with_flow(expected)
            variance = AXIS_VARIANCE * error**2 * track[GAP] ** 1.5
        track[NEXT_X], track[NEXT_Y], track[USUAL] = x, y, error
        track[VARIANCE] = variance + (1e-3 * state.learnt[SPACING]) ** 2


@kernel
def propose(
    linker: LiveTracks,
    state: FlowState,
    points: np.ndarray,
    shift: complex,
    gate_px: float,
    p_wrong: np.ndarray,
) -> float:
    """Match the forecasts, moved by ``shift``, to points (axis, detection). Return the total gain.

    Fill each point's ``p_wrong``. A ``gate_px`` of 0 asks for gates that follow the errors.
    """
    live, learnt = linker.counts[LIVE], state.learnt
    a, b, c = _rounding(learnt)
    rounded, forecast, wide = np.empty_like(points), linker.forecast[:live], np.empty((live, 4))
    for k in range(points.shape[1]):
        rounded[0, k], rounded[1, k] = a * points[0, k], b * points[0, k] + c * points[1, k]
    gates = 0.0
    for k in range(live):
        track = linker.tracks[u(k)]
        x, y = track[NEXT_X] + shift.real, track[NEXT_Y] + shift.imag
        counts = state.found[u(_history(track))]
        births = math.pi * (turnover_at(state.flow, x, y) + _LEAST_TURNOVER) / learnt[SPACING] ** 2
        odds = (counts[0] + 4 / track[GAP]) / (counts[1] + 1) / (2 * births)
        farthest = min(math.sqrt(_MOST_BIRTHS / births), _FARTHEST_SPACINGS * learnt[SPACING])
        variance = _WIDER * track[VARIANCE] * 2 / (a * a + b * b + c * c)
        _aim(forecast[u(k)], a * x, b * x + c * y, odds, variance, farthest)
        least = _OUTLIER_SPACINGS * learnt[SPACING] * (1.0 if track[STEPS] else 1.5)
        variance = 6 * variance + least**2
        _aim(wide[u(k)], a * x, b * x + c * y, _OUTLIER * odds, variance, farthest)
        gates += max(forecast[u(k), GATE], wide[u(k), GATE])
    learnt[MEAN_GATE] = gates / max(live, 1)
    if gate_px:
        fixed = np.empty((live, 4))
        for k in range(live):
            track = linker.tracks[u(k)]
            fixed[k, X], fixed[k, Y] = track[NEXT_X] + shift.real, track[NEXT_Y] + shift.imag
            fixed[k, GATE], fixed[k, WEIGHT] = gate_px, 1 / track[GAP]
        assign_all(fixed, points, linker.search, linker.match)
    else:
        assign_all(forecast, rounded, linker.search, linker.match)
        assign_rest(wide, rounded, linker.search, linker.match)
    gains = np.zeros(live)
    for k in range(live):
        if linker.match[u(k)] != NONE:
            x, y = rounded[0, linker.match[u(k)]], rounded[1, linker.match[u(k)]]
            gains[k] = max(gain_of(forecast, k, x, y), gain_of(wide, k, x, y), 0.0)
    return link_error_chances(forecast, rounded, linker.search, linker.match, gains, p_wrong)


@kernel
def move_all(linker: LiveTracks, state: FlowState, shift: complex) -> None:
    """Move all tracks. Half of the way is taken to last, as it would in a flow that speeds up."""
    faster = shift / 2
    speed_up(state.flow, faster.real, faster.imag)
    for index in range(linker.counts[LIVE]):
        track = linker.tracks[u(index)]
        moved = shift - faster * track[GAP]
        track[LAST_X], track[LAST_Y] = track[LAST_X] + moved.real, track[LAST_Y] + moved.imag
        track[NEXT_X], track[NEXT_Y] = track[NEXT_X] + shift.real, track[NEXT_Y] + shift.imag
        move_by(state.filters[u(track[SLOT])], moved.real, moved.imag, faster.real, faster.imag)


@kernel
def forget_steps(linker: LiveTracks, state: FlowState) -> None:
    """Let every track go with the flow, as a new one does."""
    for index in range(linker.counts[LIVE]):
        _begin(linker.tracks[u(index)], state)


@kernel
def accept(
    linker: LiveTracks, state: FlowState, points: np.ndarray, ahead: np.ndarray, links: Links
) -> None:
    """Make the links last proposed, and learn from them. The next frame may be given ``ahead``."""
    align_stack()
    live, x, y, learnt = linker.counts[LIVE], points[0], points[1], state.learnt
    if ahead.size:
        tracks = linker.tracks[:live]
        paths = np.empty((live, 6))
        for k in range(live):
            vx, vy, _ = flow_at(state.flow, tracks[k, NEXT_X], tracks[k, NEXT_Y])
            lost = tracks[k, GAP] == 1
            paths[k, 0], paths[k, 1] = tracks[k, LAST_X] if lost else np.nan, tracks[k, LAST_Y]
            paths[k, 2], paths[k, 3] = tracks[k, NEXT_X], tracks[k, NEXT_Y]
            paths[k, 4], paths[k, 5] = vx, vy
        link_off_flow(linker, paths, points, ahead, learnt[SPACING], links.p_wrong)
    _learn(linker, state, points)
    for k in range(len(x) if live else 0):
        add_detection(state.flow, x[k], y[k], math.isnan(links.p_wrong[k]))
    fit_flow(state.flow)
    start_tracks(linker.tracks, linker.counts, linker.match, x, y, len(x), links.number)
    _give_slots(linker, state, live, x, y, links)


@formula
def _expected(track: np.ndarray, state: FlowState) -> Expected:
    last, step = complex(track[LAST_X], track[LAST_Y]), complex(track[VX], track[VY])
    return expect(state.filters[u(track[SLOT])], state.flow, last, step, int(track[GAP]))


@formula
def _history(track: np.ndarray) -> int:
    """Number a track's history, by its gap and by whether it has taken a step."""
    return 2 * (min(int(track[GAP]), HISTORIES // 2) - 1) + (track[STEPS] > 0)


@formula
def _rounding(learnt: np.ndarray) -> tuple[float, float, float]:
    """Return the map (x, y) to (a x, b x + c y) that makes the errors round, and keeps areas."""
    even = 20 + 0.002 * (learnt[XX] + learnt[YY])
    xx, yy = learnt[XX] + even, learnt[YY] + even
    c = math.sqrt(xx / math.sqrt(xx * yy - learnt[XY] ** 2))
    return 1 / c, -c * learnt[XY] / xx, c


@formula
def _aim(row: np.ndarray, x: float, y: float, odds: float, variance: float, most: float) -> None:
    """Fill a forecast whose gain is the log of a Gaussian's odds."""
    weight = max(math.log(odds / variance), 1e-3)
    row[X], row[Y], row[WEIGHT] = x, y, weight
    row[GATE] = min(math.sqrt(2 * variance * weight), most)


@formula
def _learn(linker: LiveTracks, state: FlowState, points: np.ndarray) -> None:
    """Continue the tracks that were matched, and learn from their steps."""
    learnt = state.learnt
    scale, _ = standing(state.record)
    a, b, c = _rounding(learnt)
    fade(state.record)
    for k in range(state.found.size):
        state.found.flat[k] *= 0.85
    for k in range(XX, YY + 1):
        learnt[k] *= FADING
    for index in range(linker.counts[LIVE]):
        track, match = linker.tracks[u(index)], linker.match[u(index)]
        state.found[u(_history(track)), u(match == NONE)] += 1
        if match == NONE:
            continue
        x, y, usual = points[0, u(match)], points[1, u(match)], track[USUAL]
        expected = _expected(track, state)
        errors = correct(state.filters[u(track[SLOT])], expected, x, y)
        if track[STEPS]:
            note(state.record, expected, errors * (1 / usual**2), scale)
        dx, dy = x - track[NEXT_X], y - track[NEXT_Y]
        weight = 2 / ((a * dx) ** 2 + (b * dx + c * dy) ** 2 + 0.03 * track[VARIANCE])  # Tyler's
        learnt[XX] += weight * dx * dx
        learnt[XY] += weight * dx * dy
        learnt[YY] += weight * dy * dy
        vx, vy = (x - track[LAST_X]) / track[GAP], (y - track[LAST_Y]) / track[GAP]
        if track[GAP] == 1:
            flow_x, flow_y, _ = flow_at(state.flow, track[LAST_X], track[LAST_Y])
            error = math.sqrt((vx - flow_x) ** 2 + (vy - flow_y) ** 2) / usual
            weight = track[SUPPORT] * (0.1 + 0.9 / (1 + 0.25 * error * error))
            add_step(
                state.flow, track[LAST_X], track[LAST_Y], vx, vy, min(error, 3.0) * usual, weight
            )
        continue_track(linker.tracks, index, x, y)
        track[VX], track[VY], track[STEPS] = vx, vy, counted(track[STEPS])


@formula
def _begin(track: np.ndarray, state: FlowState) -> None:
    track[VX], track[VY], track[STEPS] = np.nan, np.nan, 0.0
    start(state.filters[u(track[SLOT])], track[LAST_X], track[LAST_Y])


@formula
def _give_slots(
    linker: LiveTracks, state: FlowState, old: int, x: np.ndarray, y: np.ndarray, links: Links
) -> None:
    """Give the new tracks, which follow the ``old``, the lowest free slots; and fill ``links``."""
    tracks, taken = linker.tracks, linker.forecast[:, 0]
    live = linker.counts[LIVE]
    for slot in range(live):
        taken[u(slot)] = 0.0
    for detection in range(len(x)):
        links.slot[u(detection)] = NONE
    for index in range(old):
        slot = int(tracks[u(index), SLOT])
        if slot < live:
            taken[u(slot)] = 1.0
        if linker.match[u(index)] != NONE:
            links.slot[u(linker.match[u(index)])] = slot
    new, slot = old, 0
    for detection in range(len(x)):
        k = u(detection)
        if links.slot[k] == NONE:
            while taken[u(slot)]:
                slot += 1
            tracks[u(new), SLOT] = links.slot[k] = slot
            _begin(tracks[u(new)], state)
            links.start[k, 0], links.start[k, 1], links.start[k, 2] = flow_at(
                state.flow, x[k], y[k]
            )
            new, slot = new + 1, slot + 1
