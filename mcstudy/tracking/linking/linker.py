"""Linking frame after frame, in memory that depends only on the number of particles."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from mcstudy.footage.settings import Link
from mcstudy.kernels.filtering.ekf import START_VELOCITY_VARIANCE
from mcstudy.kernels.linking.along_flow import (
    EXTRA_COLUMNS,
    HISTORIES,
    LEARNT,
    MEAN_GATE,
    NEXT_X,
    NEXT_Y,
    SEAT,
    SPACING,
    VARIANCE,
    Links,
    Lore,
    accept,
    forecast_tracks,
    forget_steps,
    let_time_pass,
    move_all,
    propose,
)
from mcstudy.kernels.linking.flow import FADING, flow_along, make_flow, speed_up
from mcstudy.kernels.linking.forecasts import FILTER_ROWS, make_record
from mcstudy.kernels.linking.gated import LIVE, LinkSettings, make_linker
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.tracking.linking.correlation import common_step
from mcstudy.tracking.linking.seeking import Seen, carried, is_better, other_drift, seek_flow
from mcstudy.tracking.points import pairs, typical_spacing

_TROUBLE = 0.15  # With this share of detections new or in doubt, the flow is sought now and then.
_SETBACK = 0.8  # A frame that gains less than this share of the usual is tried in other ways.
_PATIENCE_FRAMES = (4, 64)  # Between searches: at first, and after many in vain.
_LONE_SPACING_PX = 50.0  # At least. A lone particle has this room, however little of it is used.
_FEWEST = 8  # Tracks and detections, for a setback to be more than chance.


def make_links(count: int) -> Links:
    number, seat = np.empty((2, count), np.int64)
    return Links(number, seat, np.zeros((count, 3)), np.empty(count))


class Linking:
    """Links the detections within a rectangle, given by two corners (x, y).

    One step of time is ``stride`` frames.
    """

    def __init__(self, settings: Link, low: np.ndarray, high: np.ndarray, stride: int = 1) -> None:
        self._gate = 0.0 if settings.gate_px == "auto" else float(settings.gate_px)
        hint = (0.0 if v == "auto" else float(v) for v in (settings.flow_x_px, settings.flow_y_px))
        self._hint = stride * complex(*hint)
        self._memory, self._corners = settings.memory_frames, (low, high)
        self._size = max(float(np.max(high - low)), 1.0)
        self._capacity = 0
        self._linker = make_linker(0, self._memory, EXTRA_COLUMNS)
        flow, learnt = make_flow(low, high, self._size), np.zeros(LEARNT)
        speed_up(flow, self._hint.real, self._hint.imag)
        learnt[SPACING] = self._size
        filters, found = np.empty((0, FILTER_ROWS, LANES)), np.zeros((HISTORIES, 2))
        self._lore = Lore(flow, filters, make_record(False), found, learnt)
        self._past: deque[Seen] = deque(maxlen=3)
        self._last_links = make_links(0)
        self._witnesses, self._sought_at, self._sought_with = -1, 0, 0
        self._patience, self._usual_gain = _PATIENCE_FRAMES[0], 0.0
        self._unrest = 0.0  # By how much the flow has lately changed, beyond its usual error.

    @property
    def mean_gate(self) -> float:
        return float(self._lore.learnt[MEAN_GATE])

    def link(self, time: int, points: np.ndarray, links: Links, ahead: Sequence[Seen] = ()) -> None:
        """Link a frame that has detections. Up to two frames ``ahead`` help the first steps.

        If a fast flow is found, the tracks that began in the frame before get it as their start.
        """
        elapsed = min(time - self._past[-1][0], self._memory + 2) if self._past else 1
        in_step = ahead and ahead[0][0] - time == elapsed == 1 and not self._gate
        following = ahead[0][1] if in_step else points[:0]
        self._make_room(max(len(points), len(following)))
        now, then = (np.array([each.real, each.imag]) for each in (points, following))
        live = let_time_pass(self._linker, LinkSettings(self._gate, self._memory, elapsed))

        def attempt(jolt: complex = 0j) -> float:
            return propose(self._linker, self._lore, now, jolt, self._gate, links.doubt) / len(
                points
            )

        forecast_tracks(self._linker, self._lore)
        gain = attempt()
        if live:
            comparable = elapsed == 1 and min(live, len(points)) >= _FEWEST
            least = _SETBACK * self._usual_gain if comparable else 0.0
            jolt = 0j
            if gain < least and not self._gate:
                jolt, gain = self._try_jolt(points, attempt, gain)
            seek = gain < least or self._should_seek((time, points), links.doubt)
            if seek and self._seek_flow((time, points), ahead, jolt):
                gain = attempt()
            elif jolt:
                move_all(self._linker, self._lore, jolt)
                self._unrest = max(self._unrest, abs(jolt))
            self._usual_gain += (
                (1 - FADING) * (gain - self._usual_gain) if self._usual_gain else gain
            )
        accept(self._linker, self._lore, now, then, links)
        if self._unrest > 1e-3:
            links.start[:, 2] += self._unrest
            self._unrest *= FADING
        self._past.append((time, points))
        self._last_links = links

    def _last_seen(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the track of each detection in the frame before, and its forecast."""
        tracks = self._linker.tracks[: self._linker.counts[LIVE]]
        by_seat = np.empty(len(self._lore.filters), int)
        by_seat[tracks[:, SEAT].astype(int)] = np.arange(len(tracks))
        found = by_seat[self._last_links.seat]
        return found, tracks[found, NEXT_X] + 1j * tracks[found, NEXT_Y]

    def _try_jolt(
        self, points: np.ndarray, attempt: Callable[..., float], gain: float
    ) -> tuple[complex, float]:
        """Find a shift of all tracks that gains much, as when a camera shakes or a flow speeds up.

        Return it, or 0, with its gain. It is then the last attempt.
        """
        jolt = common_step(self._last_seen()[1], points, self._lore.learnt[SPACING])
        if jolt is None:
            return 0j, gain
        shifted = attempt(jolt)
        return (jolt, shifted) if shifted > 1.1 * gain + 10 / len(points) else (0j, attempt())

    def _should_seek(self, now: Seen, doubt: np.ndarray) -> bool:
        """At the start; when the scene changes; and in trouble, if there are signs of a drift."""
        changed = not self._sought_with / 2 - 2 < len(doubt) < self._sought_with * 2 + 2
        if self._witnesses < 2 or changed:
            return True
        if now[0] < self._sought_at + self._patience or np.nansum(1 - doubt) > (1 - _TROUBLE) * len(
            doubt
        ):
            return False
        self._sought_at, self._patience = now[0], min(2 * self._patience, _PATIENCE_FRAMES[1])
        last, spacing = self._past[-1], self._lore.learnt[SPACING]
        steps = [
            (last, now),
            *((a, b) for a, b in pairwise(self._past) if b[0] - a[0] == now[0] - last[0]),
        ]
        expected = carried(self._lore.flow, last[1], now[0] - last[0])
        return other_drift(steps, expected, self._hint, spacing) is not None

    def _seek_flow(self, now: Seen, ahead: Sequence[Seen], jolt: complex) -> bool:
        """Seek the flow, and tell whether it was taken: only if it beats the forecasts."""
        *before, last = self._past
        (time, points), origins, first = now, last[1], self._witnesses < 0
        others = [*ahead, *reversed(before)][:2]
        room = max(self._size / 2, _LONE_SPACING_PX)
        spacing = typical_spacing(max(origins, points, key=len), room)
        sought = seek_flow(last, now, others, self._hint, spacing, self._corners)
        self._witnesses, self._sought_at, self._sought_with = len(others), time, len(points)
        self._lore.learnt[SPACING] = spacing
        (seen, expected), own = self._last_seen(), ~np.isnan(sought.own)
        rivals = expected, carried(self._lore.flow, origins, time - last[0])
        if not (
            first or all(is_better(sought.carried, old + jolt, points, spacing) for old in rivals)
        ):
            return False
        self._patience = _PATIENCE_FRAMES[0]
        if not first:
            self._unrest = max(self._unrest, float(np.median(np.abs(sought.carried - rivals[1]))))
        self._lore.found[:] = 0
        self._lore = self._lore._replace(flow=sought.flow, record=make_record(bool(own.any())))
        forget_steps(self._linker, self._lore)
        forecast_tracks(self._linker, self._lore)
        tracks, led, aims = self._linker.tracks, seen[own], sought.own[own]
        tracks[led, NEXT_X], tracks[led, NEXT_Y] = aims.real, aims.imag
        tracks[led, VARIANCE] /= 4
        starts = flow_along(sought.flow, pairs(origins))
        if np.mean(starts**2) > START_VELOCITY_VARIANCE:
            self._last_links.start[:] = starts
        return True

    def _make_room(self, count: int) -> None:
        if count > self._capacity:
            old, self._capacity = self._linker, 2 * count
            self._linker = make_linker(self._capacity, self._memory, EXTRA_COLUMNS)
            self._linker.tracks[: old.counts[LIVE]] = old.tracks[: old.counts[LIVE]]
            self._linker.counts[:] = old.counts
        filters, needed = self._lore.filters, self._linker.counts[LIVE] + count
        if needed > len(filters):
            self._lore = self._lore._replace(filters=aligned((needed * 5 // 4, FILTER_ROWS, LANES)))
            self._lore.filters[: len(filters)] = filters


def link_table(
    times: np.ndarray, points: np.ndarray, settings: Link, stride: int
) -> tuple[Links, float]:
    """Link detections that are sorted by time. Also return the mean gate."""
    links = make_links(len(times))
    if not len(times):
        return links, 0.0
    # A stray row far outside must not coarsen the flow. Places beyond its edge take the edge's.
    low, high = np.quantile(pairs(points[:: len(points) // 5000 + 1]), [0.001, 0.999], axis=0)
    linking = Linking(settings, low, high, stride)
    starts = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
    rows = list(map(slice, starts, [*starts[1:], len(times)]))
    frames = [(int(times[each.start]), points[each]) for each in rows]
    for place, each in enumerate(rows):
        linking.link(
            *frames[place], Links(*(a[each] for a in links)), frames[place + 1 : place + 3]
        )
    return links, linking.mean_gate
