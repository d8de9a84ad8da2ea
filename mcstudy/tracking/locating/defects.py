"""Faults of the camera: hot and dead pixels, and a stamp in the first or the last row.

What gives them away is sharpness, not stillness. Light that has come through a lens spreads to the
pixels beside it, so a particle that stands still is never taken for a fault.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.tracking.locating.noise import white_noise, without

_SHARPEST_SPOT = 8.0  # A spot's drop from its top, over the next drop, at a sigma of 0.37 px.

Pixels = tuple[np.ndarray, ...]  # Rows and columns.


class Defects(NamedTuple):
    pixels: Pixels
    beside: Pixels  # (side, pixel)
    stamps: tuple[tuple[int, int], ...]  # A stamped row, and the row that stands in for it.

    def repair(self, image: np.ndarray) -> None:
        for stamped, inner in self.stamps:
            image[stamped] = image[inner]
        if len(self.pixels[0]):
            image[self.pixels] = _middle(image[self.beside].astype(np.float32))

    def describe(self) -> str:
        faults = [f"a stamp in the {'last' if row else 'first'} row" for row, _ in self.stamps]
        if count := len(self.pixels[0]):
            faults.append(f"{count:,} hot or dead pixel{'s' * (count > 1)}")
        return " and ".join(faults)


NO_DEFECTS = Defects((np.empty(0, int),) * 2, (np.empty((4, 0), int),) * 2, ())


def find_defects(frames: np.ndarray, ignored: np.ndarray | None = None) -> Defects:
    """Look for faults in (frame, row, column)."""
    mean = frames.mean(axis=0)
    # Compression leaves specks, and smooths away the noise between next neighbours.
    near, far = white_noise(without(mean[None], ignored))
    noise = min(max(far, near), 3 * near)
    stamps = []
    for row, inner, next_inner in (0, 1, 2), (-1, -2, -3):
        step = np.abs(frames[:, row] - frames[:, inner])
        slope = np.abs(frames[:, inner] - frames[:, next_inner])
        sharp = step > 8 * noise * np.sqrt(len(frames)) + 6 * slope
        if np.median(sharp.sum(axis=1)) >= 2:
            stamps.append((row, inner))
            mean[row] = mean[inner]
    pixels = _sharp_pixels(frames, mean, 9 * noise)
    return Defects(pixels, _around(pixels, mean.shape), tuple(stamps))


def _sharp_pixels(frames: np.ndarray, mean: np.ndarray, least: float) -> Pixels:
    """Return the pixels that stand alone above or below their neighbours, in most frames."""
    padded = np.pad(mean, 2, "reflect")
    values, row = padded.ravel(), padded.shape[1]
    sides = np.array([[-row], [row], [-1], [1]])
    dip = padded[1:-3, 2:-2] + padded[3:-1, 2:-2]
    dip += padded[2:-2, 1:-3]
    dip += padded[2:-2, 3:-1]
    dip *= 0.25
    dip -= mean
    rows, columns = np.divmod(np.flatnonzero(np.abs(dip, out=dip) > 0.75 * least), mean.shape[1])
    at = (rows + 2) * row + columns + 2
    near, far = values[at + sides] - values[at], values[at + 2 * sides] - values[at]
    suspect = np.abs(near.sum(axis=0)) > 0.7 * np.abs(far.sum(axis=0))
    sign = np.sign(near[:, suspect].sum(axis=0))

    # The second nearest in value, so that a pair of faults is found and a thin streak is not.
    drop = np.sort(sign * near[:, suspect], axis=0)[1]
    sharp = drop > least + _SHARPEST_SPOT * np.maximum(_middle(sign * far[:, suspect]) - drop, 0)
    pixels = rows[suspect][sharp], columns[suspect][sharp]
    beside = _around(pixels, mean.shape)
    drops = [sign[sharp] * (_middle(frame[beside]) - frame[pixels]) for frame in frames]
    # Photon noise is sharp too, and far above the background's where a particle is. It flickers.
    usual = np.median(drops, axis=0)
    lasting = usual > np.maximum(0.5 * drop[sharp], 2.5 * np.abs(drops - usual).mean(axis=0))
    return pixels[0][lasting], pixels[1][lasting]


def _middle(four: np.ndarray) -> np.ndarray:
    ordered = np.sort(four, axis=0)
    return (ordered[1] + ordered[2]) / 2


def _around(pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Return the four pixels beside each, turning back at the edges."""
    steps = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])[..., None]
    return tuple(
        size - 1 - np.abs(size - 1 - np.abs(places + step))
        for places, step, size in zip(pixels, steps, shape, strict=True)
    )
