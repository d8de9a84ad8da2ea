"""Users' methods go from a study to footage."""

import numpy as np
import pandas as pd
import pytest

import mcstudy
from mcstudy import InputError, ResultWarning, RunError, Study
from tests.tracking import methods

STUDY = Study(
    f"{methods.__file__}:model",
    parameters={"frames": 60, "sigma_q": 0.03, "sigma_r": 0.08, "alpha": 0.4},
)
MOTION = ["frame", "particle", "x", "y", "vx", "vy"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def film():
    return mcstudy.render(STUDY)


def track(footage, **settings):
    return mcstudy.track(footage, study=STUDY, **settings)


def test_copies_of_the_built_in_methods_give_their_tracks(film):
    ours = track(film, linker="nearest", estimator="kalman")
    theirs = track(film, centroid="my-moment", linker="hungarian", estimator="my-kalman")
    pd.testing.assert_frame_equal(theirs[[*MOTION, "x_std"]], ours[[*MOTION, "x_std"]], atol=1e-5)
    assert theirs.vx_std.isna().all() and theirs.attrs["quality"]["wrong_links"] < 0.001


def test_the_settings_can_be_given_back_and_changed(film):
    first = track(film, estimator="Alpha beta", centroid="my-moment")
    chosen = first.attrs["settings"]
    assert (chosen["alpha"], chosen["offset_px"]) == (0.4, 0) and "sigma_q" not in chosen
    pd.testing.assert_frame_equal(track(film, **chosen), first)
    raw = track(film, **chosen | {"alpha": 1.0, "offset_px": 1.0})
    np.testing.assert_allclose(raw.x, first.x_measured + 1)


def test_noises_that_are_left_open_are_those_of_the_plain_filter(film):
    noises = {"sigma_q": "auto", "sigma_r": "auto", "process_noise": "acceleration"}
    ours, theirs = (track(film, estimator=name, **noises) for name in ("kalman", "my-kalman"))
    assert theirs.attrs["settings"]["sigma_q"] == ours.attrs["settings"]["sigma_q"] != 0.03


def test_forces_are_those_of_the_study_about_the_fitted_trap(film, tmp_path):
    asked = STUDY.replace(parameters={"estimator": "pushes", "targets": "all"})
    expected = mcstudy.replay(asked, tmp_path / "s", member=0).estimate_velocity.values[0, 30]
    found = track(film, estimator="pushes").query("frame == 30")
    np.testing.assert_allclose(
        np.sort(found.vx), np.sort(expected[:, 0]), atol=0.05 * abs(expected).max()
    )


def test_a_table_in_other_units_reaches_it_in_pixels(film):
    spots = mcstudy.locate(film, study=STUDY)[["frame", "x", "y"]]
    settings = {"estimator": "my-kalman", "linker": "hungarian", "pixel_size_m": 1.0}
    metres = track(spots * [1, 5e-5, 5e-5], **settings)
    np.testing.assert_allclose(metres.vx / 5e-5, track(spots, estimator="my-kalman").vx, atol=0.01)


def test_wrong_links_are_noticed_whoever_made_them(film):
    with pytest.warns(ResultWarning, match="links are probably chance"):
        tracks = track(film, linker="shuffling", estimator="ptv")
    assert tracks.attrs["quality"]["wrong_links"] == pytest.approx(6 / 7, abs=0.06)


@pytest.mark.parametrize(
    ("fault", "flaw"),
    [("nan", "position that"), ("still", "velocity that"), ("negative", "position_cov")],
)
def test_estimates_that_are_unsound_are_a_warning(film, fault, flaw):
    with pytest.warns(ResultWarning, match=f'the estimator "broken" gave a {flaw}'):
        assert len(track(film, estimator="broken", fault=fault).attrs["quality"]["warnings"]) == 1


def test_dark_particles_reach_a_centroid_as_bright_ones(film):
    def blobs(image):
        return methods.moment(image, 40, 0)

    study = Study(mcstudy.dust_model(centroids={"blobs": blobs}), parameters={"centroid": "blobs"})
    bright, dark = (mcstudy.locate(each, study=study) for each in (film, 255 - film))
    pd.testing.assert_frame_equal(dark, bright)


@pytest.mark.parametrize("kind", ["centroid", "linker", "estimator"])
def test_one_that_raises_is_named(film, kind):
    with pytest.raises(RunError, match=f'the {kind} "broken" raised ZeroDivisionError'):
        track(film, **{kind: "broken"})


def test_a_live_tracker_takes_a_centroid(film):
    tracker = mcstudy.Tracker(study=STUDY, centroid="my-moment", offset_px=2.0, linker="nearest")
    live = pd.concat(map(tracker.update, film[:20]))
    np.testing.assert_allclose(live.x_measured - 2, track(film[:20]).x_measured, atol=1e-6)
    assert live.particle.nunique() == 7 and tracker.settings["offset_px"] == 2


@pytest.mark.parametrize(
    "setting", [{"linker": "hungarian"}, {"estimator": "my-kalman"}, {"estimator": "ekf-joint"}]
)
def test_a_live_tracker_says_which_need_the_whole_recording(setting):
    ((kind, name),) = setting.items()
    with pytest.raises(InputError, match=f'{kind} = "{name}" .* cannot run frame by frame'):
        mcstudy.Tracker(study=STUDY, **setting)


def test_the_command_takes_them_and_prints_flags_for_a_shell(cli, film, tmp_path):
    file = tmp_path / "study.toml"
    file.write_text(f"model = '{methods.__file__}:model'\n[sweep]\nalpha = [0.1, 0.2]")
    np.save(tmp_path / "film.npy", film)
    command = "track", tmp_path / "film.npy", "--study", file, "--out", tmp_path / "t.csv"
    ending = cli(*command, "--set", "estimator=Alpha beta", "--set", "alpha=0.3")
    assert ending.code == 0 and "--set 'estimator=Alpha beta' --set alpha=0.3" in ending.out
    ending = cli(*command, "--set", "estimator=broken")
    assert ending.code == 1 and "broken" in ending.err and "Traceback" not in ending.err
