"""Linking frame after frame, in memory that depends only on the number of particles."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from mcstudy.footage.first_steps import first_steps, pairs, typical_spacing
from mcstudy.footage.settings import Link
from mcstudy.kernels.linking.along_flow import (
    EXTRA_COLUMNS,
    KNOWN,
    LAST_STEP,
    MEAN_GATE,
    OWN_ERROR,
    PERSISTENCE,
    SPACING,
    TURNOVER,
    Links,
    link_in_flow,
)
from mcstudy.kernels.linking.flow import make_flow, seed_flow
from mcstudy.kernels.linking.gated import (
    GAP,
    LAST_X,
    LAST_Y,
    LIVE,
    VX,
    VY,
    LinkSettings,
    make_linker,
)

Seen = tuple[int, np.ndarray]  # A frame's time, and its detections as x + iy.

_CELL_SPACINGS = 1.5
_LOST = 0.5  # With this share of detections starting tracks, the flow is sought again.
_PATIENCE_FRAMES = 8
_LONE_SPACING_PX = 50.0  # At least. A lone particle has this room, however little of it is used.


def make_links(count: int) -> Links:
    return Links(np.empty(count, np.int64), np.empty(count, np.int64), np.zeros((count, 3)))


class Linking:
    """Links the detections within a rectangle, given by two corners (x, y)."""

    def __init__(self, settings: Link, low: np.ndarray, high: np.ndarray) -> None:
        self._gate = 0.0 if settings.gate_px == "auto" else float(settings.gate_px)
        self._memory, self._corners = settings.memory_frames, (low, high)
        self._size = max(float(np.max(high - low)), 1.0)
        self._capacity = 0
        self._linker = make_linker(0, self._memory, EXTRA_COLUMNS)
        self._flow = make_flow(low, high, self._size)
        self._learnt = np.zeros(MEAN_GATE + 1)
        self._learnt[SPACING] = self._size
        self._past: deque[Seen] = deque(maxlen=3)
        self._witnesses, self._sought_at, self._sought_with = -1, 0, 0

    @property
    def mean_gate(self) -> float:
        return float(self._learnt[MEAN_GATE])

    def link(self, time: int, points: np.ndarray, links: Links, ahead: Sequence[Seen] = ()) -> None:
        """Link a frame that has detections. Up to two frames ``ahead`` help the first steps."""
        elapsed = min(time - self._past[-1][0], self._memory + 2) if self._past else 1
        if self._past and elapsed <= self._memory + 1 and self._should_seek(time, len(points)):
            self._seek_flow(time, points, ahead)
        in_step = ahead and ahead[0][0] - time == elapsed == 1 and not self._gate
        following = ahead[0][1] if in_step else points[:0]
        self._make_room(max(len(points), len(following)))
        now, then = (np.array([each.real, each.imag]) for each in (points, following))
        settings = LinkSettings(self._gate, self._memory, elapsed)
        link_in_flow(self._linker, self._flow, self._learnt, now, then, settings, links)
        self._past.append((time, points))

    def _should_seek(self, time: int, count: int) -> bool:
        """At the start, until two more frames have had their say; and when the scene changes."""
        changed = not self._sought_with / 2 - 2 < count < self._sought_with * 2 + 2
        lost = self._learnt[TURNOVER] > _LOST and time >= self._sought_at + _PATIENCE_FRAMES
        return self._witnesses < 2 or changed or lost

    def _seek_flow(self, time: int, points: np.ndarray, ahead: Sequence[Seen]) -> None:
        tracks = self._linker.tracks[: self._linker.counts[LIVE]]
        latest = np.flatnonzero(tracks[:, GAP] == 0)
        origins = tracks[latest, LAST_X] + 1j * tracks[latest, LAST_Y]
        *before, (start, _) = self._past
        others = [*ahead, *reversed(before)][:2]
        witnesses = [((when - start) / (time - start), seen) for when, seen in others]
        room = max(self._size / 2, _LONE_SPACING_PX)
        spacing = typical_spacing(max(origins, points, key=len), room)
        found = first_steps(origins, points, witnesses, spacing)
        known = ~np.isnan(found.steps)
        latest, origins, steps = (
            latest[known],
            origins[known],
            pairs(found.steps[known] / (time - start)),
        )

        self._flow = make_flow(*self._corners, _CELL_SPACINGS * spacing)
        seed_flow(self._flow, pairs(origins), steps, 0.01 * spacing)
        tracks[latest, VX], tracks[latest, VY], tracks[latest, KNOWN] = *steps.T, LAST_STEP
        self._learnt[[SPACING, TURNOVER, PERSISTENCE, OWN_ERROR]] = (
            spacing,
            0.1,
            found.persistent,
            1,
        )
        self._witnesses, self._sought_at, self._sought_with = len(witnesses), time, len(points)

    def _make_room(self, count: int) -> None:
        if count > self._capacity:
            old, self._capacity = self._linker, 2 * count
            self._linker = make_linker(self._capacity, self._memory, EXTRA_COLUMNS)
            self._linker.tracks[: old.counts[LIVE]] = old.tracks[: old.counts[LIVE]]
            self._linker.counts[:] = old.counts


def link_table(times: np.ndarray, points: np.ndarray, settings: Link) -> tuple[Links, float]:
    """Link detections that are sorted by time. Also return the mean gate."""
    links = make_links(len(times))
    if not len(times):
        return links, 0.0
    # A stray row far outside must not coarsen the flow. Places beyond its edge take the edge's.
    low, high = np.quantile(pairs(points[:: len(points) // 5000 + 1]), [0.001, 0.999], axis=0)
    linking = Linking(settings, low, high)
    starts = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
    rows = list(map(slice, starts, [*starts[1:], len(times)]))
    frames = [(int(times[each.start]), points[each]) for each in rows]
    for place, each in enumerate(rows):
        linking.link(
            *frames[place], Links(*(a[each] for a in links)), frames[place + 1 : place + 3]
        )
    return links, linking.mean_gate
