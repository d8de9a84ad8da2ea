"""Tracking with a study, while something that the study does not know of pushes the particles."""

import numpy as np
import pandas as pd
import pytest

import mcstudy
from mcstudy.dust.model import estimate, simulate
from mcstudy.dust.parameters import Score
from mcstudy.model.streams import Streams
from mcstudy.tracking.parameters import Filter
from tests.footage.scenes import detections, film, match, rms_error

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

STREAMS = Streams(5, np.arange(1), "simulate")
SHOCK = {
    "particles": 1000,
    "dynamics": "langevin",
    "initial_jitter_m": 0.0,
    "initial_temperature_k": 600.0,
    "drive_kind": "pulse",
    "frames": 400,
    "width_px": 1120,
    "height_px": 960,
}
SMALL = SHOCK | {"particles": 150, "frames": 300, "drive_x_m": -0.006, "drive_width_m": 0.002}
CELL = SHOCK | {"particles": 7, "drive_x_m": -0.001, "drive_width_m": 0.001, "drive_m_s2": 0.3}


def simulated(parameters):
    """Return the study without its drive, and the motion with it."""
    point = mcstudy.Study(parameters=parameters).point()
    motion = simulate(point["plasma"], point["camera"], STREAMS, point["drive"])
    return mcstudy.Study(parameters=parameters | {"drive_kind": "none"}), motion


def errors(tracks, motion):
    late = tracks[tracks.frame >= 50]
    velocity = rms_error(late, motion["truth_velocity"][0], ("vx", "vy"))
    return np.array([rms_error(late, motion["truth"][0]), velocity])


@pytest.fixture(scope="module")
def shock():
    study, motion = simulated(SHOCK)
    return study, motion, detections(motion["truth"][0], 0.1)


def test_a_shock_is_followed_with_no_settings(shock):
    study, motion, table = shock
    tracks = mcstudy.track(table, study=study)
    chosen = tracks.attrs["settings"]
    assert chosen["estimator"] == "imm" and (errors(tracks, motion) <= [0.07, 0.025]).all()
    centre = chosen["trap_x_px"], chosen["trap_y_px"]
    assert centre == pytest.approx(motion["trap_centre"][0], abs=1)
    pd.testing.assert_frame_equal(mcstudy.track(table, study=study, **chosen), tracks)


@pytest.mark.parametrize("estimator", ["ekf", "ekf-tracked", "kalman", "adaptive"])
def test_no_fitted_filter_is_worse_than_the_measurements_in_a_shock(shock, estimator):
    study, motion, table = shock
    assert errors(mcstudy.track(table, study=study, estimator=estimator), motion)[0] < 0.1 * 2**0.5


def test_a_shock_through_a_part_of_the_crystal_is_no_fault_of_the_plasma(shock):
    study, motion, table = shock
    forced, free = (
        mcstudy.track(table, study=s, region=(200, 330, 600, 630)) for s in (study, None)
    )
    assert errors(forced, motion)[0] < errors(free, motion)[0]


@pytest.mark.parametrize(
    ("parameters", "noise", "estimator"),
    [
        (SMALL | {"drive_kind": "none"}, 0.1, "ekf"),
        (SMALL | {"drive_m_s2": 0.05}, 0.1, "imm"),
        (SMALL | {"drive_start_s": 1.1}, 0.3, "imm"),
        (SMALL | {"drive_start_s": 0.02}, 0.03, "imm"),
        (CELL | {"dynamics": "brownian"}, 0.1, "imm"),
    ],
)
def test_the_imm_is_chosen_only_for_a_push_and_its_errors_are_honest(parameters, noise, estimator):
    study, motion = simulated(parameters)
    tracks = mcstudy.track(detections(motion["truth"][0], noise), study=study)
    assert tracks.attrs["settings"]["estimator"] == estimator
    stated = np.sqrt(2 * np.mean(tracks[tracks.frame >= 50][["x_std", "y_std"]] ** 2))
    assert 0.7 < errors(tracks, motion)[0] / stated < 1.4


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "imm"},
        {"estimator": "imm", "smooth": True},
        {"estimator": "ekf", "prediction": "verlet", "sigma_q": 0.03},
    ],
)
def test_tracks_get_the_estimates_that_a_study_gives(settings):
    study, motion = simulated(CELL)
    truth, velocity, centre = (motion[k] for k in ("truth", "truth_velocity", "trap_centre"))
    table = detections(truth[0], 0.1)
    measured = table.sort_values(["frame", "identity"])[["x", "y"]].values.reshape(truth.shape)
    settings = {
        "sigma_q": 0.002,
        "sigma_r": 0.1,
        "push_sigma": 0.1,
        "push_on_chance": 1e-3,
    } | settings
    point = study.point()
    (expected,) = estimate(
        *(truth, velocity, centre, measured, None, point["plasma"], point["camera"]),
        *([Filter(**settings, targets="all")], Score(), STREAMS, ["estimate"]),
    )
    x, y = centre[0]
    with pytest.MonkeyPatch.context() as patch:  # A single filter may be told that it lags.
        patch.setattr("warnings.warn", lambda *_, **__: None)
        tracks = mcstudy.track(table, study=study, trap_x_px=x, trap_y_px=y, **settings)
    assert rms_error(tracks[tracks.frame > 80], expected["estimate"][0]) < 1e-4


def test_a_live_tracker_is_ready_for_a_push_that_comes_after_its_fits():
    study, motion = simulated(CELL | {"width_px": 200, "height_px": 80, "frames": 200})
    truth, tracker = motion["truth"][0], mcstudy.Tracker(study=study, centroid="auto")
    tracks = pd.concat(map(tracker.update, film(truth, (80, 200), noise=8)), ignore_index=True)
    tracks = tracks.assign(identity=match(tracks, truth)[0])
    assert tracker.settings["estimator"] == "imm" and tracks.particle.nunique() == 7
    raw = rms_error(tracks[tracks.frame >= 50], truth, ("x_measured", "y_measured"))
    assert errors(tracks, motion)[0] < 0.9 * raw
