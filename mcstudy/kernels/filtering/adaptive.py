"""The adaptive filter: each axis of each track moves as one of a few oscillators, its modes.

It is an interacting multiple-model filter. In each frame a track leaves its mode with that mode's
chance, and draws another whichever it left, so mixing takes one pass over the modes. A block of
sixteen lanes holds both axes of eight slots.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.filtering.ekf import START_VELOCITY_VARIANCE
from mcstudy.kernels.filtering.oscillator import (
    GAUSSIAN_ROWS,
    MODEL_ROWS,
    AxisState,
    diagonal,
    first_gaussian,
    innovation,
    load_gaussian,
    moments,
    predict,
    store_gaussian,
    transition,
    update,
)
from mcstudy.kernels.filtering.track_filter import (
    AGE,
    LOG_DETERMINANT,
    NIS,
    VARIANCES,
    VX,
    WHITENED,
    XY_COVARIANCE,
    Rows,
    X,
)
from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, kernel, step
from mcstudy.kernels.vector.lanes import (
    align_stack,
    at_least,
    at_most,
    bits,
    load,
    splat,
    sqrt,
    store,
    where,
)
from mcstudy.kernels.vector.maths import exp_of_product, log
from mcstudy.kernels.vector.matrix import Matrix, choose, entries, halves, matrix
from mcstudy.kernels.vector.simd import LANES, Lanes

BLOCK_SLOTS = LANES // 2
CHANCE, _NIS, _WHITENED, _WEIGHT, STATE_ROWS = range(GAUSSIAN_ROWS, GAUSSIAN_ROWS + 5)
# What a block is given: the measurement; and for a new track, its velocity and that one's variance.
_Z, _START, _START_VARIANCE, _GIVEN_ROWS = range(4)
_JUMP = 200.0  # A squared innovation, over its variance.


class Modes(NamedTuple):
    models: np.ndarray  # (mode, row, lane), the same in every lane.
    share: np.ndarray  # Of the time that tracks spend in each.
    leaving: np.ndarray  # The chance to draw a mode afresh in one frame.
    arriving: np.ndarray  # The chance of each in that draw.


class ModeBank(NamedTuple):
    """The live filters."""

    state: np.ndarray  # (block, mode, row, lane)
    book: np.ndarray  # (slot, 2): the track's number and its age.
    clock: np.ndarray


@kernel
def filter_axes(rows: Rows, bank: ModeBank, modes: Modes, chances: Array, results: Array) -> None:
    """Run the filters up to the last row's tick, and fill ``results`` as `filter_rows` does.

    ``chances`` (tick, block, mode, lane) gets those of the modes, unless it is empty.
    """
    align_stack()
    blocks, end = len(bank.state), 0
    given, out = np.empty((blocks, _GIVEN_ROWS, LANES)), np.empty((blocks, 7, LANES))
    while end < len(rows.tick):
        tick = bank.clock[0] = bank.clock[0] + 1
        first, end = end, _hand_out(rows, end, tick, bank.book, given)
        for block in range(blocks):
            _advance(bank.state[block], modes, given[block], out[block])
            for mode in range(len(modes.share) if len(chances) else 0):
                store(chances, (tick, block, mode, 0), load(bank.state, (block, mode, CHANCE, 0)))
        for index in range(first, end):
            row, slot = u(index), rows.slot[u(index)]
            found, x, y = (
                out[u(slot // BLOCK_SLOTS)],
                u(slot % BLOCK_SLOTS),
                u(slot % BLOCK_SLOTS + BLOCK_SLOTS),
            )
            _report(found, slot, index, results)
            results[NIS, row] = found[4, x] + found[4, y]
            results[LOG_DETERMINANT, row] = found[5, x] + found[5, y]
            results[WHITENED, row], results[WHITENED + 1, row] = found[6, x], found[6, y]
            results[AGE, row] = bank.book[u(slot), 1]


@kernel
def smooth_axes(rows: Rows, modes: Modes, chances: Array, results: Array) -> None:
    """Replace the filtered results by smoothed ones.

    The modes' chances are smoothed first. They blend the modes into one model for each frame, whose
    filter is then smoothed in the Bryson-Frazier form, which inverts no matrix.
    """
    align_stack()
    ticks, blocks = chances.shape[0], chances.shape[1]
    given, out = np.empty((ticks, blocks, _GIVEN_ROWS, LANES)), np.empty((ticks, blocks, 4, LANES))
    book, end = np.full((blocks * BLOCK_SLOTS, 2), -1), 0
    for tick in range(ticks):
        end = _hand_out(rows, end, tick, book, given[tick])
    models, priors = np.empty((ticks, MODEL_ROWS, LANES)), np.zeros((ticks, GAUSSIAN_ROWS, LANES))
    for block in range(blocks):
        for tick in range(ticks - 2, -1, -1):
            _look_back(
                chances[tick, block], chances[tick + 1, block], modes, given[tick + 1, block]
            )
        gaussian = first_gaussian(modes.models[0], 0.0, 0.0, 1.0)
        for tick in range(ticks):
            model, now = models[tick], given[tick, block]
            _blend(modes.models, chances[tick, block], model)
            prior = _or_first(model, now, predict(model, gaussian))
            store_gaussian(priors[tick], prior)
            error, weight = _weighed(model, now, prior)
            gaussian = update(prior, error, weight)
        slope, curve = 0.0 * gaussian.mean, 0.0 * gaussian.covariance
        for tick in range(ticks - 1, -1, -1):
            model, now, prior = models[tick], given[tick, block], load_gaussian(priors[tick])
            error, weight = _weighed(model, now, prior)
            mean, covariance = update(prior, error, weight)
            smoothed = AxisState(
                mean + covariance @ slope, covariance - covariance @ curve @ covariance
            )
            for entry, value in enumerate(entries(moments(smoothed))):
                store(out, (tick, block, entry, 0), value)
            seen = matrix(((1.0,), (0.0,), (0.0,), (0.0,)))
            kept = diagonal(1.0, 1.0, 1.0, 1.0) - weight * (prior.covariance @ seen @ seen.T)
            back = where(_is_new(now), 0.0, 1.0) * transition(model).T
            slope = back @ (kept.T @ slope + (weight * error) * seen)
            curve = back @ (kept.T @ curve @ kept + weight * (seen @ seen.T)) @ back.T
    for k in range(len(rows.tick)):
        _report(out[rows.tick[k], rows.slot[k] // BLOCK_SLOTS], rows.slot[k], k, results)


@step
def _hand_out(rows: Rows, first: int, tick: int, book: Array, given: Array) -> int:
    """Give the blocks the rows of one tick, from ``first`` on, and return where they end."""
    for block in range(len(given)):
        store(given, (block, _Z, 0), np.nan)
        store(given, (block, _START_VARIANCE, 0), np.nan)
    end = first
    while end < len(rows.tick) and rows.tick[u(end)] == tick:
        row, slot = u(end), rows.slot[u(end)]
        is_new = book[u(slot), 0] != rows.number[row]
        book[u(slot), 0], book[u(slot), 1] = rows.number[row], 1 if is_new else book[u(slot), 1] + 1
        for axis in range(2):
            block, lane = slot // BLOCK_SLOTS, slot % BLOCK_SLOTS + axis * BLOCK_SLOTS
            given[block, _Z, lane] = rows.measured[row, axis]
            if is_new:
                given[block, _START, lane] = rows.start[row, axis]
                given[block, _START_VARIANCE, lane] = (
                    START_VELOCITY_VARIANCE + rows.start[row, 2] ** 2
                )
        end += 1
    return end


@step
def _advance(state: Array, modes: Modes, given: Array, out: Array) -> None:
    """Take a block one frame on: mix, predict and update each mode, and then weigh them."""
    pool, left = _pool(state, modes)
    is_new, least = _is_new(given), splat(np.inf)
    for mode in range(len(state)):
        own, model = state[mode], modes.models[mode]
        arrived = left * modes.arriving[mode]
        chance = arrived + load(own, (CHANCE, 0)) * (1.0 - modes.leaving[mode])
        prior = predict(model, _mixed(load_gaussian(own), pool, arrived / chance))
        if bits(is_new):
            prior, chance = _or_first(model, given, prior), where(is_new, modes.share[mode], chance)
        error, weight = _weighed(model, given, prior)
        store_gaussian(own, update(prior, error, weight))
        root, nis = sqrt(weight), error * error * weight
        store(own, (CHANCE, 0), chance)
        store(own, (_WEIGHT, 0), where(weight > 0.0, root, 1.0))
        store(own, (_NIS, 0), nis)
        store(own, (_WHITENED, 0), error * root)
        least = at_most(least, nis)
    if bits(least > _JUMP):
        _restart(state, modes, given, least > _JUMP, entries(moments(prior))[1], error)
    total = splat(0.0)
    for mode in range(len(state)):
        own = state[mode]
        likelihood = exp_of_product(at_most(load(own, (_NIS, 0)) - least, 200.0), -0.5)
        chance = load(own, (CHANCE, 0)) * load(own, (_WEIGHT, 0)) * likelihood
        store(own, (CHANCE, 0), chance)
        total = total + chance
    _combine(state, 1.0 / total, out)
    # Half the sum of this and the NIS is minus the log-likelihood, as for a single filter.
    store(out, (5, 0), least - 2.0 * log(total) - load(out, (4, 0)))


@step
def _restart(
    state: Array, modes: Modes, given: Array, jumped: Lanes, velocity: Lanes, error: Lanes
) -> None:
    """Start afresh the lanes that no mode can follow, with the ``error`` added to their step."""
    z = load(given, (_Z, 0))
    for mode in range(len(state)):
        new = first_gaussian(modes.models[mode], z, velocity + error, 0.25 * error * error)
        store_gaussian(state[mode], _chosen(jumped, new, load_gaussian(state[mode])))


@formula
def _chosen(mask: Lanes, new: AxisState, old: AxisState) -> AxisState:
    return AxisState(choose(mask, new.mean, old.mean), choose(mask, new.covariance, old.covariance))


@formula
def _pool(state: Array, modes: Modes) -> tuple[AxisState, Lanes]:
    """Return the estimate of what leaves the modes in this frame, and its chance."""
    anchor = load_gaussian(state[0])
    left, shift, covariance = splat(0.0), 0.0 * anchor.mean, 0.0 * anchor.covariance
    for mode in range(len(state)):
        weight = load(state, (mode, CHANCE, 0)) * modes.leaving[mode]
        own = load_gaussian(state[mode])
        apart = own.mean - anchor.mean
        left, shift = left + weight, shift + weight * apart
        covariance = covariance + weight * (own.covariance + apart @ apart.T)
    scale = 1.0 / left
    shift = scale * shift
    return AxisState(anchor.mean + shift, scale * covariance - shift @ shift.T), left


@formula
def _mixed(own: AxisState, other: AxisState, share: Lanes) -> AxisState:
    apart = other.mean - own.mean
    covariance = own.covariance + share * (
        other.covariance - own.covariance + ((1.0 - share) * apart) @ apart.T
    )
    return AxisState(own.mean + share * apart, covariance)


@formula
def _combine(state: Array, scale: Lanes, out: Array) -> None:
    """Scale the chances, and give the mixture's moments, its NIS and its whitened innovation."""
    anchor = halves(moments(load_gaussian(state[0])))[0]
    shift = variances = fit = 0.0 * anchor
    for mode in range(len(state)):
        own = state[mode]
        chance = scale * load(own, (CHANCE, 0))
        store(own, (CHANCE, 0), chance)
        mean, variance = halves(moments(load_gaussian(own)))
        shift = shift + chance * (mean - anchor)
        variances = variances + chance * (variance + _squares(mean - anchor))
        fit = fit + chance * matrix(((load(own, (_NIS, 0)),), (load(own, (_WHITENED, 0)),)))
    for row, value in enumerate(
        entries(matrix(((anchor + shift,), (variances - _squares(shift),))))
    ):
        store(out, (row, 0), value)
    store(out, (4, 0), entries(fit)[0])
    store(out, (6, 0), entries(fit)[1])


@formula
def _squares(pair: Matrix) -> Matrix:
    first, second = entries(pair)
    return matrix(((first * first,), (second * second,)))


@formula
def _is_new(given: Array) -> Lanes:
    return load(given, (_START_VARIANCE, 0)) > 0.0


@formula
def _or_first(model: Array, given: Array, old: AxisState) -> AxisState:
    z, velocity, velocity_variance = (
        load(given, (_Z, 0)),
        load(given, (_START, 0)),
        load(given, (_START_VARIANCE, 0)),
    )
    return _chosen(_is_new(given), first_gaussian(model, z, velocity, velocity_variance), old)


@formula
def _weighed(model: Array, given: Array, prior: AxisState) -> tuple[Lanes, Lanes]:
    """Return the innovation and its weight. Both are 0 for a miss, and at a track's start."""
    z = load(given, (_Z, 0))
    error, variance = innovation(model, prior, z)
    counts = (z == z) & ~_is_new(given)
    return where(counts, error, 0.0), where(counts, 1.0 / variance, 0.0)


@formula
def _look_back(now: Array, later: Array, modes: Modes, given: Array) -> None:
    """Smooth the chances (mode, lane) of one frame, given the smoothed ones of the next."""
    left, drawn = splat(0.0), splat(0.0)
    for mode in range(len(now)):
        left = left + load(now, (mode, 0)) * modes.leaving[mode]
    for mode in range(len(now)):
        drawn = drawn + modes.arriving[mode] * _gain(now, later, modes, left, mode)
    for mode in range(len(now)):
        leaving, chance = modes.leaving[mode], load(now, (mode, 0))
        gain = (1.0 - leaving) * _gain(now, later, modes, left, mode) + leaving * drawn
        store(now, (mode, 0), where(_is_new(given), chance, chance * gain))


@formula
def _gain(now: Array, later: Array, modes: Modes, left: Lanes, mode: int) -> Lanes:
    expected = load(now, (mode, 0)) * (1.0 - modes.leaving[mode]) + left * modes.arriving[mode]
    return load(later, (mode, 0)) / at_least(expected, 1e-300)


@formula
def _blend(models: Array, chances: Array, blend: Array) -> None:
    for row in range(MODEL_ROWS):
        total = splat(0.0)
        for mode in range(len(models)):
            total = total + load(chances, (mode, 0)) * load(models, (mode, row, 0))
        store(blend, (row, 0), total)


@formula
def _report(found: Array, slot: int, index: int, results: Array) -> None:
    row = u(index)
    results[XY_COVARIANCE, row] = 0.0
    for axis in range(2):
        lane = u(slot % BLOCK_SLOTS + axis * BLOCK_SLOTS)
        results[X + axis, row], results[VX + axis, row] = found[0, lane], found[1, lane]
        results[VARIANCES + axis, row] = max(found[2, lane], 0.0)
        results[VARIANCES + 2 + axis, row] = max(found[3, lane], 0.0)
