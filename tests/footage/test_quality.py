"""The verdict: each kind of fault warns, and good input does not."""

import numpy as np
import pandas as pd
import pytest

import mcstudy
from tests.footage.scenes import crystal, detections, film, lattice, swinging, wrong_links

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = lattice((220, 220), 25)
WAVE = detections(swinging(SITES, 80, 1.5, 14)[0], 0.1)


def diffusing(step, frames=30):
    rng = np.random.default_rng(0)
    return rng.uniform(0, 400, (400, 2)) + rng.normal(0, step, (frames, 400, 2)).cumsum(axis=0)


def test_a_good_result_says_so():
    quality = mcstudy.track(WAVE, dataset=True).attrs["quality"]
    assert quality["warnings"] == []
    assert quality["wrong_links"] < 0.002
    assert quality["nis"] == pytest.approx(1, abs=0.15)
    assert abs(quality["innovation_correlation"]) < 0.1


@pytest.mark.parametrize("step", [1, 1.5])
def test_the_share_of_wrong_links_is_estimated_without_the_truth(step):
    tracks = mcstudy.track(detections(diffusing(step), 0.3))
    assert 0.6 < tracks.attrs["quality"]["wrong_links"] / wrong_links(tracks) < 1.6


@pytest.mark.parametrize("step", [5, 1000])
def test_links_that_are_chance_warn(step):
    with pytest.warns(UserWarning, match="probably chance") as caught:
        tracks = mcstudy.track(detections(diffusing(step) % 400))
    assert wrong_links(tracks) > 0.1
    assert [str(each.message) for each in caught] == tracks.attrs["quality"]["warnings"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("settings", "sign"),
    [
        ({"process_noise": "position"}, "correlated"),
        ({"sigma_q": 0.01, "sigma_r": 0.1}, "times as large"),
        ({"sigma_q": 1, "sigma_r": 1}, "times as large"),
    ],
)
def test_a_filter_that_does_not_fit_warns(settings, sign):
    with pytest.warns(UserWarning, match=f"filter does not fit.*{sign}"):
        mcstudy.track(WAVE, **settings)


def test_a_filter_that_fits_all_but_a_few_particles_warns():
    paths, _ = swinging(SITES, 80, np.where(np.arange(len(SITES)) < 3, 1.0, 0), 8)
    with pytest.warns(UserWarning, match="filter does not fit"):
        mcstudy.track(detections(paths, 0.1), estimator="kalman")


def test_the_command_line_gives_the_verdict(cli, tmp_path):
    WAVE.to_csv(tmp_path / "wave.csv", index=False)
    good, bad = (cli("track", tmp_path / "wave.csv", *f) for f in ([], ["--set", "sigma_q=0.001"]))
    assert "0.0% of the links are wrong" in good.err and "Warning" not in good.err
    assert bad.code == 0 and "Warning: The filter does not fit" in bad.err


def test_a_live_filter_that_stops_fitting_warns_once():
    size = np.clip(np.arange(90)[:, None] - 30, 0, 10) / 5
    frames = film(swinging(lattice((100, 100), 25), 90, size, 12)[0], (110, 110))
    tracker = mcstudy.Tracker(sigma_q=0.001)
    for frame in frames[:32]:
        assert tracker.update(frame).attrs["quality"]["warnings"] == []
    with pytest.warns(UserWarning, match="filter does not fit") as caught:
        last = [tracker.update(frame) for frame in frames[32:]][-1]
    assert [str(each.message)[:20] for each in caught] == [
        last.attrs["quality"]["warnings"][0][:20]
    ]


def test_a_live_filter_follows_motion_that_sets_in_after_its_fits():
    size = np.clip(np.arange(260)[:, None] - 80, 0, 10) / 5
    paths, velocity = swinging(lattice((100, 100), 25), 260, size, 12)
    tracker = mcstudy.Tracker()
    with pytest.MonkeyPatch.context() as patch:  # It may warn until it has fitted again.
        patch.setattr("warnings.warn", lambda *_, **__: None)
        late = pd.concat([tracker.update(frame) for frame in film(paths, (110, 110))][-36:])
    assert late.particle.max() == paths.shape[1] - 1
    assert late.vx.std() == pytest.approx(velocity[-36:, :, 0].std(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["brownian", "langevin"])
def test_a_study_warns_only_if_its_plasma_is_wrong(dynamics):
    study, frames, _, _ = crystal(centroid="quadratic", dynamics=dynamics)
    found, charge = mcstudy.locate(frames), study.point()["plasma"].charge_e
    assert mcstudy.track(found, study=study).attrs["quality"]["warnings"] == []
    unbalanced = {"charge_e": 1.05 * charge, "confinement_hz": 2.354}
    for wrong in {"charge_e": 1.3 * charge}, {"frame_rate_hz": 100}, unbalanced:
        with pytest.warns(UserWarning, match="does not fit") as caught:
            mcstudy.track(found, study=study, **wrong)
        assert "plasma does not fit" in str(caught[0].message)


def test_a_few_doubtful_links_that_outweigh_the_stated_errors_warn():
    rng = np.random.default_rng(0)
    start = rng.uniform([-4000, 0], [300, 300], (1500, 2))
    speed = rng.normal([50, 0], 1.5, start.shape)
    paths = start + speed * np.arange(80)[:, None, None]
    paths[np.abs(paths[..., 0] - 150) > 150] = np.nan
    with pytest.warns(UserWarning, match="A few links are in doubt"):
        tracks = mcstudy.track(detections(paths, 0.02, 0.15))
    later = tracks[tracks.duplicated("particle")]
    error = later.vx - speed[later.identity, 0]
    assert wrong_links(tracks) < 0.05 and np.mean(error**2) > 2 * np.mean(later.vx_std**2)
