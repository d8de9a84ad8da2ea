"""Exact order statistics of many rows at once, in memory that does not grow with their length.

Rows that are too long to hold are narrowed down in passes. A thinned sample of a row cuts it into
gaps, a count tells which gaps hold the wanted ranks, and only those are sampled again. Rows differ
in what they keep, so all share one sorted table of keys: complex numbers, with the row as the real
part and the value as the imaginary part, which NumPy orders by row first.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from mcstudy.results.estimators.moments import Array, Slabs

_HELD_VALUES = 2**20
_ROOM = (256, 2**15)
"""The least and the most values to hold of one row."""

_BLOCK_ROWS = 2**13
_SHORT_ROW = 2**11
"""A great many rows are taken in blocks. Up to this length, a block is then sorted whole."""

_PIECE_VALUES = 2**18


def order_statistics(slabs: Slabs, choose: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the count of values in each row, and those at some ranks, or NaN if it has none.

    Args:
        slabs: Yields arrays of shape (..., member).
        choose: Takes the counts, and gives ranks from 0, of shape (..., rank).
    """
    held: list[Array] = []
    count, width = np.array(0), 0
    for slab in slabs():
        room = int(np.clip(_HELD_VALUES // max(slab[..., 0].size, 1), *_ROOM))
        count, width = count + (~np.isnan(slab)).sum(axis=-1), width + slab.shape[-1]
        held = [*held, slab] if width * count.size <= _HELD_VALUES and width <= room else []
    ranks = choose(count)
    if held:
        return count, _sort(held, ranks, width)
    found, used = np.full(ranks.shape, np.nan), np.flatnonzero(count)
    for start in range(0, len(used), _BLOCK_ROWS):
        block = np.zeros(count.shape, bool)
        block.flat[used[start : start + _BLOCK_ROWS]] = True
        rows = partial(_rows, slabs, block)
        if width <= (_SHORT_ROW if len(used) > _BLOCK_ROWS else room):
            found[block] = _sort(rows(), ranks[block], width)
        else:
            found[block] = _narrow(rows, count[block], ranks[block], room)
    return count, found


def _rows(slabs: Slabs, chosen: Array) -> Iterator[Array]:
    return (slab[chosen] for slab in slabs())


def _sort(slabs: Iterable[Array], ranks: Array, width: int) -> Array:
    whole, filled = np.empty((*ranks.shape[:-1], width)), 0
    for slab in slabs:
        whole[..., filled : filled + slab.shape[-1]] = slab
        filled += slab.shape[-1]
    whole.sort(axis=-1)
    return np.take_along_axis(whole, ranks, axis=-1)


def _narrow(slabs: Slabs, count: Array, ranks: Array, room: int) -> Array:
    """Slot 2k is the gap below edge k, and slot 2k + 1 holds the values that equal that edge."""
    rows = np.arange(len(count))
    places = ranks + (np.cumsum(count) - count)[:, None]  # In the sorted table of all keys.
    edges = _keys(rows[:, None], np.array([-np.inf, np.inf])).ravel()
    sizes = np.zeros(2 * len(edges), np.int64)
    sizes[2::4] = count
    rng = np.random.default_rng(0)  # It steers the search, and has no say in what is found.
    while True:
        slots = np.searchsorted(np.cumsum(sizes), places, side="right")
        found = edges[slots // 2]
        wanted = np.zeros(len(sizes), bool)
        wanted[slots[slots % 2 == 0]] = True
        if not wanted.any():
            return found.imag
        gaps = np.flatnonzero(wanted)
        chance = room / np.bincount(edges[gaps // 2].real.astype(int), sizes[gaps], len(rows)).clip(
            1
        )
        span = edges[(slots.min(axis=1) - 1) // 2].imag, found.imag.max(axis=1)
        kept = []
        for keys, slot in _placed(slabs, edges, *span):
            keys = keys[wanted[slot]]
            kept.append(keys[rng.random(len(keys)) < chance[keys.real.astype(int)]])
        if chance.min() >= 1:
            skipped = np.cumsum(np.where(wanted, 0, sizes))
            inside = wanted[slots]
            found[inside] = np.sort(np.concatenate(kept))[(places - skipped[slots])[inside]]
            return found.imag
        below = np.cumsum(sizes)[(slots.min(axis=1) - 1) // 2 * 2]  # Keys under a row's span.
        edges = np.unique(np.concatenate([*kept, found.ravel(), edges[(slots - 1) // 2].ravel()]))
        sizes = _count(slabs, edges, span, below)


def _count(slabs: Slabs, edges: Array, span: tuple[Array, Array], below: Array) -> Array:
    """Return the size of each slot. All keys between two rows' spans lie in one gap."""
    sizes = np.zeros(2 * len(edges), np.int64)
    for _, slot in _placed(slabs, edges, *span):
        np.add.at(sizes, slot, 1)
    firsts = 2 * np.searchsorted(edges, _keys(np.arange(len(below)), span[0]))
    sizes[firsts] = np.diff(below - np.cumsum(sizes)[firsts], prepend=0)
    return sizes


def _placed(slabs: Slabs, edges: Array, low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the keys of the values within each row's span, with their slots."""
    for slab in slabs():
        step = max(_PIECE_VALUES // slab.shape[-1], 1)
        for start in range(0, len(slab), step):
            part = slice(start, start + step)
            piece = np.sort(slab[part], axis=-1)  # Keys that are in order are placed far sooner.
            inside = (piece >= low[part, None]) & (piece <= high[part, None])
            keys = _keys(start + np.nonzero(inside)[0], piece[inside])
            edge = np.searchsorted(edges, keys)
            yield keys, 2 * edge + (edges[edge] == keys)


def _keys(rows: Array, values: Array) -> Array:
    keys = np.empty(np.broadcast_shapes(rows.shape, values.shape), complex)
    keys.real, keys.imag = rows, values
    return keys
