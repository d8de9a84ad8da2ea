"""What the camera does not see: whether the crystal goes on, and how that acts on the rest.

In part of a crystal, the rim has unseen neighbours. So it is a prescribed *boundary*: it acts from
where it was measured, and its own motion is not explained. Only particles well inside it are
scored. The unseen ones are a uniform sheet of charge that begins half a spacing beyond the rim.
Their motion is unknown, so the patterns of force that it can cause are projected out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from mcstudy.inference.fitting import forces
from mcstudy.inference.fitting.detections import Points, neighbour_distances
from mcstudy.inference.fitting.segments import Segment
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import kd_tree, pairs

# In spacings:
_EMPTY = 0.85  # A place so far from every site would hold a particle, if the crystal went on.
_GRID_STEP = 0.4  # between the points that stand for the sheet
_SHEET_DEPTH = 6.0
_BOUNDARY_DEPTH, _SCORED_DEPTH = 1.0, 2.0  # from the sheet
_LONGEST_GAP = 6  # frames, which a boundary particle's path can bridge
_NEGLIGIBLE = 0.003  # of a bond's stiffness
_UNBALANCED = 0.2  # of a neighbour's force


class Sheet(NamedTuple):
    points: Points
    particles: float  # that each point stands for


class FieldOfView(NamedTuple):
    segment: Segment  # with the free particles first
    free: int
    scored: NDArray[np.bool_]  # of those
    sheet: Sheet | None = None

    @property
    def whole(self) -> bool:
        """Say whether the whole crystal is seen."""
        return self.sheet is None


def force_balance(segment: Segment, spacing: float) -> tuple[float, bool]:
    """Return the Debye length at which a trap best balances the forces, and whether it does.

    If the particles move far from their sites, the forces are averaged over some snapshots.
    """
    blocks = np.array_split(np.arange(len(segment.path)), max(4000 // len(segment.sites), 1))
    seen = segment.seen.sum(1)
    snapshots = segment.path[[each[seen[each].argmax()] for each in blocks if len(each)]]
    if np.mean(abs(snapshots - segment.sites) ** 2) < (0.02 * spacing) ** 2 or len(snapshots) < 4:
        snapshots = segment.sites[None]
    arm = snapshots.mean(0) - snapshots.mean()

    def residual(log_length: float) -> Array:
        length = spacing * np.exp(log_length)
        pair = forces.unit_force(length)
        bonds, _ = forces.bonds_within(arm, pair.cutoff(spacing, 1e-3))
        net = np.mean([forces.net_forces(each, bonds, length) for each in snapshots], axis=0)
        net /= pair.force(spacing)
        return abs(net - arm * np.vdot(arm, net).real / np.vdot(arm, arm).real)

    best = optimize.minimize_scalar(
        lambda x: np.mean(residual(x) ** 2), bounds=np.log([0.15, 8]), options={"xatol": 0.05}
    ).x
    unbalanced = residual(best)  # over the force of a nearest neighbour
    # At a cut, forces are far out of balance. Other misfits are milder, or uniform.
    limit = max(_UNBALANCED, min(4 * np.median(unbalanced), 0.5))
    return float(spacing * np.exp(best)), bool(unbalanced.max() < limit)


def whole_view(segment: Segment) -> FieldOfView:
    count = segment.path.shape[1]
    return FieldOfView(segment, count, np.ones(count, bool))


def partial_view(segment: Segment, spacing: float) -> FieldOfView:
    for attempt in range(4):
        sheet, depth = _sheet(segment.sites, spacing)
        intermittent = (depth < _BOUNDARY_DEPTH) & (segment.gaps().max(0) > _LONGEST_GAP)
        if attempt == 3 or not intermittent.any() or np.count_nonzero(~intermittent) < 4:
            break
        segment = segment.subset(~intermittent)
    order = np.argsort(depth < _BOUNDARY_DEPTH, kind="stable")
    free = int(np.count_nonzero(depth >= _BOUNDARY_DEPTH))
    return FieldOfView(segment.subset(order), free, depth[order][:free] > _SCORED_DEPTH, sheet)


def _sheet(sites: Points, spacing: float) -> tuple[Sheet, Array]:
    """Return the sheet, and each site's distance from it in local spacings."""
    tree, margin = kd_tree(sites), _SHEET_DEPTH * spacing
    third = neighbour_distances(sites, 3)
    local = np.median(third[tree.query(pairs(sites), min(12, len(sites)))[1]], axis=1)
    low, high = pairs(sites).min(0) - margin, pairs(sites).max(0) + margin
    step = max(_GRID_STEP * spacing, np.sqrt(np.prod(high - low) / 1e6))
    x, y = (np.arange(*ends, step) for ends in zip(low, high, strict=True))
    grid = (x[:, None] + 1j * y).ravel()
    distance, nearest = tree.query(pairs(grid))
    empty = grid[distance > _EMPTY * local[nearest]]
    # The sheet reaches back from those places, to halfway between them and the sites.
    beside = kd_tree(empty).query(pairs(grid))[0] < 0.55 * local[nearest]
    inside = beside & (distance > 0.48 * local[nearest]) & (distance < margin)
    density = np.mean(2 / np.sqrt(3) / local[nearest[inside]] ** 2)
    sheet = Sheet(grid[inside], float(density * step**2))
    return sheet, kd_tree(sheet.points).query(pairs(sites))[0] / local


class Surroundings(NamedTuple):
    """What the sheet does to the free particles, at unit strength."""

    resting_force: Points  # if it rests
    stiffness: Array  # (free, 2, 2): that it adds
    moving_force: Array  # (frame, free, axis): the change, if it moves with the rim
    nuisance: Array  # (pattern, particle, axis): the forces that its own motion can give,
    nuisance_particles: NDArray[np.int64]  # to these scored particles


def surroundings(view: FieldOfView, length: float, spacing: float, cutoff: float) -> Surroundings:
    """Each point of the sheet follows the nearest particle. ``length`` is Debye's."""
    free, sites = view.free, view.segment.sites
    if view.sheet is None:
        still = np.zeros(free, complex), np.zeros((free, 2, 2)), np.zeros((0, free, 2))
        return Surroundings(*still, np.zeros((0, 0, 2)), np.zeros(0, np.int64))
    points, weight = view.sheet
    close = kd_tree(sites[:free]).sparse_distance_matrix(
        kd_tree(points), cutoff, output_type="ndarray"
    )
    i, j = close["i"], close["j"]
    apart, pair = sites[i] - points[j], forces.unit_force(length)
    blocks = weight * pair.hessian(pairs(apart))
    leader = kd_tree(sites).query(pairs(points))[1][j]
    moved = pairs(view.segment.path - sites).reshape(len(view.segment.path), -1)
    moving = (forces.block_matrix(i, leader, blocks, (free, len(sites))) @ moved.T).T
    return Surroundings(
        weight * forces.sum_by(i, forces.bond_forces(apart, length), free),
        forces.sum_blocks_by(i, blocks, free),
        np.ascontiguousarray(moving).reshape(len(moved), free, 2),
        *_nuisance_patterns(view.scored, i, j, blocks / np.sqrt(weight) / pair.stiffness(spacing)),
    )


def _nuisance_patterns(
    scored: np.ndarray, i: np.ndarray, j: np.ndarray, blocks: Array
) -> tuple[Array, NDArray[np.int64]]:
    """Return the strongest singular vectors of the coupling from the sheet to scored particles."""
    squares = np.bincount(i, (blocks**2).sum((1, 2)), len(scored))
    particles = np.flatnonzero(scored & (squares > (_NEGLIGIBLE / 20) ** 2))
    if not len(particles):
        return np.zeros((0, 0, 2)), particles
    rows = (2 * particles[:, None] + np.arange(2)).ravel()
    coupling = forces.block_matrix(i, j, blocks, (len(scored), j.max() + 1))[rows]
    values, vectors = np.linalg.eigh((coupling @ coupling.T).toarray())
    count = min(int(np.sum(values > _NEGLIGIBLE**2)), int(1.5 * scored.sum()))
    strongest = np.ascontiguousarray(vectors.T[::-1][:count])
    return strongest.reshape(count, len(particles), 2), particles
