"""An outside force on the particles: a pulse along x, or a source that moves along x."""

import math

from mcstudy.kernels.motion.forcing import Forcing
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import at_most, load, store
from mcstudy.kernels.vector.maths import exp_of_product
from mcstudy.kernels.vector.simd import LANES, Lanes

_FARTHEST_SQUARE = 400.0  # in widths: the Gaussian is then 1e-87, and exp cannot underflow


@formula
def add_drive(drive: Forcing, time: float, position: Array, out: Array) -> None:
    """Add the drive's acceleration to ``out`` (axis, slot)."""
    age = time - drive.start
    risen = min(age, drive.duration - age, drive.ramp) / drive.ramp
    if risen <= 0.0:
        return
    strength, centre = drive.peak * math.sin(math.pi / 2 * risen), drive.x + drive.speed * age
    for i in range(0, position.shape[1], LANES):
        x, y = (load(position, (0, i)) - centre) / drive.width, load(position, (1, i)) / drive.width
        if drive.radial:
            outwards = strength * _gaussian(x * x + y * y - 1.0)
            store(out, (0, i), load(out, (0, i)) + outwards * x)
            store(out, (1, i), load(out, (1, i)) + outwards * y)
        else:
            store(out, (0, i), load(out, (0, i)) + strength * _gaussian(x * x))


@formula
def _gaussian(square: Lanes) -> Lanes:
    return exp_of_product(at_most(square, _FARTHEST_SQUARE), -0.5)
