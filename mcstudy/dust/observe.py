"""The second stage: film the truth, locate the spots, and link them into tracks."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from mcstudy.dust.crystal import closest_sites
from mcstudy.dust.layout import frozen, sensor_of
from mcstudy.dust.parameters import Camera, Centroid, Link, Locate, Optics, Plasma
from mcstudy.dust.sharing import in_groups
from mcstudy.dust.units import to_pixels
from mcstudy.kernels import sensor
from mcstudy.kernels.bandpass import make_band_pass
from mcstudy.kernels.centroid import most_blobs
from mcstudy.kernels.detect import RECIPE, Scene, detect, make_darkroom, make_detections
from mcstudy.kernels.filtered import MOMENT_FILTERED
from mcstudy.kernels.follow import (
    FALSE_ALARMS,
    LOST,
    SWAPPED,
    Follower,
    Naming,
    follow,
    make_follower,
)
from mcstudy.kernels.link import LinkSettings
from mcstudy.kernels.render import find_shortcut
from mcstudy.study.streams import Streams

Variant = tuple[Locate, Link]
Band = tuple[float, float]

_VARIANTS_PER_FILMING = 16
_BYTES_PER_FILMING = 256e6


def observe_batch(
    truth: np.ndarray,
    velocity: np.ndarray,
    setup: tuple[Plasma, Camera, Optics],
    variants: Sequence[Variant],
    streams: Streams,
) -> Iterator[dict[str, Any]]:
    plasma, camera, optics = setup
    scene = Scene(frozen(streams.members), frozen(truth), frozen(velocity))
    filming = sensor_of(camera, optics, streams.seed)
    halfway = closest_sites(plasma, to_pixels(plasma, camera)) / 2
    naming = Naming(claim=min(max(3.0, 2 * filming.psf_sigma), halfway), stray=halfway)
    window = int(np.clip(_BYTES_PER_FILMING // truth.nbytes, 1, _VARIANTS_PER_FILMING))
    # The unfiltered methods need no band-pass, so they can join any group.
    some_band = next(filter(None, (_band(locate) for locate, _ in variants)), None)
    for follower in in_groups(
        variants,
        key=lambda variant: _band(variant[0]) or some_band,
        compute=lambda group: _film(filming, scene, naming, group),
        window=window,
    ):
        yield {
            "measured": follower.measured,
            "lost_tracks": follower.faults[:, LOST],
            "identity_swaps": follower.faults[:, SWAPPED],
            "false_alarms": follower.faults[:, FALSE_ALARMS] / camera.frames,
        }


def _film(
    camera: sensor.Camera, scene: Scene, naming: Naming, variants: list[Variant]
) -> list[Follower]:
    """Draw each frame once, for variants that share any band-pass."""
    members, frames, particles, _ = scene.truth.shape
    recipes = sorted({_recipe(locate) for locate, _ in variants}, key=_labelling_order)
    band = next(filter(None, (_band(locate) for locate, _ in variants)), None)
    band_pass = make_band_pass(camera.height, camera.width, *band) if band else None
    shortcut = None if band else find_shortcut(camera, particles, recipes[0][1])
    room, found = make_darkroom(camera, particles), make_detections(camera, len(recipes))
    capacity, table = most_blobs(camera.height, camera.width), np.array(recipes, RECIPE)
    followers = [
        make_follower(scene.truth.shape, capacity, link.memory_frames) for _, link in variants
    ]
    first = 0
    while first < members * frames:
        end = detect(camera, scene, first, table, shortcut, band_pass, room, found)
        for follower, (locate, link) in zip(followers, variants, strict=True):
            k = recipes.index(_recipe(locate))
            detections = found.x[k], found.y[k], found.starts[k, : end - first + 1]
            settings = LinkSettings(float(link.gate_px), link.memory_frames, 1)
            follow(follower, settings, naming, scene.truth, first, detections)
        first = end
    return followers


def _recipe(locate: Locate) -> tuple[int, float, int]:
    method = get_args(Centroid).index(locate.centroid)
    threshold = locate.filtered_threshold if method >= MOMENT_FILTERED else locate.threshold
    return method, float(threshold), locate.min_area_px


def _labelling_order(recipe: tuple[int, float, int]) -> tuple[Any, ...]:
    return recipe[0] >= MOMENT_FILTERED, recipe[1], recipe


def _band(locate: Locate) -> Band | None:
    filtered = _recipe(locate)[0] >= MOMENT_FILTERED
    return (locate.smooth_sigma_px, locate.background_sigma_px) if filtered else None
