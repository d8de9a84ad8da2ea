"""Tracking with a study, on input with the flaws and units of real footage."""

import numpy as np
import pandas as pd
import pytest

import mcstudy
from tests.footage.scenes import detections, film, match, rms_error
from tests.footage.test_pushes import SHOCK, simulated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPE = (200, 200)
CALM = SHOCK | {"particles": 19, "frames": 100, "width_px": 200, "height_px": 200}
CALM |= {"drive_kind": "none"}


@pytest.fixture(scope="module")
def calm():
    study, motion = simulated(CALM)
    return study, motion["truth"][0], detections(motion["truth"][0], 0.1)


def live(frames, truth, **settings):
    tracks = pd.concat(map(mcstudy.Tracker(**settings).update, frames), ignore_index=True)
    tracks = tracks.assign(identity=match(tracks, truth)[0]).query("identity >= 0")
    return tracks.sort_values(["frame", "identity"])


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"estimator": "imm", "smooth": True}])
def test_false_detections_push_no_particle(calm, settings):
    study, _, table = calm
    beside = table.query("identity == 0 and frame in [0, 30, 60, 61]")
    flawed = pd.concat([table, beside.assign(x=beside.x + 5, identity=-1)])
    tracks, clean = (mcstudy.track(each, study=study, **settings) for each in (flawed, table))
    np.testing.assert_allclose(tracks[tracks.identity >= 0].vx, clean.vx, atol=1e-6)
    assert len(tracks) == len(flawed) and tracks.notna().all(axis=None)


@pytest.mark.slow
def test_false_detections_push_no_particle_in_a_live_tracker(calm):
    study, truth, _ = calm
    flawed = [np.r_[p, p[:1] + 7] if k in (20, 50, 80) else p for k, p in enumerate(truth)]
    tracks, clean = (
        live(film(paths, SHAPE), truth, study=study, centroid="auto") for paths in (flawed, truth)
    )
    assert np.std(tracks.vx.values - clean.vx.values) < 0.1 * clean.vx_std.median()


def test_a_live_tracker_is_honest_about_a_part_of_a_crystal_from_the_start(calm):
    study, truth, _ = calm
    settings = {"estimator": "ekf", "centroid": "auto", "region": (0, 0, 115, 200)}
    tracks = live(film(truth[:64], SHAPE, noise=6), truth, study=study, **settings)
    assert 0.7 < rms_error(tracks, truth) / np.sqrt(2 * np.mean(tracks.x_std**2)) < 1.4


@pytest.mark.parametrize(
    ("region", "settings"),
    [
        ((0, 0, 115, 200), {}),
        ((0, 0, 115, 200), {"estimator": "imm"}),
        (None, {"force_scale": 0.9}),
    ],
)
def test_settings_given_back_give_the_same_tracks(calm, region, settings):
    study, _, table = calm
    tracks = mcstudy.track(table, study=study, region=region, **settings)
    again = mcstudy.track(table, study=study, region=region, **tracks.attrs["settings"])
    pd.testing.assert_frame_equal(again, tracks)


@pytest.mark.slow
def test_a_chosen_imm_finds_the_trap_as_one_that_is_asked_for():
    push = {"drive_x_m": -0.002, "drive_width_m": 0.002, "drive_start_s": 0.06, "drive_m_s2": 0.3}
    study, motion = simulated(SHOCK | {"particles": 40, "frames": 120} | push)
    table = detections(motion["truth"][0], 0.1)
    chosen, asked = (mcstudy.track(table, study=study, estimator=e) for e in ("auto", "imm"))
    assert chosen.attrs["settings"] == asked.attrs["settings"]


def in_metres(table, pixel_m):
    scaled = table.assign(x=table.x * pixel_m, y=table.y * pixel_m)
    return scaled.rename(columns={"x": "x (m)", "y": "y (m)"})


def test_a_noise_in_metres_can_be_given_back(calm):
    table = in_metres(calm[2], 2e-6)
    tracks = mcstudy.track(table)
    again = mcstudy.track(table, **tracks.attrs["settings"])
    np.testing.assert_allclose(again.vx_std, tracks.vx_std, rtol=1e-6)
    with pytest.raises(mcstudy.InputError, match="at least 1e-06 px"):
        mcstudy.track(calm[2], sigma_r=2e-7)
    with pytest.raises(mcstudy.InputError, match="at least 1e-06 px"):
        mcstudy.Tracker(sigma_r=2e-7)


def test_a_studys_lengths_stay_in_its_pixels_whatever_the_tables_unit(calm):
    study = mcstudy.Study(parameters=CALM | {"sigma_q": 0.002, "sigma_r": 0.1, "gate_px": 5})
    pixels = mcstudy.track(calm[2], study=study)
    metres = mcstudy.track(in_metres(calm[2], 5e-5), study=study, pixel_size_m=1)
    assert metres.attrs["settings"]["gate_px"] == pytest.approx(5 * 5e-5)
    late = pixels.frame > 20
    np.testing.assert_allclose(metres.vx_std[late], 5e-5 * pixels.vx_std[late], rtol=1e-3)


def test_a_picture_does_not_replace_the_mask(calm, tmp_path):
    (mask := tmp_path / "mask.png").touch()
    with pytest.raises(mcstudy.InputError, match="is the input"):
        mcstudy.track(calm[2], mask=mask, plot=mask)
