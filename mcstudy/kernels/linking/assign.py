"""The best one-to-one assignment of detections to the tracks that expect them.

A track gains ``weight · (1 − distance² / gate²)`` from a detection inside its gate, and nothing
without one. The assignment has the greatest total gain. It is found by shortest augmenting paths
(Jonker and Volgenant's method), over only the pairs that a grid finds inside a gate. A search ends
at the first free detection, so it spreads no further than the competition does. Unless two
assignments tie exactly, the order of the tracks and of the detections does not matter.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.motion.neighbours import (
    Extent,
    Grid,
    make_grid,
    run_near,
    sort_into_cells,
    strips_near,
    with_cells,
)
from mcstudy.kernels.vector.jit import formula, signed, step
from mcstudy.kernels.vector.strips import SHORT, bits_within, lowest_one

X, Y, GATE, WEIGHT = range(4)  # The columns of a forecast, which has a row per track.
NONE = -1
_OPEN = -2  # As a match: still to be found.
_FEW = 4 * SHORT


class Search(NamedTuple):
    """The scratch space of `assign`. Arrays have an entry per detection."""

    grid: Grid
    points: np.ndarray  # (axis, detection)
    owner: np.ndarray  # The track that holds it.
    price: np.ndarray  # The dual variable: what competition has added to its cost.
    distance: np.ndarray  # The cost of the cheapest path to it in this search.
    via: np.ndarray  # The last track on that path.
    reached: np.ndarray  # Detections with a path: first the settled ones, then the frontier.


def make_search(capacity: int) -> Search:
    owner, via, reached = np.empty((3, capacity), np.int64)
    price, distance = np.empty((2, capacity))
    return Search(
        make_grid(capacity), np.empty((2, capacity)), owner, price, distance, via, reached
    )


@formula
def assign(
    forecast: np.ndarray,
    tracks: int,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    search: Search,
    match: np.ndarray,
    few: int = _FEW,
) -> None:
    """Write each track's detection, or `NONE`, to ``match``. Detections must be finite.

    Among ``few`` detections or fewer, a track without rivals takes the one in its gate unweighed.
    """
    if count > few:
        for track in range(tracks):
            match[u(track)] = _OPEN
    if tracks and (count > few or _assign_unrivalled(forecast, tracks, x, y, count, match)):
        _assign_open(forecast, tracks, x, y, count, search, match)


@formula
def _assign_unrivalled(
    forecast: np.ndarray, tracks: int, x: np.ndarray, y: np.ndarray, count: int, match: np.ndarray
) -> bool:
    """Assign a few detections where there is nothing to choose, and tell if any track is left."""
    taken, contested = 0, 0
    for index in range(tracks):
        track, near = u(index), 0
        at_x, at_y, gate = forecast[track, X], forecast[track, Y], forecast[track, GATE]
        for first in range(0, count, SHORT):
            some = bits_within(x[u(first) :], y[u(first) :], count - first, at_x, at_y, gate)
            near |= signed(some) << first
        match[track] = near
        contested |= near if near & near - 1 else near & taken
        taken |= near
    for index in range(tracks):
        near = match[u(index)]
        match[u(index)] = _OPEN if near & contested else lowest_one(near) if near else NONE
    return contested != 0


@step
def _assign_open(
    forecast: np.ndarray,
    tracks: int,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    search: Search,
    match: np.ndarray,
) -> None:
    for detection in range(count):
        search.points[0, u(detection)] = x[u(detection)]
        search.points[1, u(detection)] = y[u(detection)]
        search.owner[u(detection)] = NONE
        search.price[u(detection)] = 0.0
        search.distance[u(detection)] = np.inf
    gates = 0.0
    for track in range(tracks):
        gates += forecast[u(track), GATE]
    grid = with_cells(search.grid, 2 * count)
    extent = sort_into_cells(grid, search.points, count, 4.0 * gates / tracks)
    for track in range(tracks):
        if match[u(track)] == _OPEN:
            match[u(track)] = NONE
            _augment(forecast, track, search, extent, match)


@formula
def _cost(forecast: np.ndarray, track: int, x: float, y: float) -> float:
    """Return minus the gain, which is negative inside the gate."""
    k = u(track)
    dx, dy, limit = x - forecast[k, X], y - forecast[k, Y], forecast[k, GATE] ** 2
    return (dx * dx + dy * dy - limit) * (forecast[k, WEIGHT] / limit)


@formula
def _augment(
    forecast: np.ndarray, new: int, search: Search, extent: Extent, match: np.ndarray
) -> None:
    """Add a track to an optimal assignment, by Dijkstra's search for the cheapest chain of swaps.

    A chain ends at a free detection, or with a track that goes without.
    """
    owner, price, distance, reached = search.owner, search.price, search.distance, search.reached
    track, release = new, 0.0  # A track on the chain, and the chain's cost if it goes without.
    loser, last, least = new, NONE, 0.0  # The cheapest end so far.
    settled, frontier = signed(0), signed(0)
    while True:
        if release < least:
            loser, least = track, release
        frontier = _offer(forecast, track, release, search, extent, settled, frontier)
        if settled == frontier:
            break
        nearest = _nearest(search, settled, frontier)
        detection = reached[u(nearest)]
        if distance[u(detection)] >= least:
            break
        track = owner[u(detection)]
        if track == NONE:
            last, least = detection, distance[u(detection)]
            break
        reached[u(nearest)], reached[u(settled)] = reached[u(settled)], detection
        settled += 1
        x, y = search.points[0, u(detection)], search.points[1, u(detection)]
        held = _cost(forecast, track, x, y) + price[u(detection)]
        release = distance[u(detection)] - held

    for place in range(frontier):
        detection = reached[u(place)]
        if place < settled:
            price[u(detection)] += least - distance[u(detection)]
        distance[u(detection)] = np.inf
    if last == NONE:
        last, match[u(loser)] = match[u(loser)], NONE
    while last != NONE:
        track = search.via[u(last)]
        owner[u(last)] = track
        last, match[u(track)] = match[u(track)], last


@formula
def _offer(
    forecast: np.ndarray,
    track: int,
    release: float,
    search: Search,
    extent: Extent,
    settled: int,
    frontier: int,
) -> int:
    """Extend the paths through a track to the detections in its gate; return the new frontier."""
    grid, distance, gate = search.grid, search.distance, forecast[u(track), GATE]
    # Paths only lengthen. Holding rounding errors to that keeps a settled detection settled.
    floor = distance[u(search.reached[u(settled - 1)])] if settled else -np.inf
    x, y = forecast[u(track), X], forecast[u(track), Y]
    first_strip, end_strip = strips_near(extent, y, gate)
    for strip in range(first_strip, end_strip):
        first, end = run_near(grid, extent, strip, x, y, gate)
        for place in range(first, end):
            detection = u(grid.particle[u(place)])
            cost = _cost(forecast, track, grid.position[0, u(place)], grid.position[1, u(place)])
            length = max(release + cost + search.price[detection], floor)
            if cost < 0.0 and length < distance[detection]:
                if distance[detection] == np.inf:
                    search.reached[u(frontier)] = detection
                    frontier += 1
                distance[detection], search.via[detection] = length, track
    return frontier


@formula
def _nearest(search: Search, settled: int, frontier: int) -> int:
    """Return the place of the frontier's cheapest detection; of equals, a free one."""
    nearest, least = settled, np.inf
    for place in range(settled, frontier):
        detection = u(search.reached[u(place)])
        length = search.distance[detection]
        if length < least or (length == least and search.owner[detection] == NONE):
            nearest, least = place, length
    return nearest
