"""Telling when the rim of a window or of a shadow has been taken for particles.

The band-pass leaves a ridge along any step in brightness, and noise breaks it into spots. Round a
particle the image falls away on every side. Round such a spot it falls on one side only.
"""

import warnings

import numpy as np

from mcstudy.footage.locating.calibrate import Survey
from mcstudy.kernels.locating.uneven_spots import SIGNAL, X, Y

_MOST_SPOTS = 300
_LEAST_SHARE, _LEAST_COUNT = 0.05, 5
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12)
_FANS = (np.arange(12)[:, None] + np.arange(-1, 2)) % 12


def warn_of_rims(frames: np.ndarray, survey: Survey, origin: tuple[int, int]) -> None:
    """Look at the surveyed frames, whose first pixel is (x, y) = ``origin`` of the footage."""
    every = len(survey.spots) // _MOST_SPOTS + 1
    spots, places = survey.spots[::every], survey.frames[::every]
    if len(spots) < _LEAST_COUNT:
        return

    def around(radius: float) -> np.ndarray:
        """Return (spot, direction, a few pixels that way)."""
        points = (spots[:, X] + 1j * spots[:, Y])[:, None] + radius * _TURNS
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
    if on_rim.sum() >= max(_LEAST_COUNT, _LEAST_SHARE * len(spots)):
        x, y = spots[on_rim][0, [X, Y]] + origin
        warnings.warn(
            f"About {on_rim.mean():.0%} of the detections, such as the one at x = {x:.0f}, "
            f"y = {y:.0f}, lie along a step in brightness and may not be particles. "
            "Hide its dark side with a mask, or choose a region.",
            stacklevel=2,
        )
