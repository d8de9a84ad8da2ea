"""The first steps of particles whose velocities nobody knows yet.

Real flows move most of a spacing per frame, so the nearest detection is often the wrong one. The
right step is the one that goes on smoothly in further frames, and that the neighbours take too.
Points and steps are complex numbers x + iy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.linking.first_steps import discord, grow_choices
from mcstudy.tracking.points import kd_tree, pairs

_CANDIDATES = 9
_NEIGHBOURS = 6
# In spacings: a miss beyond the first says no more, and none counts as smaller than the second.
_FAR, _CLOSE = 0.5, 0.01
_SLOW = 0.1
_SHEAR = 0.15  # By how much the steps of neighbours may well differ.
_HASTE = 3.0  # The cost of a step of one spacing. Among equals, the slower is the likelier.


class FirstSteps(NamedTuple):
    steps: np.ndarray  # NaN for a particle that seems to have vanished.
    persistent: bool  # Each particle keeps to its own step better than to its neighbours'.


def first_steps(
    origins: np.ndarray,
    following: np.ndarray,
    witnesses: Sequence[tuple[float, np.ndarray]],
    spacing: float,
    drift: np.ndarray,
) -> FirstSteps:
    """Find the step from each origin to one of the following points, near the origin's ``drift``.

    ``witnesses`` are the points of up to two more frames, each with its time: the origins' is 0,
    and the following points' is 1.
    """
    tree = kd_tree(following)
    distances, nearest = tree.query(pairs(origins + drift))
    slow, near = distances < _SLOW * spacing, distances < _FAR * spacing
    if slow.sum() > max(0.9 * near.sum(), 0.4 * len(origins)):  # The others were missed.
        return FirstSteps(np.where(near, following[nearest] - origins, np.nan), False)
    _, candidates = tree.query(
        pairs(origins + drift), range(1, 1 + min(_CANDIDATES, len(following)))
    )
    steps = following[candidates] - origins[:, None]
    count = min(_NEIGHBOURS, len(origins) - 1)
    neighbours = np.ascontiguousarray(
        kd_tree(origins).query(pairs(origins), range(1, count + 2))[1][:, 1:]
    )

    misses = [discord(steps, neighbours, _FAR * spacing)]
    bend = np.zeros_like(steps)
    for time, points in witnesses:
        lever = time * (time - 1) / 2
        expected = origins[:, None] + time * steps + lever * bend
        distances, nearest = kd_tree(points).query(pairs(expected))
        misses.append(np.minimum(distances, _FAR * spacing))
        bend = (points[nearest] - expected) / lever
    # Each kind of evidence counts by how much better than chance it can be met.
    usual = [max(float(np.median(miss.min(axis=1))), _CLOSE * spacing) for miss in misses]
    costs = _HASTE * np.abs(steps - drift[:, None]) / spacing
    for miss, scale in zip(misses, usual, strict=True):
        costs += np.log1p((miss / scale) ** 2)
    # One particle may look clear by chance. A good start has neighbours that agree, and is slow.
    own = steps[np.arange(len(steps)), costs.argmin(axis=1)]
    ambiguity = costs.min(axis=1) + _HASTE * np.abs(own - drift) / spacing
    for _ in range(2):
        ambiguity = (ambiguity + ambiguity[neighbours].sum(axis=1)) / (1 + count)
    ambiguity += (
        np.log1p(np.abs((own[neighbours] - own[:, None]) / usual[0]) ** 2).sum(axis=1) / _NEIGHBOURS
    )
    costs -= costs.min(axis=1, keepdims=True)
    choice = grow_choices(
        steps, costs, ambiguity, neighbours, max(1.5 * usual[0], _SHEAR * spacing)
    )
    chosen = steps[np.arange(len(steps)), choice]
    if not count:
        return FirstSteps(chosen, False)
    departures = np.abs(chosen - np.median(pairs(chosen[neighbours]), axis=1) @ [1, 1j])
    # Of particles that take the same point, all but one have vanished, or have left the image.
    ranked = np.argsort(departures + 0.3 * np.abs(chosen - drift), kind="stable")
    _, winners = np.unique(candidates[ranked, choice[ranked]], return_index=True)
    chosen[np.delete(ranked, winners)] = np.nan
    if witnesses:
        missed = misses[1][np.arange(len(steps)), choice]
        # In a lattice wrong steps go straight on too, so go by the better third.
        miss, departure = np.quantile([missed, departures], 1 / 3, axis=1)
        if miss < 0.5 * departure:
            own = (missed < 3 * usual[1]) & (departures < 6 * departure)
            return FirstSteps(np.where(own, chosen, np.nan), True)
    return FirstSteps(np.where(departures < _FAR * spacing, chosen, np.nan), False)
