"""The second stage: film the truth, locate the spots, and link them into tracks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcstudy.dust.sharing import in_groups
from mcstudy.kernels.camera.bounds import find_bounds
from mcstudy.kernels.camera.film_and_locate import (
    RECIPE,
    Scene,
    detect,
    make_darkroom,
    make_detections,
)
from mcstudy.kernels.camera.sensor import Sensor
from mcstudy.kernels.linking.against_truth import (
    FALSE_ALARMS,
    LOST,
    SWAPPED,
    Follower,
    Naming,
    follow,
    make_follower,
    with_room,
)
from mcstudy.kernels.linking.gated import LinkSettings
from mcstudy.kernels.locating.bandpass import make_band_pass
from mcstudy.model.streams import Streams
from mcstudy.physics.crystal import closest_sites
from mcstudy.physics.kernel_arguments import METHODS, frozen, gain_of, sensor_of
from mcstudy.physics.parameters import Camera, Optics, Plasma
from mcstudy.physics.units import background_noise, to_pixels
from mcstudy.tracking.parameters import FILTERED_CENTROIDS, Link, Locate

Variant = tuple[Locate, Link]
Band = tuple[float, float]

_VARIANTS_PER_FILMING = 16
_BYTES_PER_FILMING = 256e6


class _Recipe(NamedTuple):
    """One way to locate. These sort in the order that `detect` needs."""

    filtered: bool
    threshold: float
    method: int
    min_area: int


def observe_batch(
    truth: np.ndarray,
    velocity: np.ndarray,
    setup: tuple[Plasma, Camera, Optics],
    variants: Sequence[Variant],
    streams: Streams,
) -> Iterator[dict[str, Any]]:
    plasma, camera, optics = setup
    scene = Scene(frozen(streams.members), frozen(truth), frozen(velocity))
    sensor, physics = sensor_of(camera, optics, streams.seed), to_pixels(plasma, camera)
    alone = plasma.particles == 1
    apart = min(camera.width_px, camera.height_px) if alone else closest_sites(plasma, physics)
    naming = Naming(claim=min(max(3.0, 2 * sensor.psf_sigma), apart / 2), stray=apart / 2)
    window = int(np.clip(_BYTES_PER_FILMING // truth.nbytes, 1, _VARIANTS_PER_FILMING))
    some_band = _first_band(variants)  # The unfiltered methods need none, and can join any group.
    followers = in_groups(
        variants,
        key=lambda variant: _band(variant[0]) or some_band,
        compute=lambda group: _film(sensor, gain_of(optics), scene, naming, group),
        window=window,
    )
    for follower, (locate, _) in zip(followers, variants, strict=True):
        flooded = _flooding(optics, locate)
        yield {
            "failed": dict.fromkeys(range(len(truth)), flooded) if flooded else {},
            "measured": follower.measured,
            "lost_tracks": follower.faults[:, LOST],
            "identity_swaps": follower.faults[:, SWAPPED],
            "false_alarms": follower.faults[:, FALSE_ALARMS] / camera.frames,
        }


def _flooding(optics: Optics, locate: Locate) -> str | None:
    """Where over two pixels in five pass, they join into one blob that passes for a particle."""
    margin = math.floor(locate.threshold) + 0.5 - optics.background
    noise = background_noise(optics)
    # Photons are skewed, which lowers that quantile: this is the Cornish-Fisher term.
    skew = optics.background * (optics.shot_noise_gain / noise) ** 2 if noise else 0.0
    if locate.centroid in FILTERED_CENTROIDS or margin >= noise / 4 - 0.156 * skew:
        return None
    advice = round(optics.background + 6 * (noise + skew), 1)
    return (
        f"the background passes the threshold, and is one blob: raise threshold to about {advice:g}"
    )


def _film(
    sensor: Sensor, gain: float | None, scene: Scene, naming: Naming, variants: list[Variant]
) -> list[Follower]:
    """Draw each frame once, for variants that share any band-pass."""
    members, frames, particles, _ = scene.truth.shape
    recipes = sorted({_recipe(locate) for locate, _ in variants})
    table = np.array([(r.method, r.threshold, r.min_area) for r in recipes], RECIPE)
    band = _first_band(variants)
    band_pass = make_band_pass(sensor.height, sensor.width, *band) if band else None
    bounds = None if band else find_bounds(sensor, gain, particles, recipes[0].threshold)
    room, found = make_darkroom(sensor, particles), make_detections(sensor, len(recipes))
    followers = [make_follower(scene.truth.shape, link.memory_frames) for _, link in variants]
    first = 0
    while first < members * frames:
        end = detect(sensor, gain, scene, first, table, bounds, band_pass, room, found)
        for index, (locate, link) in enumerate(variants):
            k = recipes.index(_recipe(locate))
            starts = found.starts[k, : end - first + 1]
            follower = with_room(followers[index], np.diff(starts).max(), link.memory_frames)
            settings = LinkSettings(float(link.gate_px), link.memory_frames, 1)
            follow(follower, settings, naming, scene.truth, first, (found.x[k], found.y[k], starts))
            followers[index] = follower
        first = end
    return followers


def _recipe(locate: Locate) -> _Recipe:
    filtered = locate.centroid in FILTERED_CENTROIDS
    threshold = locate.filtered_threshold if filtered else locate.threshold
    return _Recipe(filtered, float(threshold), METHODS[locate.centroid], locate.min_area_px)


def _band(locate: Locate) -> Band | None:
    filtered = locate.centroid in FILTERED_CENTROIDS
    return (locate.smooth_sigma_px, locate.background_sigma_px) if filtered else None


def _first_band(variants: Sequence[Variant]) -> Band | None:
    return next((band for locate, _ in variants if (band := _band(locate))), None)
