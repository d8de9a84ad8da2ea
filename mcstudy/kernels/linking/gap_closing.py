"""Gap closing: links for tracks whose gates were empty. Points are (axis, detection)."""

import math

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, Search, X, Y, assign
from mcstudy.kernels.linking.nearest import LiveTracks
from mcstudy.kernels.vector.jit import formula, kernel, step

_OFF_FLOW_SPACINGS = 0.9  # Short of a lattice's next site, from which a row goes straight on.
_OFF_FLOW_P_WRONG = 0.2
_STRAIGHT_SPACINGS = 0.1


@step
def assign_all(forecast: np.ndarray, points: np.ndarray, search: Search, match: np.ndarray) -> int:
    """Fill ``match``, and count the matches."""
    assign(forecast, len(forecast), points[0], points[1], points.shape[1], search, match, 0)
    count = 0
    for index in range(len(forecast)):
        count += match[u(index)] != NONE
    return count


@kernel
def assign_rest(
    forecast: np.ndarray, points: np.ndarray, search: Search, match: np.ndarray
) -> None:
    """Match the tracks that have nothing yet to the points that are still free."""
    free, loose = _unmatched(points, match[: len(forecast)])
    if not len(free):
        return
    lost, trial, count = np.empty(len(forecast), np.int64), np.empty_like(forecast), 0
    for k in range(len(forecast)):
        if match[k] == NONE:
            for column in range(4):
                trial[count, column] = forecast[k, column]
            lost[count], count = k, count + 1
    found = np.empty(count, np.int64)
    assign_all(trial[:count], loose, search, found)
    for j in range(count):
        if found[j] != NONE:
            match[lost[j]] = free[found[j]]


@kernel
def link_off_flow(
    linker: LiveTracks,
    paths: np.ndarray,
    points: np.ndarray,
    ahead: np.ndarray,
    spacing: float,
    p_wrong: np.ndarray,
) -> None:
    """Match tracks that have left the flow.

    A track that was just lost takes the nearest free detection within a spacing, if the frame
    ``ahead`` has a point straight on from the two that the flow brings nothing else to, and none
    where the flow would take the second. ``paths`` has each track's place in the frame before, or
    NaN; its forecast; and the flow's step from there.
    """
    live, match, search = len(paths), linker.match, linker.search
    free, loose = _unmatched(points, match[:live])
    if not len(free):
        return
    lost, trial, count = np.empty(live, np.int64), np.empty((live, 4)), 0
    for k in range(live):
        if match[k] == NONE and not math.isnan(paths[k, 0]):
            _aim(trial[count], paths[k, 2], paths[k, 3], _OFF_FLOW_SPACINGS * spacing)
            lost[count], count = k, count + 1
    choices = np.empty((4, live), np.int64)
    first, second, usual, others = choices[0], choices[1], choices[2], choices[3]
    assign_all(trial[:count], loose, search, first)
    paired, straight = 0, _STRAIGHT_SPACINGS * spacing
    for j in range(count):
        if first[j] != NONE:
            k, x, y = lost[j], loose[0, first[j]], loose[1, first[j]]
            _aim(trial[paired], 2 * x - paths[k, 0], 2 * y - paths[k, 1], straight)
            lost[paired], first[paired], paired = k, free[first[j]], paired + 1
    if not paired or not assign_all(trial[:paired], ahead, search, second):
        return
    for j in range(paired):
        x, y = points[0, first[j]], points[1, first[j]]
        _aim(trial[j], x + paths[lost[j], 4], y + paths[lost[j], 5], 2 * straight)
    assign_all(trial[:paired], ahead, search, usual)
    for k in range(live):
        _aim(trial[k], paths[k, 2] + paths[k, 4], paths[k, 3] + paths[k, 5], 2 * straight)
    assign_all(trial, ahead, search, others)
    for j in range(paired):
        confirmed = second[j] != NONE and (usual[j] == NONE or usual[j] == second[j])
        for k in range(live if confirmed else 0):
            confirmed &= others[k] != second[j] and others[lost[j]] == NONE
        if confirmed:
            match[lost[j]], p_wrong[first[j]] = first[j], _OFF_FLOW_P_WRONG


@formula
def _aim(row: np.ndarray, x: float, y: float, gate: float) -> None:
    row[X], row[Y], row[GATE], row[WEIGHT] = x, y, gate, 1.0


@kernel
def _unmatched(points: np.ndarray, match: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the detections that no track has, and their points."""
    taken, count = np.zeros(points.shape[1], np.int64), points.shape[1]
    for detection in match:
        if detection != NONE:
            taken[detection], count = 1, count - 1
    free, loose, j = np.empty(count, np.int64), np.empty((2, count)), 0
    for detection in range(len(taken)):
        if not taken[detection]:
            free[j], loose[0, j], loose[1, j] = (
                detection,
                points[0, detection],
                points[1, detection],
            )
            j += 1
    return free, loose
