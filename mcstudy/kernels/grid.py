"""A grid of square cells over a set of points, to find those near a place in constant time."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.jit import formula, step


class Grid(NamedTuple):
    order: np.ndarray  # The points, sorted by cell, row after row.
    start: np.ndarray  # Where each cell's points begin in `order`.
    box: np.ndarray  # The left and the top edge, cells per pixel, columns and rows.


def make_grid(capacity: int) -> Grid:
    return Grid(np.empty(capacity, np.int64), np.empty(3 * capacity + 4, np.int64), np.zeros(5))


@step
def fill_grid(grid: Grid, x: np.ndarray, y: np.ndarray, count: int) -> None:
    """Sort at least one finite point into cells that hold about one each."""
    left, right, top, bottom = x[0], x[0], y[0], y[0]
    for point in range(count):
        left, right = min(left, x[u(point)]), max(right, x[u(point)])
        top, bottom = min(top, y[u(point)]), max(bottom, y[u(point)])
    width, height = right - left, bottom - top
    scale = 1.0 / max(math.sqrt(width * height / count), max(max(width, height) / count, 1e-9))
    columns, rows = int(width * scale) + 1, int(height * scale) + 1
    box, start = grid.box, grid.start
    box[0], box[1], box[2], box[3], box[4] = left, top, scale, columns, rows

    for cell in range(columns * rows + 2):
        start[u(cell)] = 0
    for point in range(count):
        start[u(_cell(box, x[u(point)], y[u(point)]) + 2)] += 1
    for cell in range(columns * rows):
        start[u(cell + 2)] += start[u(cell + 1)]
    for point in range(count):
        following = u(_cell(box, x[u(point)], y[u(point)]) + 1)
        grid.order[u(start[following])] = point
        start[following] += 1


@formula
def rows_near(grid: Grid, y: float, radius: float) -> range:
    """Return the rows of cells within ``radius`` of y."""
    return range(_along(grid.box, 1, y - radius), _along(grid.box, 1, y + radius) + 1)


@formula
def places_near(grid: Grid, row: int, x: float, radius: float) -> range:
    """Return the places in ``grid.order`` of one row's cells within ``radius`` of x."""
    before = row * int(grid.box[3])
    first, last = _along(grid.box, 0, x - radius), _along(grid.box, 0, x + radius)
    return range(grid.start[u(before + first)], grid.start[u(before + last + 1)])


@formula
def _along(box: np.ndarray, axis: int, position: float) -> int:
    cells = (position - box[axis]) * box[2]
    return int(min(cells, box[3 + axis] - 1.0)) if cells > 0.0 else 0


@formula
def _cell(box: np.ndarray, x: float, y: float) -> int:
    return _along(box, 1, y) * int(box[3]) + _along(box, 0, x)
