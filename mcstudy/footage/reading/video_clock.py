"""A video's frame numbers from its time stamps. Stamps and periods are in ticks of its clock."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from mcstudy.footage.reading.numbering import JITTER, LONG_GAP

_LEAST_STEPS = 12  # Before the usual step is judged.
_LASTING = 3  # Late stamps in a row.
_FIRST_STAMPS = 100  # The stamps by which a stated period is judged.
REORDERED = 16  # The most frames that may be stored after one that is shown later.


class VideoClock:
    """Numbers frames one by one. With a period of 0 it numbers them in turn."""

    def __init__(self, period: Fraction, problem: str = "") -> None:
        self.period, self.number = period, -1
        self.problem = problem  # What the stamps do that makes the numbers unreliable.
        self._last: int | None = None
        self._origin: Fraction | float = math.inf  # The earliest that a stamp puts frame 0.
        self._steps = self._long_steps = self._late_stamps = 0
        self._lacks_stamps = False

    def advance(self, stamp: int | None) -> int:
        self.number += 1
        if stamp is None or not self.period:
            self._lacks_stamps = True
        elif self._last is None:
            self._last, self._origin = stamp, stamp - self.number * self.period
        elif self._lacks_stamps:
            self._check(stamp)
        else:
            self.number += self._dropped(stamp, (stamp - self._last) / self.period)
            self._last, self._origin = stamp, self._earliest(stamp)
        return self.number

    def skip_pause(self) -> None:
        """Take the next frame to follow at once, whatever its stamp."""
        self._last = None

    def _earliest(self, stamp: int) -> Fraction | float:
        origin = stamp - self.number * self.period
        return min(self._origin, origin) if self.period < 2 else origin

    def _dropped(self, stamp: int, gap: Fraction) -> int:
        step, period = round(gap), self.period
        is_off = step < LONG_GAP and abs(gap - max(step, 1)) > JITTER + 1 / period
        # Rounding may double a step, so take the least number that fits.
        if period < 2 and period != 1:
            step = math.floor((stamp - 1 - self._origin) / period) + 2 - self.number
        self._steps, self._long_steps = self._steps + 1, self._long_steps + (step > 1)
        if is_off or (self._steps >= _LEAST_STEPS and 3 * self._long_steps > 2 * self._steps):
            self.problem = "do not keep to"
        return max(step - 1, 0)

    def _check(self, stamp: int) -> None:
        """Where some frames have no stamp, others get a neighbour's. Only a lasting lag counts."""
        is_late = stamp - self._origin > (self.number + 0.5) * self.period + 1
        self._late_stamps = self._late_stamps + 1 if is_late else 0
        if self._late_stamps >= _LASTING:
            self.problem = "are too few to tell where frames are missing at"


def choose_clock(stated: Sequence[Fraction], stamps: Iterator[int | None]) -> VideoClock:
    """Take the first stated period that the opening stamps keep to. If there is none, measure it.

    Only measuring reads all the stamps, which may come in the order of decoding.
    """
    opening = list(itertools.islice(stamps, _FIRST_STAMPS + REORDERED))
    times = sorted({stamp for stamp in opening if stamp is not None})
    if len(times) < 2:
        return VideoClock(stated[0] if stated else Fraction(0))
    if None in opening:
        mean = (times[-1] - times[0]) / len(opening)
        near = [period for period in stated if mean < 2 * period]
        return VideoClock(min(near, default=Fraction(0)))
    times = times[:_FIRST_STAMPS]
    usual = float(np.median(np.diff(times)))
    # Where FFmpeg finds no rate it gives that of the clock, at which most frames would be missing.
    stated = [period for period in stated if period > 1 or usual < max(LONG_GAP * float(period), 2)]
    if stated:
        return VideoClock(next((period for period in stated if _fits(period, times)), stated[0]))
    return _measured(np.unique([t for t in itertools.chain(opening, stamps) if t is not None]))


def _fits(period: Fraction, times: list[int]) -> bool:
    clock = VideoClock(period)
    numbers = list(map(clock.advance, times))
    return not clock.problem and 1 in np.diff(numbers)


def _measured(times: np.ndarray) -> VideoClock:
    steps = np.diff(times)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if steps.min() > 1 or usual > 2 or steps.max() == 1:
        single = steps[steps <= 1.5 * usual]
        return VideoClock(Fraction(int(single.sum()), len(single)))
    # Under two ticks a frame, rounding looks like dropping, but only it leaves stamps on a line.
    times, turns, low, high = times - times[0], np.arange(len(times)), 1.0, 2.0
    for _ in range(50):
        period = (low + high) / 2
        late = times - period * turns
        low, high = (period, high) if late.argmax() > late.argmin() else (low, period)
    if np.ptp(late) < 1 and np.count_nonzero(steps > 1) > 1:
        return VideoClock(Fraction(period))
    return VideoClock(Fraction(1), "are too coarse to prove")
