"""Blobs, the 8-connected sets of pixels above a threshold, and their centroids.

The pixels above the threshold arrive as ``marks``, a uint64[height, ceil(width / 64)] bitmap with
column c in bit c % 64 of word c // 64. Labelling works on runs, the stretches of set bits within
one word, so dark pixels cost next to nothing. Images are C-contiguous float32, and their rows may
be padded. Indices are unsigned, which spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.jit import formula, step
from mcstudy.kernels.strips import SHORT, WORD, bits_above, count_ones, lowest_one, mass_and_moment

THRESHOLD, MOMENT, MOMENT_BASELINE = range(3)
AREA, SUM_X, SUM_Y, MASS, MASS_X, MASS_Y = range(6)  # The columns of `Blobs.sums`.
ROW, COLUMN, LENGTH, PARENT = range(4)  # The columns of `Blobs.runs`.


class Blobs(NamedTuple):
    """The results and the scratch space of `find_blobs`."""

    sums: np.ndarray  # A row per blob.
    runs: (
        np.ndarray
    )  # A row per run. PARENT is an earlier run of its blob, and in the end the blob.
    first_run: np.ndarray  # For each word that has marks; the last entry counts all runs.
    lit: np.ndarray  # The rows and places of the words that have marks.


def words_per_row(width: int) -> int:
    return -(-width // WORD)


def most_blobs(height: int, width: int) -> int:
    """Return how many blobs an image can hold."""
    return ((height + 1) // 2) * ((width + 1) // 2)


def make_marks(height: int, width: int) -> np.ndarray:
    return np.zeros((height, words_per_row(width)), np.uint64)


def make_blobs(height: int, width: int) -> Blobs:
    """Make room for the worst case. Pages that no image needs are never touched."""
    words = height * words_per_row(width)
    return Blobs(
        sums=np.empty((most_blobs(height, width) + 1, 6)),
        runs=np.empty((height * ((width + 1) // 2), 4), np.uint32),
        first_run=np.empty(words + 1, np.uint32),
        lit=np.empty(words + 1, np.uint64),
    )


@step
def mark_above(image: np.ndarray, width: int, threshold: float, marks: np.ndarray) -> None:
    """Mark the pixels strictly above the threshold."""
    level = np.float32(threshold)
    if level > threshold:
        level = np.nextafter(level, np.float32(-np.inf))
    for row in range(marks.shape[0]):
        for word in range(marks.shape[1]):
            at = row * image.shape[1] + word * WORD
            marks[u(row), u(word)] = bits_above(image, at, width - word * WORD, level)


@step
def find_blobs(image: np.ndarray, marks: np.ndarray, blobs: Blobs) -> int:
    """Fill ``blobs.sums``, in raster order, and return the count. Reads marked pixels only."""
    return _sum_runs(image, blobs, _find_runs(marks, blobs))


@formula
def blob_centroids(
    blobs: Blobs,
    count: int,
    method: int,
    threshold: float,
    min_area: int,
    x: np.ndarray,
    y: np.ndarray,
) -> int:
    """Write the centroids of the blobs of at least ``min_area`` pixels, and return how many."""
    # Each method weighs a pixel by gain · intensity + offset.
    gain = 0.0 if method == THRESHOLD else 1.0
    offset = 1.0 if method == THRESHOLD else -threshold if method == MOMENT_BASELINE else 0.0
    sums, kept = blobs.sums, 0
    for blob in range(count):
        k = u(blob)
        weight = gain * sums[k, MASS] + offset * sums[k, AREA]
        x[u(kept)] = (gain * sums[k, MASS_X] + offset * sums[k, SUM_X]) / weight
        y[u(kept)] = (gain * sums[k, MASS_Y] + offset * sums[k, SUM_Y]) / weight
        kept += sums[k, AREA] >= min_area
    return kept


@formula
def count_runs(blobs: Blobs) -> int:
    """Return how many rows of ``blobs.runs`` the last image filled."""
    return int(blobs.first_run[-1])


@formula
def _starts(bits: np.uint64) -> np.uint64:
    return bits & ~(bits << u(1))


@formula
def _list_lit_words(marks: np.ndarray, lit: np.ndarray) -> int:
    count, words = 0, marks.shape[1]
    if words == 1:  # An inner loop of one turn would cost more than all its work.
        for row in range(marks.shape[0]):
            lit[u(count)] = row << 32
            count += marks[u(row), 0] != u(0)
        return count
    for row in range(marks.shape[0]):
        for word in range(words):
            lit[u(count)] = row << 32 | word
            count += marks[u(row), u(word)] != u(0)
    return count


@formula
def _find_runs(marks: np.ndarray, blobs: Blobs) -> int:
    """List the runs, each with a parent among the earlier runs that it touches, or itself."""
    runs, first_run, words = blobs.runs, blobs.first_run, u(marks.shape[1])
    run = u(0)
    for index in range(_list_lit_words(marks, blobs.lit)):
        row, word = blobs.lit[u(index)] >> u(32), blobs.lit[u(index)] & u(0xFFFFFFFF)
        bits, row_above = marks[row, word], max(row, u(1)) - u(1)
        above = marks[row_above, word] if row else u(0)
        first_run[row * words + word] = run
        before_above = u(first_run[row_above * words + word]) - u(1)
        while bits:
            rest = bits & (bits + (bits & (~bits + u(1))))  # The carry clears the lowest run.
            span = bits ^ rest
            halo = span | span << u(1) | span >> u(1)
            touched = above & halo
            up_to_touch = touched ^ (touched - u(1))
            neighbour = before_above + u(count_ones(_starts(above) & up_to_touch))
            runs[run, ROW] = row
            runs[run, COLUMN] = word * u(WORD) + u(lowest_one(span))
            runs[run, LENGTH] = count_ones(span)
            runs[run, PARENT] = neighbour if touched else run
            if (count_ones(_starts(touched)) > 1) | (span & u(1 << 63 | 1) != u(0)):
                _join_neighbours(marks, runs, first_run, np.int64(run))
            run += u(1)
            bits = rest
    first_run[-1] = run
    return np.int64(run)  # type: ignore[return-value]


@step
def _join_neighbours(marks: np.ndarray, runs: np.ndarray, first_run: np.ndarray, run: int) -> None:
    """Join a run to all that it touches: needed where blobs merge, and at the ends of a word."""
    row, first = np.int64(runs[run, ROW]), np.int64(runs[run, COLUMN])
    if first and first % WORD == 0 and marks[row, first // WORD - 1] >> u(WORD - 1):
        _join(runs, run, run - 1)
    if row == 0:
        return
    words = marks.shape[1]
    for column in range(max(first - 1, 0), min(first + runs[run, LENGTH] + 1, words * WORD)):
        word, bit = column // WORD, u(1) << u(column % WORD)
        bits = marks[row - 1, word]
        if bits & bit:
            rank = count_ones(_starts(bits) & (bit | bit - u(1)))
            _join(runs, run, first_run[(row - 1) * words + word] + rank - 1)


@formula
def _join(runs: np.ndarray, one: int, other: int) -> None:
    """Rem's union of two trees. Parents stay earlier than their children."""
    a, b = u(one), u(other)
    while runs[a, PARENT] != runs[b, PARENT]:
        if runs[a, PARENT] < runs[b, PARENT]:
            a, b = b, a
        parent = u(runs[a, PARENT])
        runs[a, PARENT] = runs[b, PARENT]
        a = parent


@formula
def _sum_runs(image: np.ndarray, blobs: Blobs, count: int) -> int:
    """Number the blobs, and add each run to its blob's sums."""
    runs, sums, found = blobs.runs, blobs.sums, u(0)
    for index in range(count):
        run = u(index)
        parent = u(runs[run, PARENT])
        inherited = u(runs[parent, PARENT])
        blob = found if parent == run else inherited
        runs[run, PARENT] = blob
        for column in range(6):  # Clearing the next row every time is cheaper than a branch.
            sums[found, column] = 0.0
        found += u(parent == run)

        row, first, length = runs[run, ROW], runs[run, COLUMN], np.int64(runs[run, LENGTH])
        at = np.int64(row) * image.shape[1] + first
        mass, moment = mass_and_moment(image, at, length)
        done = SHORT
        while done < length:
            more, its_moment = mass_and_moment(image, at + done, length - done)
            mass, moment, done = mass + more, moment + its_moment + done * more, done + SHORT
        area, x, y = float(length), float(first), float(row)
        sums[blob, AREA] += area
        sums[blob, SUM_X] += area * (x + 0.5 * (area - 1.0))
        sums[blob, SUM_Y] += area * y
        sums[blob, MASS] += mass
        sums[blob, MASS_X] += mass * x + moment
        sums[blob, MASS_Y] += mass * y
    return np.int64(found)  # type: ignore[return-value]
