"""The links of a whole table of detections, sorted by time, whichever linker makes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcstudy.kernels.filtering.track_filter import Rows
from mcstudy.kernels.linking.along_flow import Links
from mcstudy.tracking.linking.linkers import Linking
from mcstudy.tracking.points import pairs, typical_spacing

LONE_SPACING_PX = 50.0  # At least. A lone particle has this room, however little of it is used.


def make_links(count: int) -> Links:
    number, slot = np.empty((2, count), np.int64)
    return Links(number, slot, np.zeros((count, 3)), np.empty(count))


def gate_for(settings: Linking, points: np.ndarray) -> float:
    """Return one gate for all tracks. "auto" is half the spacing of a frame's points."""
    is_open = settings.gate_px == "auto"
    return typical_spacing(points, LONE_SPACING_PX) / 2 if is_open else float(settings.gate_px)


def linked_rows(ticks: np.ndarray, points: np.ndarray, links: Links) -> Rows:
    unknown = np.full((len(ticks), 2), np.nan)
    return Rows(ticks, links.number, links.slot, pairs(points), links.start, unknown)


def link_in_turn(
    times: np.ndarray, points: np.ndarray, start: Callable[[np.ndarray, np.ndarray], Any]
) -> tuple[Links, float]:
    """Link frame after frame, by what ``start`` makes of two corners. Also return its mean gate."""
    links = make_links(len(times))
    if not len(times):
        return links, 0.0
    # A row far outside must not coarsen the flow. Places beyond its edge take the edge's.
    linking = start(*np.quantile(pairs(points[:: len(points) // 5000 + 1]), [0.001, 0.999], axis=0))
    rows = _frames(times)
    frames = [(int(times[each.start]), points[each]) for each in rows]
    for place, each in enumerate(rows):
        linking.link(*frames[place], _some(links, each), frames[place + 1 : place + 3])
    return links, linking.mean_gate


def links_of(times: np.ndarray, numbers: np.ndarray, memory: int) -> Links:
    """Return the links of tracks that have any numbers. Theirs rise from 0, as they begin."""
    links, slots = make_links(len(times)), SlotTable(memory)
    _, first, track = np.unique(numbers, return_index=True, return_inverse=True)
    links.number[:] = np.argsort(np.argsort(first))[track]
    for each in _frames(times):
        slots.fill(times[each.start], _some(links, each))
    return links


def error_chances(numbers: np.ndarray, judge: Links) -> np.ndarray:
    """Return each link's chance of being wrong, by whether a linker that knows its own makes it.

    The odds are even where that one begins a track instead. A track's first row has NaN.
    """
    own, other = earlier_rows(numbers), earlier_rows(judge.number)
    chances = np.nan_to_num(np.where(own == other, judge.p_wrong, 1 - judge.p_wrong), nan=0.5)
    return np.where(own < 0, np.nan, chances)


class SlotTable:
    """Gives each live track the lowest free slot, for linkers that only number their tracks."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._live: dict[int, tuple[int, int]] = {}  # By number: the slot, and when it was seen.

    def fill(self, time: int, links: Links) -> None:
        """Complete one frame's links from their numbers. Nothing is known against any of them."""
        live = {k: each for k, each in self._live.items() if time - each[1] <= self._memory + 1}
        taken = {slot for slot, _ in live.values()}
        free = (slot for slot in range(len(live) + len(links.slot)) if slot not in taken)
        for row, number in enumerate(links.number.tolist()):
            slot, chance = (live[number][0], 0.0) if number in live else (next(free), np.nan)
            links.slot[row], links.p_wrong[row], live[number] = slot, chance, (slot, time)
        self._live = live


def _frames(times: np.ndarray) -> list[slice]:
    starts = np.flatnonzero(np.diff(times, prepend=times[:1] - 1))
    return list(map(slice, starts, [*starts[1:], len(times)]))


def _some(links: Links, rows: slice) -> Links:
    return Links(*(column[rows] for column in links))


def earlier_rows(numbers: np.ndarray) -> np.ndarray:
    """Return the row before each in its track, or -1."""
    order, earlier = np.argsort(numbers, kind="stable"), np.full(len(numbers), -1)
    continued = np.diff(numbers[order]) == 0
    earlier[order[1:][continued]] = order[:-1][continued]
    return earlier
