"""Between the model's parameters and the kernels' arguments."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.camera.sensor import Sensor
from mcstudy.kernels.motion.neighbours import Grid, make_grid
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.kernels.motion.slots import Slots, cell_slots, crystal_slots
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.lattice import Array
from mcstudy.physics.parameters import Camera, Optics
from mcstudy.physics.units import LARGEST_CELL, Physics


def force_law(physics: Physics) -> ForceLaw:
    pair = physics.pair
    return ForceLaw(
        pair.strength, pair.debye_length, pair.tail, physics.cutoff, physics.trap, physics.particles
    )


def sensor_of(camera: Camera, optics: Optics, seed: int) -> Sensor:
    return Sensor(
        width=camera.width_px,
        height=camera.height_px,
        psf_sigma=float(optics.psf_sigma_px),
        flux=float(optics.flux),
        background=float(optics.background),
        read_noise=float(optics.read_noise),
        full_scale=2.0**optics.bit_depth - 1,
        exposure=float(optics.exposure_fraction),
        seed=np.uint64(seed),
    )


def gain_of(optics: Optics) -> float | None:
    """Return the counts per photon, or None. The floor keeps photon numbers within float32."""
    return max(float(optics.shot_noise_gain), 1e-12) if optics.shot_noise_gain else None


def grid_for(particles: int) -> Grid | None:
    """Return the cell lists that a crystal needs, and a cell does not."""
    return make_grid(particles) if particles > LARGEST_CELL else None


def layouts(members: NDArray[np.int64], particles: int) -> Iterator[Slots]:
    """Divide a batch into what a kernel takes at once: sixteen cells, or one crystal."""
    if particles > LARGEST_CELL:
        return (crystal_slots(members, row, particles) for row in range(len(members)))
    return (cell_slots(members, first, particles) for first in range(0, len(members), LANES))


def by_slot(values: Array, index: NDArray[np.uint64]) -> Array:
    """Turn (anything, axis) into (axis, slot)."""
    return aligned((2, len(index)), values[index].T)


def frozen(array: NDArray) -> NDArray:
    """Return a read-only, contiguous array, so that kernels compile for one type only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
