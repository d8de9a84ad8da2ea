"""Ranking trials by one cost. Several objectives get several, each aimed at a part of the front."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mcstudy.results.statistics import Array
from mcstudy.tuning.trials import History

_CANDIDATES = 64
_BEYOND = 10  # Widths of the front. An aim so far off sees one objective only.


class Ranking(NamedTuple):
    """The trials with a value, best first, by their greatest weighted excess over ``ideal``."""

    order: Array
    weights: Array
    ideal: Array


def rankings(history: History, count: int, rng: np.random.Generator) -> Iterator[Ranking]:
    """Yield one for a single objective, or else over ``count``, since some may find nothing."""
    goals, numbers = history.problem.goals, np.flatnonzero(history.counts | history.stopped)
    worst = history.worst[numbers]
    costs, violation = worst[:, : goals.split], goals.violation(worst)
    if goals.split == 1:
        yield Ranking(numbers[np.lexsort((costs[:, 0], violation))], np.ones(1), np.zeros(1))
        return
    front = history.worst[history.front, : goals.split] if len(history.front) > 1 else costs
    least, widths = front.min(axis=0), np.ptp(front, axis=0)
    widths = np.where(widths > 0, widths, 1)
    for aim in _aims((front - least) / widths, count, rng):
        ideal = least + widths * aim
        order = np.lexsort((((costs - ideal) / widths).max(axis=1), violation))
        yield Ranking(numbers[order], 1 / widths, ideal)


def _aims(front: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield aims at ends of a front, and then at its widest gaps, as seen along its diagonal."""
    size = front.shape[1]
    ends = rng.permutation(size)[: rng.binomial(count, 0.5)]
    yield from _BEYOND * (1 - np.eye(size))[ends]
    seen = front - front.mean(axis=1, keepdims=True)
    pairs = rng.integers(len(seen), size=(2, _CANDIDATES))
    shares = rng.uniform(size=(_CANDIDATES, 1))
    candidates = shares * seen[pairs[0]] + (1 - shares) * seen[pairs[1]]
    gaps = cdist(candidates, seen).min(axis=1)
    for _ in range(count + 1):
        # A gap may be a true one, so the widest is only the likeliest.
        yield (aim := candidates[(gaps * rng.uniform(size=len(gaps))).argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(candidates - aim, axis=1))
