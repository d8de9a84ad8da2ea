"""What a study scores is what runs on footage."""

import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import mcstudy
from mcstudy import InputError, ResultWarning, Study
from tests.dust.twins import outputs

FOOTAGE = dict.fromkeys(("centroid", "gate_px", "sigma_q", "sigma_r"), "auto") | {"linker": "flow"}
SHORT = {"frames": 70, "burn_in_frames": 10, "targets": "all"}
CRYSTAL = {"particles": 61, "width_px": 256, "height_px": 256, "dynamics": "langevin"}
SLOW = pytest.mark.slow


def assert_same_estimates(found, tracks, tolerance=0.0):
    """Compare at each of the study's measurements."""
    frame, particle = np.nonzero(np.isfinite(found["measured"][0, ..., 0]))
    rows = tracks.set_index(["frame", "x_measured", "y_measured"])
    rows = rows.loc[list(zip(frame, *found["measured"][0, frame, particle].T, strict=True))]
    ours = np.c_[
        found["estimate"][0, frame, particle], found["estimate_velocity"][0, frame, particle]
    ]
    assert len(rows) > 0.8 * found["measured"][0, ..., 0].size and not found["errors"]
    np.testing.assert_allclose(ours, rows[["x", "y", "vx", "vy"]].fillna(0), 0, tolerance)


def film(member=3, **parameters):
    study = Study(seed=7, parameters=SHORT | parameters)
    return study, mcstudy.render(study, member=member)


@pytest.mark.filterwarnings("ignore::mcstudy.ResultWarning")
@pytest.mark.parametrize(
    ("scene", "settings"),
    [
        ({}, {"estimator": "auto"}),
        ({}, {"estimator": "ptv"}),
        ({"read_noise": 20.0, "flux": 1100.0, "background": 100.0}, {"estimator": "adaptive"}),
        ({}, {"estimator": "kalman", "linker": "nearest", "centroid": "quadratic", "split": 0.3}),
        pytest.param(CRYSTAL, {"estimator": "adaptive", "smooth": True}, marks=SLOW),
    ],
)
def test_a_study_with_the_settings_of_footage_gives_the_estimates_of_track(scene, settings):
    levels = ("smooth_sigma_px", "background_sigma_px", "filtered_threshold")
    chosen = FOOTAGE | dict.fromkeys(levels * ("centroid" in settings), "auto") | settings
    found = outputs([3], **SHORT | scene | chosen)
    assert_same_estimates(found, mcstudy.track(film(**scene)[1], **settings))


@pytest.mark.filterwarnings("ignore::mcstudy.ResultWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "auto"},
        {"estimator": "ekf"},
        {"estimator": "ekf", "sigma_q": 0.1, "sigma_r": 0.1**0.5, "gate_px": 3.0},  # The defaults.
        {"estimator": "ekf", "centroid": "moment", "sigma_q": 0.02, "sigma_r": 0.1, "gate_px": 4.0},
        pytest.param(
            {"estimator": "imm", "push_sigma": "auto", "push_on_chance": "auto"}, marks=SLOW
        ),
        pytest.param({"estimator": "ekf-joint", "smooth": True}, marks=SLOW),
    ],
)
def test_so_it_does_when_track_is_given_the_study(settings):
    study, frames = film(**FOOTAGE | settings)
    tracks = mcstudy.track(frames, study=study)
    assert_same_estimates(outputs([3], **study.parameters), tracks)
    assert settings["estimator"] in (tracks.attrs["settings"]["estimator"], "auto")


def test_a_study_takes_the_settings_that_track_reports():
    tracks = mcstudy.track(film()[1], estimator="adaptive")
    assert_same_estimates(outputs([3], **SHORT | tracks.attrs["settings"]), tracks)


@pytest.mark.parametrize(
    "estimator", ["kalman", "ekf-tracked", pytest.param("ekf-joint", marks=SLOW)]
)
def test_footage_takes_the_methods_of_the_fused_kernels(estimator):
    study, frames = film(estimator=estimator, sigma_q=0.03, sigma_r=0.08, smooth=True)
    found = outputs([3], **study.parameters)
    trap = dict(zip(("trap_x_px", "trap_y_px"), found["trap_centre"][0], strict=True))
    tracks = mcstudy.track(frames, study=study, linker="nearest", **trap)
    assert_same_estimates(found, tracks, 1e-9)


@SLOW
def test_the_joint_filter_gives_way_with_a_warning_where_a_track_ends():
    study, frames = film(estimator="ekf-joint")
    spots = mcstudy.locate(frames, study=study)
    with pytest.warns(ResultWarning) as caught:
        tracks = mcstudy.track(spots[(spots.frame < 40) | (spots.x > 15)], study=study)
    assert any("here 6 of 7 do" in str(each.message) for each in caught)
    assert tracks.attrs["settings"]["estimator"] == "ekf-tracked"
    assert mcstudy.Tracker(study=study).update(frames[0]).x.notna().all()


def test_a_member_has_its_numbers_whatever_the_sweep_and_the_ensemble():
    sweep = {
        "linker": ["nearest", "flow"],
        "centroid": ["moment", "auto"],
        "estimator": ["ekf", "adaptive"],
    }
    among = outputs(3, sweep=sweep, **SHORT)["estimate_mse"].reshape(2, 2, 2, 3)
    for place in np.ndindex(2, 2, 2):
        point = {name: sweep[name][k] for name, k in zip(sweep, place, strict=True)}
        assert outputs([2], **SHORT | point)["estimate_mse"][0] == among[(*place, 2)]


def test_the_nearest_linker_loses_the_same_tracks_across_empty_frames():
    faint = {"particles": 1, "flux": 380.0, "gate_px": 1.5, "read_noise": 9.0, "threshold": 37.0}
    fused = outputs(6, **faint)
    with patch("mcstudy.dust.observe.observes_as_on_footage", return_value=True):
        apart = outputs(6, **faint)
    assert fused["lost_tracks"].min() > 5
    for name in "lost_tracks", "identity_swaps", "false_alarms":
        np.testing.assert_array_equal(apart[name], fused[name])
    np.testing.assert_allclose(apart["measured"], fused["measured"], atol=1e-6)


def test_a_track_that_begins_again_has_a_velocity_to_score():
    found = outputs(4, **SHORT, flux=450.0, linker="flow", memory_frames=0, estimator="ptv")
    assert found["lost_tracks"].min() > 0 and not found["errors"]


def test_a_cut_off_is_refused_for_a_filter_that_runs_as_on_footage():
    with pytest.raises(InputError, match="neighbour_cutoff needs a fixed set"):
        Study(parameters={"neighbour_cutoff": 1.0, "sigma_q": "auto"})


NEW_ESTIMATOR = """
import numpy as np

from mcstudy.model.model import Section, parameter
from mcstudy.tracking.filtering.estimators.whole_tracks import WholeTrackEstimator


class Shift(Section):
    shift_px: float = parameter(0.0, "Added to each position", units="px")


class Shifted(WholeTrackEstimator):
    name, sections, fitted = "shifted", (Shift,), ()

    def estimate(self, measured, forces, settings, context):
        return {"position": measured + settings.shift_px, "velocity": np.zeros_like(measured)}


METHODS = [Shifted()]
"""
USE = """
import mcstudy

study = mcstudy.Study(parameters={"estimator": "shifted", "shift_px": 2.0, "frames": 60})
tracks = mcstudy.track(mcstudy.render(study), study=study)
scores = mcstudy.replay(study, "store", member=0)
print(round(scores.bias_x.values.item()), round((tracks.x - tracks.x_measured).mean()))
"""


@SLOW
def test_a_new_built_in_estimator_needs_its_own_file_and_one_line(tmp_path):
    package = shutil.copytree(Path(mcstudy.__file__).parent, tmp_path / "mcstudy")
    folder = package / "tracking/filtering/estimators"
    (folder / "shifted.py").write_text(NEW_ESTIMATOR)
    listing = folder / "__init__.py"
    listing.write_text(listing.read_text().replace("_MODULES = (", '_MODULES = ("shifted", '))
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "2 2\n", done.stderr
