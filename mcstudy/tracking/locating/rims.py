"""Telling when the rim of a window or of a shadow has been taken for particles.

The band-pass leaves a ridge along any step in brightness, found as a row of spots or as one vast
spot. From a particle's top the image falls on every side. From a ridge it falls on one only.
"""

import numpy as np

from mcstudy.common.warnings import warn
from mcstudy.kernels.locating.uneven_spots import ELONGATION, SIGNAL, SIZE, TOP_COLUMN, TOP_ROW
from mcstudy.tracking.locating.calibrate import Survey

_MOST_SPOTS = 120
_LEAST_SHARE, _LEAST_COUNT = 0.05, 5
_VAST = 8  # Times the usual size.
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12)
_FANS = (np.arange(12)[:, None] + np.arange(-1, 2)) % 12


def warn_of_rims(frames: np.ndarray, survey: Survey, origin: tuple[int, int]) -> None:
    """Look at the surveyed frames, whose first pixel is (x, y) = ``origin`` of the footage."""
    if not len(survey.spots):
        return
    spots, places = map(
        np.concatenate, zip((survey.spots, survey.frames), survey.at_edges, strict=True)
    )
    vast = spots[:, SIZE] > _VAST * np.median(survey.spots[:, SIZE])
    taken = vast.copy()
    taken[: len(survey.spots) : len(survey.spots) // _MOST_SPOTS + 1] = True
    spots, places, vast = spots[taken], places[taken], vast[taken]

    def around(radius: float) -> np.ndarray:
        """Return (spot, direction, a few pixels that way)."""
        points = (spots[:, TOP_COLUMN] + 1j * spots[:, TOP_ROW])[:, None] + radius * _TURNS
        rows = points.imag.round().astype(int).clip(0, frames.shape[1] - 1)
        columns = points.real.round().astype(int).clip(0, frames.shape[2] - 1)
        return frames[places[:, None], rows, columns][:, _FANS]

    top = around(0.7).mean(axis=(1, 2))[:, None]
    sides = np.concatenate([around(k * survey.background) for k in (1.25, 1.75, 2.25)], axis=2)
    levels = np.median(sides, axis=2)
    step = levels - np.roll(levels, 6, axis=1)
    on_rim = (
        (step > 2 * spots[:, SIGNAL, None])
        & (np.abs(top - levels) < 0.3 * step)
        & (np.median(np.abs(sides - levels[..., None]), axis=2) < 0.15 * step)
    ).any(axis=1)
    # A particle with a flat top has a rim too. It is saturated, or round and of the usual size.
    is_disc = (spots[:, SIZE] > survey.background) & (spots[:, ELONGATION] < 0.3) & ~vast
    on_rim &= ~is_disc & (np.maximum(levels, top).max(axis=1) < frames.max())
    if (on_rim & vast).any() or on_rim.sum() >= max(_LEAST_COUNT, _LEAST_SHARE * len(spots)):
        x, y = spots[on_rim][0, [TOP_COLUMN, TOP_ROW]] + origin
        warn(
            f"Some detections lie along a step in brightness, as at x = {x:.0f}, y = {y:.0f}, and "
            "may not be particles. Hide its dark side with a mask, or choose a region."
        )
