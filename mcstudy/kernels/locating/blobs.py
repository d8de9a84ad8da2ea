"""Blobs, the 8-connected sets of pixels above a threshold, and their centroids.

The pixels above the threshold arrive as ``marks``, a uint64[height, ceil(width / 64)] bitmap with
column c in bit c % 64 of word c // 64. Labelling works on runs, the sequences of set bits within
one word, so dark pixels cost next to nothing. Images are C-contiguous float32, and their rows may
be padded. Indices are unsigned, which spares Numba's test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.jit import formula, signed, step
from mcstudy.kernels.vector.strips import (
    SHORT,
    WORD,
    bits_above,
    bits_nonzero,
    count_ones,
    lowest_one,
    mass_and_moment,
)

THRESHOLD, MOMENT, MOMENT_BASELINE = range(3)
AREA, SUM_X, SUM_Y, MASS, MASS_X, MASS_Y = range(6)  # The columns of `Blobs.sums`.
ROW, COLUMN, LENGTH, PARENT = range(4)  # The columns of `Blobs.runs`.


class Blobs(NamedTuple):
    """The results and the scratch space of `find_blobs`."""

    sums: np.ndarray  # A row per blob.
    runs: np.ndarray  # A row per run. PARENT is an earlier run of its blob, and finally the blob.
    first_run: np.ndarray  # For each word that has marks; the last entry counts all runs.
    merging: np.ndarray  # The runs that may touch more than one earlier run.


def words_per_row(width: int) -> int:
    return -(-width // WORD)


def most_blobs(height: int, width: int) -> int:
    """Return how many blobs an image can hold."""
    return ((height + 1) // 2) * ((width + 1) // 2)


def make_marks(height: int, width: int) -> np.ndarray:
    return np.zeros((height, words_per_row(width)), np.uint64)


def make_blobs(height: int, width: int) -> Blobs:
    """Allocate for the worst case. Pages that no image needs are never touched."""
    words, runs = height * words_per_row(width), height * ((width + 1) // 2)
    return Blobs(
        sums=np.empty((most_blobs(height, width), 6)),
        runs=np.empty((runs, 4), np.uint32),
        first_run=np.empty(words + 1, np.uint32),
        merging=np.empty(runs, np.uint32),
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
    for index in range(_find_runs(marks, blobs)):
        _join_neighbours(marks, blobs.runs, blobs.first_run, signed(blobs.merging[u(index)]))
    count = _number_blobs(blobs.runs, count_runs(blobs))
    _sum_runs(image, blobs, count)
    return count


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
    return signed(blobs.first_run[-1])  # type: ignore[return-value]


@formula
def _starts(bits: np.uint64) -> np.uint64:
    return bits & ~(bits << u(1))


@formula
def _find_runs(marks: np.ndarray, blobs: Blobs) -> int:
    """List the runs, each with the first that it touches above, and count the merging ones."""
    runs, first_run, words = blobs.runs, blobs.first_run, u(marks.shape[1])
    per_word = u(1 << 40) // words + u(1)  # Multiplying is quicker than dividing.
    run, merging = u(0), 0
    for block in range(0, marks.size, WORD):
        lit = bits_nonzero(marks, block, marks.size - block)
        while lit:
            at = u(block + lowest_one(lit))
            lit &= lit - u(1)
            row = at * per_word >> u(40)
            word, at_above = at - row * words, at - words if row else at
            bits, above = marks.flat[at], marks.flat[at_above] if row else u(0)
            before_above = u(first_run[at_above]) - u(1)
            first_run[at] = run
            while bits:
                rest = bits & (bits + (bits & (~bits + u(1))))  # The carry clears the lowest run.
                span = bits ^ rest
                touched = above & (span | span << u(1) | span >> u(1))
                rank = count_ones(_starts(above) & (touched ^ touched - u(1)))
                runs[run, ROW] = row
                runs[run, COLUMN] = word * u(WORD) + u(lowest_one(span))
                runs[run, LENGTH] = count_ones(span)
                runs[run, PARENT] = before_above + u(rank) if touched else run
                if (count_ones(_starts(touched)) > 1) | (span & u(1 << 63 | 1) != u(0)):
                    blobs.merging[u(merging)] = run
                    merging += 1
                run, bits = run + u(1), rest
    first_run[-1] = run
    return merging


@step
def _join_neighbours(marks: np.ndarray, runs: np.ndarray, first_run: np.ndarray, run: int) -> None:
    """Join a run to all that it touches: needed where blobs merge, and at the ends of a word."""
    row, first = signed(runs[run, ROW]), signed(runs[run, COLUMN])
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
def _number_blobs(runs: np.ndarray, count: int) -> int:
    """Replace each run's parent by the number of its blob, and count the blobs."""
    found = 0
    for index in range(count):
        run = u(index)
        parent = u(runs[run, PARENT])
        runs[run, PARENT] = found  # Which stands if the run is its own parent.
        runs[run, PARENT] = runs[parent, PARENT]
        found += parent == run
    return found


@formula
def _sum_runs(image: np.ndarray, blobs: Blobs, count: int) -> None:
    runs, sums = blobs.runs, blobs.sums
    for entry in range(count * sums.shape[1]):
        sums.flat[u(entry)] = 0.0
    for index in range(count_runs(blobs)):
        run = u(index)
        blob = runs[run, PARENT]
        row, first, length = runs[run, ROW], runs[run, COLUMN], signed(runs[run, LENGTH])
        at = signed(row) * image.shape[1] + first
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
