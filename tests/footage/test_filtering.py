import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

import mcstudy
from tests.footage.scenes import crystal, detections, lattice, match, rms_error

SITES = lattice((600, 600), 60)


def wandering(sigma_q, form, frames=80):
    """Return positions that follow the filter's own model."""
    kicks = np.random.default_rng(3).normal(0, sigma_q, (frames, *SITES.shape))
    steps = kicks if form == "position" else kicks.cumsum(axis=0) - kicks / 2
    return SITES + steps.cumsum(axis=0)


@pytest.mark.parametrize(
    ("form", "sigma_q", "sigma_r"), [("acceleration", 0.02, 0.2), ("position", 0.15, 0.1)]
)
def test_the_innovations_give_the_true_noises_and_honest_uncertainties(form, sigma_q, sigma_r):
    paths = wandering(sigma_q, form)
    tracks = mcstudy.track(detections(paths, sigma_r, missed=0.05))
    chosen = tracks.attrs["settings"]
    assert (chosen["estimator"], chosen["process_noise"]) == ("kalman", form)
    assert (chosen["sigma_q"], chosen["sigma_r"]) == pytest.approx((sigma_q, sigma_r), rel=0.07)
    stated = np.sqrt(np.mean(tracks.x_std**2 + tracks.y_std**2))
    assert rms_error(tracks, paths) == pytest.approx(stated, rel=0.05)


@pytest.mark.parametrize("given", ["sigma_q", "sigma_r"])
def test_one_noise_is_fitted_when_the_other_is_given(given):
    true = {"sigma_q": 0.02, "sigma_r": 0.2}
    tracks = mcstudy.track(detections(wandering(0.02, "acceleration"), 0.2), **{given: true[given]})
    assert {name: tracks.attrs["settings"][name] for name in true} == pytest.approx(true, rel=0.07)


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_track_equals_filterpy_through_misses_and_reused_seats(smooth):
    paths = wandering(0.05, "acceleration", 30)[:, :20]
    paths[12:, :10] = paths[:15, 10:] = np.nan
    tracks = mcstudy.track(detections(paths, 0.1, 0.1), sigma_q=0.05, sigma_r=0.1, smooth=smooth)
    unsmoothed = mcstudy.track(detections(paths, 0.1, 0.1), sigma_q=0.05, sigma_r=0.1)
    for number, rows in tracks.groupby("particle"):
        first = unsmoothed[unsmoothed.particle == number].iloc[0]
        peer = KalmanFilter(2, 1)
        peer.F, peer.H, peer.R = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), 0.1**2
        peer.Q = 0.05**2 * np.array([[0.25, 0.5], [0.5, 1]])
        start = np.array([first.x, first.vx]), np.diag([first.x_std, first.vx_std]) ** 2
        peer.x, peer.P = start
        ages = (rows.frame - first.frame).astype(int).values
        seen = dict(zip(ages, rows.x_measured, strict=True))
        later = peer.batch_filter([seen.get(age) for age in range(1, ages[-1] + 1)])[:2]
        means, spreads = (np.r_[[a], b] for a, b in zip(start, later, strict=True))
        if smooth:
            means, spreads = peer.rts_smoother(means, spreads)[:2]
        expected = np.c_[means, np.sqrt(spreads.diagonal(0, 1, 2))][ages]
        np.testing.assert_allclose(rows[["x", "vx", "x_std", "vx_std"]], expected, atol=1e-8)


def test_a_few_jumps_spoil_neither_the_fit_nor_the_estimates():
    paths = wandering(0.02, "acceleration")
    paths[40:, :3] += 6
    tracks = mcstudy.track(detections(paths, 0.2))
    assert tracks.particle.nunique() == len(SITES)
    assert tracks.attrs["settings"]["sigma_q"] == pytest.approx(0.02, rel=0.07)
    assert rms_error(tracks[tracks.identity < 3], paths) < 0.25


def test_ptv_gives_measured_positions_and_two_frame_velocities():
    tracks = mcstudy.track(detections(wandering(0.05, "position", 9), 0.1, 0.1), estimator="ptv")
    steps = tracks.groupby("particle")[["frame", "y_measured"]].diff()
    np.testing.assert_array_equal(tracks.x, tracks.x_measured)
    np.testing.assert_allclose(tracks.vy, steps.y_measured / steps.frame)


def test_forces_need_a_plasma():
    with pytest.raises(mcstudy.InputError, match="--study"):
        mcstudy.track(detections(wandering(0.1, "position", 3)), estimator="ekf")


def scored(tracks, truth, velocity):
    tracks = tracks[tracks.frame >= 30]
    tracks = tracks.assign(identity=match(tracks, truth)[0])
    return rms_error(tracks, truth), rms_error(tracks, velocity, ("vx", "vy"))


@pytest.mark.slow
@pytest.mark.parametrize("centroid", ["threshold", "moment", "moment-filtered", "quadratic"])
def test_a_rendered_member_gives_the_studys_own_centroids_and_estimates(tmp_path, centroid):
    study, frames, truth, _ = crystal(centroid=centroid, sigma_q=0.03, sigma_r=0.08)
    stored = mcstudy.replay(study, tmp_path / "one.zarr", member=0).isel(member=0)
    x, y = stored.trap_centre.values
    tracks = mcstudy.track(frames, study=study, trap_x_px=x, trap_y_px=y)
    tracks = tracks.assign(identity=match(tracks, truth)[0])
    assert rms_error(tracks, stored.measured.values, ("x_measured", "y_measured")) < 1e-5
    assert rms_error(tracks[tracks.frame > 50], stored.estimate.values) < 1e-3
    if centroid == "moment":
        explicit = mcstudy.locate(frames, centroid="moment", threshold=40)
        pd.testing.assert_frame_equal(explicit, mcstudy.locate(frames, study=study))


@pytest.mark.slow
def test_the_traps_centre_is_found_from_the_tracks():
    study, frames, truth, _ = crystal()
    # The centre of mass swings round the trap's centre at the trap's 2.354 Hz.
    phase = 2 * np.pi * 2.354 / 200 * np.arange(len(truth))
    basis = np.c_[np.ones(len(truth)), np.cos(phase), np.sin(phase)]
    centre = np.linalg.lstsq(basis, truth.mean(axis=1))[0][0] + [30, 9]
    shifted = mcstudy.locate(frames).eval("x = x + 30").eval("y = y + 9")
    chosen = mcstudy.track(shifted, study=study).attrs["settings"]
    assert chosen["unseen_force"] is False
    assert [chosen["trap_x_px"], chosen["trap_y_px"]] == pytest.approx(centre, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ekf-tracked"])
def test_forces_help_even_when_only_part_of_the_crystal_is_seen(estimator):
    study, frames, truth, velocity = crystal(particles=300, width_px=500, height_px=500, frames=200)
    found = mcstudy.locate(frames[:, :300, :220])
    found = found[~found.edge]
    free = scored(mcstudy.track(found, estimator="kalman"), truth, velocity)
    forced = mcstudy.track(found, study=study, estimator=estimator)
    assert forced.attrs["settings"]["unseen_force"] is True
    assert forced.attrs["quality"]["warnings"] == []
    assert np.less(scored(forced, truth, velocity), free).all()
    noises = {name: forced.attrs["settings"][name] for name in ("sigma_q", "sigma_r")}
    blind = mcstudy.track(found, study=study, estimator=estimator, unseen_force=False, **noises)
    assert scored(blind, truth, velocity)[0] > 2 * free[0]
