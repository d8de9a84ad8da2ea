"""Frame numbers from counters and clocks, so that a missing frame is a gap in time."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mcstudy.common.warnings import warn
from mcstudy.footage.reading.files import padded_names, places_of

JITTER = 0.3  # How far a clock's step may be from a whole number of frames.
LONG_GAP = 8  # In frames. Beyond it, the clock's rate is not known well enough to judge a step.
_CLOCK_STEP, _CLOCK_VALUE = 10**5, 10**9  # No counter steps so far, or counts so high.


def ticks_of(times: Sequence[float] | np.ndarray) -> list[int] | None:
    """Number the readings of a clock from 0, or return None if they keep to no rate."""
    steps = np.diff(times).astype(float)
    if not len(steps):
        return [0] * len(times)
    if not steps.min() > 0:
        return None
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    ratios = steps / steps[steps <= 1.5 * usual].mean()
    if ratios.max() < 1.5 and ratios.min() > 0.5:
        return list(range(len(times)))
    whole = np.maximum(ratios.round(), 1)
    if (np.abs(ratios - whole)[whole < LONG_GAP] > JITTER).any():
        return None
    return None if _is_rounded(steps) else [0, *itertools.accumulate(map(int, whole))]


def _is_rounded(steps: np.ndarray) -> bool:
    """A clock of whole milliseconds steps by 1, 1, 2 at 750 frames a second, with no frame lost."""
    digits = steps / 10 ** np.log10(steps.min()).round()
    long = np.flatnonzero(digits > 1.5)
    if len(long) < 3 or not np.allclose(digits, digits.round().clip(1, 2), atol=0.01):
        return False
    apart = np.diff(long)
    return bool(max(apart.max(), long[0] + 1, len(steps) - long[-1]) <= apart.min() + 2)


def counted(values: Sequence[int]) -> list[int] | None:
    """Number the values of a counter from 0, or return None if they are not a counter's."""
    steps = [b - a for a, b in itertools.pairwise(values)]
    if not steps or min(steps) <= 0:
        return None
    step = math.gcd(*steps)
    is_clock = step >= _CLOCK_STEP or (step > 1 and values[0] >= _CLOCK_VALUE)
    if is_clock or 3 * steps.count(step) < len(steps):
        return None
    return [0, *itertools.accumulate(steps)]


def frame_numbers(source: str, files: list[Path]) -> list[int]:
    """Number files by the counter in their names, or else by the time in them, or else in turn."""
    in_turn = list(range(len(files)))
    fields = [re.findall(r"[0-9]+", name) for name in padded_names(files)]
    if len(files) < 2 or len(set(map(len, fields))) > 1:
        return in_turn
    columns = list(zip(*fields, strict=True))
    counters = {
        place: numbers
        for place, column in enumerate(columns)
        if (numbers := counted(list(map(int, column)))) and not _is_clock(numbers, columns, place)
    }
    # The finest counter; of equals, the one that shows gaps, and then the last.
    place = max(counters, key=lambda k: (-math.gcd(*counters[k]), counters[k][-1], k), default=-1)
    counter = counters.get(place)
    others = [column for k, column in enumerate(columns) if k != place]
    readings = [times for times in _readings(others) if (np.diff(times) > 0).all()]
    clock = min(filter(None, map(ticks_of, readings)), key=lambda ticks: ticks[-1], default=None)
    if counter and clock and clock[-1] > counter[-1]:
        _warn(source, files, np.diff(clock) - np.diff(counter), "by their counter")
    elif readings and not counter and not clock:
        _warn(source, files, np.diff(readings[0]), "in turn")
    return counter or clock or in_turn


def check_order(source: str, files: list[Path]) -> None:
    """Warn of a list that is in no order, as f1, f10, f2 is. It may run backwards, or wrap."""
    places = places_of(files)
    steps = list(zip(places, [*places[1:], places[0]], strict=True))
    is_one_series = len({tuple(place[::2]) for place in places}) == 1
    if is_one_series and min(sum(a < b for a, b in steps), sum(a > b for a, b in steps)) > 1:
        after = next(k for k, (a, b) in enumerate(steps) if a > b)
        warn(
            f"{source}: the list is not in the order of the numbers in its names, as "
            f"{files[after + 1].name} follows {files[after].name}. It is read as it stands. "
            "Give the folder or a glob, and they are sorted."
        )


def check_parts(source: str, files: list[Path]) -> None:
    """Warn if one is missing among files of many frames, whose names count 1, 2, 4."""
    fields = [re.findall(r"[0-9]+", name) for name in padded_names(files)]
    for column in zip(*fields, strict=False):
        steps = [int(b) - int(a) for a, b in itertools.pairwise(column)]
        if steps and min(steps) == 1 < max(steps):
            before = files[steps.index(max(steps))]
            warn(
                f"{source}: a file seems to be missing after {before.name}. "
                "The frames are numbered in turn, so no time passes across the gap."
            )


def _is_clock(numbers: list[int], columns: Sequence[Sequence[str]], place: int) -> bool:
    """Milliseconds within one second look like a counter. So do 120058, 120059 and 120100."""
    if math.gcd(*numbers) == 1:
        clocks = filter(None, map(ticks_of, _times_of_day(columns[place])))
        return columns[place][0] >= "01" and any(ticks[-1] < numbers[-1] for ticks in clocks)
    runs = (_joined(columns[first : place + 1]) for first in range(place + 1))
    return any(
        len(digits[0]) >= 9 and digits[0] >= "001" and list(_times_of_day(digits))
        for digits in runs
    )


def _joined(columns: Sequence[Sequence[str]]) -> list[str]:
    return ["".join(parts) for parts in zip(*columns, strict=True)]


def _readings(columns: Sequence[Sequence[str]]) -> Iterator[np.ndarray]:
    """Yield the times that neighbouring fields of the names may stand for, from 0."""
    for first, last in itertools.combinations(range(len(columns) + 1), 2):
        run = columns[first:last]
        if len(set(run[-1])) == 1 or any(len(set(map(len, each))) > 1 for each in run[1:]):
            continue
        digits, ends = _joined(run), np.array(run[-1], float)
        if len(run) > 1 and np.median(np.diff(ends)) == 1 and ends.max() != 59:
            continue  # A count that starts afresh in each run or file, and no seconds.
        if len(run) <= 2:  # A number, perhaps with a fraction.
            yield np.array([int(each) - int(digits[0]) for each in digits], float)
        yield from _times_of_day(digits)


def _times_of_day(digits: Sequence[str]) -> Iterator[np.ndarray]:
    """Read the digits as hours, minutes, seconds and a fraction, perhaps after a date."""
    for places in range(10):
        pattern = re.compile(
            rf"(\d{{6}}|\d{{8}})?([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\d{{{places}}})"
        )
        found = list(itertools.takewhile(bool, map(pattern.fullmatch, digits)))
        if len(found) == len(digits):
            parts = np.array([[int(part or 0) for part in f.groups()[1:]] for f in found if f])
            steps = np.diff(parts @ [3600, 60, 1, 10.0**-places]) % 86400
            yield np.cumsum([0, *steps])


def _warn(source: str, files: list[Path], steps: np.ndarray, how: str) -> None:
    warn(
        f"{source}: the times or numbers in the names are uneven, as after "
        f"{files[int(steps.argmax())].name}. The frames are numbered {how}, so velocities are "
        "wrong wherever one was dropped."
    )
