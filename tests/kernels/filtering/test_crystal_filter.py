"""The filter of a whole crystal, against dense and obvious twins."""

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

from mcstudy.inference.fitting.field_of_view import FieldOfView, _sheet, whole_view
from mcstudy.inference.fitting.likelihood import LOCKING, Likelihood, in_lanes
from mcstudy.inference.fitting.segments import Segment
from mcstudy.kernels.filtering.mode_gains import mode_gains
from mcstudy.physics.lattice import lattice_sites

PLASMA = {"strength": 24.0, "debye_length": 20.0, "trap": 0.0055, "centre_x": 0.02}
PLASMA |= {
    "centre_y": -0.01,
    "damping": 0.01,
    "q_velocity": 2e-6,
    "q_position": 1e-5,
    "q_force": 1e-10,
}
PLASMA |= {
    "noise": 0.04,
    "offset": 0.01,
    "far_force": 0.0,
    "outer_stiffness": 0.9,
    "outer_force": 0.5,
}
PLASMA |= dict(zip(LOCKING, [0.02, -0.01, 0.01, 0.005, -0.004], strict=True))


def plain_gains(square, rates, start, coverage):
    """Return (frame, row) for a lone mode, with Van Loan's matrix exponential."""
    damping, q_velocity, q_position, q_force, noise = rates
    drift = np.array([[0, 1, 0], [-square, -damping, 1], [0, 0, 0]])
    both = linalg.expm(
        np.block([[-drift, np.diag([q_position, q_velocity, 0])], [0 * drift, drift.T]])
    )
    move, p, rows = both[3:, 3:].T, np.diag(start), []
    for t, share in enumerate(coverage):
        if t:
            p = move @ p @ move.T + move @ both[:3, 3:] + np.diag([0, 0, q_force])
        if not share:
            rows.append(np.zeros(6))
            continue
        variance = p[0, 0] + (noise + (1 - share) * p[0, 0]) / share
        gain = p[0] / variance
        p = p - np.outer(gain, p[0])
        rows.append([variance**-0.5, *gain, np.log(variance), p[1, 1]])
    return np.array(rows)


@pytest.mark.parametrize(("square", "damping"), [(0.0, 0.0), (0.02, 0.005), (1.0, 0.5), (-1e-3, 2)])
def test_the_gains_are_those_of_a_plain_kalman_filter(square, damping):
    rates, start = np.array([damping, 1e-5, 1e-4, 1e-9, 2e-3]), np.array([0.01, 0.005, 1e-6])
    coverage = np.array([1, 1, 0.8, 0, 0, 1, 0.5, 1] * 4, float)
    lanes = [
        np.repeat(each[..., None], 16, -1) for each in (np.array([square]), rates, start[:, None])
    ]
    found = mode_gains(*lanes, coverage, np.ones(1))[:, :, 0, 3]
    expected = plain_gains(square, rates, start, coverage)
    assert (abs(found - expected) <= 1e-3 * abs(expected).max(0)).all()


def pair_forces(z, p):
    apart = z[:, None] - z + 1e5 * np.eye(len(z))
    r, length = abs(apart), p["debye_length"]
    return p["strength"] * (apart / r * np.exp(-r / length) * (1 / r**2 + 1 / (r * length))).sum(1)


def locking_error(z, p):
    def along(x, y):
        x, y = 2 * np.pi * x, 2 * np.pi * y
        mixed = np.sin(2 * x) * np.cos(y) + np.sin(x) * np.cos(2 * y) / 2
        terms = np.sin(x), np.sin(x) * np.cos(y), np.sin(2 * x), mixed, np.sin(3 * x)
        return sum(p[name] * term for name, term in zip(LOCKING, terms, strict=True))

    return along(z.real, z.imag) + 1j * along(z.imag, z.real)


def plain_innovations(likelihood, p):
    """Filter with eigenvectors and SciPy's integrator. The gains are tested above."""
    segment, free, outside = likelihood.view.segment, likelihood.view.free, likelihood.outside
    sites, whole, spin = segment.sites, likelihood.view.sheet is None, segment.spin
    steps = 1e-4 * np.eye(2 * len(sites))[: 2 * free].view(complex)
    changes = [pair_forces(sites - each, p) - pair_forces(sites + each, p) for each in steps]
    outer = linalg.block_diag(*outside.stiffness) * p["strength"]
    values, modes = np.linalg.eigh(np.array(changes).view(float)[:, : 2 * free] / 2e-4 + outer)
    lanes = in_lanes(p)
    gains = likelihood._gains(lanes, lanes["strength"])[..., 0]
    nodes = np.polynomial.Chebyshev.fit
    trap = p["trap"] - spin**2
    q, v, whitened = segment.path[0, :free], np.zeros(free, complex), []
    steady = 0 * q if whole else trap * sites[:free] - pair_forces(sites, p)[:free]

    def slopes(t, state):
        q, v = state.reshape(2, -1)
        boundary = [
            np.interp(t, np.arange(len(segment.path)), each) for each in segment.path.T[free:]
        ]
        a = (
            pair_forces(np.r_[q, boundary], p)[:free]
            - trap * q
            - (p["damping"] + 2j * spin) * v
            + steady
        )
        if whole:
            a += p["trap"] * (p["centre_x"] + 1j * p["centre_y"]) * np.exp(-1j * spin * t)
        else:
            forces = [
                np.interp(t, np.arange(len(segment.path)), f)
                for f in outside.moving_force.reshape(-1, 2 * free).T
            ]
            moved = (q - sites[:free]).view(float)
            a += (
                p["strength"] * p["outer_force"] * np.array(forces)
                - p["outer_stiffness"] * outer @ moved
            ).view(complex)
        return np.r_[v, a]

    for t, rotation in enumerate(segment.rotation):
        if t:
            q, v = solve_ivp(slopes, (t - 1, t), np.r_[q, v], rtol=1e-8).y[:, -1].reshape(2, -1)
        seen = segment.seen[t, :free]
        error = (
            (segment.path[t, :free] - q - locking_error(rotation * q, p) / rotation)
            * seen
            / seen.mean()
        )
        by_mode = [
            nodes(p["strength"] * likelihood._nodes, row, 15)(values) for row in gains[t, :4]
        ]
        z, dq, dv, db = (modes @ (gain * (modes.T @ error.view(float))) for gain in by_mode)
        q, v, steady = q + dq.view(complex), v + dv.view(complex), steady + db.view(complex)
        z, at = z.reshape(-1, 2), outside.nuisance_particles
        z[at] -= np.tensordot(np.tensordot(outside.nuisance, z[at]), outside.nuisance, 1)
        whitened.append(z)
    return np.array(whitened)


@pytest.mark.parametrize("whole", [True, False])
def test_the_innovations_and_their_sums_are_those_of_a_dense_filter(whole):
    rng, count, frames, spin = np.random.default_rng(0), 7 if whole else 19, 12, 0.01
    path = 20 * (lattice_sites(count).T @ [1, 1j]) + 0.002 * np.arange(frames)[:, None] * 1j
    path[:, :7] += 0.05 * rng.normal(size=(frames, 7, 2)) @ [1, 1j]
    seen, rotation = rng.random(path.shape) > 0.1, np.exp(1j * spin * np.arange(frames))
    segment = Segment(0, path, seen, 0 * rotation, rotation, spin)
    part_view = FieldOfView(segment, 7, np.ones(7, bool), _sheet(segment.sites, 20.0)[0])
    likelihood = Likelihood(whole_view(segment) if whole else part_view, 20.0, 20.0, 200.0, 2)
    lanes = in_lanes(PLASMA)
    lanes["damping"][5] = 0.05
    found = likelihood.evaluate(lanes)
    base, other = (plain_innovations(likelihood, PLASMA | {"damping": d}) for d in (0.01, 0.05))
    np.testing.assert_allclose(found.whitened, base, atol=0.01)
    logs = likelihood._weights @ likelihood._gains(lanes, lanes["strength"])[:, 4]
    weights = (likelihood.observed.scored * likelihood.observed.coverage[:, None])[..., None]
    counts = weights[..., 0] * likelihood.kept
    for lane, z in (0, base), (5, other):
        cost = np.sum(weights * z**2) / 2 + counts.sum(1) @ logs[:, lane]
        assert found.costs[lane] == pytest.approx(cost, abs=0.2)
    slopes = np.sum(weights * base * (other - base), (0, 2)) + (logs[:, 5] - logs[:, 0]) @ counts
    np.testing.assert_allclose(found.differences[:, 5], slopes, atol=0.02 * abs(slopes).max())
