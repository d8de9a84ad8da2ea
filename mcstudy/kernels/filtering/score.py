"""Scoring estimates against the truth, a frame at a time, so that none has to be stored."""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u
from numpy.typing import NDArray

from mcstudy.kernels.filtering.ekf import X_VARIANCE, has_started, load_pair, load_symmetric
from mcstudy.kernels.motion.slots import Slots, gather, scatter
from mcstudy.kernels.vector.aligned import Array, aligned
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import (
    at_most,
    bits,
    convert,
    floor,
    load,
    splat,
    store,
    total,
    where,
)
from mcstudy.kernels.vector.maths import log
from mcstudy.kernels.vector.matrix import entries
from mcstudy.kernels.vector.simd import LANES, Lanes
from mcstudy.kernels.vector.strips import count_ones

BINS = 10
GROUPS = 8
# Sums for each slot, from the burn-in on. The first five are also kept by frame.
COUNT, SQUARED, NEES, INNOVATIONS, NIS, VELOCITY, ERROR_X, ERROR_Y, LOG_DETERMINANT = range(9)
SLOT_SUMS = 9
MEMBER_SQUARED = 5  # By frame only: the square of each member's SQUARED.
FRAME_SUMS = 6


class Reference(NamedTuple):
    """The truth, and how to score against it."""

    truth: Array  # (member, frame, particle, axis)
    velocity: Array
    burn_in: int
    targets: int
    one_member: bool  # The layout is a crystal's.


class Totals(NamedTuple):
    """What a whole batch adds to."""

    by_frame: Array  # (frame, variant, sum)
    histogram: NDArray[np.int32]  # (variant, group * bin_y * bin_x, then a cell for no estimate)
    kept: Array  # (variant, position or velocity, member, frame, target, axis); may be empty


class Scorer(NamedTuple):
    """All that it takes to score one layout."""

    reference: Reference
    totals: Totals
    by_slot: Array  # (variant, sum, slot)
    position: Array  # (axis, slot): the truth in the frame last shown
    velocity: Array
    first_cell: NDArray[np.int32]  # of the histogram of the slot's group; -1 if it is not scored
    cells: NDArray[np.int32]  # scratch


def make_scorer(reference: Reference, totals: Totals, slots: Slots, size: int) -> Scorer:
    """Prepare to score the targets among the first ``size`` slots."""
    scored = slots.real[:size] & (slots.particle[:size] < reference.targets)
    group = (slots.member[:size] % GROUPS).astype(np.int32)
    first_cell = np.where(scored, group * BINS**2, np.int32(-1))
    by_slot, truth = aligned((len(totals.histogram), SLOT_SUMS, size)), aligned((2, 2, size))
    cells = aligned((LANES,), dtype=np.int32)
    return Scorer(reference, totals, by_slot, truth[0], truth[1], first_cell, cells)


@formula
def show_truth(scorer: Scorer, slots: Slots, frame: int) -> None:
    gather(slots, scorer.reference.truth, frame, scorer.position)
    gather(slots, scorer.reference.velocity, frame, scorer.velocity)


@formula
def score_frame(
    scorer: Scorer, slots: Slots, variant: int, frame: int, state: Array, nis: Array
) -> None:
    """Score a variant's filters that have started, against the frame last shown."""
    sums, by_frame = scorer.by_slot[u(variant)], scorer.totals.by_frame[u(frame), u(variant)]
    member_squared = splat(0.0)
    for i in range(0, scorer.position.shape[1], LANES):
        scored = has_started(state, i) & (load(scorer.first_cell, i) >= 0)
        x, y = entries(load_pair(state, 0, i) - load_pair(scorer.position, 0, i))
        xx, xy, _, yy = entries(load_symmetric(state, X_VARIANCE, i))
        determinant = xx * yy - xy * xy
        nees = where(scored, (yy * x * x - 2.0 * xy * x * y + xx * y * y) / determinant, 0.0)
        squared, normalised = where(scored, x * x + y * y, 0.0), load(nis, i)
        innovated = scored & (normalised == normalised)
        if frame >= scorer.reference.burn_in:
            _count_subpixels(scorer, variant, state, i, scored & (squared < np.inf))
            vx, vy = entries(load_pair(state, 2, i) - load_pair(scorer.velocity, 0, i))
            _add(sums, COUNT, i, scored, splat(1.0))
            _add(sums, SQUARED, i, scored, squared)
            _add(sums, INNOVATIONS, i, innovated, splat(1.0))
            _add(sums, NIS, i, innovated, normalised)
            _add(sums, VELOCITY, i, scored, vx * vx + vy * vy)
            _add(sums, ERROR_X, i, scored, x)
            _add(sums, ERROR_Y, i, scored, y)
            _add(sums, NEES, i, scored, nees)
            _add(sums, LOG_DETERMINANT, i, scored, log(determinant))
        member_squared += squared
        by_frame[COUNT] += count_ones(bits(scored))
        by_frame[NEES] += total(nees)
        by_frame[INNOVATIONS] += count_ones(bits(innovated))
        by_frame[NIS] += total(where(innovated, normalised, 0.0))
    squared_total = total(member_squared)
    by_frame[SQUARED] += squared_total
    if scorer.reference.one_member:
        by_frame[MEMBER_SQUARED] += squared_total * squared_total
    else:
        by_frame[MEMBER_SQUARED] += total(member_squared * member_squared)
    if scorer.totals.kept.size:
        scatter(slots, state, frame, scorer.totals.kept[variant, 0])
        scatter(slots, state[2:], frame, scorer.totals.kept[variant, 1])


@formula
def _add(sums: Array, row: int, i: int, counts: Lanes, term: Lanes) -> None:
    store(sums, (row, i), load(sums, (row, i)) + where(counts, term, 0.0))


@formula
def _count_subpixels(scorer: Scorer, variant: int, state: Array, i: int, counts: Lanes) -> None:
    histogram = scorer.totals.histogram[u(variant)]
    cell = _bin(load(state, (1, i))) * BINS + _bin(load(state, (0, i))) + load(scorer.first_cell, i)
    store(scorer.cells, 0, where(counts, cell, len(histogram) - 1))
    for each in range(LANES):
        histogram[np.uint32(scorer.cells[each])] += 1


@formula
def _bin(position: Lanes) -> Lanes:
    """Return the tenth of its pixel that holds a position. A pixel's centre is a whole number."""
    tenth = convert(at_most((position - floor(position)) * BINS, BINS - 1.0), np.int32)
    return where(tenth < BINS // 2, tenth + BINS // 2, tenth - BINS // 2)
