"""Dense linear algebra for sixteen members at once, on arrays (row, column, lane)."""

from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, step
from mcstudy.kernels.vector.lanes import load, store
from mcstudy.kernels.vector.matrix import entries, matrix
from mcstudy.kernels.vector.simd import Lanes


@formula
def get(a: Array, row: int, column: int) -> Lanes:
    return load(a, (row, column, 0))


@formula
def put(a: Array, row: int, column: int, value: Lanes) -> None:
    store(a, (row, column, 0), value)


@formula
def add(a: Array, row: int, column: int, value: Lanes) -> None:
    store(a, (row, column, 0), load(a, (row, column, 0)) + value)


@step
def set_diagonal(a: Array, value: float) -> None:
    """Make a multiple of the identity."""
    for i in range(len(a)):
        for j in range(len(a)):
            put(a, i, j, value if i == j else 0.0)


@step
def combine(out: Array, a: Array, factor: float, b: Array) -> None:
    """Set out = a + factor b', where the prime transposes. ``out`` is not ``b``."""
    for i in range(len(a)):
        for j in range(len(a)):
            put(out, i, j, get(a, i, j) + factor * get(b, j, i))


@step
def multiply(out: Array, a: Array, b: Array) -> None:
    """Set out = a b', for sizes that four divides. Blocks of 4x2 sums stay in registers."""
    for i in range(0, len(a), 4):
        for j in range(0, len(b), 2):
            sums = matrix(((0.0, 0.0), (0.0, 0.0), (0.0, 0.0), (0.0, 0.0)))
            for k in range(a.shape[1]):
                left = matrix(
                    ((get(a, i, k), get(a, i + 1, k), get(a, i + 2, k), get(a, i + 3, k)),)
                )
                sums = sums + left.T @ matrix(((get(b, j, k), get(b, j + 1, k)),))
            for at, value in enumerate(entries(sums)):
                put(out, i + at // 2, j + at % 2, value)


@step
def symmetrise(a: Array) -> None:
    for i in range(len(a)):
        for j in range(i):
            mean = 0.5 * (get(a, i, j) + get(a, j, i))
            put(a, i, j, mean)
            put(a, j, i, mean)


@step
def divide(b: Array, a: Array) -> None:
    """Set b = b / a for a positive definite ``a``, which is overwritten by its L D L' factors."""
    size = len(a)
    for i in range(size):
        for j in range(i + 1):
            value = get(a, i, j)
            for k in range(j):
                value -= get(a, k, i) * get(a, j, k)
            put(a, j, i, value)  # The upper triangle holds D L'.
            if j < i:
                put(a, i, j, value / get(a, j, j))
    for row in range(len(b)):
        for i in range(size):
            value = get(b, row, i)
            for k in range(i):
                value -= get(a, i, k) * get(b, row, k)
            put(b, row, i, value)
        for i in range(size - 1, -1, -1):
            value = get(b, row, i) / get(a, i, i)
            for k in range(i + 1, size):
                value -= get(a, k, i) * get(b, row, k)
            put(b, row, i, value)
