"""The likelihood of one segment under a plasma, and its derivatives. In pixels and frames.

A Kalman filter follows all particles under the full forces, by RK4. Its covariance is diagonal in
the normal modes, and its gains are polynomials of the sparse stiffness matrix, so no eigenvectors
are needed. A missed particle's neighbours count for it. Five Fourier terms of pixel locking, each
particle's steady force and the forces beyond the cut-off are fitted too.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import eigsh

from mcstudy.inference.fitting import forces
from mcstudy.inference.fitting.detections import Points
from mcstudy.inference.fitting.field_of_view import FieldOfView, Surroundings, surroundings
from mcstudy.kernels.filtering import crystal_filter as filtering
from mcstudy.kernels.filtering.mode_gains import LOG_VARIANCE, VELOCITY_VARIANCE, mode_gains
from mcstudy.kernels.motion.trial_plasmas import Crystal
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.lattice import Array
from mcstudy.tracking.points import pairs

Values = dict[str, float]
"""A plasma. ``q_position``, ``q_velocity`` and ``q_force`` are its process noise: the variances
that a frame adds to a position, a velocity and a steady force. ``thermal``, if given, is that of
the velocities. ``noise`` is a measurement's standard deviation, and ``offset`` that of a site."""

LOCKING = tuple(f"locking_{n}" for n in range(filtering.LOCKING_TERMS))

_NEAR, _COUPLED = 2.3, 4.1  # in spacings
_NODES = 24  # The Chebyshev nodes: the eigenvalues at which the gains are found.
_SERIES_ERROR = 3e-3
_PHASE_PER_STEP, _MOST_STEPS = 0.5, 8
_PROBES = 64
_LONG_GAP = 8  # frames
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_SERIES = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * 2 / _NODES
_TO_SERIES[0] /= 2


def locking_rms(plasma: Values) -> float:
    """Return about the RMS error that pixel locking gives a position along an axis."""
    return math.sqrt(sum(plasma[name] ** 2 for name in LOCKING) / 2)


def q_velocity(p: Mapping[str, Any]) -> Any:
    """Return the variance that a frame adds to a velocity. A fixed temperature decides it."""
    return 2 * p["damping"] * p["thermal"] if "thermal" in p else p["q_velocity"]


def in_lanes(plasma: Mapping[str, float | Array]) -> dict[str, Array]:
    return {name: np.full(LANES, value, float) for name, value in plasma.items()}


class Evaluation(NamedTuple):
    """The likelihood of a segment under sixteen plasmas. Differences are from the first plasma."""

    costs: Array  # minus the log-likelihood
    differences: Array  # (free, lane): each particle's part in that of the cost, to first order
    information: Array  # (lane, lane): Fisher's
    whitened: np.ndarray  # (frame, free, axis): the first plasma's standardised innovations
    steady: Points  # its steady forces, at the end
    velocity_sums: Array  # the count of its velocities, their sum of squares, and their errors'


class Likelihood:
    """The bonds, and the shapes of the modes, are those of the screening that it is made with."""

    def __init__(
        self, view: FieldOfView, debye_length: float, spacing: float, cutoff: float, burn_in: int
    ) -> None:
        """The first ``burn_in`` frames are not scored, since the filter starts from a guess."""
        self.view, self.spacing, self._length = view, spacing, debye_length
        segment, free = view.segment, view.free
        sites = self._sites = segment.sites
        bonds, r = forces.bonds_within(sites, 1.6 * cutoff if view.whole else cutoff)
        acting = (r <= cutoff) & (bonds[:, 0] < free)
        far = forces.net_forces(sites, bonds[r > cutoff], debye_length)
        self.bonds, self._bond_lengths = bonds[acting], r[acting]
        near = self._bond_lengths < _NEAR * spacing
        outside = self.outside = surroundings(view, debye_length, spacing, min(cutoff, 8 * spacing))
        self._crystal = Crystal(
            path=pairs(segment.path),
            sites=pairs(sites),
            near=self.bonds[near],
            distant=self.bonds[~near],
            far_force=pairs(far[:free]),
            outer_stiffness=np.ascontiguousarray(outside.stiffness.reshape(-1, 4)[:, [0, 1, 3]]),
            outer_force=outside.moving_force,
            origin=segment.origin,
            rotation=segment.rotation,
            spin=segment.spin,
            steps=1,
            whole=view.whole,
        )
        seen = np.ascontiguousarray(segment.seen[:, :free])
        scored = _scored(view, bonds[r < 1.4 * spacing], burn_in)
        nuisance, affected = outside.nuisance, outside.nuisance_particles
        self.observed = filtering.Observations(seen, seen.mean(1), scored, nuisance, affected)
        self.kept = np.ones(free)  # The share of each particle's innovations that counts.
        self.kept[affected] -= np.sum(nuisance**2, axis=(0, 2)) / 2
        self._find_spectrum()
        self._square_step = np.mean(abs(np.diff(segment.path[:, :free], axis=0)) ** 2)
        self._square_displacement = np.mean(abs(segment.path - sites)[:, :free] ** 2)

    def _find_spectrum(self) -> None:
        free, each = self.view.free, np.arange(self.view.free)
        matrix = forces.stiffness_matrix(
            self._sites, self.bonds, self._length, _COUPLED * self.spacing
        )[: 2 * free, : 2 * free]
        matrix = matrix + forces.block_matrix(each, each, self.outside.stiffness, (free, free))
        low, high = _eigenvalue_range(matrix)
        middle, half = (high + low) / 2, (high - low) / 2
        scaled = (matrix - middle * sparse.eye_array(2 * free)) / half
        blocks = scaled.tobsr((2, 2))
        starts, columns = (each.astype(np.int32) for each in (blocks.indptr, blocks.indices))
        self._stiffness = filtering.Stiffness(starts, columns, np.ascontiguousarray(blocks.data))
        self._nodes = middle + half * np.cos(_ANGLES)
        self._weights = _moments(scaled, self.view.scored, self.outside) @ _TO_SERIES
        self.mean_eigenvalue = float(self._weights @ self._nodes)

    def top_frequency(self, plasma: Values) -> float:
        """Return the highest angular frequency."""
        square = plasma["strength"] * self._scale(plasma["debye_length"]) * self._nodes[0]
        return math.sqrt(max(square + plasma["trap"], 0))

    def balancing_trap(self, debye_length: float) -> float:
        """Return the trap that balances pair forces of unit strength."""
        radii = abs(self._sites - self._sites.mean())
        return forces.unit_force(debye_length).balancing_trap(self._bond_lengths, radii)

    def _scale(self, length: Array | float) -> Array:
        """Return the stiffness of a bond under some screening, over that under our own."""
        stiffness = forces.unit_force(self._length).stiffness(self.spacing)
        return forces.unit_force(length).stiffness(self.spacing) / stiffness

    def evaluate(self, plasmas: Mapping[str, Array]) -> Evaluation:
        """Filter the segment. Each value of ``plasmas`` has sixteen lanes."""
        p, observed, free = plasmas, self.observed, self.view.free
        strength = p["strength"] * self._scale(p["debye_length"])
        rows = [p["strength"], 1 / p["debye_length"], p["trap"], p["centre_x"], p["centre_y"]]
        scaled = [strength * p[name] for name in ("far_force", "outer_stiffness", "outer_force")]
        table = np.array([*rows, p["damping"], *scaled, *(p[name] for name in LOCKING)])
        gains = self._gains(p, strength)
        rate = max(math.sqrt(abs(strength * self._nodes[0] + p["trap"]).max()), *p["damping"])
        crystal = self._crystal._replace(steps=min(math.ceil(rate / _PHASE_PER_STEP), _MOST_STEPS))
        state = filtering.make_state(crystal, self._initial_steady(p))
        sums = filtering.make_sums(len(gains), free)
        series = _series(gains[:, :LOG_VARIANCE], observed.coverage)
        filtering.filter_crystal(
            crystal, observed, self._stiffness, aligned(table.shape, table), series, state, sums
        )
        logs = gains[:, LOG_VARIANCE]
        weights = observed.scored * observed.coverage[:, None] * self.kept
        velocities = 2 * observed.scored.sum(1) * observed.coverage
        unresolved = velocities @ gains[:, VELOCITY_VARIANCE, :, 0] @ self._weights
        counts, mean_log = weights.sum(1), self._weights @ logs
        change = logs - logs[..., :1]
        weighted = (change * (counts[:, None] * self._weights)[..., None]).reshape(-1, LANES)
        return Evaluation(
            costs=sums.squares / 2 + counts @ mean_log,
            differences=sums.scores + weights.T @ (mean_log - mean_log[:, :1]),
            information=sums.products + weighted.T @ change.reshape(weighted.shape) / 2,
            whitened=sums.whitened,
            steady=state.steady[:, 0, 0] + 1j * state.steady[:, 1, 0],
            velocity_sums=np.array([velocities.sum(), sums.squared_speeds.sum(), unresolved]),
        )

    def _gains(self, p: Mapping[str, Array], strength: Array) -> Array:
        squares = self._nodes[:, None] * strength + p["trap"]
        mean = self.mean_eigenvalue * strength + abs(p["trap"])
        start = np.empty((3, *squares.shape))
        start[0], start[1] = 4 * p["noise"] ** 2 + self._square_step, self._square_step
        if self.view.whole:  # The force that it takes to hold a particle a little off its site.
            start[2] = p["offset"] ** 2 * mean * np.hypot(squares, 0.02 * mean)
        else:
            start[2] = self._square_displacement * mean[0] ** 2
        rates = p["damping"], p["q_velocity"], p["q_position"], p["q_force"], p["noise"] ** 2
        return mode_gains(squares, np.array(rates), start, self.observed.coverage, self._weights)

    def _initial_steady(self, p: Mapping[str, Array]) -> Array:
        """In part of a crystal, start from the steady forces that hold all at their sites."""
        free = self.view.free
        if self.view.whole:
            return np.zeros((free, 2, LANES))
        by_length = {
            length: pairs(forces.net_forces(self._sites, self.bonds, length)[:free])
            for length in set(p["debye_length"])
        }
        net = np.stack([by_length[length] for length in p["debye_length"]], -1) * p["strength"]
        return (p["trap"] - self._crystal.spin**2) * self._crystal.sites[:free, :, None] - net


def _scored(view: FieldOfView, neighbours: np.ndarray, burn_in: int) -> np.ndarray:
    """Say what is scored. A long gap spoils a particle's predictions, and those around it."""
    gaps = view.segment.gaps()
    lost = ndimage.binary_dilation(gaps > _LONG_GAP, np.ones((_LONG_GAP, 1)))
    late = np.cumsum(lost, axis=0)
    lost = late > np.pad(late, [(burn_in, 0), (0, 0)])[: len(late)]
    spoilt = lost.copy()
    for i, j in neighbours[lost.sum(0)[neighbours].any(1)]:
        spoilt[:, i] |= lost[:, j]
        spoilt[:, j] |= lost[:, i]
    spoilt[:burn_in] = True
    return np.ascontiguousarray(view.scored & ~spoilt[:, : view.free])


def _eigenvalue_range(matrix: sparse.csr_array) -> tuple[float, float]:
    """Return bounds with a small margin."""
    if matrix.shape[0] <= 200:
        low, high = np.linalg.eigvalsh(matrix.toarray())[[0, -1]]
    else:
        start = np.cos(np.arange(matrix.shape[0]) ** 2.0)
        options = {"which": "LA", "tol": 3e-3, "v0": start, "return_eigenvectors": False}
        high = eigsh(matrix, 1, **options)[0]
        low = high - eigsh(high * sparse.eye_array(len(start)) - matrix, 1, **options)[0]
    margin = 0.01 * (high - low) + 1e-9 * abs(high)
    return float(low - margin), float(high + margin)


def _moments(scaled: sparse.csr_array, scored: np.ndarray, outside: Surroundings) -> Array:
    """Return the mean diagonal of each Chebyshev polynomial of a matrix, where it is scored."""
    rows = np.repeat(scored, 2)
    if rows.sum() <= 2 * _PROBES:
        probes = np.eye(len(rows))[:, rows]
    else:  # Hutchinson's estimate.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows), _PROBES)) * rows[:, None]
    affected = (2 * outside.nuisance_particles[:, None] + np.arange(2)).ravel()
    nuisance = outside.nuisance.reshape(len(outside.nuisance), len(affected))
    probes[affected] -= nuisance.T @ (nuisance @ probes[affected])
    terms, moments = (probes, scaled @ probes), []
    for _ in range(_NODES):
        moments.append(np.vdot(probes, terms[0]))
        terms = terms[1], 2 * (scaled @ terms[1]) - terms[0]
    return np.array(moments) / moments[0]


def _series(gains: Array, coverage: Array) -> Array:
    """Expand the gains, in as many terms as the typical frame needs."""
    series = _TO_SERIES @ gains
    sizes = abs(series[coverage > 0, :3, :, 0])
    totals = sizes.sum(2, keepdims=True).clip(1e-300)
    tails = np.cumsum(sizes[..., ::-1], axis=2)[..., ::-1] / totals
    terms = max(2, np.count_nonzero(np.median(tails.max(1), axis=0) > _SERIES_ERROR))
    return np.ascontiguousarray(series[:, :, :terms])
