"""Linking frame after frame, in memory that depends only on the number of particles."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from mcstudy.kernels.filtering.ekf import START_VELOCITY_VARIANCE
from mcstudy.kernels.linking.along_flow import (
    EXTRA_COLUMNS,
    HISTORIES,
    LEARNT,
    MEAN_GATE,
    NEXT_X,
    NEXT_Y,
    SLOT,
    SPACING,
    VARIANCE,
    FlowState,
    Links,
    accept,
    forecast_tracks,
    forget_steps,
    let_time_pass,
    move_all,
    propose,
)
from mcstudy.kernels.linking.flow import FADING, flow_along, make_flow, speed_up
from mcstudy.kernels.linking.forecasts import FILTER_ROWS, make_record
from mcstudy.kernels.linking.nearest import LIVE, LinkSettings, make_live_tracks, with_room
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.tracking.linking.correlation import common_step
from mcstudy.tracking.linking.flow_search import (
    Snapshot,
    carried,
    is_better,
    other_drift,
    seek_flow,
)
from mcstudy.tracking.linking.linkers import Linking
from mcstudy.tracking.linking.tables import LONE_SPACING_PX, make_links
from mcstudy.tracking.points import pairs, typical_spacing

_TROUBLE = 0.15  # With this share of detections new or in doubt, the flow is sought now and then.
_SETBACK = 0.8  # A frame that gains less than this share of the usual is tried in other ways.
_PATIENCE_FRAMES = (4, 64)  # Between searches: at first, and after many in vain.
_FEWEST = 8  # Tracks and detections, for a setback to be more than chance.


class FlowLinking:
    """Links the detections within a rectangle, given by two corners (x, y).

    One step of time is ``stride`` frames.
    """

    def __init__(
        self, settings: Linking, low: np.ndarray, high: np.ndarray, stride: int = 1
    ) -> None:
        self._gate = 0.0 if settings.gate_px == "auto" else float(settings.gate_px)
        hint = (0.0 if v == "auto" else float(v) for v in (settings.flow_x_px, settings.flow_y_px))
        self._hint = stride * complex(*hint)
        self._memory, self._corners = settings.memory_frames, (low, high)
        self._size = max(float(np.max(high - low)), 1.0)
        self._linker = make_live_tracks(0, self._memory, EXTRA_COLUMNS)
        flow, learnt = make_flow(low, high, self._size), np.zeros(LEARNT)
        speed_up(flow, self._hint.real, self._hint.imag)
        learnt[SPACING] = self._size
        filters, found = np.empty((0, FILTER_ROWS, LANES)), np.zeros((HISTORIES, 2))
        self._state = FlowState(flow, filters, make_record(False), found, learnt)
        self._past: deque[Snapshot] = deque(maxlen=3)
        self._last_links = make_links(0)
        self._witnesses, self._sought_at, self._sought_with = -1, 0, 0
        self._patience, self._usual_gain = _PATIENCE_FRAMES[0], 0.0
        self._flow_change = 0.0  # By how much the flow has lately changed, beyond its usual error.

    @property
    def mean_gate(self) -> float:
        return float(self._state.learnt[MEAN_GATE])

    def link(
        self, time: int, points: np.ndarray, links: Links, ahead: Sequence[Snapshot] = ()
    ) -> None:
        """Link a frame that has detections. Up to two frames ``ahead`` help the first steps.

        If a fast flow is found, the tracks that began in the frame before get it as their start.
        """
        elapsed = min(time - self._past[-1][0], self._memory + 2) if self._past else 1
        in_step = ahead and ahead[0][0] - time == elapsed == 1 and not self._gate
        following = ahead[0][1] if in_step else points[:0]
        self._make_room(max(len(points), len(following)))
        now, then = (np.array([each.real, each.imag]) for each in (points, following))
        live = let_time_pass(self._linker, LinkSettings(self._gate, self._memory, elapsed))

        def attempt(shift: complex = 0j) -> float:
            return propose(self._linker, self._state, now, shift, self._gate, links.p_wrong) / len(
                points
            )

        forecast_tracks(self._linker, self._state)
        gain = attempt()
        if live:
            comparable = elapsed == 1 and min(live, len(points)) >= _FEWEST
            least = _SETBACK * self._usual_gain if comparable else 0.0
            shift = 0j
            if gain < least and not self._gate:
                shift, gain = self._try_shift(points, attempt, gain)
            seek = gain < least or self._should_seek((time, points), links.p_wrong)
            if seek and self._seek_flow((time, points), ahead, shift):
                gain = attempt()
            elif shift:
                move_all(self._linker, self._state, shift)
                self._flow_change = max(self._flow_change, abs(shift))
            self._usual_gain += (
                (1 - FADING) * (gain - self._usual_gain) if self._usual_gain else gain
            )
        accept(self._linker, self._state, now, then, links)
        if self._flow_change > 1e-3:
            links.start[:, 2] += self._flow_change
            self._flow_change *= FADING
        self._past.append((time, points))
        self._last_links = links

    def _last_seen(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the track of each detection in the frame before, and its forecast."""
        tracks = self._linker.tracks[: self._linker.counts[LIVE]]
        by_slot = np.empty(len(self._state.filters), int)
        by_slot[tracks[:, SLOT].astype(int)] = np.arange(len(tracks))
        found = by_slot[self._last_links.slot]
        return found, tracks[found, NEXT_X] + 1j * tracks[found, NEXT_Y]

    def _try_shift(
        self, points: np.ndarray, attempt: Callable[..., float], gain: float
    ) -> tuple[complex, float]:
        """Find a shift of all tracks that gains much, as when a camera shakes or a flow speeds up.

        Return it, or 0, with its gain. It is then the last attempt.
        """
        shift = common_step(self._last_seen()[1], points, self._state.learnt[SPACING])
        if shift is None:
            return 0j, gain
        shifted = attempt(shift)
        return (shift, shifted) if shifted > 1.1 * gain + 10 / len(points) else (0j, attempt())

    def _should_seek(self, now: Snapshot, p_wrong: np.ndarray) -> bool:
        """At the start; when the scene changes; and in trouble, if there are signs of a drift."""
        changed = not self._sought_with / 2 - 2 < len(p_wrong) < self._sought_with * 2 + 2
        if self._witnesses < 2 or changed:
            return True
        if now[0] < self._sought_at + self._patience or np.nansum(1 - p_wrong) > (
            1 - _TROUBLE
        ) * len(p_wrong):
            return False
        self._sought_at, self._patience = now[0], min(2 * self._patience, _PATIENCE_FRAMES[1])
        last, spacing = self._past[-1], self._state.learnt[SPACING]
        steps = [
            (last, now),
            *((a, b) for a, b in pairwise(self._past) if b[0] - a[0] == now[0] - last[0]),
        ]
        expected = carried(self._state.flow, last[1], now[0] - last[0])
        return other_drift(steps, expected, self._hint, spacing) is not None

    def _seek_flow(self, now: Snapshot, ahead: Sequence[Snapshot], shift: complex) -> bool:
        """Seek the flow, and tell whether it was taken: only if it beats the forecasts."""
        *before, last = self._past
        (time, points), origins, first = now, last[1], self._witnesses < 0
        others = [*ahead, *reversed(before)][:2]
        room = max(self._size / 2, LONE_SPACING_PX)
        spacing = typical_spacing(max(origins, points, key=len), room)
        sought = seek_flow(last, now, others, self._hint, spacing, self._corners)
        self._witnesses, self._sought_at, self._sought_with = len(others), time, len(points)
        self._state.learnt[SPACING] = spacing
        (seen, expected), own = self._last_seen(), ~np.isnan(sought.own)
        rivals = expected, carried(self._state.flow, origins, time - last[0])
        if not (
            first or all(is_better(sought.carried, old + shift, points, spacing) for old in rivals)
        ):
            return False
        self._patience = _PATIENCE_FRAMES[0]
        if not first:
            self._flow_change = max(
                self._flow_change, float(np.median(np.abs(sought.carried - rivals[1])))
            )
        self._state.found[:] = 0
        self._state = self._state._replace(flow=sought.flow, record=make_record(bool(own.any())))
        forget_steps(self._linker, self._state)
        forecast_tracks(self._linker, self._state)
        tracks, led, aims = self._linker.tracks, seen[own], sought.own[own]
        tracks[led, NEXT_X], tracks[led, NEXT_Y] = aims.real, aims.imag
        tracks[led, VARIANCE] /= 4
        starts = flow_along(sought.flow, pairs(origins))
        if np.mean(starts**2) > START_VELOCITY_VARIANCE:
            self._last_links.start[:] = starts
        return True

    def _make_room(self, count: int) -> None:
        self._linker = with_room(self._linker, count, self._memory)
        filters, needed = self._state.filters, self._linker.counts[LIVE] + count
        if needed > len(filters):
            self._state = self._state._replace(
                filters=aligned((needed * 5 // 4, FILTER_ROWS, LANES))
            )
            self._state.filters[: len(filters)] = filters
