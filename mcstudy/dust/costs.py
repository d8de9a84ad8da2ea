"""Rough CPU seconds and working bytes of each stage, for one member. They size the chunks."""

import math

from mcstudy.dust.routes import USUAL_LINK, filters_as_on_footage, observes_as_on_footage
from mcstudy.physics.crystal import steps_per_frame
from mcstudy.physics.parameters import Camera, Drive, Optics, Plasma
from mcstudy.physics.units import LARGEST_CELL, background_noise, to_pixels
from mcstudy.tracking.filtering.estimator import count_targets
from mcstudy.tracking.parameters import Filter, Link, Locate

_NANOSECOND = 1e-9
_LANES = 16
_CALIBRATION_S, _FIT_S = 0.02, 0.05  # Once for each member that is tracked as footage is.


def members_at_once(particles: int) -> int:
    return _LANES if particles <= LARGEST_CELL else 1


def simulate_seconds(plasma: Plasma, camera: Camera, drive: Drive) -> float:
    steps = camera.frames * steps_per_frame(plasma, camera, drive)
    return steps * plasma.particles * (10 + 4 * _neighbours(plasma, camera)) * _NANOSECOND


def observe_seconds(
    particles: int, camera: Camera, optics: Optics, locate: Locate, link: Link
) -> float:
    pixels = camera.width_px * camera.height_px
    if observes_as_on_footage(locate, link):
        per_frame = locate.method.seconds + link.method.seconds
        return _CALIBRATION_S + camera.frames * (
            per_frame + (1000 * particles + 5 * pixels) * _NANOSECOND
        )
    filtered, gain = locate.method.band_passed, optics.shot_noise_gain
    above = math.inf if filtered else locate.threshold - optics.background
    margin = above / max(background_noise(optics), 1e-9)
    drawn = 1.0 if filtered or margin < 4 or particles > LARGEST_CELL else 0.15 * (gain > 0)
    per_pixel = drawn * (2.5 if gain else 1.0) + 2.0 * filtered
    alarms = min(math.erfc(margin / math.sqrt(2)) / 2, 0.1)  # per pixel
    rivals = alarms * min(math.pi * float(link.gate_px) ** 2, pixels)
    per_pixel += alarms * 200 * (1 + rivals)
    return camera.frames * (80 * particles + per_pixel * pixels) * _NANOSECOND


def score_seconds(particles: int, frames: int, targets: int | str) -> float:
    return frames * 10 * count_targets(targets, particles) * _NANOSECOND


def estimate_seconds(
    plasma: Plasma, camera: Camera, filter: Filter, link: Link = USUAL_LINK
) -> float:
    per_frame = filter.method.nanoseconds(filter, plasma.particles, _neighbours(plasma, camera))
    seconds = camera.frames * per_frame * (3 if filter.smooth else 1) * _NANOSECOND
    if filters_as_on_footage(link, filter):
        seconds += _FIT_S + camera.frames * plasma.particles * 2000 * _NANOSECOND
    return seconds


def observe_bytes(particles: int, camera: Camera) -> float:
    return 24 * camera.width_px * camera.height_px / members_at_once(particles)


def estimate_bytes(particles: int, frames: int, filter: Filter, link: Link = USUAL_LINK) -> float:
    rows = 100 * particles * filters_as_on_footage(link, filter)
    return 8 * frames * (rows + filter.method.numbers_held(filter, particles))


def _neighbours(plasma: Plasma, camera: Camera) -> float:
    physics = to_pixels(plasma, camera)
    return min(plasma.particles - 1, 2 * math.pi * (physics.cutoff / physics.spacing) ** 2)
