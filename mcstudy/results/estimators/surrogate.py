"""A polynomial that stands in for a metric on Saltelli's design, and on other scrambles of it.

The rows of a Sobol sequence are not independent, and their scatter overstates the error of their
mean several times. The only sound measure is another scramble, which a surrogate makes free.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre

from mcstudy.results.estimators.moments import Array, divide
from mcstudy.study.axes import drawn_inputs, unit_cases

_DEGREES = {"bounded": 10, "normal": 5}
_MOST_TERMS = 120
_ROWS_PER_TERM = 4
_ROUNDS = 4
_CLEAR_OF_CHANCE = 3
_SCRAMBLED_CASES = 2**19
_SCRAMBLES = (24, 64)


class Design:
    """Saltelli's cases, as a ``[sweep]`` entry and a seed give them: (block, row)."""

    def __init__(self, entry: Mapping[str, Any], seed: int) -> None:
        self.entry, self.seed, self.inputs = entry, seed, drawn_inputs(entry)
        self.shape: tuple[int, int] = (len(self.inputs) + 2, entry["num"])

    @cached_property
    def own(self) -> Array:
        return self._fractions(self.seed)

    @cached_property
    def others(self) -> list[Array]:
        """Other scrambles."""
        count = int(np.clip(_SCRAMBLED_CASES // np.prod(self.shape), *_SCRAMBLES))
        seeds = np.random.default_rng(self.seed).integers(2**62, size=count).tolist()
        return [self._fractions(seed) for seed in seeds]

    def _fractions(self, seed: int) -> Array:
        """Return the fractions of each input's distribution in A and B: (input, 2, row)."""
        return unit_cases(self.entry, seed).reshape(-1, *self.shape)[:, :2].copy()

    def factors(self, fractions: Array) -> tuple[Array, Array]:
        """Return orthonormal functions of one input, as (function, 2, row), and whose each is."""
        distributions = (self.entry["inputs"][name] for name in self.inputs)
        tables = [np.ones((1, *fractions.shape[1:])), *map(_functions, distributions, fractions)]
        owners = np.repeat(np.arange(len(tables)) - 1, [len(table) for table in tables])
        return np.concatenate(tables), owners

    def blocks(self, factors: Array, owners: Array) -> Iterator[Array]:
        """Yield some factors at the rows of A, of B, and of A with each input from B."""
        a, b = factors[:, 0], factors[:, 1]
        yield from (a, b)
        yield from (np.where(owners[:, None] == k, b, a) for k in range(len(self.inputs)))


class Surrogate:
    """Products of up to two factors, chosen greedily and fitted by least squares.

    Args:
        design: Where the values lie.
        values: Centred, of shape (series, block, row). All series share the choice of terms.
    """

    def __init__(self, design: Design, values: Array) -> None:
        self._design = design
        factors, owners = design.factors(design.own)
        room = min(_MOST_TERMS, design.shape[1] // _ROWS_PER_TERM)
        is_open = owners[:, None] < owners
        self._pairs = np.zeros((2, 1), int)
        self._weights = np.zeros((len(values), 1))
        rest = values
        for turn in range(1, _ROUNDS + 1):
            scores = np.where(is_open, _scores(factors, rest), 0).ravel()
            best = np.argsort(-scores)[: room * turn // _ROUNDS - self._pairs.shape[1] + 1]
            best = best[scores[best] > _CLEAR_OF_CHANCE]
            if not best.size:
                break
            is_open.flat[best] = False
            self._pairs = np.hstack([self._pairs, np.unravel_index(best, is_open.shape)])
            gram: Any = 0
            moments: Any = 0
            for k, terms in enumerate(self._terms(design.own)):
                gram, moments = gram + terms @ terms.T, moments + terms @ values[:, k].T
            self._weights = np.linalg.lstsq(gram, moments, rcond=1e-10)[0].T
            rest = values - self.at(design.own)

    def at(self, fractions: Array) -> Array:
        """Return its values on a scramble of the design, as (series, block, row)."""
        return np.stack([self._weights @ terms for terms in self._terms(fractions)], axis=1)

    def _terms(self, fractions: Array) -> Iterator[Array]:
        factors, owners = self._design.factors(fractions)
        used, places = np.unique(self._pairs, return_inverse=True)
        first, second = places.reshape(2, -1)
        return (f[first] * f[second] for f in self._design.blocks(factors[used], owners[used]))


def _scores(factors: Array, rest: Array) -> Array:
    """Return for each pair of factors how far beyond chance it explains what is left in A and B."""
    flat = factors.reshape(len(factors), -1)
    scores: Array = np.zeros((len(factors),) * 2)
    for series in rest[:: -(-len(rest) // 8), :2]:
        left = series.ravel()
        scores = np.maximum(scores, abs(divide((flat * left) @ flat.T, np.linalg.norm(left), 0)))
    return scores


def _functions(distribution: Any, fractions: Array) -> Array:
    from scipy.special import factorial, ndtri

    if isinstance(distribution, list):
        count = len(distribution)
        waves = np.arange(1, min(count, _DEGREES["bounded"] + 1))[:, None, None]
        return 2**0.5 * np.cos(np.pi * waves * (np.floor(fractions * count) + 0.5) / count)
    if next(iter(distribution)).endswith("normal"):
        degrees = np.arange(_DEGREES["normal"] + 1)
        table = hermite_e.hermevander(ndtri(fractions), degrees[-1]) / np.sqrt(factorial(degrees))
    else:
        degrees = np.arange(_DEGREES["bounded"] + 1)
        table = legendre.legvander(2 * fractions - 1, degrees[-1]) * np.sqrt(2 * degrees + 1)
    return np.moveaxis(table, -1, 0)[1:]
