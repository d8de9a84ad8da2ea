"""How likely each link is to be wrong, from the assignments that differ from the best by a swap."""

import math

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, Search, X, Y
from mcstudy.kernels.motion.neighbours import run_near, sort_into_cells, strips_near, with_cells
from mcstudy.kernels.vector.jit import formula, step


@formula
def gain_of(forecast: np.ndarray, track: int, x: float, y: float) -> float:
    k = u(track)
    square = (x - forecast[k, X]) ** 2 + (y - forecast[k, Y]) ** 2
    return forecast[k, WEIGHT] * (1 - square / forecast[k, GATE] ** 2)


@step
def link_error_chances(
    forecast: np.ndarray,
    points: np.ndarray,
    search: Search,
    match: np.ndarray,
    gains: np.ndarray,
    p_wrong: np.ndarray,
) -> float:
    """Fill each point's ``p_wrong``, or NaN if no track has it, and return the total gain.

    ``gains`` are the logs of the links' odds. A link's rivals are: no link; its track taking
    another point, whose owner gets this one or none; and a track without a point taking this one.
    """
    count, owner, total, gates = points.shape[1], search.owner, 0.0, 0.0
    for point in range(count):
        owner[u(point)], p_wrong[u(point)] = NONE, np.nan
    for track in range(len(forecast)):
        gates, total = gates + forecast[u(track), GATE], total + gains[u(track)]
        if match[u(track)] != NONE:
            owner[u(match[u(track)])], p_wrong[u(match[u(track)])] = (
                track,
                math.exp(-gains[u(track)]),
            )
    if not len(forecast):
        return 0.0
    grid = with_cells(search.grid, 2 * count)
    extent = sort_into_cells(grid, points, count, 4.0 * gates / len(forecast))
    for track in range(len(forecast)):
        x, y, gate = forecast[u(track), X], forecast[u(track), Y], forecast[u(track), GATE]
        own = match[u(track)]
        first_strip, end_strip = strips_near(extent, y, gate)
        for strip in range(first_strip, end_strip):
            first, end = run_near(grid, extent, strip, x, y, gate)
            for place in range(first, end):
                point = grid.particle[u(place)]
                if point == own:
                    continue
                gain = gain_of(forecast, track, points[0, u(point)], points[1, u(point)])
                if gain <= 0:
                    continue
                rival, back = owner[u(point)], 0.0
                if rival != NONE and own != NONE:
                    back = max(gain_of(forecast, rival, points[0, u(own)], points[1, u(own)]), 0.0)
                lost = gains[u(track)] + (gains[u(rival)] if rival != NONE else 0.0)
                odds = math.exp(min(gain + back - lost, 30.0))
                if own != NONE:
                    p_wrong[u(own)] += odds
                if rival != NONE and not back:  # A true swap is met again from the other side.
                    p_wrong[u(point)] += odds
    for point in range(count):
        p_wrong[u(point)] /= 1 + p_wrong[u(point)]
    return total
