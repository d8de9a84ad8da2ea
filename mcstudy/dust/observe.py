"""The second stage: film the truth, locate the spots, and link them into tracks."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcstudy.dust.routes import LINKED_COLUMNS, linked_rows_held, observes_as_on_footage
from mcstudy.dust.sharing import in_groups
from mcstudy.kernels.camera.bounds import find_bounds
from mcstudy.kernels.camera.film_and_locate import (
    RECIPE,
    Scene,
    detect,
    make_detections,
    make_frame_scratch,
)
from mcstudy.kernels.camera.sensor import Sensor
from mcstudy.kernels.linking.against_truth import (
    FALSE_ALARMS,
    LOST,
    SWAPPED,
    Matching,
    TruthMatcher,
    make_matcher,
    match_to_truth,
    matcher_with_room,
)
from mcstudy.kernels.linking.nearest import LinkSettings
from mcstudy.kernels.locating.bandpass import make_band_pass
from mcstudy.model.streams import Streams
from mcstudy.physics.crystal import closest_sites
from mcstudy.physics.kernel_arguments import frozen, gain_of, sensor_of
from mcstudy.physics.parameters import Camera, Optics, Plasma
from mcstudy.physics.units import background_noise, to_pixels
from mcstudy.tracking.locating.centroids import BlobCentroid
from mcstudy.tracking.locating.codes import KERNEL_CODES
from mcstudy.tracking.method import Context
from mcstudy.tracking.parameters import Link, Locate

Variant = tuple[Locate, Link, Context]
Tracked = tuple[TruthMatcher, np.ndarray]  # And the members' tables of linked rows.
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
    matching = Matching(claim=min(max(3.0, 2 * sensor.psf_sigma), apart / 2), swap=apart / 2)
    window = int(np.clip(_BYTES_PER_FILMING // truth.nbytes, 1, _VARIANTS_PER_FILMING))
    # The unfiltered methods need no band-pass, and can join any group.
    some_band = _first_band([each for each in variants if not observes_as_on_footage(*each[:2])])

    def compute(group: list[Variant]) -> list[Tracked]:
        route = _track_as_footage if observes_as_on_footage(*group[0][:2]) else _film
        return route(sensor, gain_of(optics), scene, matching, group)

    def key(variant: Variant) -> Hashable:
        return "footage" if observes_as_on_footage(*variant[:2]) else _band(variant[0]) or some_band

    tracked = in_groups(variants, key=key, compute=compute, window=window)
    for (matcher, table), (locate, _, _) in zip(tracked, variants, strict=True):
        flooded = _flooding(optics, locate)
        yield {
            "failed": dict.fromkeys(range(len(truth)), flooded) if flooded else {},
            "measured": matcher.measured,
            "linked_rows": table,
            "lost_tracks": matcher.faults[:, LOST],
            "identity_swaps": matcher.faults[:, SWAPPED],
            "false_alarms": matcher.faults[:, FALSE_ALARMS] / camera.frames,
        }


def _flooding(optics: Optics, locate: Locate) -> str | None:
    """Where over two pixels in five pass, they join into one blob that passes for a particle."""
    if not isinstance(locate.method, BlobCentroid) or not locate.is_plain:
        return None
    margin = math.floor(locate.threshold) + 0.5 - optics.background
    noise = background_noise(optics)
    # Photons are skewed, which lowers that quantile: this is the Cornish-Fisher term.
    skew = optics.background * (optics.shot_noise_gain / noise) ** 2 if noise else 0.0
    if margin >= noise / 4 - 0.156 * skew:
        return None
    advice = round(optics.background + 6 * (noise + skew), 1)
    return (
        f"the background passes the threshold, and is one blob: raise threshold to about {advice:g}"
    )


def _film(
    sensor: Sensor, gain: float | None, scene: Scene, matching: Matching, variants: list[Variant]
) -> list[Tracked]:
    """Draw each frame once, for variants that share any band-pass."""
    members, frames, particles, _ = scene.truth.shape
    recipes = sorted({_recipe(locate) for locate, _, _ in variants})
    table = np.array([(r.method, r.threshold, r.min_area) for r in recipes], RECIPE)
    band = _first_band(variants)
    band_pass = make_band_pass(sensor.height, sensor.width, *band) if band else None
    bounds = None if band else find_bounds(sensor, gain, particles, recipes[0].threshold)
    room, found = make_frame_scratch(sensor, particles), make_detections(sensor, len(recipes))
    matchers = [make_matcher(scene.truth.shape, link.memory_frames) for _, link, _ in variants]
    first = 0
    while first < members * frames:
        end = detect(sensor, gain, scene, first, table, bounds, band_pass, room, found)
        for index, (locate, link, _) in enumerate(variants):
            k = recipes.index(_recipe(locate))
            detections = found.x[k], found.y[k], found.starts[k, : end - first + 1]
            matchers[index] = _match(
                matchers[index], link, matching, scene.truth, first, detections
            )
        first = end
    return [(matcher, _blank_table(scene, variants[0][1])) for matcher in matchers]


def _track_as_footage(
    sensor: Sensor, gain: float | None, scene: Scene, matching: Matching, variants: list[Variant]
) -> list[Tracked]:
    from mcstudy.dust.as_footage import link_member, pack_rows
    from mcstudy.physics.film import MemberFilm

    frames, links = scene.truth.shape[1], [link for _, link, _ in variants]
    matchers = [make_matcher(scene.truth.shape, link.memory_frames) for link in links]
    tables = [_blank_table(scene, link) for link in links]
    for row, member in enumerate(scene.members.tolist()):
        film = MemberFilm(sensor, gain, member, scene.truth[row], scene.velocity[row])
        own = [
            (locate, link, context._replace(member=member)) for locate, link, context in variants
        ]
        for k, rows in enumerate(link_member(film, own)):
            order = np.lexsort((rows.number, rows.tick))
            starts = np.searchsorted(rows.tick, np.arange(frames + 1))
            detections = rows.measured[order, 0], rows.measured[order, 1], starts
            matchers[k] = _match(
                matchers[k],
                links[k],
                matching,
                scene.truth,
                row * frames,
                detections,
                rows.number[order],
            )
            if links[k].method.models_motion:
                pack_rows(rows, tables[k][row])
    return list(zip(matchers, tables, strict=True))


def _match(
    matcher: TruthMatcher,
    link: Link,
    matching: Matching,
    truth: np.ndarray,
    first: int,
    detections: tuple[np.ndarray, np.ndarray, np.ndarray],
    numbers: np.ndarray | None = None,
) -> TruthMatcher:
    matcher = matcher_with_room(matcher, np.diff(detections[2]).max(), link.memory_frames)
    settings = LinkSettings(float(link.gate_px if numbers is None else 0), link.memory_frames, 1)
    match_to_truth(matcher, settings, matching, truth, first, detections, numbers)
    return matcher


def _blank_table(scene: Scene, link: Link) -> np.ndarray:
    members, frames, particles, _ = scene.truth.shape
    return np.full(
        (members, linked_rows_held(particles, frames, link), len(LINKED_COLUMNS)), np.nan
    )


def _recipe(locate: Locate) -> _Recipe:
    filtered = locate.method.band_passed
    threshold = locate.filtered_threshold if filtered else locate.threshold
    return _Recipe(filtered, float(threshold), KERNEL_CODES[locate.method], locate.min_area_px)


def _band(locate: Locate) -> Band | None:
    filtered = locate.method.band_passed
    return (locate.smooth_sigma_px, locate.background_sigma_px) if filtered else None


def _first_band(variants: Sequence[Variant]) -> Band | None:
    return next((band for locate, _, _ in variants if (band := _band(locate))), None)
