"""The plasma's physics, converted once from SI to pixels and frames."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mcstudy.kernels.motion.forcing import Forcing
from mcstudy.physics.lattice import Array, lattice_sites, pair_distances
from mcstudy.physics.parameters import Camera, Drive, Optics, Plasma

COULOMB = 8.9875517923e9
ELEMENTARY_CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23

LARGEST_CELL = 37
"""Up to this many particles, all pairs count and members share the lanes. More are a crystal."""

_DROPPED_FORCE = 1e-4
"""A crystal's automatic cut-off drops pair forces below this share of a nearest neighbour's."""

TAILS = {"yukawa": 0.0, "attractive-tail": -0.5}


@dataclass(frozen=True)
class PairForce:
    """The acceleration that one particle gives another, in pixels and frames."""

    strength: float
    debye_length: float
    tail: float

    def force(self, r: Any) -> Any:
        s = r / self.debye_length
        return self.strength * np.exp(-s) * (1 / s**2 + 1 / s + self.tail)

    def stiffness(self, r: Any) -> Any:
        """Return minus the force's derivative by distance."""
        s = r / self.debye_length
        shape = 2 / s**3 + 2 / s**2 + 1 / s + self.tail
        return self.strength / self.debye_length * np.exp(-s) * shape

    def hessian(self, apart: Array) -> Array:
        """Return (pair, 2, 2): minus the force's derivative by a separation (pair, axis)."""
        r = np.maximum(np.hypot(*apart.T), 1e-9 * self.debye_length)
        direction, across = apart / r[:, None], (-self.force(r) / r)[:, None, None]
        along = direction[:, :, None] * direction[:, None, :]
        return (self.stiffness(r)[:, None, None] - across) * along + across * np.eye(2)

    def energy(self, r: Any) -> Any:
        s = r / self.debye_length
        return self.strength * self.debye_length * np.exp(-s) * (1 / s + self.tail)

    def cutoff(self, spacing: float, dropped: float = _DROPPED_FORCE) -> float:
        """Return the distance at which the force has fallen to a share of a nearest neighbour's."""
        bound = PairForce(1.0, self.debye_length, abs(self.tail)).force
        distances = spacing * np.geomspace(1.5, 101, 1000)
        return float(distances[np.argmax(bound(distances) <= dropped * bound(spacing))])

    def balancing_trap(self, r: Array, sites: Array, counts: Any = 1, where: Any = True) -> float:
        """Return the trap whose virial at ``sites`` equals that of so many pairs at each ``r``."""
        return float(np.sum(counts * r * self.force(r), where=where) / np.sum(sites**2))


@dataclass(frozen=True)
class Physics:
    """A plasma as a camera sees it."""

    particles: int
    pair: PairForce
    spacing: float
    cutoff: float
    trap: float  # the square of its angular frequency; negative if no trap balances the lattice
    jitter: float
    diffusion: float
    damping: float
    thermal_variance: float  # of velocity, per axis
    initial_variance: float = 0.0  # likewise


@lru_cache(maxsize=256)
def to_pixels(plasma: Plasma, camera: Camera) -> Physics:
    """Convert a plasma, and settle what it leaves to "auto"."""
    length, time = camera.pixel_size_m, 1 / camera.frame_rate_hz
    charge = plasma.charge_e * ELEMENTARY_CHARGE
    pair = PairForce(
        strength=COULOMB * (charge * time / plasma.debye_length_m) ** 2 / plasma.mass_kg / length,
        debye_length=plasma.debye_length_m / length,
        tail=TAILS[plasma.force_law],
    )
    spacing = plasma.spacing_m / length
    cutoff = _cutoff(plasma, pair, spacing)
    if plasma.confinement_hz == "auto":
        trap = _balancing_trap(plasma.particles, pair, spacing, cutoff)
    else:
        trap = (2 * math.pi * plasma.confinement_hz * time) ** 2
    variance = BOLTZMANN * plasma.temperature_k / plasma.mass_kg * (time / length) ** 2
    damping = plasma.damping_per_s * time
    if plasma.dynamics == "langevin":
        noise = 0.0, damping, variance
    elif plasma.diffusion_m2_s == "einstein":
        noise = variance / damping if damping else math.inf, 0.0, 0.0
    else:
        noise = plasma.diffusion_m2_s * time / length**2, 0.0, 0.0
    jitter = plasma.initial_jitter_m / length
    initial = BOLTZMANN * plasma.initial_temperature_k / plasma.mass_kg * (time / length) ** 2
    return Physics(plasma.particles, pair, spacing, cutoff, trap, jitter, *noise, initial)


def forcing_of(drive: Drive, camera: Camera) -> Forcing | None:
    """Convert a drive. A pulse is half a sine in time, and a source rises within two widths."""
    if drive.drive_kind == "none":
        return None
    length, time = camera.pixel_size_m, 1 / camera.frame_rate_hz
    moving, duration = drive.drive_kind == "moving", drive.drive_duration_s / time
    speed = drive.drive_speed_m_s * time / length if moving else 0.0
    width = drive.drive_width_m / length
    return Forcing(
        peak=drive.drive_m_s2 * time**2 / length,
        x=drive.drive_x_m / length,
        width=width,
        speed=speed,
        start=drive.drive_start_s / time,
        duration=duration,
        ramp=min(duration / 2, 2 * width / abs(speed) if speed else math.inf),
        radial=moving,
    )


def background_noise(optics: Optics) -> float:
    """Return the standard deviation of an empty pixel, in counts."""
    return math.hypot(optics.read_noise, math.sqrt(optics.shot_noise_gain * optics.background))


def _cutoff(plasma: Plasma, pair: PairForce, spacing: float) -> float:
    if plasma.force_cutoff != "auto":
        # A little more, so that a shell that lies exactly on the cut-off starts inside it.
        return plasma.force_cutoff * spacing * (1 + 1e-9)
    return math.inf if plasma.particles <= LARGEST_CELL else pair.cutoff(spacing)


def _balancing_trap(particles: int, pair: PairForce, spacing: float, cutoff: float) -> float:
    """Return the trap that balances the lattice. A lone particle needs none."""
    if particles == 1:
        return 0.0
    distances, counts = pair_distances(particles)
    r = distances * spacing
    return pair.balancing_trap(r, lattice_sites(particles) * spacing, counts, where=r <= cutoff)
