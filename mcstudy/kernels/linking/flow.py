"""The flow: the step that a particle at some place is expected to take in one frame.

Measured steps are summed in square cells, and fade with time. In each cell the flow is the linear
function of position that best fits the steps in it and in the eight cells around it. Since a step
is filed under the place where it began, the flow also knows how paths curve.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.jit import formula, kernel, step

FADING = 0.7  # What is left of a step's weight after one more frame.
MEAN_X, MEAN_Y = 3, 4  # In `Flow.box`.

# Weight; x, y, xx, xy, yy; vx and vy, each times 1, x and y; the size of the error; the counts of
# detections, and of those that started tracks.
_SUMS = 15
_FIRST_TURNOVER = 0.1
_MOST_CELLS = 160
_STIFFNESS = 0.02  # Keeps a fit to few steps from tilting wildly.
_PRIOR = 0.02  # The weight of the whole image's mean step in each cell.


class Flow(NamedTuple):
    sums: np.ndarray  # (row, column, sum), with a margin of one empty cell.
    fit: np.ndarray  # (row, column): the step at the centre, its four slopes, mean error, turnover.
    box: np.ndarray  # The left and the top edge, cells per pixel, and the mean step.
    nearby: np.ndarray  # Scratch space for the sums around one cell.


def make_flow(low: np.ndarray, high: np.ndarray, cell: float) -> Flow:
    """Cover the rectangle between two corners (x, y)."""
    cell = max(cell, float(np.max(high - low)) / _MOST_CELLS)
    columns, rows = ((high - low) // cell).astype(int) + 1
    sums, fit = np.zeros((rows + 2, columns + 2, _SUMS)), np.zeros((rows, columns, 8))
    fit[..., 7] = _FIRST_TURNOVER
    return Flow(sums, fit, np.array([*low, 1 / cell, 0, 0]), np.empty(_SUMS))


@formula
def flow_at(flow: Flow, x: float, y: float) -> tuple[float, float, float]:
    """Return the step from a place, and by how much steps there miss it on average."""
    across, down, column, row = _place(flow, x, y)
    dx, dy, fit = across - column - 0.5, down - row - 0.5, flow.fit[u(row), u(column)]
    return fit[0] + fit[2] * dx + fit[3] * dy, fit[1] + fit[4] * dx + fit[5] * dy, fit[6]


@formula
def turnover_at(flow: Flow, x: float, y: float) -> float:
    """Return the share of the detections around a place that start tracks."""
    _, _, column, row = _place(flow, x, y)
    return flow.fit[u(row), u(column), 7]


@formula
def add_detection(flow: Flow, x: float, y: float, is_new: bool) -> None:
    _, _, column, row = _place(flow, x, y)
    flow.sums[u(row + 1), u(column + 1), 13] += 1.0
    flow.sums[u(row + 1), u(column + 1), 14] += is_new


@formula
def add_step(
    flow: Flow, x: float, y: float, vx: float, vy: float, error: float, weight: float
) -> None:
    across, down, column, row = _place(flow, x, y)
    sums = flow.sums[u(row + 1), u(column + 1)]
    wx, wy = weight * across, weight * down
    places = weight, wx, wy, wx * across, wx * down, wy * down
    terms = (*places, weight * vx, wx * vx, wy * vx, weight * vy, wx * vy, wy * vy, weight * error)
    for k in range(len(terms)):
        sums[k] += terms[k]


@step
def fit_flow(flow: Flow) -> None:
    """Fit the flow to the steps so far, if there are any, and then let them fade."""
    sums = flow.sums
    weight = vx = vy = error = 0.0
    seen, new = 3.0, 3 * _FIRST_TURNOVER
    for row in range(sums.shape[0]):
        for column in range(sums.shape[1]):
            cell = sums[u(row), u(column)]
            weight, vx, vy, error = weight + cell[0], vx + cell[6], vy + cell[9], error + cell[12]
            seen, new = seen + cell[13], new + cell[14]
    if weight > 1e-6:
        flow.box[MEAN_X], flow.box[MEAN_Y] = vx / weight, vy / weight
        for row in range(flow.fit.shape[0]):
            for column in range(flow.fit.shape[1]):
                _fit_cell(flow, row, column, vx / weight, vy / weight, error / weight)
                nearby = flow.nearby
                flow.fit[row, column, 7] = (nearby[14] + 8 * new / seen) / (nearby[13] + 8)
    for k in range(sums.size):
        faded = sums.flat[u(k)] * FADING
        sums.flat[u(k)] = faded if abs(faded) > 1e-100 else 0.0  # Subnormal numbers are slow.


@kernel
def speed_up(flow: Flow, vx: float, vy: float) -> None:
    """Add one step to the flow everywhere."""
    for axis, change in enumerate((vx, vy)):
        flow.box[MEAN_X + axis] += change
        for row in range(flow.sums.shape[0]):
            for column in range(flow.sums.shape[1]):
                for k in range(3):
                    flow.sums[row, column, 6 + 3 * axis + k] += change * flow.sums[row, column, k]
                if row < flow.fit.shape[0] and column < flow.fit.shape[1]:
                    flow.fit[row, column, axis] += change


@kernel
def flow_along(flow: Flow, points: np.ndarray) -> np.ndarray:
    """Return `flow_at` as (point, 3), for points (point, axis)."""
    found = np.empty((len(points), 3))
    for k in range(len(points)):
        found[k, 0], found[k, 1], found[k, 2] = flow_at(flow, points[k, 0], points[k, 1])
    return found


@kernel
def seed_flow(flow: Flow, origins: np.ndarray, steps: np.ndarray, least_error: float) -> None:
    """Forget the flow, and fit it to some steps (step, axis), of which many may be wrong."""
    for turn in range(5):
        for k in range(flow.sums.size):
            flow.sums.flat[k] = 0.0
        for k in range(len(origins)):
            vx, vy, usual = flow_at(flow, origins[k, 0], origins[k, 1])
            error, weight = math.hypot(steps[k, 0] - vx, steps[k, 1] - vy), 1.0
            if turn > 1:
                usual = max(usual, least_error)
                error, weight = min(error, 3 * usual), 1 / (1 + (error / usual) ** 2)
            error = max(error, least_error)
            add_step(flow, origins[k, 0], origins[k, 1], steps[k, 0], steps[k, 1], error, weight)
        fit_flow(flow)


@formula
def _fit_cell(flow: Flow, row: int, column: int, vx: float, vy: float, error: float) -> None:
    s = flow.nearby
    for k in range(_SUMS):
        s[k] = _around(flow.sums, row, column, k)
    weight = s[0] + 1e-9
    x, y, mean_vx, mean_vy = s[1] / weight, s[2] / weight, s[6] / weight, s[9] / weight
    stiffness = _STIFFNESS * weight + 0.2
    xx, xy, yy = s[3] - s[1] * x + stiffness, s[4] - s[1] * y, s[5] - s[2] * y + stiffness
    fit, scale, trust = flow.fit[u(row), u(column)], 1 / (xx * yy - xy * xy), s[0] / (s[0] + _PRIOR)
    for axis, mean, overall in (0, mean_vx, vx), (1, mean_vy, vy):
        with_x, with_y = s[7 + 3 * axis] - s[1] * mean, s[8 + 3 * axis] - s[2] * mean
        by_x, by_y = (yy * with_x - xy * with_y) * scale, (xx * with_y - xy * with_x) * scale
        here = mean + by_x * (column + 0.5 - x) + by_y * (row + 0.5 - y)
        fit[axis], fit[2 + 2 * axis], fit[3 + 2 * axis] = (
            overall + trust * (here - overall),
            by_x,
            by_y,
        )
    fit[6] = (s[12] + 2 * error) / (s[0] + 2)


@formula
def _around(sums: np.ndarray, row: int, column: int, k: int) -> float:
    total = 0.0
    for down in range(3):
        r, c = u(row + down), u(column)
        across = 0.5 * (sums[r, c, u(k)] + sums[r, c + u(2), u(k)]) + sums[r, c + u(1), u(k)]
        total += across if down == 1 else 0.5 * across
    return total


@formula
def _place(flow: Flow, x: float, y: float) -> tuple[float, float, int, int]:
    """Return a place in units of cells, held to the rectangle, and its cell."""
    rows, columns, box = flow.fit.shape[0], flow.fit.shape[1], flow.box
    across = min(max((x - box[0]) * box[2], 0.0), columns - 1e-9)
    down = min(max((y - box[1]) * box[2], 0.0), rows - 1e-9)
    return across, down, math.floor(across), math.floor(down)
