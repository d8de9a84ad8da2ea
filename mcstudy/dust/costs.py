"""Rough CPU seconds and working bytes of each stage, for one member. They size the chunks."""

import math

from mcstudy.physics.crystal import steps_per_frame
from mcstudy.physics.parameters import Camera, Drive, Optics, Plasma
from mcstudy.physics.units import LARGEST_CELL, background_noise, to_pixels
from mcstudy.tracking.parameters import (
    FILTERED_CENTROIDS,
    TRACKED_ESTIMATORS,
    Filter,
    Link,
    Locate,
    count_targets,
)

_NANOSECOND = 1e-9
_LANES = 16


def members_at_once(particles: int) -> int:
    return _LANES if particles <= LARGEST_CELL else 1


def simulate_seconds(plasma: Plasma, camera: Camera, drive: Drive) -> float:
    steps = camera.frames * steps_per_frame(plasma, camera, drive)
    return steps * plasma.particles * (10 + 4 * _neighbours(plasma, camera)) * _NANOSECOND


def observe_seconds(
    particles: int, camera: Camera, optics: Optics, locate: Locate, link: Link
) -> float:
    filtered = locate.centroid in FILTERED_CENTROIDS
    gain = optics.shot_noise_gain
    margin = (locate.threshold - optics.background) / max(background_noise(optics), 1e-9)
    drawn = 1.0 if filtered or margin < 4 or particles > LARGEST_CELL else 0.15 * (gain > 0)
    per_pixel = drawn * (2.5 if gain else 1.0) + 2.0 * filtered
    pixels = camera.width_px * camera.height_px
    alarms = 0.0 if filtered else min(math.erfc(margin / math.sqrt(2)) / 2, 0.1)  # per pixel
    rivals = alarms * min(math.pi * link.gate_px**2, pixels)
    per_pixel += alarms * 200 * (1 + rivals)
    return camera.frames * (80 * particles + per_pixel * pixels) * _NANOSECOND


def score_seconds(particles: int, frames: int, targets: int | str) -> float:
    return frames * 10 * count_targets(targets, particles) * _NANOSECOND


def estimate_seconds(plasma: Plasma, camera: Camera, filter: Filter) -> float:
    particles = plasma.particles
    filters = count_targets(
        "all" if filter.estimator in TRACKED_ESTIMATORS else filter.targets, particles
    )
    neighbours = 0 if filter.estimator in ("kalman", "ptv") else _neighbours(plasma, camera)
    own = 40 if filter.estimator == "imm" else 8
    per_frame = (
        300 + 12.0 * particles**3
        if filter.estimator == "ekf-joint"
        else filters * (own + 2 * neighbours)
    )
    return camera.frames * per_frame * (3 if filter.smooth else 1) * _NANOSECOND


def observe_bytes(particles: int, camera: Camera) -> float:
    return 24 * camera.width_px * camera.height_px / members_at_once(particles)


def estimate_bytes(particles: int, frames: int, filter: Filter) -> float:
    if filter.estimator == "ekf-joint":
        smoothed = filter.smooth * 4 * particles * (4 * particles + 32) / _LANES
        return 8 * frames * (20 * particles + smoothed)
    rows = 52 if filter.estimator == "imm" else 20
    return 8 * frames * rows * count_targets(filter.targets, particles) * filter.smooth


def _neighbours(plasma: Plasma, camera: Camera) -> float:
    physics = to_pixels(plasma, camera)
    return min(plasma.particles - 1, 2 * math.pi * (physics.cutoff / physics.spacing) ** 2)
