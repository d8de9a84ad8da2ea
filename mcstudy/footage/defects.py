"""Faults of the camera: hot and dead pixels, and a stamp in the first or the last row.

What gives them away is sharpness, not stillness. Light that has come through a lens spreads to the
pixels beside it, so a particle that stands still is never taken for a fault.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.footage.noise import white_noise

_BESIDE = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
_SHARPEST_SPOT = (
    8.0  # The drop from a spot's top to its neighbours, over the next drop: sigma 0.37.
)


class Defects(NamedTuple):
    pixels: np.ndarray  # (row or column, pixel)
    stamps: tuple[tuple[int, int], ...]  # A stamped row, and the row that stands in for it.

    def repair(self, image: np.ndarray) -> None:
        for stamped, inner in self.stamps:
            image[stamped] = image[inner]
        if self.pixels.size:
            image[*self.pixels] = np.median(_around(image, self.pixels, 1), axis=0)

    def describe(self) -> str:
        faults = [f"a stamp in the {'last' if row else 'first'} row" for row, _ in self.stamps]
        if count := self.pixels.shape[1]:
            faults.append(f"{count:,} hot or dead pixel{'s' * (count > 1)}")
        return " and ".join(faults)


NO_DEFECTS = Defects(np.empty((2, 0), int), ())


def find_defects(frames: np.ndarray) -> Defects:
    """Look for faults in (frame, row, column)."""
    mean = frames.mean(axis=0)
    # Compression leaves specks, and smooths away the noise between next neighbours.
    noise = white_noise(mean[None])
    noise = min(max(white_noise(mean[None], 2), noise), 3 * noise)
    stamps = []
    for row, inner, next_inner in (0, 1, 2), (-1, -2, -3):
        step = np.abs(frames[:, row] - frames[:, inner])
        slope = np.abs(frames[:, inner] - frames[:, next_inner])
        sharp = step > 8 * noise * np.sqrt(len(frames)) + 6 * slope
        if np.median(sharp.sum(axis=1)) >= 3:
            stamps.append((row, inner))
            mean[row] = mean[inner]
    return Defects(_sharp_pixels(frames, mean, 9 * noise), tuple(stamps))


def _sharp_pixels(frames: np.ndarray, mean: np.ndarray, least: float) -> np.ndarray:
    near, far = _dip(mean, 1), _dip(mean, 2)
    suspects = np.flatnonzero(np.abs(near) > np.maximum(3 * least, 0.7 * np.abs(far)))
    pixels = np.array(np.divmod(suspects, mean.shape[1]))
    sign = -np.sign(near[*pixels])
    # The second brightest neighbour, so that a pair of faults is found and a thin streak is not.
    near, far = (np.sort(sign * _around(mean, pixels, step), axis=0) for step in (1, 2))
    drop = sign * mean[*pixels] - near[2]
    sharp = drop > least + _SHARPEST_SPOT * np.maximum(near[2] - far[1:3].mean(axis=0), 0)
    pixels, sign, drop = pixels[:, sharp], sign[sharp], drop[sharp]
    drops = [
        sign * (frame[*pixels] - np.median(_around(frame, pixels, 1), axis=0)) for frame in frames
    ]
    return pixels[:, np.median(drops, axis=0) > 0.5 * drop]


def _dip(image: np.ndarray, step: int) -> np.ndarray:
    """Return the sum of the four values at some distance from each pixel, less four of its own."""
    padded, inner = np.pad(image, step, "reflect"), slice(step, -step)
    dip = padded[: -2 * step, inner] + padded[2 * step :, inner]
    dip += padded[inner, : -2 * step]
    dip += padded[inner, 2 * step :]
    dip -= 4 * image
    return dip


def _around(image: np.ndarray, pixels: np.ndarray, step: int) -> np.ndarray:
    """Return the four values at some distance from each pixel, turning back at the edges."""
    places, sizes = pixels[:, None] + step * _BESIDE, np.reshape(image.shape, (2, 1, 1))
    inside = np.where((places < 0) | (places >= sizes), pixels[:, None] - step * _BESIDE, places)
    return image[*np.clip(inside, 0, sizes - 1)]
