"""The likelihood of one stretch under a plasma, and its derivatives. In pixels and frames.

A Kalman filter follows all particles under the full forces, by RK4. Its covariance is diagonal in
the normal modes, and its gains are polynomials of the sparse stiffness matrix, so no eigenvectors
are needed. A missed particle's neighbours count for it. Five Fourier terms of pixel locking, each
particle's steady offset and the forces beyond the cut-off are fitted too.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import eigsh

from mcstudy.inference.fitting import bonds
from mcstudy.inference.fitting.detections import Points, xy
from mcstudy.inference.fitting.view import Surroundings, View, surroundings
from mcstudy.kernels.filtering import crystal_filter as filtering
from mcstudy.kernels.filtering.mode_gains import LOG_VARIANCE, VELOCITY_VARIANCE, mode_gains
from mcstudy.kernels.motion.trial_plasmas import Crystal
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.physics.lattice import Array

LOCKING = tuple(f"locking_{n}" for n in range(filtering.LOCKING_TERMS))

_NEAR, _COUPLED = 2.3, 4.1  # in spacings
_MODES = 24  # The frequencies at which the gains are found.
_SERIES_ERROR = 3e-3
_PHASE_PER_STEP, _MOST_STEPS = 0.5, 8
_PROBES = 64
_LONG_GAP = 8  # frames
_ANGLES = np.pi * (np.arange(_MODES) + 0.5) / _MODES
_TO_SERIES = np.cos(np.outer(np.arange(_MODES), _ANGLES)) * 2 / _MODES
_TO_SERIES[0] /= 2


def locking_of(plasma: Mapping[str, float]) -> float:
    """Return about the RMS error that pixel locking gives a position along an axis."""
    return math.sqrt(sum(plasma[name] ** 2 for name in LOCKING) / 2)


class Verdict(NamedTuple):
    """What sixteen plasmas make of a stretch. Slopes and products are against the first plasma."""

    costs: Array  # minus the log-likelihood
    slopes: Array  # (free, lane): each particle's part in the change of the cost, to first order
    products: Array  # (lane, lane): Fisher's information
    whitened: np.ndarray  # (frame, free, axis): the first plasma's innovations, over their spread
    steady: Points  # its steady forces, at the end
    heat: Array  # the count of its velocities, their sum of squares, and that of their errors


class Likelihood:
    """The pairs, and the shapes of the modes, are those of the screening that it is made with."""

    def __init__(
        self, view: View, debye_length: float, spacing: float, cutoff: float, settle: int
    ) -> None:
        """The first ``settle`` frames are not scored, since the filter starts from a guess."""
        self.view, self.spacing, self._length = view, spacing, debye_length
        stretch, free, length = view.stretch, view.free, self._length
        sites = self._sites = stretch.sites
        whole = view.sheet is None
        pairs, r = bonds.pairs_within(sites, 1.6 * cutoff if whole else cutoff)
        felt = (r <= cutoff) & (pairs[:, 0] < free)
        far = bonds.pushes(sites, pairs[r > cutoff], length)
        self.pairs, near = pairs[felt], r[felt] < _NEAR * spacing
        self.outside = surroundings(view, length, spacing, min(cutoff, 8 * spacing))
        self._crystal = Crystal(
            path=xy(stretch.path),
            sites=xy(sites),
            near=self.pairs[near],
            distant=self.pairs[~near],
            far=xy(far[:free]),
            hold=np.ascontiguousarray(self.outside.hold.reshape(-1, 4)[:, [0, 1, 3]]),
            follow=self.outside.follow,
            origin=stretch.origin,
            turn=stretch.turn,
            spin=stretch.spin,
            steps=1,
            whole=whole,
        )
        seen = np.ascontiguousarray(stretch.seen[:, :free])
        scored = _trusted(view, pairs[r < 1.4 * spacing], settle)
        blind, blinded = self.outside.blind, self.outside.blinded
        self.evidence = filtering.Evidence(seen, seen.mean(1), scored, blind, blinded)
        self.kept = np.ones(free)  # The share of each particle's innovations that counts.
        self.kept[blinded] -= np.sum(blind**2, axis=(0, 2)) / 2
        self._find_modes()
        self._step = np.mean(abs(np.diff(stretch.path[:, :free], axis=0)) ** 2)
        self._swing = np.mean(abs(stretch.path - sites)[:, :free] ** 2)

    def _find_modes(self) -> None:
        free, each = self.view.free, np.arange(self.view.free)
        matrix = bonds.stiffness_matrix(
            self._sites, self.pairs, self._length, _COUPLED * self.spacing
        )[: 2 * free, : 2 * free]
        matrix = matrix + bonds.block_matrix(each, each, self.outside.hold, (free, free))
        low, high = _eigenvalue_range(matrix)
        middle, half = (high + low) / 2, (high - low) / 2
        scaled = (matrix - middle * sparse.eye_array(2 * free)) / half
        blocks = scaled.tobsr((2, 2))
        starts, columns = (each.astype(np.int32) for each in (blocks.indptr, blocks.indices))
        self._stiffness = filtering.Stiffness(starts, columns, np.ascontiguousarray(blocks.data))
        self._squares = middle + half * np.cos(_ANGLES)
        self._weights = _moments(scaled, self.view.scored, self.outside) @ _TO_SERIES
        self.mean_square = float(self._weights @ self._squares)

    def fastest(self, plasma: Mapping[str, float]) -> float:
        """Return the highest angular frequency."""
        square = plasma["strength"] * self._scale(plasma["debye_length"]) * self._squares[0]
        return math.sqrt(max(square + plasma["trap"], 0))

    def _scale(self, length: Array | float) -> Array:
        """Return the stiffness of a bond under some screening, over that under our own."""
        stiffness = bonds.unit_force(self._length).stiffness(self.spacing)
        return bonds.unit_force(length).stiffness(self.spacing) / stiffness

    def judge(self, plasmas: Mapping[str, Array]) -> Verdict:
        """Filter the stretch. Each value of ``plasmas`` has sixteen lanes."""
        p, evidence, free = plasmas, self.evidence, self.view.free
        strength = p["strength"] * self._scale(p["debye_length"])
        rows = [p["strength"], 1 / p["debye_length"], p["trap"], p["centre_x"], p["centre_y"]]
        rows += [p["damping"], *(strength * p[name] for name in ("far", "hold", "follow"))]
        table = np.array(rows + [p[name] for name in LOCKING])
        gains = self._gains(p, strength)
        rate = max(math.sqrt(abs(strength * self._squares[0] + p["trap"]).max()), *p["damping"])
        crystal = self._crystal._replace(steps=min(math.ceil(rate / _PHASE_PER_STEP), _MOST_STEPS))
        state = filtering.make_state(crystal, self._first_steady(p))
        sums = filtering.make_sums(len(gains), free)
        series = _series(gains[:, :LOG_VARIANCE], evidence.shares)
        filtering.filter_crystal(
            crystal, evidence, self._stiffness, aligned(table.shape, table), series, state, sums
        )
        logs = gains[:, LOG_VARIANCE]
        weights = evidence.scored * evidence.shares[:, None] * self.kept
        velocities = 2 * evidence.scored.sum(1) * evidence.shares
        unknown = velocities @ gains[:, VELOCITY_VARIANCE, :, 0] @ self._weights
        counts, mean_log = weights.sum(1), self._weights @ logs
        change = logs - logs[..., :1]
        spread = (change * (counts[:, None] * self._weights)[..., None]).reshape(-1, len(table.T))
        return Verdict(
            costs=sums.squares / 2 + counts @ mean_log,
            slopes=sums.scores + weights.T @ (mean_log - mean_log[:, :1]),
            products=sums.products + spread.T @ change.reshape(spread.shape) / 2,
            whitened=sums.whitened,
            steady=state.steady[:, 0, 0] + 1j * state.steady[:, 1, 0],
            heat=np.array([velocities.sum(), sums.speeds.sum(), unknown]),
        )

    def _gains(self, p: Mapping[str, Array], strength: Array) -> Array:
        squares = self._squares[:, None] * strength + p["trap"]
        usual = self.mean_square * strength + abs(p["trap"])
        start = np.empty((3, *squares.shape))
        start[0], start[1] = 4 * p["noise"] ** 2 + self._step, self._step
        if (
            self._crystal.whole
        ):  # The force that it takes to hold a particle a little off its place.
            start[2] = p["offset"] ** 2 * usual * np.hypot(squares, 0.02 * usual)
        else:
            start[2] = self._swing * usual[0] ** 2
        rates = np.array([p["damping"], p["kicks"], p["jumps"], p["wander"], p["noise"] ** 2])
        return mode_gains(squares, rates, start, self.evidence.shares, self._weights)

    def _first_steady(self, p: Mapping[str, Array]) -> Array:
        """In part of a crystal, start from the steady forces that hold all at their sites."""
        free = self.view.free
        if self._crystal.whole:
            return np.zeros((free, 2, len(p["trap"])))
        push = {
            length: xy(bonds.pushes(self._sites, self.pairs, length)[:free])
            for length in set(p["debye_length"])
        }
        pairs = np.stack([push[length] for length in p["debye_length"]], axis=-1) * p["strength"]
        return (p["trap"] - self._crystal.spin**2) * self._crystal.sites[:free, :, None] - pairs


def _trusted(view: View, neighbours: np.ndarray, settle: int) -> np.ndarray:
    """Say what is scored. A long gap spoils a particle's forecasts, and those around it."""
    gaps = view.stretch.gaps()
    lost = ndimage.binary_dilation(gaps > _LONG_GAP, np.ones((_LONG_GAP, 1)))
    late = np.cumsum(lost, axis=0)
    lost = late > np.pad(late, [(settle, 0), (0, 0)])[: len(late)]
    spoilt = lost.copy()
    for i, j in neighbours[lost.sum(0)[neighbours].any(1)]:
        spoilt[:, i] |= lost[:, j]
        spoilt[:, j] |= lost[:, i]
    spoilt[:settle] = True
    return np.ascontiguousarray(view.scored & ~spoilt[:, : view.free])


def _eigenvalue_range(matrix: sparse.csr_array) -> tuple[float, float]:
    """Return bounds with a little room."""
    if matrix.shape[0] <= 200:
        low, high = np.linalg.eigvalsh(matrix.toarray())[[0, -1]]
    else:
        start = np.cos(np.arange(matrix.shape[0]) ** 2.0)
        options = {"which": "LA", "tol": 3e-3, "v0": start, "return_eigenvectors": False}
        high = eigsh(matrix, 1, **options)[0]
        low = high - eigsh(high * sparse.eye_array(len(start)) - matrix, 1, **options)[0]
    room = 0.01 * (high - low) + 1e-9 * abs(high)
    return float(low - room), float(high + room)


def _moments(scaled: sparse.csr_array, scored: np.ndarray, outside: Surroundings) -> Array:
    """Return the mean diagonal of each Chebyshev polynomial of a matrix, where it is scored."""
    rows = np.repeat(scored, 2)
    probes = np.eye(len(rows))[:, rows] if rows.sum() <= 2 * _PROBES else _signs(rows)
    blind = outside.blind.reshape(len(outside.blind), 2 * len(outside.blinded))
    blinded = (2 * outside.blinded[:, None] + np.arange(2)).ravel()
    probes[blinded] -= blind.T @ (blind @ probes[blinded])
    terms, moments = (probes, scaled @ probes), []
    for _ in range(_MODES):
        moments.append(np.vdot(probes, terms[0]))
        terms = terms[1], 2 * (scaled @ terms[1]) - terms[0]
    return np.array(moments) / moments[0]


def _signs(rows: np.ndarray) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (len(rows), _PROBES)) * rows[:, None]


def _series(gains: Array, shares: Array) -> Array:
    """Expand the gains, in as many terms as the usual frame needs."""
    series = _TO_SERIES @ gains
    sizes = abs(series[shares > 0, :3, :, 0])
    tails = np.cumsum(sizes[..., ::-1], axis=2)[..., ::-1] / sizes.sum(2, keepdims=True).clip(
        1e-300
    )
    terms = max(2, np.count_nonzero(np.median(tails.max(1), axis=0) > _SERIES_ERROR))
    return np.ascontiguousarray(series[:, :, :terms])
