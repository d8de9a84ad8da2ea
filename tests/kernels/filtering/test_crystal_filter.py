"""The filter of a whole crystal, against dense and obvious twins."""

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import solve_ivp

from mcstudy.inference.fitting.climb import in_lanes
from mcstudy.inference.fitting.likelihood import LOCKING, Likelihood
from mcstudy.inference.fitting.stretches import Stretch
from mcstudy.inference.fitting.view import View, _sheet, whole_view
from mcstudy.kernels.filtering.mode_gains import mode_gains
from mcstudy.physics.lattice import lattice_sites

PLASMA = {"strength": 24.0, "debye_length": 20.0, "trap": 0.0055, "centre_x": 0.02}
PLASMA |= {"centre_y": -0.01, "damping": 0.01, "kicks": 2e-6, "jumps": 1e-5, "wander": 1e-10}
PLASMA |= {"noise": 0.04, "offset": 0.01, "far": 0.0, "hold": 0.9, "follow": 0.5}
PLASMA |= dict(zip(LOCKING, [0.02, -0.01, 0.01, 0.005, -0.004], strict=True))


def plain_gains(square, rates, start, shares):
    """Return (frame, row) for a lone mode, with Van Loan's matrix exponential."""
    damping, kicks, jumps, wander, noise = rates
    drift = np.array([[0, 1, 0], [-square, -damping, 1], [0, 0, 0]])
    both = linalg.expm(np.block([[-drift, np.diag([jumps, kicks, 0])], [0 * drift, drift.T]]))
    move, p, rows = both[3:, 3:].T, np.diag(start), []
    for t, share in enumerate(shares):
        if t:
            p = move @ p @ move.T + move @ both[:3, 3:] + np.diag([0, 0, wander])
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
    shares = np.array([1, 1, 0.8, 0, 0, 1, 0.5, 1] * 4, float)
    lanes = [
        np.repeat(each[..., None], 16, -1) for each in (np.array([square]), rates, start[:, None])
    ]
    found = mode_gains(*lanes, shares, np.ones(1))[:, :, 0, 3]
    expected = plain_gains(square, rates, start, shares)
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


def plain_innovations(part, p):
    """Filter with eigenvectors and SciPy's integrator. The gains are tested above."""
    stretch, free, outside = part.view.stretch, part.view.free, part.outside
    sites, whole, spin = stretch.sites, part.view.sheet is None, stretch.spin
    nudges = 1e-4 * np.eye(2 * len(sites))[: 2 * free].view(complex)
    pulls = [pair_forces(sites - each, p) - pair_forces(sites + each, p) for each in nudges]
    hold = linalg.block_diag(*outside.hold) * p["strength"]
    values, modes = np.linalg.eigh(np.array(pulls).view(float)[:, : 2 * free] / 2e-4 + hold)
    lanes = in_lanes(p)
    gains = part._gains(lanes, lanes["strength"])[..., 0]
    nodes = np.polynomial.Chebyshev.fit
    trap = p["trap"] - spin**2
    q, v, whitened = stretch.path[0, :free], np.zeros(free, complex), []
    steady = 0 * q if whole else trap * sites[:free] - pair_forces(sites, p)[:free]

    def slopes(t, state):
        q, v = state.reshape(2, -1)
        led = [np.interp(t, np.arange(len(stretch.path)), each) for each in stretch.path.T[free:]]
        a = (
            pair_forces(np.r_[q, led], p)[:free]
            - trap * q
            - (p["damping"] + 2j * spin) * v
            + steady
        )
        if whole:
            a += p["trap"] * (p["centre_x"] + 1j * p["centre_y"]) * np.exp(-1j * spin * t)
        else:
            pushes = [
                np.interp(t, np.arange(len(stretch.path)), f)
                for f in outside.follow.reshape(-1, 2 * free).T
            ]
            moved = (q - sites[:free]).view(float)
            a += (p["strength"] * p["follow"] * np.array(pushes) - p["hold"] * hold @ moved).view(
                complex
            )
        return np.r_[v, a]

    for t, turn in enumerate(stretch.turn):
        if t:
            q, v = solve_ivp(slopes, (t - 1, t), np.r_[q, v], rtol=1e-8).y[:, -1].reshape(2, -1)
        seen = stretch.seen[t, :free]
        error = (
            (stretch.path[t, :free] - q - locking_error(turn * q, p) / turn) * seen / seen.mean()
        )
        by_mode = [nodes(p["strength"] * part._squares, row, 15)(values) for row in gains[t, :4]]
        z, dq, dv, db = (modes @ (gain * (modes.T @ error.view(float))) for gain in by_mode)
        q, v, steady = q + dq.view(complex), v + dv.view(complex), steady + db.view(complex)
        z, at = z.reshape(-1, 2), outside.blinded
        z[at] -= np.tensordot(np.tensordot(outside.blind, z[at]), outside.blind, 1)
        whitened.append(z)
    return np.array(whitened)


@pytest.mark.parametrize("whole", [True, False])
def test_the_innovations_and_their_sums_are_those_of_a_dense_filter(whole):
    rng, count, frames, spin = np.random.default_rng(0), 7 if whole else 19, 12, 0.01
    path = 20 * (lattice_sites(count).T @ [1, 1j]) + 0.002 * np.arange(frames)[:, None] * 1j
    path[:, :7] += 0.05 * rng.normal(size=(frames, 7, 2)) @ [1, 1j]
    seen, turn = rng.random(path.shape) > 0.1, np.exp(1j * spin * np.arange(frames))
    stretch = Stretch(0, path, seen, 0 * turn, turn, spin)
    part_view = View(stretch, 7, np.ones(7, bool), _sheet(stretch.sites, 20.0)[0])
    part = Likelihood(whole_view(stretch) if whole else part_view, 20.0, 20.0, 200.0, 2)
    lanes = in_lanes(PLASMA)
    lanes["damping"][5] = 0.05
    verdict = part.judge(lanes)
    base, other = (plain_innovations(part, PLASMA | {"damping": d}) for d in (0.01, 0.05))
    np.testing.assert_allclose(verdict.whitened, base, atol=0.01)
    logs = part._weights @ part._gains(lanes, lanes["strength"])[:, 4]
    weights = (part.evidence.scored * part.evidence.shares[:, None])[..., None]
    counts = weights[..., 0] * part.kept
    for lane, z in (0, base), (5, other):
        cost = np.sum(weights * z**2) / 2 + counts.sum(1) @ logs[:, lane]
        assert verdict.costs[lane] == pytest.approx(cost, abs=0.2)
    slopes = np.sum(weights * base * (other - base), (0, 2)) + (logs[:, 5] - logs[:, 0]) @ counts
    np.testing.assert_allclose(verdict.slopes[:, 5], slopes, atol=0.02 * abs(slopes).max())
