import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import linalg

from mcstudy.kernels.filtering.ekf import NOT_STARTED, X_VARIANCE, make_noise, make_states
from mcstudy.kernels.filtering.imm import (
    CHANCE,
    IMM_ROWS,
    LOG_LIKELIHOOD,
    Switching,
    advance_modes,
)
from mcstudy.kernels.filtering.imm_smoother import smooth_modes
from mcstudy.kernels.filtering.stepping import make_verlet
from mcstudy.kernels.vector.jit import kernel
from tests.kernels.filtering.test_ekf import ROWS, assert_positive_definite

FRAMES, SLOTS, DAMPING = 40, 16, 0.05
NOISE, SWITCHING = make_noise(0.01, 0.1, on_position=False), Switching(0.3**2, 0.01, 0.2)
VERLET = make_verlet(DAMPING)
KICK = np.kron(np.outer([0.5, 1], [0.5, 1]), np.eye(2))
SWITCHES = np.array([[0.99, 0.01], [0.2, 0.8]])

advance = kernel(lambda *arguments: advance_modes(*arguments))


def scene():
    """Kicked particles with missed frames, and any accelerations and Jacobians at all."""
    rng = np.random.default_rng(0)
    kicks = rng.normal(0, 0.4, (FRAMES, 2, SLOTS)) * (rng.random((FRAMES, 1, SLOTS)) < 0.06)
    measured = kicks.cumsum(0).cumsum(0) + rng.normal(0, 0.1, kicks.shape)
    measured[1:][rng.random(measured[1:].shape) < 0.05] = np.nan
    return measured, rng.normal(0, 0.02, (FRAMES, 5, SLOTS))


def filtered(measured, pushes, noise=NOISE, switching=SWITCHING, vacate_at=None):
    state, nis, states = make_states(SLOTS, rows=IMM_ROWS), np.empty((len(pushes), SLOTS)), []
    for frame, push in enumerate(pushes):
        if frame == vacate_at:
            state[:] = make_states(SLOTS, rows=IMM_ROWS)
        advance(state, push, measured[frame], noise, nis[frame], switching, VERLET)
        states.append(state.copy())
    return np.array(states), nis


def smoothed(states, pushes, noise=NOISE, switching=SWITCHING):
    states = states.copy()
    smooth_modes(states, pushes, noise, switching, VERLET)
    return states


def linear_step(push, around):
    """Return F and u of x' = F x + u, for forces that are linear about a state."""
    flight = linalg.expm([[0, 1, 0], [0, -DAMPING, 1], [0, 0, 0]])  # of q, v and a steady force
    free, forced = np.kron(flight[:2, :2], np.eye(2)), np.kron(flight[:2, 2:], np.eye(2))
    slope = push[[[2, 3], [3, 4]]] @ np.kron([1, flight[0, 2]], np.eye(2))
    return free + forced @ slope, forced @ (push[:2] - slope @ around)


def start(z):
    kalman = KalmanFilter(4, 2)
    kalman.x, kalman.P = np.r_[z, 0, 0], np.diag([0.01, 0.01, 1, 1])
    kalman.H, kalman.R, kalman.B = np.eye(2, 4), 0.01 * np.eye(2), np.eye(4)
    return kalman


def test_the_filter_equals_filterpys_imm():
    measured, pushes = scene()
    states, nis = filtered(measured, pushes)
    assert states[1:, CHANCE].min() < 0.01 and states[1:, CHANCE].max() > 0.99
    for slot in range(SLOTS):
        quiet, pushed = start(measured[0, :, slot]), start(measured[0, :, slot])
        quiet.Q, pushed.Q = 0.01**2 * KICK, (0.01**2 + 0.3**2) * KICK
        imm = IMMEstimator([quiet, pushed], np.array([0.2, 0.01]), SWITCHES)
        for frame in range(1, FRAMES):
            z, found = measured[frame, :, slot], states[frame, :, slot]
            quiet.F, u = linear_step(pushes[frame, :, slot], imm.x)
            pushed.F = quiet.F
            imm.predict(u)
            imm.mu = before = imm.cbar  # filterpy has no miss: the switching alone then acts.
            imm._compute_state_estimate()
            gap, spread = z - imm.x[:2], imm.P[:2, :2] + quiet.R
            if np.isnan(z).any():
                imm._compute_mixing_probabilities()
                assert np.isnan(nis[frame, slot]) and np.isnan(found[LOG_LIKELIHOOD])
            else:
                imm.update(z)
                assert nis[frame, slot] == pytest.approx(gap @ np.linalg.solve(spread, gap))
                assert found[LOG_LIKELIHOOD] == pytest.approx(np.log(before @ imm.likelihood))
            np.testing.assert_allclose(found[:4], imm.x, atol=1e-9)
            np.testing.assert_allclose(found[ROWS], imm.P, atol=1e-9)
            assert found[CHANCE] == pytest.approx(imm.mu[1], abs=1e-9)


def test_the_smoother_equals_least_squares_with_the_chances_of_hindsight():
    measured, pushes = scene()
    states, _ = filtered(measured, pushes)
    found = smoothed(states, pushes)
    for slot in range(4):
        chances = states[:, CHANCE, slot].copy()
        for frame in range(FRAMES - 2, 0, -1):
            now, later = ([1 - chance, chance] for chance in chances[frame : frame + 2])
            chances[frame] = now[1] * (SWITCHES @ (later / (now @ SWITCHES)))[1]
        np.testing.assert_allclose(found[:, CHANCE, slot], chances, atol=1e-12)
        # Each state is linear in the first one and the kicks. Condition all on every measurement.
        first = start(measured[0, :, slot])
        means, roots = [first.x], [np.c_[np.sqrt(first.P), np.zeros((4, 2 * FRAMES - 2))]]
        for frame in range(1, FRAMES):
            f, u = linear_step(pushes[frame, :, slot], states[frame - 1, :4, slot])
            means.append(f @ means[-1] + u)
            roots.append(f @ roots[-1])
            kick = np.sqrt(0.01**2 + chances[frame] * 0.3**2) * np.kron([[0.5], [1]], np.eye(2))
            roots[-1][:, 2 * frame + 2 : 2 * frame + 4] = kick
        means, roots, z = np.array(means), np.array(roots), measured[..., slot]
        seen = np.isfinite(z).all(1) & (np.arange(FRAMES) > 0)
        h = np.concatenate(roots[seen, :2]) / 0.1
        covariance = np.linalg.inv(np.eye(h.shape[1]) + h.T @ h)
        best = covariance @ h.T @ (z - means[:, :2])[seen].ravel() / 0.1
        np.testing.assert_allclose(found[:, :4, slot], means + roots @ best, atol=1e-7)
        expected = roots @ covariance @ roots.swapaxes(1, 2)
        np.testing.assert_allclose(found[..., slot][:, ROWS], expected, atol=1e-7)


def test_tracks_that_follow_each_other_in_a_slot_are_filtered_and_smoothed_apart():
    measured, pushes = scene()
    measured[20:23, :, :8] = np.nan
    both = smoothed(filtered(measured, pushes, vacate_at=20)[0], pushes)
    assert (both[20:23, X_VARIANCE, :8] == NOT_STARTED).all()
    for part in slice(20), slice(20, None):
        alone = smoothed(filtered(measured[part], pushes[part])[0], pushes[part])
        np.testing.assert_array_equal(both[part], alone)


@pytest.mark.parametrize("sigma_r", [1e-4, 1e3])
@pytest.mark.parametrize("sigma_q", [0.0, 0.1])
@pytest.mark.parametrize(
    "switching", [Switching(0.0, 1e-12, 0.999), Switching(100.0, 0.999, 1e-12)]
)
def test_covariances_stay_positive_definite_through_a_wild_measurement(switching, sigma_q, sigma_r):
    measured, pushes = scene()
    measured[25] += 1e3 * sigma_r
    noise = make_noise(sigma_q, sigma_r, on_position=True)
    states, _ = filtered(measured, pushes, noise, switching)
    for each in states, smoothed(states, pushes, noise, switching):
        assert_positive_definite(np.moveaxis(each[:, ROWS], -1, 0))
        assert ((each[1:, CHANCE] >= 0) & (each[1:, CHANCE] <= 1)).all()
