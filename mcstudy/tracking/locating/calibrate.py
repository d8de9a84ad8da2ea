"""Choosing the settings of locating from a few frames."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.kernels.locating.uneven_spots import EDGE, ELONGATION, SIGNAL, SIZE, SPIKE, X, Y
from mcstudy.tracking.locating.centroids import AUTO, MOMENT, MOMENT_FILTERED, QUADRATIC, Locating
from mcstudy.tracking.locating.cover import values_at
from mcstudy.tracking.locating.finder import Finder
from mcstudy.tracking.locating.noise import Contrast, ImageNoise, quantiles, thinned, without
from mcstudy.tracking.method import rounded
from mcstudy.tracking.points import typical_spacing

LONE_PIXEL = 0.8  # A spot that owes more of its height than this to one pixel is that pixel.

_BACKGROUND_PER_SMOOTH = 4.0
_SMOOTH_PER_WIDTH = 0.85  # A little under the matched filter, which keeps neighbours apart.
_SIZE_PER_SIGMA = 0.62  # The radius of gyration of the upper half of a band-passed Gaussian.
_FAINT_SIGMAS = 30
_SATURATED_SMOOTH_PX = 1.5  # The sharp rim of a clipped spot locks it to the pixels under less.
_WIDEST_SMOOTH_PX = 24.0
_STREAK = 0.35  # The elongation of a spot that is about 1.5 times as long as it is wide.
_ROUND_LEVEL, _STREAK_LEVEL = 0.5, 0.2


class Survey(NamedTuple):
    """What one band-pass shows of the sample."""

    smooth: float
    background: float
    noise: float
    threshold: float
    spots: np.ndarray
    frames: np.ndarray  # Of the spots.
    lone: int  # How many lone pixels were set aside.
    at_edges: tuple[np.ndarray, np.ndarray]  # So were these spots, with their frames.


def looks_dark(frames: np.ndarray, ignored: np.ndarray | None) -> bool:
    """Tell whether the image departs from its background mostly downwards."""
    for smooth in 1.5, 6.0:
        margin = min(int(6 * smooth), min(frames.shape[1:]) // 4)
        filtered = _band_passed(frames, Finder(frames.shape[1:], smooth, 4 * smooth))
        within = np.s_[..., margin : -margin or None, margin : -margin or None]
        inside = filtered[within].copy()
        values = np.sort(thinned(without(inside, None if ignored is None else ignored[within])))
        if not len(values):
            return False
        if ignored is not None:
            inside[:, ignored[within]] = 0
        down, up = -float(inside.min()), float(inside.max())
        frame, row, column = np.unravel_index(inside.argmin(), inside.shape)
        if filtered[frame, row:, column:][: 2 * margin + 1, : 2 * margin + 1].max() > 4 * down:
            return False  # The deepest place is the moat round a spot, which may lie in the margin.
        lowest, low, high, highest = quantiles(values, 0.002, 0.25, 0.75, 0.998)
        ratio = (
            max(down, 1e-30) / max(up, 1e-30) * (-lowest / highest if lowest < 0 < highest else 1)
        )
        if not 0.5 < ratio < 2:
            return ratio > 1 and down > 1.5 * (high - low)
    return False


def calibrate(
    frames: np.ndarray, noise: ImageNoise, asked: Locating
) -> tuple[dict[str, Any], Survey]:
    """Return a value for each setting that matters, and what they were chosen from."""
    survey = _best_survey(frames, noise, asked)
    is_open = asked.smooth_sigma_px == asked.background_sigma_px == "auto"
    if (
        is_open
        and survey.smooth < _SATURATED_SMOOTH_PX
        and _is_saturated_and_sparse(frames, survey)
    ):
        survey = _survey(frames, noise, _SATURATED_SMOOTH_PX, "auto")
    spots = survey.spots
    streaks = len(spots) > 0 and np.median(spots[:, ELONGATION]) > _STREAK
    centroid = asked.method
    if centroid is AUTO:
        filtered = MOMENT_FILTERED if streaks else QUADRATIC
        centroid = filtered if asked.threshold == "auto" else MOMENT
    pinned = "auto" not in (asked.centroid, asked.filtered_threshold)
    found = {
        "smooth_sigma_px": survey.smooth,
        "background_sigma_px": survey.background,
        "filtered_threshold": rounded(survey.threshold),
        "split": 0.0 if pinned else _STREAK_LEVEL if streaks else _ROUND_LEVEL,
    }
    if "threshold" in centroid.parameters:
        found["threshold"] = _raw_threshold(frames, noise, survey)
    found |= {name: getattr(asked, name) for name in found if getattr(asked, name) != "auto"}
    chosen = {name: found[name] for name in centroid.parameters if name in found}
    return {"centroid": centroid.name} | chosen, survey


def _best_survey(frames: np.ndarray, noise: ImageNoise, asked: Locating) -> Survey:
    """Match the smoothing to the spots: widen it until some show, and then until it fits them."""
    background = asked.background_sigma_px
    if asked.smooth_sigma_px != "auto":
        return _survey(frames, noise, asked.smooth_sigma_px, background)
    widest = min(_WIDEST_SMOOTH_PX, max(min(frames.shape[1:]) / 10, 1.0))
    if background != "auto":
        widest = min(widest, background / 2)
    survey = first = _survey(frames, noise, min(1.0, widest), background)
    for _ in range(6):
        smooth, seen = survey.smooth, len(survey.spots) > 0
        best = _SMOOTH_PER_WIDTH * _spot_width(frames, survey) if seen else 2 * smooth
        wanted = round(float(np.clip(best, first.smooth, min(widest, 3 * smooth))), 1)
        if abs(wanted - smooth) < 0.1 * smooth:
            break
        after = _survey(frames, noise, wanted, background)
        if seen and best < 1.5 * smooth and len(after.spots):
            return after
        if seen and not len(after.spots):
            break
        survey = after
    # What stays far wider than any smoothing that shows it is uneven light.
    local = len(survey.spots) and np.median(survey.spots[:, SIZE]) < min(frames.shape[1:]) / 8
    return survey if seen and local and best < 3 * smooth else first


def _survey(
    frames: np.ndarray, noise: ImageNoise, smooth: float, background: float | str
) -> Survey:
    wide = (
        rounded(_BACKGROUND_PER_SMOOTH * max(smooth, 1))
        if isinstance(background, str)
        else background
    )
    if wide <= smooth:
        raise InputError(
            f"background_sigma_px = {wide:g} must exceed smooth_sigma_px = {smooth:g}."
        )
    finder = Finder(frames.shape[1:], smooth, wide)
    filtered = _band_passed(frames, finder)
    contrast = Contrast(filtered, noise, finder.noise_gain, smooth)
    found = [
        finder.spots(frame, image, noise.tiles, contrast.floor, level=_ROUND_LEVEL)
        for frame, image in zip(frames, filtered, strict=True)
    ]
    spots, places = np.concatenate(found), np.repeat(range(len(found)), list(map(len, found)))
    if noise.ignored is not None:
        counted = ~values_at(noise.ignored, spots)
        spots, places = spots[counted], places[counted]
    lone = spots[:, SPIKE] > LONE_PIXEL
    # A slope of the background makes false spots along the edges, more so in a wide band.
    usable = ~lone & (spots[:, EDGE] == 0)
    threshold = contrast.threshold(spots[usable])
    above = spots[:, SIGNAL] > threshold
    kept = usable & above
    at_edges = ~lone & ~usable & above
    return Survey(
        smooth,
        wide,
        noise.white * finder.noise_gain,
        threshold,
        spots[kept],
        places[kept],
        int((lone & above).sum()),
        (spots[at_edges], places[at_edges]),
    )


def _band_passed(frames: np.ndarray, finder: Finder) -> np.ndarray:
    filtered = np.empty_like(frames)
    for frame, image in zip(frames, filtered, strict=True):
        image[:] = finder.band_pass(frame)[:, : frames.shape[2]]
    return filtered


def _spot_width(frames: np.ndarray, survey: Survey) -> float:
    """Return the spots' sigma.

    Neighbours hold the first measure down. That suits bright spots, whose error comes from their
    neighbours; faint ones need the smoothing that their outline asks for.
    """
    width, spots = _width_by_dimming(frames, survey), survey.spots
    if np.median(spots[:, SIGNAL]) > _FAINT_SIGMAS * survey.noise:
        return width
    across = np.median(spots[:, SIZE] * np.sqrt(1 - spots[:, ELONGATION]))
    return max(width, math.sqrt(max((across / _SIZE_PER_SIGMA) ** 2 - survey.smooth**2, 0)))


def _width_by_dimming(frames: np.ndarray, survey: Survey) -> float:
    """Return the sigma of the Gaussian that a band twice as wide would dim as it does the spots."""
    wider = Finder(frames.shape[1:], 2 * survey.smooth, 2 * survey.background)
    ratios = []
    for place in np.unique(survey.frames):
        spots = survey.spots[survey.frames == place]
        ratios.append(values_at(wider.band_pass(frames[place]), spots) / spots[:, SIGNAL])

    squares = (survey.smooth * np.geomspace(0.1, 10, 200)) ** 2
    narrow, wide = (
        1 / (squares + (k * survey.smooth) ** 2) - 1 / (squares + (k * survey.background) ** 2)
        for k in (1, 2)
    )
    return math.sqrt(np.interp(np.median(np.concatenate(ratios)), wide / narrow, squares))


def _is_saturated_and_sparse(frames: np.ndarray, survey: Survey) -> bool:
    if len(survey.spots) < 2 or np.median(_tops(frames, survey)) < frames.max():
        return False
    spots = survey.spots[survey.frames == survey.frames[0]]
    return typical_spacing(spots[:, X] + 1j * spots[:, Y], math.inf) > 10 * _SATURATED_SMOOTH_PX


def _tops(frames: np.ndarray, survey: Survey) -> np.ndarray:
    """Return each spot's central pixel."""
    spots = survey.spots
    return np.concatenate(
        [values_at(frame, spots[survey.frames == k]) for k, frame in enumerate(frames)]
    )


def _raw_threshold(frames: np.ndarray, noise: ImageNoise, survey: Survey) -> float:
    """A quarter of the way up the usual spot, and clear of the noise."""
    background = float(np.median(thinned(without(frames, noise.ignored))))
    height = float(np.median(_tops(frames, survey))) - background if len(survey.spots) else 0.0
    rise = rounded(max(height / 4, 6 * noise.white))
    return round(background + rise, 2 - math.floor(math.log10(rise)))
