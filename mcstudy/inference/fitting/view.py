"""What the camera does not see: whether the crystal goes on, and how that acts on the rest.

In part of a crystal, the rim has unseen neighbours. So it is *led*: it pushes from where it was
measured, and its own motion is not explained. Only particles well inside it are scored. The unseen
ones are an even sheet of charge that begins half a spacing beyond the rim. How they move is
unknown, so the patterns in which that can push the scored particles do not count.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.spatial import KDTree

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.detections import Points, neighbour_distances, xy
from mcstudy.inference.fitting.stretches import Stretch
from mcstudy.physics.lattice import Array

# In spacings:
_EMPTY = 0.85  # A place so far from every site would hold a particle, if the crystal went on.
_GRAIN = 0.4  # between the points that stand for the sheet
_SHEET_DEPTH = 6.0
_LED_DEPTH, _SCORED_DEPTH = 1.0, 2.0  # from the sheet
_LONGEST_GAP = 6  # frames, which a led particle's path can bridge
_FAINT = 0.003  # of a bond's stiffness
_UNBALANCED = 0.2  # of a neighbour's force


class Sheet(NamedTuple):
    points: Points
    particles: float  # that each point stands for


class View(NamedTuple):
    stretch: Stretch  # with the free particles first
    free: int
    scored: NDArray[np.bool_]  # of those
    sheet: Sheet | None  # None if the whole crystal is seen


class Balance(NamedTuple):
    """The screening under which a parabolic trap best balances the pair forces."""

    debye_length: float
    left: Array  # each particle's unbalanced force, over that of its nearest neighbours


def balance(stretch: Stretch, spacing: float) -> Balance:
    """If the particles stray from their sites, the forces are averaged over some moments."""
    parts = np.array_split(np.arange(len(stretch.path)), max(4000 // len(stretch.sites), 1))
    seen = stretch.seen.sum(1)
    moments = stretch.path[[each[seen[each].argmax()] for each in parts if len(each)]]
    if np.mean(abs(moments - stretch.sites) ** 2) < (0.02 * spacing) ** 2 or len(moments) < 4:
        moments = stretch.sites[None]
    arm = moments.mean(0) - moments.mean()

    def left(log_length: float) -> Array:
        length = spacing * np.exp(log_length)
        pairs, _ = bonds.pairs_within(arm, bonds.reach(length, spacing, 1e-3))
        push = np.mean([bonds.pushes(each, pairs, length) for each in moments], axis=0)
        push /= bonds.unit_force(length).force(spacing)
        return abs(push - arm * np.vdot(arm, push).real / np.vdot(arm, arm).real)

    best = optimize.minimize_scalar(
        lambda x: np.mean(left(x) ** 2), bounds=np.log([0.15, 8]), options={"xatol": 0.05}
    ).x
    return Balance(float(spacing * np.exp(best)), left(best))


def looks_whole(found: Balance) -> bool:
    """At a cut, forces are far out of balance. Other faults of the model are milder, or even."""
    return bool(found.left.max() < max(_UNBALANCED, min(4 * np.median(found.left), 0.5)))


def whole_view(stretch: Stretch) -> View:
    count = stretch.path.shape[1]
    return View(stretch, count, np.ones(count, bool), None)


def partial_view(stretch: Stretch, spacing: float) -> View:
    for attempt in range(4):
        sheet, depth = _sheet(stretch.sites, spacing)
        fleeting = (depth < _LED_DEPTH) & (stretch.gaps().max(0) > _LONGEST_GAP)
        if attempt == 3 or not fleeting.any() or np.count_nonzero(~fleeting) < 4:
            break
        stretch = stretch.of(~fleeting)
    order = np.argsort(depth < _LED_DEPTH, kind="stable")
    free = int(np.count_nonzero(depth >= _LED_DEPTH))
    return View(stretch.of(order), free, depth[order][:free] > _SCORED_DEPTH, sheet)


def _sheet(sites: Points, spacing: float) -> tuple[Sheet, Array]:
    """Return the sheet, and each site's distance from it in local spacings."""
    tree, margin = KDTree(xy(sites)), _SHEET_DEPTH * spacing
    third = neighbour_distances(sites, 3)
    local = np.median(third[tree.query(xy(sites), min(12, len(sites)))[1]], axis=1)
    low, high = xy(sites).min(0) - margin, xy(sites).max(0) + margin
    grain = max(_GRAIN * spacing, np.sqrt(np.prod(high - low) / 1e6))
    x, y = (np.arange(*ends, grain) for ends in zip(low, high, strict=True))
    grid = (x[:, None] + 1j * y).ravel()
    distance, nearest = tree.query(xy(grid))
    empty = grid[distance > _EMPTY * local[nearest]]
    # The sheet reaches back from those places, to halfway between them and the sites.
    beside = KDTree(xy(empty)).query(xy(grid))[0] < 0.55 * local[nearest]
    inside = beside & (distance > 0.48 * local[nearest]) & (distance < margin)
    density = np.mean(2 / np.sqrt(3) / local[nearest[inside]] ** 2)
    sheet = Sheet(grid[inside], float(density * grain**2))
    return sheet, KDTree(xy(sheet.points)).query(xy(sites))[0] / local


class Surroundings(NamedTuple):
    """What the sheet does to the free particles, at unit strength. See `Crystal` for the names."""

    push: Points
    hold: Array  # (free, 2, 2)
    follow: Array
    blind: Array  # (pattern, particle, axis): the pushes that its own motion can give,
    blinded: NDArray[np.int64]  # to these scored particles


def surroundings(view: View, debye_length: float, spacing: float, cutoff: float) -> Surroundings:
    """Each point of the sheet follows the nearest particle."""
    free, sites = view.free, view.stretch.sites
    if view.sheet is None:
        still = np.zeros(free, complex), np.zeros((free, 2, 2)), np.zeros((0, free, 2))
        return Surroundings(*still, np.zeros((0, 0, 2)), np.zeros(0, np.int64))
    points, weight = view.sheet
    close = KDTree(xy(sites[:free])).sparse_distance_matrix(
        KDTree(xy(points)), cutoff, output_type="ndarray"
    )
    i, j = close["i"], close["j"]
    apart = sites[i] - points[j]
    blocks = weight * bonds.springs(apart, bonds.unit_force(debye_length))
    bond = bonds.unit_force(debye_length).stiffness(spacing)
    leader = KDTree(xy(sites)).query(xy(points))[1][j]
    moved = xy(view.stretch.path - sites).reshape(len(view.stretch.path), -1)
    follow = (bonds.block_matrix(i, leader, blocks, (free, len(sites))) @ moved.T).T
    return Surroundings(
        weight * bonds.summed(i, bonds.push_of(apart, debye_length), free),
        bonds.summed_blocks(i, blocks, free),
        np.ascontiguousarray(follow).reshape(len(moved), free, 2),
        *_patterns(view.scored, i, j, blocks / np.sqrt(weight) / bond),
    )


def _patterns(
    scored: np.ndarray, i: np.ndarray, j: np.ndarray, blocks: Array
) -> tuple[Array, NDArray[np.int64]]:
    """Return the strongest singular vectors of the springs from the sheet to scored particles."""
    squares = np.bincount(i, (blocks**2).sum((1, 2)), len(scored))
    particles = np.flatnonzero(scored & (squares > (_FAINT / 20) ** 2))
    if not len(particles):
        return np.zeros((0, 0, 2)), particles
    rows = (2 * particles[:, None] + np.arange(2)).ravel()
    springs = bonds.block_matrix(i, j, blocks, (len(scored), j.max() + 1))[rows]
    values, vectors = np.linalg.eigh((springs @ springs.T).toarray())
    count = min(int(np.sum(values > _FAINT**2)), int(1.5 * scored.sum()))
    return np.ascontiguousarray(vectors.T[::-1][:count]).reshape(
        count, len(particles), 2
    ), particles
