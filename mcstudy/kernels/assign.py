"""The best one-to-one assignment of detections to the tracks that expect them.

A track gains ``worth · (1 − distance² / gate²)`` from a detection inside its gate, and nothing from
going without. The assignment has the greatest total gain. It is found by shortest augmenting paths
(Jonker and Volgenant's method), over only the pairs that a grid finds inside a gate. A search ends
at the first free detection, so it spreads no further than the competition does. Unless two
assignments tie exactly, the order of the tracks and of the detections does not matter.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.grid import Grid, fill_grid, make_grid, places_near, rows_near
from mcstudy.kernels.jit import formula, step
from mcstudy.kernels.strips import SHORT, bits_within, lowest_one

X, Y, GATE, WORTH = range(4)  # The columns of a forecast, which has a row per track.
NONE = -1


class Search(NamedTuple):
    """The scratch space of `assign`. Arrays have an entry per detection."""

    grid: Grid
    owner: np.ndarray  # The track that holds it.
    price: np.ndarray  # The dual variable: what competition has added to its cost.
    distance: np.ndarray  # The cost of the cheapest path to it in this search.
    via: np.ndarray  # The last track on that path.
    reached: np.ndarray  # Detections with a path: first the settled ones, then the frontier.


def make_search(capacity: int) -> Search:
    owner, via, reached = np.empty((3, capacity), np.int64)
    return Search(make_grid(capacity), owner, np.empty(capacity), np.empty(capacity), via, reached)


@formula
def assign(
    forecast: np.ndarray,
    tracks: int,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    search: Search,
    match: np.ndarray,
) -> None:
    """Write each track's detection, or `NONE`, to ``match``. Detections must be finite."""
    if count > SHORT or not _assign_unrivalled(forecast, tracks, x, y, count, match):
        _assign_globally(forecast, tracks, x, y, count, search, match)


@formula
def _assign_unrivalled(
    forecast: np.ndarray, tracks: int, x: np.ndarray, y: np.ndarray, count: int, match: np.ndarray
) -> bool:
    """Assign a few detections at once, and tell whether that left nothing to choose."""
    taken, contested = u(0), u(0)
    for index in range(tracks):
        track = u(index)
        near = bits_within(
            x, y, count, forecast[track, X], forecast[track, Y], forecast[track, GATE]
        )
        match[track] = lowest_one(near) if near else NONE
        contested |= near & (taken | near - u(1))
        taken |= near
    return not contested


@step
def _assign_globally(
    forecast: np.ndarray,
    tracks: int,
    x: np.ndarray,
    y: np.ndarray,
    count: int,
    search: Search,
    match: np.ndarray,
) -> None:
    fill_grid(search.grid, x, y, count)
    for detection in range(count):
        search.owner[u(detection)] = NONE
        search.price[u(detection)] = 0.0
        search.distance[u(detection)] = np.inf
    for track in range(tracks):
        match[u(track)] = NONE
        _augment(forecast, track, x, y, search, match)


@formula
def _cost(forecast: np.ndarray, track: int, x: float, y: float) -> float:
    """Return minus the gain, which is negative inside the gate."""
    k = u(track)
    dx, dy, limit = x - forecast[k, X], y - forecast[k, Y], forecast[k, GATE] ** 2
    return (dx * dx + dy * dy - limit) * (forecast[k, WORTH] / limit)


@formula
def _augment(
    forecast: np.ndarray, new: int, x: np.ndarray, y: np.ndarray, search: Search, match: np.ndarray
) -> None:
    """Add a track to an optimal assignment, by Dijkstra's search for the cheapest chain of swaps.

    A chain ends at a free detection, or with a track that goes without.
    """
    owner, price, distance, reached = search.owner, search.price, search.distance, search.reached
    track, release = new, 0.0  # A track on the chain, and the chain's cost if it goes without.
    loser, last, least = new, NONE, 0.0  # The cheapest end so far.
    settled, frontier = np.int64(0), np.int64(0)
    while True:
        if release < least:
            loser, least = track, release
        frontier = _offer(forecast, track, release, x, y, search, settled, frontier)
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
        held = _cost(forecast, track, x[u(detection)], y[u(detection)]) + price[u(detection)]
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
    x: np.ndarray,
    y: np.ndarray,
    search: Search,
    settled: int,
    frontier: int,
) -> int:
    """Extend the paths through a track to the detections in its gate; return the new frontier."""
    grid, distance, gate = search.grid, search.distance, forecast[u(track), GATE]
    # Paths only lengthen. Holding rounding errors to that keeps a settled detection settled.
    floor = distance[u(search.reached[u(settled - 1)])] if settled else -np.inf
    for row in rows_near(grid, forecast[u(track), Y], gate):
        for place in places_near(grid, row, forecast[u(track), X], gate):
            detection = u(grid.order[u(place)])
            cost = _cost(forecast, track, x[detection], y[detection])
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
