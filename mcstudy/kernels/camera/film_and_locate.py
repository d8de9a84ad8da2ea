"""Filming and locating in one loop, so that a frame never leaves the processor's cache."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcstudy.kernels.camera.bounds import Bounds
from mcstudy.kernels.camera.render import Canvas, draw_bright, draw_whole, make_canvas
from mcstudy.kernels.camera.sensor import TILE, Sensor, Shot
from mcstudy.kernels.locating.bandpass import BandPass, band_pass
from mcstudy.kernels.locating.bandpass_centroids import MOMENT_FILTERED, filtered_centroids
from mcstudy.kernels.locating.blobs import (
    Blobs,
    blob_centroids,
    find_blobs,
    make_blobs,
    make_marks,
    mark_above,
    most_blobs,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, lean_kernel
from mcstudy.kernels.vector.lanes import align_stack

RECIPE = np.dtype([("method", np.int64), ("threshold", np.float64), ("min_area", np.int64)])
"""One way to locate. Recipes come with the unfiltered methods first, by rising threshold."""

_SHOTS_PER_CALL = 1 << 14
_DETECTIONS_PER_CALL = 1 << 17


class FrameScratch(NamedTuple):
    """Scratch space for one frame."""

    canvas: Canvas
    marks: NDArray[np.uint64]  # with the canvas's rows
    higher: NDArray[np.uint64]
    blobs: Blobs


class DetectionBuffer(NamedTuple):
    """The detections of a run of consecutive shots, end to end, for each recipe."""

    x: Array  # (recipe, detection)
    y: Array
    starts: NDArray[np.int64]  # (recipe, shot of the run)


class Scene(NamedTuple):
    """What is filmed. Shots count through the frames of the first member, then of the next."""

    members: NDArray[np.int64]
    truth: Array  # (member, frame, particle, axis)
    velocity: Array


def make_frame_scratch(sensor: Sensor, spots: int) -> FrameScratch:
    height, width = sensor.height, sensor.width
    marks, higher = make_marks(height + TILE, width), make_marks(height, width)
    return FrameScratch(make_canvas(sensor, spots), marks, higher, make_blobs(height, width))


def make_detections(sensor: Sensor, recipes: int) -> DetectionBuffer:
    shape = recipes, _DETECTIONS_PER_CALL + most_blobs(sensor.height, sensor.width) + 1
    starts = np.zeros((recipes, _SHOTS_PER_CALL + 1), np.int64)
    return DetectionBuffer(np.empty(shape), np.empty(shape), starts)


@lean_kernel
def detect(
    sensor: Sensor,
    gain: float | None,
    scene: Scene,
    first: int,
    recipes: np.ndarray,
    bounds: Bounds | None,
    band: BandPass | None,
    work: FrameScratch,
    found: DetectionBuffer,
) -> int:
    """Film and locate from shot ``first`` until ``found`` is full. Returns the next shot."""
    align_stack()
    frames = scene.truth.shape[1]
    end = min(first + _SHOTS_PER_CALL, len(scene.members) * frames)
    for index in range(first, end):
        row, frame = index // frames, index % frames
        shot, position = Shot(scene.members[row], frame), scene.truth[row, frame]
        velocity, lazy = scene.velocity[row, frame], bounds is not None
        if bounds is None:
            draw_whole(sensor, gain, work.canvas, shot, position, velocity)
        else:
            draw_bright(sensor, gain, work.canvas, shot, position, velocity, bounds, work.marks)
        if _locate(sensor, recipes, lazy, band, work, found, index - first) > _DETECTIONS_PER_CALL:
            return index + 1
    return end


@formula
def _locate(
    sensor: Sensor,
    recipes: np.ndarray,
    lazy: bool,
    band: BandPass | None,
    work: FrameScratch,
    found: DetectionBuffer,
    shot: int,
) -> int:
    """Follow each recipe, labelling only when the marks change. Returns the most found so far."""
    image, marks = work.canvas.image[: sensor.height], work.marks[: sensor.height]
    count, longest, was_filtered = 0, 0, False
    for k in range(len(recipes)):
        method, threshold, min_area = recipes[k].method, recipes[k].threshold, recipes[k].min_area
        filtered = method >= MOMENT_FILTERED
        if band is not None and filtered and not was_filtered:
            band_pass(image, band)
            image = band.filtered[: sensor.height]
        if k == 0 or filtered != was_filtered or threshold != recipes[k - 1].threshold:
            if not lazy:
                mark_above(image, sensor.width, threshold, marks)
            elif k > 0:
                _raise_threshold(image, sensor.width, threshold, marks, work.higher)
            count = find_blobs(image, marks, work.blobs)
        start = found.starts[k, shot]
        x, y = found.x[k, start:], found.y[k, start:]
        if band is not None and filtered:
            start += filtered_centroids(
                image, sensor.width, work.blobs, count, method, threshold, min_area, x, y
            )
        else:
            start += blob_centroids(work.blobs, count, method, threshold, min_area, x, y)
        found.starts[k, shot + 1] = start
        longest, was_filtered = max(longest, start), filtered
    return longest


@formula
def _raise_threshold(
    image: np.ndarray, width: int, threshold: float, marks: np.ndarray, higher: np.ndarray
) -> None:
    """Unmarked pixels of a lazy frame may be left from an earlier one, so they stay unmarked."""
    mark_above(image, width, threshold, higher)
    for row in range(marks.shape[0]):
        for word in range(marks.shape[1]):
            marks[row, word] &= higher[row, word]
