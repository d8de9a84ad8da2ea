"""Second chances for tracks whose gates were empty. Points are (axis, detection)."""

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.linking.assign import GATE, NONE, WORTH, Search, X, Y, assign_globally
from mcstudy.kernels.linking.gated import GAP, LAST_X, LAST_Y, LIVE, Linker
from mcstudy.kernels.vector.jit import formula, kernel, step

_JOLT_SPACINGS = 0.6
_STRAIGHT_SPACINGS = 0.1


@step
def assign_all(forecast: np.ndarray, points: np.ndarray, search: Search, match: np.ndarray) -> int:
    """Fill ``match``, and count the matches."""
    assign_globally(forecast, len(forecast), points[0], points[1], points.shape[1], search, match)
    count = 0
    for index in range(len(forecast)):
        count += match[u(index)] != NONE
    return count


@step
def find_jolt(
    linker: Linker, points: np.ndarray, spacing: float, trial: np.ndarray
) -> tuple[float, float]:
    """Return a shift of the whole image, as when it is shaken, if one matches many more tracks.

    The forecast and the matches then include it. ``trial`` is scratch space, like the forecast.
    """
    forecast, match, dx, dy = linker.forecast[: len(trial)], linker.match, 0.0, 0.0
    for _ in range(3):
        _shifted(forecast, dx, dy, _JOLT_SPACINGS * spacing, trial)
        count = assign_all(trial, points, linker.search, match)
        for k in range(len(trial)):
            if match[k] != NONE:
                dx += (points[0, match[k]] - trial[k, X]) / count
                dy += (points[1, match[k]] - trial[k, Y]) / count
    _shifted(forecast, dx, dy, 0.0, trial)
    count = assign_all(trial, points, linker.search, match)
    if count <= 1.2 * assign_all(forecast, points, linker.search, match) + 5:
        return 0.0, 0.0
    _shifted(forecast, dx, dy, 0.0, forecast)
    assign_all(forecast, points, linker.search, match)
    return dx, dy


@formula
def _shifted(forecast: np.ndarray, dx: float, dy: float, gate: float, out: np.ndarray) -> None:
    for k in range(len(forecast)):
        out[k, X], out[k, Y] = forecast[k, X] + dx, forecast[k, Y] + dy
        out[k, GATE], out[k, WORTH] = gate or forecast[k, GATE], forecast[k, WORTH]


@kernel
def link_strays(
    linker: Linker, points: np.ndarray, ahead: np.ndarray, errors: np.ndarray, spacing: float
) -> np.ndarray:
    """Match tracks that have left the flow, and return which.

    A track that was just lost takes the nearest free detection within a spacing, if the frame
    ``ahead`` has a point straight on from the two, and none where the flow would take the second.
    """
    tracks, match, live = linker.tracks, linker.match, linker.counts[LIVE]
    lost, trial, count = np.empty(live, np.int64), np.empty((live, 4)), 0
    for k in range(live if ahead.size else 0):
        if match[k] == NONE and tracks[k, GAP] == 1:
            _shifted(linker.forecast[k : k + 1], 0.0, 0.0, spacing, trial[count:])
            lost[count], count = k, count + 1
    if not count:
        return lost[:0]
    free, loose = _unmatched(points, match[:live])
    choices = np.empty((3, count), np.int64)
    first, second, usual = choices[0], choices[1], choices[2]
    assign_all(trial[:count], loose, linker.search, first)
    paired = 0
    for j in range(count):
        if first[j] != NONE:
            k, forecast = lost[j], trial[paired]
            forecast[X] = 2 * loose[0, first[j]] - tracks[k, LAST_X]
            forecast[Y] = 2 * loose[1, first[j]] - tracks[k, LAST_Y]
            forecast[GATE] = min(4 * errors[k], _STRAIGHT_SPACINGS * spacing)
            lost[paired], first[paired], paired = k, free[first[j]], paired + 1
    assign_all(trial[:paired], ahead, linker.search, second)
    for j in range(paired):
        k = lost[j]
        trial[j, X] = points[0, first[j]] + linker.forecast[k, X] - tracks[k, LAST_X]
        trial[j, Y] = points[1, first[j]] + linker.forecast[k, Y] - tracks[k, LAST_Y]
    assign_all(trial[:paired], ahead, linker.search, usual)
    confirmed = 0
    for j in range(paired):
        if second[j] != NONE and (usual[j] == NONE or usual[j] == second[j]):
            match[lost[j]], lost[confirmed], confirmed = first[j], lost[j], confirmed + 1
    return lost[:confirmed]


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
