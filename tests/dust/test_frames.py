import numpy as np
import pytest
from scipy import stats

import mcstudy
from tests.dust.twins import light, outputs


def frames(**parameters):
    return mcstudy.render(mcstudy.Study(seed=7, parameters={"burn_in_frames": 0} | parameters))


@pytest.mark.parametrize("sigma", [0.3, 0.75, 1.5, 6.0])
def test_a_noise_free_frame_is_the_integral_of_its_spots(sigma):
    settings = {
        "frames": 3,
        "width_px": 75,
        "height_px": 45,
        "psf_sigma_px": sigma,
        "burn_in_frames": 0,
    }
    settings |= {"read_noise": 0, "bit_depth": 16, "flux": 60000, "background": 100.25}
    for frame, points in zip(frames(**settings), outputs(**settings)["truth"][0], strict=True):
        assert frame.dtype == np.uint16
        assert np.abs(frame - light(points, (45, 75), sigma, 60000) - 100.25).max() < 0.55


@pytest.mark.slow
def test_frames_show_the_driven_motion():
    settings = {"drive_kind": "pulse", "drive_x_m": 0.0, "drive_start_s": 0.0, "drive_m_s2": 0.2}
    settings |= {"frames": 14, "burn_in_frames": 0, "read_noise": 0}
    points = outputs(**settings)["truth"][0, -1]
    assert points[0, 0] > 34
    assert np.abs(frames(**settings)[-1] - light(points, (64, 64), 1.5, 1700) - 10).max() < 0.55


def test_counts_are_clipped_to_the_bit_depth():
    film = frames(frames=5, bit_depth=10, flux=1e5, background=0)
    assert (film.min(), film.max()) == (0, 1023)


def test_motion_blur_averages_the_spot_along_its_velocity():
    settings = {"dynamics": "langevin", "temperature_k": 3e5, "frame_rate_hz": 30, "frames": 20}
    settings |= {"exposure_fraction": 0.8, "read_noise": 0, "bit_depth": 16, "flux": 20000}
    motion = outputs(burn_in_frames=0, **settings)
    q, v = motion["truth"][0, -1], motion["truth_velocity"][0, -1]
    times = (np.arange(400) + 0.5) / 400 - 0.5
    expected = np.mean([light(q + 0.8 * t * v, (64, 64), 1.5, 20000) for t in times], 0) + 10
    assert np.abs(expected - 10 - light(q, (64, 64), 1.5, 20000)).max() > 50
    assert np.abs(frames(**settings)[-1] - expected).max() < 1.5


def test_read_noise_is_normal_out_to_its_tails_and_uncorrelated():
    film = frames(flux=0, background=30000, read_noise=1000, bit_depth=16, frames=10000)
    edges = 30000.5 + 1000 * np.r_[-30, -4.5, -4.2, np.arange(-4, 4.1, 0.25), 4.2, 4.5, 30]
    observed = np.histogram(
        np.arange(2**16), edges, weights=np.bincount(film.ravel(), minlength=2**16)
    )[0]
    expected = np.diff(stats.norm(30000, 1000).cdf(edges)) * film.size
    assert stats.chisquare(observed, expected).pvalue > 1e-4
    _, rows, columns = np.nonzero(film > 34000)
    assert stats.chisquare(np.bincount(rows // 8 * 8 + columns % 8)).pvalue > 1e-4
    noise = (film[:400] - 30000.0) / 1000
    for shift in (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 2, 0), (0, 0, 2), (0, 8, 8):
        assert abs(np.mean(noise * np.roll(noise, shift, (0, 1, 2)))) < 4 / np.sqrt(noise.size)


def test_shot_noise_has_the_variance_of_its_gain_times_the_light():
    still = {
        "diffusion_m2_s": 0,
        "initial_jitter_m": 0,
        "bit_depth": 16,
        "background": 40,
        "frames": 300,
    }
    film = frames(shot_noise_gain=2.5, read_noise=3, flux=20000, **still).astype(float)
    mean = light(outputs(**still)["truth"][0, 0], (64, 64), 1.5, 20000) + 40
    scaled = (film - mean) / np.sqrt(2.5 * mean + 9 + 1 / 12)
    for region in scaled[:, mean > 100], scaled[:, mean <= 100]:
        assert abs(region.mean()) < 4 / np.sqrt(region.size)
        assert abs(region.var() - 1) < 4 * np.sqrt(2.1 / region.size)


def test_rendering_needs_a_single_point_only_where_it_matters():
    short = {"frames": 60}
    swept = mcstudy.Study(parameters=short, sweep={"threshold": [30, 40], "sigma_q": [0.1, 1]})
    assert (mcstudy.render(swept) == mcstudy.render(mcstudy.Study(parameters=short))).all()
    with pytest.raises(mcstudy.InputError, match="--set flux="):
        mcstudy.render(mcstudy.Study(sweep={"flux": [1000, 2000]}))
