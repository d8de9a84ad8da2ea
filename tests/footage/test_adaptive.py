"""The adaptive filter: its kernels against SciPy and filterpy, and its fit against the truth."""

import numpy as np
import pandas as pd
import pytest
from filterpy.common import van_loan_discretization
from filterpy.kalman import IMMEstimator, KalmanFilter

import mcstudy
from mcstudy.kernels.filtering.along_tracks import by_track, innovation_sums
from mcstudy.tracking.filtering.mode_likelihood import INERTIAL, Series, likeliest
from tests.footage.scenes import detections, lattice, rms_error, swinging

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = lattice((220, 220), 25)
# Share, chance of leaving, frequency, drag, noises on x, w, a and u, and on the measurement.
MODES = np.array(
    [
        [0.8, 0.02, 0.3, 0.05, 0, 0.02, 0.004, 0.001, 0.1],
        [0.2, 0.1, 0.7, 0.4, 0.05, 0.3, 0.2, 0.1, 0.2],
    ]
)


def peer(mode, first):
    """Return filterpy's filter for a mode, at a track's first measurement."""
    frequency, drag, *kicks, noise = mode[2:]
    rates = np.array([[0, 1, 0, 1], [0, -drag, 1, 0], [0, -(frequency**2), 0, 0], [0, 0, 0, 0]])
    kalman = KalmanFilter(4, 1)
    kalman.F, kalman.Q = van_loan_discretization(rates, np.diag(kicks), 1)
    kalman.H, kalman.R = np.eye(1, 4), np.array([[noise**2]])
    grown = np.zeros((4, 4))
    for _ in range(512):
        grown = kalman.F @ grown @ kalman.F.T + kalman.Q
    swing = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0]])
    kalman.x = np.array([[first], [0], [0], [0.0]])
    kalman.P = swing @ grown @ swing.T + np.diag([noise**2, 0, 0, 1])
    return kalman


def reported(mean, spread):
    parts = np.array([[1, 0, 0, 0], [0, 1, 0, 1]])
    return [*(parts @ mean).ravel(), *np.sqrt(np.diag(parts @ spread @ parts.T))]


def tracked_with(modes, table, **settings):
    motion = "/".join(",".join(map(str, mode)) for mode in modes)
    with pytest.MonkeyPatch.context() as patch:  # These modes are not meant to fit.
        patch.setattr("warnings.warn", lambda *_, **__: None)
        return mcstudy.track(table, motion=motion, sigma_q=1, sigma_r=1, **settings)


def test_each_track_equals_filterpys_imm():
    paths, _ = swinging(SITES[:11], 40, np.where(np.arange(40)[:, None] > 20, 1.0, 0.5), 15)
    share, leaving = MODES[:, :2].T
    switching = np.diag(1 - leaving) + np.outer(leaving, share * leaving / (share @ leaving))
    for _, rows in tracked_with(MODES, detections(paths, 0.1)).groupby("particle"):
        for axis in "xy":
            first, *later = rows[f"{axis}_measured"]
            imm, expected = IMMEstimator([peer(m, first) for m in MODES], share, switching), []
            for z in later:
                imm.predict()
                imm.update(z)
                expected.append(reported(imm.x, imm.P))
            found = rows[[axis, f"v{axis}", f"{axis}_std", f"v{axis}_std"]][1:]
            np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_mode_equals_filterpys_filter_and_smoother_through_misses(smooth):
    table = detections(swinging(SITES[:9], 30, 0.5, 20)[0], 0.1)
    table = table[((table.frame + table.identity) % 7 != 5) | (table.frame == 0)]
    for _, rows in tracked_with(MODES[:1], table, smooth=smooth).groupby("particle"):
        kalman, seen = peer(MODES[0], rows.x_measured.iloc[0]), rows.set_index("frame").x_measured
        start = kalman.x, kalman.P
        later = kalman.batch_filter([seen.get(k) for k in range(1, rows.frame.max() + 1)])[:2]
        means, spreads = (np.r_[[a], b] for a, b in zip(start, later, strict=True))
        if smooth:
            means, spreads = kalman.rts_smoother(means, spreads)[:2]
        expected = np.array(list(map(reported, means, spreads)))[rows.frame]
        np.testing.assert_allclose(rows[["x", "vx", "x_std", "vx_std"]], expected, atol=1e-6)


def test_the_fit_finds_the_mode_that_made_the_series():
    kalman, rng = peer([1, 1, 0.4, 0.1, 0, 0.05, 0, 0, 0.08], 0), np.random.default_rng(0)
    state, places = np.zeros((100, 4)), []
    for _ in range(200):
        state = state @ kalman.F.T + rng.multivariate_normal(np.zeros(4), kalman.Q, 100)
        places.append(state[:, 0] + rng.normal(0, 0.08, 100))
    found = likeliest(Series(np.transpose(places[100:])), INERTIAL).parameters
    assert found[[0, 3, 7]] == pytest.approx([0.4, 0.05, 0.08], rel=0.06)
    assert found[1] == pytest.approx(0.1, rel=0.2)


def test_the_sums_of_innovations_equal_the_obvious_ones():
    rng = np.random.default_rng(0)
    number, whitened = rng.integers(0, 5, 300), rng.uniform(-3, 3, (2, 300))
    order = by_track(number)
    np.testing.assert_array_equal(order, np.argsort(number, kind="stable"))
    age = pd.Series(number).groupby(number).cumcount().to_numpy(float) + 1
    count, squares, products, runs, _ = innovation_sums(order, age, whitened)
    series = [whitened[:, number == k][:, 2:] for k in range(5)]
    assert (count, runs) == (580, sum(s.shape[1] // 8 for s in series))
    lagged = [sum((s[:, k:] * s[:, : s.shape[1] - k]).sum() for s in series) for k in range(5)]
    np.testing.assert_allclose([squares, *products], [lagged[0], *lagged])


def errors(tracks, velocity):
    """Return the velocity's radial RMS error, and the stated one."""
    later = tracks[tracks.frame > 0]
    stated = np.sqrt(np.mean(later.vx_std**2 + later.vy_std**2))
    return rms_error(later, velocity, ("vx", "vy")), stated


@pytest.mark.parametrize(
    ("smooth", "most"), [(False, 0.07), pytest.param(True, 0.025, marks=pytest.mark.slow)]
)
def test_a_wave_in_a_crystal_is_not_taken_for_diffusion(smooth, most):
    paths, velocity = swinging(SITES, 300, 0.5, 20)
    tracks = mcstudy.track(detections(paths, 0.1), smooth=smooth)
    error, stated = errors(tracks, velocity)
    assert tracks.attrs["settings"]["process_noise"] == "acceleration"
    assert error < most
    assert error < 1.4 * stated
    assert smooth or error > 0.7 * stated  # A smoother cannot know that a wave is perfectly pure.


def test_the_plain_filter_too_takes_a_wave_for_inertia():
    table = detections(swinging(SITES, 100, 0.5, 20)[0], 0.1)
    chosen = mcstudy.track(table, estimator="kalman").attrs["settings"]
    assert (chosen["estimator"], chosen["process_noise"]) == ("kalman", "acceleration")


def test_a_sharp_front_in_noise_is_not_taken_for_diffusion():
    late = np.arange(80)[:, None] - 20 - SITES[:, 0] / 6
    table = detections(SITES + np.tanh(late)[..., None] * [1.5, 1], 0.3)
    assert mcstudy.track(table).attrs["settings"]["process_noise"] == "acceleration"


def test_a_few_hot_particles_and_many_cold_ones_each_get_honest_velocities():
    sites = lattice((500, 500), 25)
    hot = np.arange(len(sites)) % 100 == 50
    paths, velocity = swinging(sites, 100, np.where(hot, 3, 0.1), np.where(hot, 11, 30))
    tracks = mcstudy.track(detections(paths, 0.1))
    assert tracks.particle.nunique() == len(sites)
    for part in tracks[hot[tracks.identity]], tracks[~hot[tracks.identity]]:
        error, stated = errors(part[part.frame > 4], velocity)
        assert error < 0.2  # That of two-frame differences, by noise alone.
        assert 0.7 < error / stated < 1.4


def test_the_chosen_settings_give_the_same_tracks():
    table = detections(swinging(SITES, 60, 1, 14)[0], 0.1)
    first = mcstudy.track(table)
    assert first.attrs["settings"]["estimator"] == "adaptive"
    pd.testing.assert_frame_equal(mcstudy.track(table, **first.attrs["settings"]), first)
    assert mcstudy.track(table, sigma_r=0.11).attrs["settings"]["sigma_r"] == 0.11


@pytest.mark.parametrize(
    "motion", ["fast", "1,2,3", "1,2,0,0,0,1,0,0,1", "1,.1,0,0,0,nan,0,0,1", ""]
)
def test_modes_that_make_no_sense_are_refused_before_any_work(motion):
    with pytest.raises(mcstudy.InputError, match="does not describe modes"):
        mcstudy.track("no such file.tif", motion=motion)
