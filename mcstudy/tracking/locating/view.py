"""What the locator sees of each frame: a window round the region, less the dark, under a cover."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.kernels.locating.uneven_spots import X, Y
from mcstudy.tracking.locating.blanks import blank_value, equal_to, find_blanks, with_rim
from mcstudy.tracking.locating.cover import Cover
from mcstudy.tracking.locating.noise import quantiles, thinned, without

_MARGIN_PX = 32  # Round a region, so that the spots on its border are measured whole.
_SURVEYED_PX = 48 * 48  # A smaller region says too little of the noise without its margin.


class Region(NamedTuple):
    """A rectangle that includes its first column and row, and not its last."""

    x0: float
    y0: float
    x1: float
    y1: float


class Area:
    """Where in a frame to look, and what to subtract. By default, everywhere and nothing."""

    region: Region | None = None
    mask: np.ndarray | None = None  # True where particles are sought.
    dark: np.ndarray | None = None

    def searched(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """Check the options against a frame, and return which of its pixels to search, or None."""
        for name, image in ("mask", self.mask), ("dark", self.dark):
            if image is not None and image.shape != shape:
                raise InputError(
                    f"{name} is {image.shape[1]} × {image.shape[0]} pixels, but the frames are "
                    f"{shape[1]} × {shape[0]}. It must cover the whole frame, whatever the region."
                )
        if self.region is None and self.mask is None:
            return None
        inside = self.holds(np.arange(shape[1])[None], np.arange(shape[0])[:, None])
        if min(np.count_nonzero(inside.any(axis=axis)) for axis in (0, 1)) < 3:
            given = " within ".join(n for n in ("mask", "region") if getattr(self, n) is not None)
            raise InputError(
                f"The {given} leaves less than 3 × 3 of the frame's {shape[1]} × {shape[0]} pixels."
            )
        return inside

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Tell which positions lie within both the region and the mask."""
        inside = np.ones(np.broadcast_shapes(x.shape, y.shape), bool)
        if self.region is not None:
            x0, y0, x1, y1 = self.region
            inside &= (x0 <= x) & (x < x1) & (y0 <= y) & (y < y1)
        if self.mask is not None:
            rows, columns = (
                np.rint(values).clip(0, size - 1).astype(int)
                for values, size in zip((y, x), self.mask.shape, strict=True)
            )
            inside &= self.mask[rows, columns]
        return inside


class FrameView:
    def __init__(self, area: Area, shape: tuple[int, ...]) -> None:
        self._area, searched = area, area.searched(shape)
        self._window = (slice(0, shape[0]), slice(0, shape[1]))
        if searched is not None:
            self._window = _span(searched, 0), _span(searched, 1)
        self.origin = self._window[1].start, self._window[0].start
        self.shape = tuple(span.stop - span.start for span in self._window)
        self._searched, self.dark, mask = (
            None if image is None else image[self._window]
            for image in (searched, area.dark, area.mask)
        )
        self._masked = None if mask is None or mask.all() else ~mask
        self.cover = None if self._masked is None else Cover(self._masked)
        self._blank: float | None = None
        self._blanks: tuple[np.ndarray, int] | None = None

    @property
    def is_plain(self) -> bool:
        """No pixel of the window needs changing."""
        return self.dark is None and self._masked is None and self._blank is None

    def survey(self, sample: Sequence[np.ndarray], seek_blanks: bool) -> np.ndarray | None:
        """Look for blank areas in cropped frames. Return the pixels to ignore in calibrating."""
        probed = [sample[-1], *sample[:-1][:1]] if seek_blanks else []
        values = map(blank_value, probed)
        self._blank = next((value for value in values if value is not None), self._blank)
        ignored = self._masked
        if self._searched is not None and np.count_nonzero(self._searched) >= _SURVEYED_PX:
            ignored = ~self._searched
        if self._blank is not None:
            for frame in sample:
                self.follow(frame)
                if self.cover is not None:
                    wider = self.cover.hidden if ignored is None else ignored | self.cover.hidden
                    ignored = ignored if wider.all() else wider
        if self.dark is not None:
            _check_dark(self.dark, sample[0], ignored)
        return ignored

    def describe(self) -> str:
        return "" if self._blank is None else f"blank areas whose pixels are all {self._blank:g}"

    def crop(self, frame: np.ndarray) -> np.ndarray:
        return frame if self._searched is None else np.ascontiguousarray(frame[self._window])

    def follow(self, frame: np.ndarray) -> None:
        """Move the cover if the blanks have moved, as they do where drift was taken out."""
        if self._blank is None:
            return
        equal = equal_to(frame, self._blank)
        count = int(np.count_nonzero(equal))
        if self._blanks is not None:
            blanks, before = self._blanks
            by_chance = before - np.count_nonzero(blanks)  # Noise meets the value too.
            if abs(count - before) <= 6 * by_chance**0.5 and (
                np.count_nonzero(blanks > equal) <= by_chance**0.5
            ):
                return
        blanks = find_blanks(frame, self._blank)
        self._blanks = blanks, count
        hidden = with_rim(blanks) if self._masked is None else with_rim(blanks) | self._masked
        hidden = hidden if hidden.any() and not hidden.all() else self._masked
        self.cover = None if hidden is None else Cover(hidden)

    def place(self, spots: np.ndarray) -> np.ndarray:
        """Return the spots that were asked for, in the pixels of the whole frame."""
        if self.cover is not None:
            spots = self.cover.outside(spots)
        if self._searched is None:
            return spots
        spots[:, [X, Y]] += self.origin
        # A spot on the image's first row or column may lie just below 0.
        return spots[self._area.holds(spots[:, X].clip(0), spots[:, Y].clip(0))]


def _span(searched: np.ndarray, axis: int) -> slice:
    first, last = map(int, np.flatnonzero(searched.any(axis=1 - axis))[[0, -1]])
    return slice(max(first - _MARGIN_PX, 0), min(last + 1 + _MARGIN_PX, searched.shape[axis]))


def _check_dark(dark: np.ndarray, frame: np.ndarray, ignored: np.ndarray | None) -> None:
    left = np.sort(thinned(without(np.where(np.isfinite(frame), frame - dark, np.nan), ignored)))
    if len(left):
        low, middle, high = quantiles(left, 0.16, 0.5, 0.84)
        if middle < -max(high - low, 0.05 * float(np.median(np.abs(thinned(dark))))):
            warn(
                f"dark is brighter than the footage, by {-middle:.3g} counts. Was it taken with "
                "the same camera, exposure and bit depth?"
            )
