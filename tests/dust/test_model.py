import numpy as np
import pytest

import mcstudy
from tests.dust.twins import outputs

BY_MEMBER = ["truth", "measured", "estimate", "estimate_mse", "velocity_mse", "nees", "nis", "nll"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": "ekf-joint", "smooth": True},
        {"particles": 40, "width_px": 200, "height_px": 200},
    ],
)
def test_a_member_has_the_same_bits_in_any_company(settings):
    alone = outputs(range(18, 19), frames=60, sigma_q=0.1, **settings)
    sweep = {
        "centroid": ["quadratic", "threshold", "moment"],
        "threshold": [25.0, 40.0],
        "sigma_q": [3.0, 0.1],
    }
    together = outputs(21, frames=60, sweep=sweep, **settings)
    for name in BY_MEMBER:
        assert alone[name][0].tobytes() == together[name][-1, 18].tobytes()


def test_a_summary_warns_where_tracks_were_lost(client, cli, tmp_path):
    study = mcstudy.Study(members=4, parameters={"frames": 80}, sweep={"gate_px": [0.01, 3.0]})
    for name, each in ("both", study), ("sound", study.replace(parameters={"gate_px": 3.0})):
        mcstudy.run(each, tmp_path / name, client=client, progress=False)
    assert "lost_tracks reaches" in cli("summary", tmp_path / "both").out
    assert "Take care" not in cli("summary", tmp_path / "sound").out


def test_members_and_seeds_differ():
    errors = np.r_[
        outputs(20, frames=60)["estimate_mse"],
        outputs(20, seed=7 + 2**32, frames=60)["estimate_mse"],
    ]
    assert len(set(errors)) == 40


def test_a_crystal_is_tracked_whole_and_filtering_helps():
    size = {"particles": 300, "width_px": 480, "height_px": 480, "frames": 100}
    found = outputs(targets="all", sweep={"estimator": ["ptv", "ekf", "ekf-tracked"]}, **size)
    ptv, ekf, tracked = np.sqrt(found["estimate_mse"][:, 0])
    assert ptv == pytest.approx(0.100, rel=0.03)
    assert max(ekf, tracked) < 0.7 * ptv
    assert not np.any([found[name] for name in ("missed", "lost_tracks", "identity_swaps")])


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"particles": 19}, "does not fit the image of 64 x 64"),
        ({"height_px": 30}, "does not fit"),
        ({"particles": 300, "width_px": 370, "height_px": 370}, "relaxed crystal"),
        ({"force_law": "attractive-tail", "debye_length_m": 2e-4}, "finds no trap"),
        ({"diffusion_m2_s": "einstein", "damping_per_s": 0}, "damping_per_s"),
        ({"frames": 50}, "burn_in_frames"),
        ({"targets": 8}, "exceeds particles"),
        ({"estimator": "ekf-joint", "particles": 20, "pixel_size_m": 2e-4}, "at most 19"),
        ({"smooth_sigma_px": 6, "centroid": "quadratic"}, "background_sigma_px"),
        ({"steps_per_frame": 1, "frame_rate_hz": 30}, "at least 3"),
        ({"steps_per_frame": 1, "particles": 1, "confinement_hz": 80}, "too few"),
        ({"steps_per_frame": 1, "dynamics": "langevin", "damping_per_s": 500}, "too few"),
        ({"mass_kg": 5e-28}, "steps per frame"),
        ({"drive_kind": "pulse"}, "never reaches the particles"),
        ({"drive_kind": "moving", "drive_speed_m_s": -0.06}, "never reaches the particles"),
        ({"drive_kind": "moving", "frames": 100}, "the recording ends at 0.495 s"),
        ({"drive_kind": "pulse", "drive_duration_s": 0.001, "steps_per_frame": 2}, "too few"),
        ({"charge_e": 1e200}, "too large or too small"),
    ],
)
def test_parameters_that_cannot_work_together_are_refused(parameters, words):
    with pytest.raises(mcstudy.InputError, match=words):
        mcstudy.Study(parameters=parameters)
