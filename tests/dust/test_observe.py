import numpy as np
import pytest
from scipy import stats

import mcstudy
from mcstudy.kernels.camera.bounds import find_bounds
from mcstudy.physics.kernel_arguments import sensor_of
from mcstudy.physics.parameters import Camera, Optics
from tests.dust.twins import centroids, outputs

METHODS = ["threshold", "moment", "moment-baseline"]
OPTICS = Optics.model_fields
SHORT = {"frames": 40, "burn_in_frames": 0}


def assert_measured_are_centroids(member, settings, thresholds):
    """Every detection, a particle's or a false one, is one that SciPy finds in the whole frame."""
    sweep = {"threshold": thresholds, "centroid": METHODS}
    found = outputs(range(member, member + 1), sweep=sweep, **settings)
    film = mcstudy.render(mcstudy.Study(seed=7, parameters=settings), member=member)
    points = [(threshold, method) for threshold in thresholds for method in METHODS]
    for k, (threshold, method) in enumerate(points):
        extra = 0
        for frame, measured in zip(film, found["measured"][k, 0], strict=True):
            expected = centroids(frame, method, threshold, settings.get("min_area_px", 1))
            seen = measured[~np.isnan(measured[:, 0])]
            for point in seen:
                assert np.abs(expected - point).max(axis=1).min() < 1e-10
            extra += len(expected) - len(seen)
        assert found["false_alarms"][k, 0] * len(film) == pytest.approx(extra)
    return found


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"psf_sigma_px": 0.75},
        {"psf_sigma_px": 2.6, "flux": 5000},
        {"read_noise": 7.5},
        {"read_noise": 14, "min_area_px": 3},
        {"width_px": 131, "height_px": 43, "bit_depth": 12, "flux": 9000},
        {"width_px": 42, "height_px": 37},
        {"shot_noise_gain": 0.5, "exposure_fraction": 1},
        {"shot_noise_gain": 2, "read_noise": 2, "width_px": 67},
        {"shot_noise_gain": 6, "read_noise": 3, "min_area_px": 2},
        {"particles": 19, "width_px": 128, "height_px": 128},
        {"particles": 70, "width_px": 250, "height_px": 250, "frames": 8},
    ],
)
def test_measurements_are_the_centroids_of_the_rendered_frames(settings):
    found = assert_measured_are_centroids(5, SHORT | settings, [40.0, 55.5])
    assert np.isnan(found["measured"]).mean() < 0.05


@pytest.mark.parametrize("seed", range(60))
def test_lazy_drawing_equals_the_whole_frame_for_any_optics(seed):
    """With and without shot noise, long streaks and spots that touch, just above the bound."""
    rng = np.random.default_rng(seed)
    sigma, noise, background = rng.uniform(0.3, 2.6), rng.uniform(0, 8), rng.uniform(0, 30)
    settings = {"psf_sigma_px": sigma, "read_noise": noise, "background": background}
    settings |= {"flux": rng.uniform(100, 4000), "width_px": int(rng.integers(42, 140))}
    settings |= {"height_px": int(rng.integers(37, 70)), "initial_jitter_m": rng.uniform(0, 1e-4)}
    gain = 10 ** rng.uniform(-1.5, 1) * (seed % 2)
    settings |= {"shot_noise_gain": gain, "exposure_fraction": rng.uniform() * (seed % 3 > 0)}
    if seed % 3 == 2:
        settings |= {"dynamics": "langevin", "temperature_k": 3e5, "frame_rate_hz": 20}
        settings |= {"initial_temperature_k": 3e5, "steps_per_frame": 100, "gate_px": 8}
    reach = 3.12 * np.sqrt(gain * background + noise**2) + 2.62 * gain if gain else 4 * noise
    threshold = background + reach + rng.uniform(1, 8)
    settings, optics = SHORT | settings, Optics(**{k: settings[k] for k in settings if k in OPTICS})
    assert find_bounds(sensor_of(Camera(), optics, 0), gain or None, 7, threshold) is not None
    assert_measured_are_centroids(seed, settings, [threshold])


@pytest.mark.parametrize("threshold", [32, 36, 40])
def test_false_alarms_come_at_the_rate_of_photon_noise(threshold):
    found = outputs(64, particles=1, flux=0, threshold=threshold, shot_noise_gain=1)
    count = found["false_alarms"].sum() * 401 + np.isfinite(found["measured"][..., 0]).sum()
    photons = np.arange(80)
    chance = stats.poisson(10).pmf(photons) @ stats.norm(photons, 5).sf(threshold + 0.5)
    expected = 64 * 401 * (4096 * chance - 2 * 63 * 127 * chance**2)
    assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("threshold", [25, 30, 32])
def test_false_alarms_come_at_the_normal_tails_rate(threshold):
    found = outputs(64, particles=1, flux=0, threshold=threshold)
    count = found["false_alarms"].sum() * 401 + np.isfinite(found["measured"][..., 0]).sum()
    chance = stats.norm(10, 5).sf(threshold + 0.5)
    expected = 64 * 401 * (4096 * chance - 2 * 63 * 127 * chance**2)  # Touching pixels merge.
    assert abs(count - expected) < 4 * np.sqrt(expected)


def test_each_particle_gets_its_own_track():
    found = outputs(16, particles=19, width_px=128, height_px=128, frames=100)
    assert np.abs(found["measured"] - found["truth"]).max() < 0.6
    assert not found["lost_tracks"].any() and not found["identity_swaps"].any()


def test_a_lone_particle_owes_nothing_to_the_lattice_spacing():
    measured = outputs(4, particles=1, sweep={"spacing_m": [1e-5, 1e-3]})["measured"]
    assert (measured[0] == measured[1]).all()


def test_a_faint_particle_is_missed_and_its_ended_tracks_are_counted():
    found = outputs(8, flux=360, memory_frames=2)
    seen = ~np.isnan(found["measured"][..., 0])
    np.testing.assert_allclose(found["missed"], 1 - seen[:, 50:, 0].mean(1))
    assert 0.1 < found["missed"].mean() < 0.9
    # A track ends in the fourth frame after its last measurement, and no other ends.
    ended = seen[:, :-4] & ~seen[:, 1:-3] & ~seen[:, 2:-2] & ~seen[:, 3:-1]
    assert found["lost_tracks"].tolist() == ended.sum((1, 2)).tolist()


def test_tracks_that_change_particle_are_counted_as_swaps():
    hot = {"dynamics": "langevin", "temperature_k": 3e6, "damping_per_s": 5, "frame_rate_hz": 25}
    found = outputs(8, gate_px=25, width_px=160, height_px=160, steps_per_frame=200, **hot, **SHORT)
    strayed = np.linalg.norm(found["measured"] - found["truth"], axis=-1) > 10
    assert strayed.any()
    assert found["identity_swaps"].tolist() == strayed.sum((1, 2)).tolist()


def test_a_threshold_below_the_background_fails_rather_than_measure_the_whole_image():
    found = outputs(2, bit_depth=16, background=100, sweep={"threshold": [40, 130]}, **SHORT)
    assert found["failed"].tolist() == [[True] * 2, [False] * 2]
    assert "raise threshold to about 130" in found["errors"][0]


def test_photon_noise_counts_towards_a_background_that_passes_the_threshold():
    camera = SHORT | {"bit_depth": 12, "background": 1000, "shot_noise_gain": 1}
    found = outputs(1, sweep={"threshold": [1005, 1100]}, **camera)
    assert found["failed"].tolist() == [[True], [False]]
    assert "raise threshold to about 1197.9" in found["errors"][0]
    sparse = SHORT | {"bit_depth": 12, "shot_noise_gain": 100, "read_noise": 0, "flux": 2e4}
    assert not outputs(1, threshold=12, **sparse)["failed"].any()  # One pixel in ten passes.


def test_a_target_never_seen_fails_its_member_at_that_point_only():
    found = outputs(3, sweep={"threshold": [40, 250]}, **SHORT)
    assert found["failed"].tolist() == [[False] * 3, [True] * 3]
    assert all("never seen" in error for error in found["errors"])
    assert np.isnan(found["estimate_mse"][1]).all()
    assert not found["measured_count_by_frame"][1].any()
