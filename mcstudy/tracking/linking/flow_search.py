"""Seeking the flow afresh: at the start, and when the tracks no longer explain the detections."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mcstudy.kernels.linking.flow import Flow, flow_along, make_flow, seed_flow
from mcstudy.tracking.linking.correlation import local_steps
from mcstudy.tracking.linking.first_steps import first_steps
from mcstudy.tracking.points import pairs

Snapshot = tuple[int, np.ndarray]  # A frame's time, and its detections as x + iy.

_CELL_SPACINGS = 1.5
_APART_SPACINGS = 0.3
_FEWEST = 12  # Points, for a cross-correlation.


class FlowCandidate(NamedTuple):
    flow: Flow
    carried: np.ndarray  # Where the flow takes each origin.
    own: np.ndarray  # Where it goes if it keeps to a step of its own; else NaN.


def carried(flow: Flow, origins: np.ndarray, elapsed: int) -> np.ndarray:
    return origins + flow_along(flow, pairs(origins))[:, :2] @ [elapsed, 1j * elapsed]


def is_better(new: np.ndarray, old: np.ndarray, points: np.ndarray, spacing: float) -> bool:
    """Tell whether some new forecasts clearly beat the old, where the two differ.

    Where they nearly agree, the new would win merely by having been fitted to these points.
    """
    apart = np.abs(new - old) > _APART_SPACINGS * spacing
    apart &= _in_view(new, points) & _in_view(old, points)
    if (count := np.count_nonzero(apart)) <= 0.05 * len(new):
        return False
    gain = _merit(new[apart], points, spacing) - _merit(old[apart], points, spacing)
    return bool(gain > 0.2 + 2 / count**0.5)


def _merit(expected: np.ndarray, points: np.ndarray, spacing: float) -> float:
    """Return by how much the points are nearer to where they are expected than by chance.

    It is a mean log-likelihood ratio, for the best of a few sizes of error.
    """
    distances = _distances(expected, points) / spacing
    variances = np.array([[0.03], [0.06], [0.12], [0.24]]) ** 2
    ratios = np.exp(-(distances**2) / (2 * variances)) / (2 * np.pi * variances)
    return float(np.log(0.4 + 0.6 * ratios).mean(axis=1).max())


def _in_view(expected: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A forecast that leaves the image is not wrong for finding no point."""
    places, seen = pairs(expected), pairs(points)
    return ((places >= seen.min(axis=0)) & (places <= seen.max(axis=0))).all(axis=1)


def _distances(expected: np.ndarray, points: np.ndarray) -> np.ndarray:
    some = expected[:: len(expected) // 1000 + 1]
    return KDTree(pairs(points), balanced_tree=False).query(pairs(some))[0]


def seek_flow(
    last: Snapshot,
    now: Snapshot,
    others: Sequence[Snapshot],
    hint: complex,
    spacing: float,
    corners: tuple[np.ndarray, np.ndarray],
) -> FlowCandidate:
    """Find the flow from the ``last`` frame to ``now``, with up to two ``others`` as witnesses.

    Steps near the ``hint`` are tried first. Those of a cross-correlation must do clearly better.
    """
    (start, origins), (time, points) = last, now
    elapsed = time - start
    witnesses = [((when - start) / elapsed, seen) for when, seen in others]

    def near(drift: np.ndarray) -> FlowCandidate:
        found = first_steps(origins, points, witnesses, spacing, drift)
        known = ~np.isnan(found.steps)
        flow = make_flow(*corners, _CELL_SPACINGS * spacing)
        seed_flow(flow, pairs(origins[known]), pairs(found.steps[known] / elapsed), 0.01 * spacing)
        own = origins + found.steps if found.persistent else np.full(len(origins), complex(np.nan))
        return FlowCandidate(flow, carried(flow, origins, elapsed), own)

    best = near(np.full(len(origins), hint * elapsed))
    frames = sorted([last, now, *others], key=lambda seen: seen[0])
    alike = [(a, b) for a, b in pairwise(frames) if b[0] - a[0] == elapsed and a[0] != start]
    # More frames bring out a weak peak, but blur that of a flow that is changing.
    for more in (alike, []) if alike else ([],):
        drift = other_drift([(last, now), *more], best.carried, hint, spacing)
        if drift is not None:
            rival = near(drift)
            best = rival if is_better(rival.carried, best.carried, points, spacing) else best
    return best


def other_drift(
    steps: Sequence[tuple[Snapshot, Snapshot]], expected: np.ndarray, hint: complex, spacing: float
) -> np.ndarray | None:
    """Return the first step's drift by cross-correlation, if it belies the ``expected`` places."""
    (start, origins), (time, points) = steps[0]
    if min(len(origins), len(points)) < _FEWEST:
        return None
    if np.quantile(_distances(expected, points), 0.95) < 0.15 * spacing:
        return None
    hint *= time - start
    drift = local_steps([(old[1] + hint, new[1]) for old, new in steps], spacing)
    if drift is None or np.mean(np.abs(origins + hint + drift - expected) > 0.7 * spacing) <= 0.05:
        return None
    return drift + hint
