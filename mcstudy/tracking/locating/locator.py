"""Frames in, spots out, with settings chosen from the footage itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcstudy.common.warnings import warn
from mcstudy.kernels.locating.bandpass import aligned_image
from mcstudy.kernels.locating.uneven_spots import COLUMNS, MASS, SIZE, SPIKE, X, Y
from mcstudy.tracking.locating.calibrate import LONE_PIXEL, calibrate, looks_dark
from mcstudy.tracking.locating.centroids import AUTO, CENTROIDS, QUADRATIC, Locating
from mcstudy.tracking.locating.codes import KERNEL_CODES
from mcstudy.tracking.locating.defects import NO_DEFECTS, find_defects
from mcstudy.tracking.locating.finder import Finder
from mcstudy.tracking.locating.noise import measure_noise, thinned, without
from mcstudy.tracking.locating.rims import warn_of_rims
from mcstudy.tracking.locating.view import Area, FrameView
from mcstudy.tracking.method import Context

_SAMPLE_PIXELS = 2**20
_SURVEYED_PIXELS = 2**18
_MOST_TRIES = 8
_FITTED_SIZE_SIGMAS = 1.6  # A spot much wider than the smoothing has too flat a top for a fit.


class Locator:
    """Finds the particles of one recording. ``chosen`` holds the settings in use."""

    def __init__(
        self,
        sample: Sequence[np.ndarray],
        asked: Locating,
        context: Context,
        area: Area,
        say: Callable[[str], None] = lambda notice: None,
    ) -> None:
        self._asked, self._context, self._say = asked, context, say
        self._view = FrameView(area, sample[0].shape)
        self._shape = self._view.shape
        self._image = aligned_image(*self._shape)
        self._tries = 0
        self._calibrate(list(map(self._view.crop, sample)))

    def locate(self, frame: np.ndarray) -> np.ndarray:
        """Return a table with the columns of `uneven_spots`, sorted by y and x."""
        view = self._view
        frame = view.crop(frame)
        spots = view.place(self._find(frame))
        if self._provisional and len(spots):  # The first particles after a blank start.
            self._calibrate([frame])
            spots = view.place(self._find(frame))
        return spots.take(np.argsort(spots[:, Y] + 1j * spots[:, X], kind="stable"), axis=0)

    def _calibrate(self, sample: Sequence[np.ndarray]) -> None:
        asked = self._asked
        sample = [frame for frame in sample if not _is_blank(frame)] or sample[:1]
        ignored = self._view.survey(sample, asked.repair)
        raw = asked.threshold != "auto" if asked.method is AUTO else not asked.method.band_passed
        # Float32 would lose faint spots on a huge offset. Raw thresholds count from zero, though.
        self._sign, self._origin = 1, 0.0 if raw else _offset(self._less_dark(sample[0]), ignored)
        frames = np.empty((len(sample), *self._shape), np.float32)
        self._defects = NO_DEFECTS
        for frame, image in zip(sample, frames, strict=True):
            self._convert(frame, image)
        if asked.repair:
            self._defects = find_defects(frames, ignored)
        count = int(np.clip(_SURVEYED_PIXELS // frames[0].size, 1, len(frames)))
        frames = frames[(np.arange(count) * 2 + 1) * len(frames) // (2 * count)]
        for image in frames:
            self._defects.repair(image)

        invert = asked.invert
        if invert == "auto":
            is_free = asked.method not in CENTROIDS and "threshold" not in asked.method.parameters
            invert = (is_free or asked.threshold == "auto") and looks_dark(frames, ignored)
        if invert:
            origin = _full_scale(sample) if raw else self._origin
            self._sign, self._origin, frames = (
                -1,
                origin,
                np.float32(origin - self._origin) - frames,
            )
        self._noise = measure_noise(frames, ignored)
        chosen, survey = calibrate(frames, self._noise, asked)
        self.chosen: dict[str, Any] = {"invert": bool(invert)} | chosen
        if "threshold" in chosen:
            _warn_of_flood(frames, ignored, chosen["threshold"])
        elif chosen.get("filtered_threshold", np.inf) < 1.5 * survey.threshold:
            warn_of_rims(frames, survey, self._view.origin)
        self._finder = Finder(self._shape, survey.smooth, survey.background)
        self._settings = asked.changed(**self.chosen)
        self._method = method = self._settings.method
        self._own = None if method in KERNEL_CODES else method.finder(self._settings, self._context)
        self._tries += 1
        self._provisional = not (len(survey.spots) or self._own) and self._tries < _MOST_TRIES
        # Where spots are hardly wider than a pixel, a lone pixel may well be one of them.
        tiny = len(survey.spots) > survey.lone / 2 and np.median(survey.spots[:, SPIKE]) > 0.5
        self._spike_limit = LONE_PIXEL if asked.repair and not tiny else np.inf
        if faults := self._defects.describe():
            self._say(f"Repaired {faults}. To keep them: --set repair=false")
        if blanks := self._view.describe():
            self._say(f"Left out {blanks}. To keep them: --set repair=false")

    def _convert(self, frame: np.ndarray, image: np.ndarray) -> None:
        """Make the particles bright, in float32, and repair the camera's faults."""
        self._view.follow(frame)
        frame = self._less_dark(frame)
        if frame.dtype.kind == "f" and not (finite := np.isfinite(frame)).all():
            frame = np.where(finite, frame, np.median(frame[finite]) if finite.any() else 0)
        if self._origin or self._sign < 0:
            exact = np.result_type(frame.dtype, np.float32).type(self._origin)
            first, second = (frame, exact) if self._sign > 0 else (exact, frame)
            np.subtract(first, second, out=image, casting="same_kind")
        else:
            np.copyto(image, frame, casting="same_kind")
        if self._view.cover is not None:
            self._view.cover.fill(image)
        self._defects.repair(image)

    def _less_dark(self, frame: np.ndarray) -> np.ndarray:
        return frame if self._view.dark is None else frame - self._view.dark

    def _find(self, frame: np.ndarray) -> np.ndarray:
        chosen, finder, image = self.chosen, self._finder, self._image
        plain = self._sign > 0 and not self._origin and self._view.is_plain
        if plain and frame.dtype in (np.uint8, np.uint16) and self._method.band_passed:
            # The band-pass reads these itself, and sooner than floats.
            image = frame.copy() if self._defects.describe() else frame
            self._defects.repair(image)
        else:
            self._convert(frame, image[:, : self._shape[1]])
        if self._own is not None:
            return _as_spots(self._own(image[:, : self._shape[1]]))
        method, min_area = KERNEL_CODES[self._method], self._asked.min_area_px
        if not self._method.band_passed:
            return finder.blobs(image, method, chosen["threshold"], min_area)
        filtered, threshold = finder.band_pass(image), chosen["filtered_threshold"]
        if not chosen["split"]:
            return finder.blobs(filtered, method, threshold, min_area)
        fitted = self._method is QUADRATIC
        spots = finder.spots(
            image,
            filtered,
            self._noise.tiles,
            threshold,
            level=chosen["split"],
            fit_size=fitted * _FITTED_SIZE_SIGMAS * max(chosen["smooth_sigma_px"], 1.0),
            min_area=min_area,
        )
        return spots.compress(spots[:, SPIKE] <= self._spike_limit, axis=0)


def sample_places(length: int) -> list[int]:
    """Return which of so many frames to calibrate on, in an order whose first few lie far apart."""
    return list(dict.fromkeys(length * k // 8 for k in (0, 4, 6, 2, 7, 3, 5, 1) if length))


def sample_size(pixels: int) -> int:
    """Return how many frames of a size to calibrate on."""
    return int(np.clip(_SAMPLE_PIXELS // pixels, 3, 8))


def _as_spots(positions: np.ndarray) -> np.ndarray:
    spots = np.zeros((len(positions), COLUMNS))
    spots[:, [X, Y]], spots[:, [MASS, SIZE]] = positions, np.nan
    return spots


def _warn_of_flood(frames: np.ndarray, ignored: np.ndarray | None, threshold: float) -> None:
    """Under the background, the image is one blob, whose steady centre looks like a good track."""
    values = thinned(without(frames, ignored))
    if len(values) and (background := float(np.median(values))) > threshold:
        warn(
            f"threshold = {threshold:g} lies below the background of {background:.4g}, so the "
            "particles run together. Leave it out, or with a study give --set centroid=auto."
        )


def _is_blank(frame: np.ndarray) -> bool:
    inner = frame[1:-1]  # Outer rows may bear a stamp.
    return not np.fmin.reduce(inner, axis=None) < np.fmax.reduce(inner, axis=None)


def _offset(frame: np.ndarray, ignored: np.ndarray | None) -> float:
    """Return the background's level, if it is large enough to cost precision."""
    values = thinned(without(frame, ignored))
    values = values[np.isfinite(values)]
    if frame.dtype.itemsize <= 2 or not len(values):
        return 0.0
    level = float(np.median(values))
    return level if abs(level) > 10 * np.ptp(values) else 0.0


def _full_scale(sample: Sequence[np.ndarray]) -> float:
    """Return what an inverted pixel is subtracted from."""
    if sample[0].dtype.kind == "u":
        return float(np.iinfo(sample[0].dtype).max)
    return max(float(frame.max(where=np.isfinite(frame), initial=0)) for frame in sample)
