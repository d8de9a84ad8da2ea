"""Choosing each particle's first step from a few candidates, so that neighbours agree.

Steps are complex numbers x + iy, as (particle, candidate). ``neighbours`` is (particle, neighbour).
"""

import heapq
import math

import numpy as np

from mcstudy.kernels.vector.jit import formula, kernel, step

_FRESH_START = 12.0  # What it costs to choose without a neighbour to go by.
_MOST_STRAIN = 25.0


@kernel
def discord(steps: np.ndarray, neighbours: np.ndarray, most: float) -> np.ndarray:
    """Return how far each step lies from the closest step of each neighbour, on average."""
    result = np.zeros(steps.shape)
    for particle in range(len(steps)):
        for neighbour in neighbours[particle]:
            for own in range(steps.shape[1]):
                least = most * most
                for other in range(steps.shape[1]):
                    least = min(least, _square(steps[particle, own] - steps[neighbour, other]))
                result[particle, own] += math.sqrt(least) / neighbours.shape[1]
    return result


@kernel
def grow_choices(
    steps: np.ndarray,
    costs: np.ndarray,
    ambiguity: np.ndarray,
    neighbours: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Return each particle's candidate, deciding the clearest case first and spreading from it.

    In a lattice, a step and that step less one spacing look alike. Only the continuity with a place
    where the flow is slow tells them apart, and spreading keeps that continuity. ``ambiguity``
    ranks the particles as places to start from.
    """
    choice = np.full(len(steps), -1)
    heap = [(ambiguity[particle] + _FRESH_START, particle) for particle in range(len(steps))]
    heapq.heapify(heap)
    while heap:
        _, particle = heapq.heappop(heap)
        if choice[particle] < 0:
            _, choice[particle] = _best(steps, costs, neighbours, choice, tolerance, particle)
            for neighbour in neighbours[particle]:
                if choice[neighbour] < 0:
                    cost, _ = _best(steps, costs, neighbours, choice, tolerance, neighbour)
                    heapq.heappush(heap, (cost, neighbour))
    return choice


@formula
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@step
def _best(
    steps: np.ndarray,
    costs: np.ndarray,
    neighbours: np.ndarray,
    choice: np.ndarray,
    tolerance: float,
    particle: int,
) -> tuple[float, int]:
    """Return the least cost of a particle's candidates, given its decided neighbours, and which."""
    least, best = math.inf, 0
    for own in range(steps.shape[1]):
        if costs[particle, own] < least:
            strain, decided = 0.0, 0
            for neighbour in neighbours[particle]:
                if choice[neighbour] >= 0:
                    difference = steps[particle, own] - steps[neighbour, choice[neighbour]]
                    strain += min(_square(difference) / tolerance**2, _MOST_STRAIN)
                    decided += 1
            cost = costs[particle, own] + (strain / decided if decided else _MOST_STRAIN)
            if cost < least:
                least, best = cost, own
    return least, best
