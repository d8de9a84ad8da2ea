"""Parameters that are each valid, but cannot work together. These run before any work."""

import math

import numpy as np

from mcstudy.dust.routes import filters_as_on_footage
from mcstudy.physics.crystal import fewest_steps, is_relaxed, starting_sites, steps_per_frame
from mcstudy.physics.lattice import lattice_sites
from mcstudy.physics.parameters import Camera, Drive, Plasma
from mcstudy.physics.units import forcing_of, to_pixels
from mcstudy.tracking.filtering.estimator import count_targets
from mcstudy.tracking.linking.linkers import FLOW
from mcstudy.tracking.parameters import Filter, Link, Locate

_MOST_STEPS_PER_FRAME = 10_000
_MOST_SWELLING = 1.35
"""Relaxing in the balancing trap widens a Yukawa lattice by less than this factor."""
_DRIVE_REACH = 4  # in widths


def plasma_can_be_filmed(plasma: Plasma, camera: Camera, drive: Drive) -> None:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            _check_physics(plasma, camera, drive)
    except ArithmeticError:
        raise ValueError(
            "the forces in [plasma] are too large or too small to compute at this camera's scale. "
            "Check that lengths are in metres and the mass in kilograms."
        ) from None


def _check_physics(plasma: Plasma, camera: Camera, drive: Drive) -> None:
    physics = to_pixels(plasma, camera)
    if physics.trap < 0:
        raise ValueError(
            'confinement_hz = "auto" finds no trap that balances this lattice, since its forces '
            "attract on the whole. Give confinement_hz a value, or make spacing_m smaller."
        )
    if math.isinf(physics.diffusion):
        raise ValueError('diffusion_m2_s = "einstein" needs a damping_per_s above 0.')
    relaxed = is_relaxed(plasma, physics)
    lattice = lattice_sites(plasma.particles) * physics.spacing
    predictable = plasma.confinement_hz == "auto" and plasma.force_law == "yukawa"
    if predictable or not relaxed:
        _check_fit(lattice, camera, "lattice", swelling=_MOST_SWELLING if relaxed else 1.0)
    steps, fewest = steps_per_frame(plasma, camera, drive), fewest_steps(plasma, camera, drive)
    if steps < fewest:
        raise ValueError(
            f"steps_per_frame = {steps} is too few to follow this motion. Give at least "
            f'{fewest:,}, or "auto".'
        )
    if steps > _MOST_STEPS_PER_FRAME or steps * camera.frames >= 2**32:
        raise ValueError(
            f"the motion needs {steps:,} steps per frame; the limits are "
            f"{_MOST_STEPS_PER_FRAME:,}, and 2^32 in all. Raise frame_rate_hz, or weaken the force."
        )
    if relaxed and not (predictable and _fits(lattice * _MOST_SWELLING, camera)):
        _check_fit(starting_sites(plasma, physics), camera, "relaxed crystal", swelling=1.0)


def _needed_size(sites: np.ndarray) -> list[int]:
    """The pixels across and down that hold the sites, wherever the trap's centre falls."""
    return [math.ceil(2 * reach + 2) for reach in np.abs(sites).max(axis=1)]


def _fits(sites: np.ndarray, camera: Camera) -> bool:
    width, height = _needed_size(sites)
    return width <= camera.width_px and height <= camera.height_px


def _check_fit(sites: np.ndarray, camera: Camera, name: str, *, swelling: float) -> None:
    if not _fits(sites, camera):
        width, height = (size + 12 for size in _needed_size(sites * swelling))
        raise ValueError(
            f"the {name} of {sites.shape[1]:,} particles does not fit the image of "
            f"{camera.width_px} x {camera.height_px} pixels. Set width_px = {width} and "
            f"height_px = {height}, or make spacing_m smaller or pixel_size_m larger."
        )


def drive_acts(plasma: Plasma, camera: Camera, drive: Drive) -> None:
    if (forcing := forcing_of(drive, camera)) is None:
        return
    if forcing.start >= camera.frames - 1:
        raise ValueError(
            f"the drive starts at drive_start_s = {drive.drive_start_s:g}, but the recording "
            f"ends at {(camera.frames - 1) / camera.frame_rate_hz:g} s. Start it earlier, or raise "
            "frames."
        )
    physics = to_pixels(plasma, camera)
    swelling = _MOST_SWELLING if is_relaxed(plasma, physics) else 1.0
    radius = np.abs(lattice_sites(plasma.particles)[0]).max() * physics.spacing
    end = forcing.x_at(min(forcing.start + forcing.duration, camera.frames - 1))
    nearest = np.median([forcing.x, 0, end])  # to the centre, along its path
    if abs(nearest) > swelling * radius + _DRIVE_REACH * forcing.width:
        raise ValueError(
            f"the drive at drive_x_m = {drive.drive_x_m:g} never reaches the particles, which lie "
            f"within about {radius * camera.pixel_size_m:.3g} m of the trap's centre. "
            "Move it nearer."
        )


def some_frames_are_scored(frames: int, burn_in_frames: int) -> None:
    if burn_in_frames >= frames:
        raise ValueError(
            f"burn_in_frames = {burn_in_frames} leaves none of the {frames} frames to score. "
            "Lower burn_in_frames, or raise frames."
        )


def targets_exist(targets: int | str, particles: int) -> None:
    if count_targets(targets, particles) > particles:
        raise ValueError(f'targets = {targets} exceeds particles = {particles}. Use "all" for all.')


def methods_can_run(particles: int, locate: Locate, link: Link, filter: Filter) -> None:
    for section in locate, link, filter:
        section.method.check(section, particles)
    cuts_off = filter.method.uses_forces and filter.neighbour_cutoff != "auto"
    if cuts_off and filters_as_on_footage(link, filter):
        raise ValueError(
            "neighbour_cutoff needs a fixed set of particles. This filter runs as on footage, "
            f'since it has settings to fit or the linker is "{FLOW.name}".'
        )


def levels_suit_the_camera(threshold: float | str, sigma_r: float | str) -> None:
    """Footage may hold other numbers than counts, and a table other lengths than pixels."""
    for name, value, least in ("threshold", threshold, 0), ("sigma_r", sigma_r, 1e-6):
        if isinstance(value, float) and value < least:
            raise ValueError(f"{name} = {value:g} must be at least {least:g} in a study.")
