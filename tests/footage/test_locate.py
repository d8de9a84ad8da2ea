import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import mcstudy
from mcstudy.tracking.locating.defects import find_defects
from tests.footage.scenes import as_bytes, draw, drift, f1_score, film, lattice, match

SHAPE = (120, 170)
ROWS, COLUMNS = np.indices(SHAPE)
PATHS = drift(lattice(SHAPE, 25))
FRAMES = film(PATHS, SHAPE)
NOISE = np.random.default_rng(1).normal(0, 1, (10, 128, 160))


def assert_found(frames, paths=PATHS, rms=0.06, **settings):
    """Each particle is found once in each frame, and nothing else is."""
    table = mcstudy.locate(frames, **settings)
    assert f1_score(table, paths) == 1
    assert np.sqrt(np.mean(match(table, paths)[1] ** 2)) < rms
    return table


@pytest.mark.parametrize(
    ("sigma", "spacing", "rms"),
    [
        (0.45, 12, 0.12),
        (0.75, 7, 0.08),
        (1.5, 8, 0.08),
        (1.5, 90, 0.06),
        (3, 35, 0.06),
        (7, 55, 0.15),
    ],
)
@pytest.mark.parametrize("noise", [0, 3])
def test_spots_of_any_size_and_density_need_no_settings(sigma, spacing, rms, noise):
    paths = drift(lattice(SHAPE, spacing))
    assert_found(as_bytes(film(paths, SHAPE, sigma, noise=noise)), paths, rms)


@pytest.mark.parametrize("frames", [FRAMES + 200, 255 - FRAMES], ids=["offset", "dark particles"])
def test_a_studys_threshold_below_the_background_warns_and_the_mend_works(frames):
    with pytest.warns(UserWarning, match="threshold = 40 lies below the background.*centroid=auto"):
        mcstudy.locate(frames, study=mcstudy.Study())
    assert_found(frames, study=mcstudy.Study(), centroid="auto")


def test_the_error_is_close_to_the_cramer_rao_bound():
    paths = drift(lattice((200, 200), 20), frames=20)
    sigma, peak, noise = 1.5, 100, 5
    bound = 2 * noise / (peak * np.sqrt(np.pi)) * (1 + 1 / (12 * sigma**2))
    assert_found(film(paths, (200, 200), sigma, peak, noise=noise), paths, rms=1.05 * bound)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f * 1e-9,
        lambda f: (f / 255).astype(np.float32),
        lambda f: f * 1e12,
        lambda f: f + 1e10,
        lambda f: f - 500,
        lambda f: (f + 60_000).astype(">u2"),
        lambda f: f.round().astype(np.int16) * 16,
        lambda f: as_bytes(f - 14),
        lambda f: f + 1.5 * COLUMNS + 60 * np.cos(ROWS / 50),
        lambda f: np.where((ROWS == 0) & (COLUMNS < 9), np.nan, f),
        lambda f: as_bytes(f[..., None] * [0.2, 1, 0.5]),
    ],
)
def test_scale_offset_and_background_do_not_matter(change):
    assert_found(change(FRAMES))


@pytest.mark.parametrize("settings", [{}, {"invert": True}])
def test_dark_particles_are_found(settings):
    assert assert_found(as_bytes(220 - FRAMES), **settings).attrs["settings"]["invert"] is True


def test_an_inverted_threshold_counts_down_from_full_scale():
    frames = as_bytes(FRAMES)
    dark = mcstudy.locate(255 - frames, invert=True, threshold=40)
    pd.testing.assert_frame_equal(dark, mcstudy.locate(frames, threshold=40))


def test_faint_particles_are_found_among_bright_ones():
    peaks = np.geomspace(25, 400, PATHS.shape[1])
    assert_found(film(PATHS, SHAPE, peak=peaks), rms=0.15)


@pytest.mark.parametrize(("spacing", "least"), [(25, 0.99), (6, 0.97)])
@pytest.mark.parametrize("noise", [0, 2])
def test_one_very_bright_particle_does_not_hide_the_rest(spacing, least, noise):
    paths = drift(lattice(SHAPE, spacing))
    peaks = np.where(np.arange(paths.shape[1]) == 1, 20_000, 40)
    assert f1_score(mcstudy.locate(film(paths, SHAPE, 1.2, peaks, noise=noise)), paths) > least


def test_the_moat_of_a_bright_particle_near_the_edge_is_no_dark_particle():
    paths = drift(lattice((400, 400), 6), frames=1)
    peaks = np.where(np.arange(paths.shape[1]) == 100, 20_000, 40)
    assert f1_score(mcstudy.locate(film(paths, (400, 400), 1.2, peaks, noise=2)), paths) > 0.99


def test_photon_noise_on_black_is_not_taken_for_hot_pixels():
    light = film(drift(PATHS[0], 8), SHAPE, peak=10, background=0, noise=0).clip(0)
    frames = np.random.default_rng(0).poisson(light).astype(np.float32)
    assert not find_defects(frames).describe()


def test_photon_noise_in_uneven_light_yields_no_false_particles():
    light = film(PATHS, SHAPE, peak=300, noise=0) + COLUMNS**2 / 40
    assert_found(np.random.default_rng(0).poisson(light), rms=0.15)


def test_a_streak_is_found_once_at_its_middle():
    paths = drift(lattice(SHAPE, 40))
    along = np.linspace(-1, 1, 30)[:, None] * [8, 3]
    frames = sum(film(paths + offset, SHAPE, 0.8, 12, 0, 0) for offset in along)
    assert_found(frames + film(paths, SHAPE, peak=0), paths, rms=0.3)


@pytest.mark.parametrize(("sigma", "peak"), [(0.75, 3000), (1.5, 2000), (3, 5000), (5, 1e5)])
def test_a_flat_topped_spot_is_found_once(sigma, peak):
    paths = drift(lattice(SHAPE, 60))
    assert_found(as_bytes(film(paths, SHAPE, sigma, peak)), paths, rms=0.15)


def test_one_large_saturated_spot_among_small_ones_is_found_once():
    small = PATHS[:, PATHS[0, :, 0] < 100]
    frames = film(small, SHAPE) + draw([140.3, 60.6], SHAPE, 4, 5000)
    assert_found(as_bytes(frames), np.concatenate([small, [[[140.3, 60.6]]] * 4], axis=1))


@pytest.mark.parametrize(
    "frames",
    [
        NOISE,
        NOISE[0],
        NOISE * 0,
        as_bytes(NOISE * 5 + 10),
        as_bytes(NOISE * 0.2 + 10),
        as_bytes(NOISE * 5),
        as_bytes(NOISE * 5 - 10),
        NOISE + np.arange(160) * 0.5,
        NOISE + 100 * np.exp(-((np.indices((128, 160)) - 70) ** 2).sum(axis=0) / 20_000),
        ndimage.gaussian_filter(NOISE, (0, 1, 1)),
        np.random.default_rng(2).poisson(0.1, NOISE.shape),
        np.random.default_rng(2).poisson(4, NOISE.shape),
    ],
)
def test_pure_noise_yields_no_particles(frames):
    table = mcstudy.locate(frames)
    assert list(table) == ["frame", "x", "y", "mass", "size", "edge"]
    assert table.empty


@pytest.mark.parametrize("settings", [{}, {"centroid": "moment-baseline", "threshold": 1030}])
@pytest.mark.parametrize("sigma", [0.6, 1.5])
def test_hot_and_dead_pixels_go_but_still_particles_stay(sigma, settings):
    paths = drift(lattice(SHAPE, 25).round(), velocity=(0, 0))
    frames = film(paths, SHAPE, sigma, background=1000).astype(np.uint16)
    x, y = paths[0, 0].astype(int)
    frames[:, [y, 0, 119, 25, 25], [x + 4, 0, 80, 100, 101]] = 65_535
    frames[:, 44, 3] = 0
    assert_found(frames, paths, rms=0.08, **settings)
    assert f1_score(mcstudy.locate(frames, repair=False, **settings), paths) < 1


def test_a_pixel_that_flashes_once_is_no_particle():
    frames = FRAMES.copy()
    frames[2, 23, 100] += 400
    assert_found(frames)


@pytest.mark.parametrize("row", [0, -1])
@pytest.mark.parametrize("background", [10, 5000])
def test_a_stamp_in_an_outer_row_is_no_particle(row, background):
    frames = (FRAMES + background).astype(np.uint16)
    frames[:, row, :2] += 900
    assert_found(frames)
    frames[:, row, :14] = np.random.default_rng(0).integers(0, 256, (4, 14))
    assert_found(frames)
    frames[:, row, :40] = 65_535
    assert_found(frames)


@pytest.mark.parametrize("settings", [{}, {"centroid": "moment-baseline", "threshold": 25}])
def test_spots_at_the_edge_are_kept_and_flagged_wherever_they_are_biased(settings):
    gaps = np.arange(-0.4, 7, 0.6)
    along = 14 + 8.2 * np.arange(len(gaps))
    left, bottom = np.c_[gaps, along][::2], np.c_[along + 30, 119 - gaps][1::2]
    paths = drift(np.r_[left, bottom, [[169, 0], [80, 50], [100, 70], [120, 40]]], velocity=(0, 0))
    table = mcstudy.locate(film(paths, SHAPE, noise=0.5), **settings)
    assert f1_score(table, paths) == 1
    _, errors = match(table, paths)
    assert errors[~table.edge].max() < 0.1 < errors[table.edge].max()
    assert not table.edge[table.x.between(6, 163) & table.y.between(6, 113)].any()


def test_particles_that_come_after_a_blank_start_set_the_threshold():
    blank = [np.zeros(SHAPE)] * 9
    table = mcstudy.locate(iter([*blank, *FRAMES]))
    assert f1_score(table.assign(frame=table.frame - 9), PATHS) == 1


@pytest.mark.parametrize(
    "settings", [{}, {"centroid": "threshold"}, {"centroid": "moment-filtered"}]
)
def test_the_chosen_settings_give_the_same_result_again(settings):
    table = assert_found(FRAMES, rms=0.25, **settings)
    pd.testing.assert_frame_equal(table, mcstudy.locate(FRAMES, **table.attrs["settings"]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"treshold": 3}, 'Did you mean "threshold"'),
        ({"filtered_threshold": -1}, "above 0"),
        ({"smooth_sigma_px": 5, "background_sigma_px": 2}, "must exceed"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(mcstudy.InputError, match=message):
        mcstudy.locate(FRAMES, **settings)
