"""The screened force between two particles, and its Jacobian, for sixteen pairs at once."""

from typing import NamedTuple

from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import splat, store, where
from mcstudy.kernels.vector.maths import exp_of_product, inverse_sqrt
from mcstudy.kernels.vector.simd import Lanes

Force = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]

_MAX_RANGE = 700  # screening lengths, beyond which exp would underflow

FORCE_ROWS = 5
"""The rows of a `Force`: the acceleration (x, y), then its derivatives by position (xx, xy, yy)."""


class ForceLaw(NamedTuple):
    """In pixels and frames. The pair force is ``strength * exp(-s) * (1/s**2 + 1/s + tail)``."""

    strength: float
    debye_length: float
    tail: float
    cutoff: float
    trap: float  # the square of its angular frequency
    particles: int


class Separation(NamedTuple):
    """From a neighbour to a particle."""

    dx: Lanes
    dy: Lanes
    square: Lanes
    inverse: Lanes


@formula
def separation(dx: Lanes, dy: Lanes) -> Separation:
    square = dx * dx + dy * dy
    return Separation(dx, dy, square, inverse_sqrt(square))


@formula
def add_pair(force: Force, law: ForceLaw, pair: Separation) -> Force:
    """Add the force from a neighbour, unless its distance is NaN or past the cut-off."""
    dx, dy, square, inverse_r = pair
    rate, inverse_s = 1.0 / law.debye_length, law.debye_length * inverse_r
    decay = exp_of_product(square * inverse_r, -rate)
    over_r = law.strength * inverse_r
    force_over_r = (inverse_s * (inverse_s + 1.0) + law.tail) * over_r * decay
    # (dF/dr - F/r) / r**2, with the powers of 1/s gathered.
    powers = (-3.0 * rate * inverse_s - 3.0 * rate) * inverse_s - rate * (1.0 + law.tail)
    curvature = (powers * inverse_s - rate * law.tail) * (over_r * inverse_r) * decay
    in_range = square <= min(law.cutoff, _MAX_RANGE * law.debye_length) ** 2
    ax, ay, xx, xy, yy = force
    return (
        where(in_range, force_over_r * dx + ax, ax),
        where(in_range, force_over_r * dy + ay, ay),
        where(in_range, curvature * dx * dx + force_over_r + xx, xx),
        where(in_range, curvature * dx * dy + xy, xy),
        where(in_range, curvature * dy * dy + force_over_r + yy, yy),
    )


@formula
def zero_force() -> Force:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero


@formula
def store_force(out: Array, i: int, force: Force) -> None:
    store(out, (0, i), force[0])
    store(out, (1, i), force[1])
    store(out, (2, i), force[2])
    store(out, (3, i), force[3])
    store(out, (4, i), force[4])
