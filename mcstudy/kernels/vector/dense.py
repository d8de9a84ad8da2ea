"""Dense linear algebra on one member's matrices, which are small enough to stay in cache.

Every operation adds up multiples of whole rows, `SPAN` columns at a time. So rows are padded.
"""

from numpy import uint64 as u

from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import load, store
from mcstudy.kernels.vector.matrix import Matrix, entries, matrix
from mcstudy.kernels.vector.simd import LANES

SPAN = 2 * LANES
_LOST_TO_ROUNDING = 1e-12


def make_rows(*shape: int) -> Array:
    """Return zeros of this shape, but with the last axis padded."""
    return aligned((*shape[:-1], -(-shape[-1] // SPAN) * SPAN))


@formula
def get(a: Array, row: int, column: int) -> Matrix:
    """Return `SPAN` entries of a row."""
    return matrix(((load(a, (row, column)), load(a, (row, column + LANES))),))


@formula
def put(a: Array, row: int, column: int, span: Matrix) -> None:
    first, second = entries(span)
    store(a, (row, column), first)
    store(a, (row, column + LANES), second)


@formula
def weigh(weights: Array, which: int, a: Array, column: int, first: int, end: int) -> Matrix:
    """Return a span of the sum of ``weights[k, which] * a[k]``, for k in a range."""
    total = matrix(((0.0, 0.0),))
    for k in range(first, end):
        total = total + weights[u(k), u(which)] * get(a, k, column)
    return total


@step
def multiply(out: Array, a: Array, b: Array, start: Array | None) -> None:
    """Set out = a' b, where the prime transposes, and add any ``start``."""
    for column in range(0, out.shape[1], SPAN):
        for i in range(len(out)):
            total = weigh(a, i, b, column, 0, len(b))
            if start is not None:
                total = total + get(start, i, column)
            put(out, i, column, total)


@step
def transpose(out: Array, a: Array) -> None:
    for i in range(len(a)):
        for j in range(len(a)):
            out[u(i), u(j)] = a[u(j), u(i)]


@step
def symmetrise(a: Array) -> None:
    for i in range(len(a)):
        for j in range(i):
            a[u(i), u(j)] = a[u(j), u(i)] = 0.5 * (a[u(i), u(j)] + a[u(j), u(i)])


@step
def solve(out: Array, a: Array, b: Array, work: Array, jitter: float) -> bool:
    """Solve a out = b for a covariance a = L D L', whose variances are scaled by 1 + ``jitter``.

    Returns whether ``a`` was safely nonsingular. It and ``work`` are overwritten.
    """
    size, upper, is_regular = len(a), work, True  # L', above its diagonal. ``a`` becomes D L'.
    for i in range(size):
        variance = a[u(i), u(i)]
        for column in range(i // SPAN * SPAN, a.shape[1], SPAN):
            put(a, i, column, get(a, i, column) - weigh(upper, i, a, column, 0, i))
        a[u(i), u(i)] += jitter * variance
        is_regular &= a[u(i), u(i)] > _LOST_TO_ROUNDING * variance
        scale = 1.0 / a[u(i), u(i)]
        for column in range(0, a.shape[1], SPAN):
            put(upper, i, column, scale * get(a, i, column))
            put(out, i, column, get(b, i, column) - weigh(upper, i, out, column, 0, i))
    for i in range(size - 1, -1, -1):
        scale = 1.0 / a[u(i), u(i)]
        for column in range(0, a.shape[1], SPAN):
            total = get(out, i, column)
            for k in range(size - 1, i, -1):
                total = total - a[u(i), u(k)] * get(out, k, column)
            put(out, i, column, scale * total)
    return is_regular
