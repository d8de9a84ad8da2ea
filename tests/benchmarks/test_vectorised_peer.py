from dataclasses import replace

import numpy as np
import pytest

from benchmarks.agreement import MOST_STANDARD_ERRORS, worst_gap
from benchmarks.cases import CASES
from benchmarks.peers import driver
from benchmarks.peers.study import balancing_trap
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.physics.crystal import closest_sites, steps_per_frame
from mcstudy.physics.units import to_pixels
from mcstudy.study.study import resolved

pytestmark = pytest.mark.slow
pytest.importorskip("cv2", reason="OpenCV is not installed")

from benchmarks.peers.vectorised import peer_for  # noqa: E402

SCORES = ["measured_mse", "estimate_mse", "velocity_mse", "nees"]


def computed(case, members, *outputs):
    study = case.study()
    return evaluate(
        Plan(resolved(study).grid, [*SCORES, *outputs]), study.seed, range(members)
    ).arrays


@pytest.mark.parametrize("name", ["paper", "crystal", "shock"])
def test_the_peer_does_as_much_work_in_the_same_trap(name):
    told, point = CASES[name].peer_study(), CASES[name].study().point("truth")
    plasma, camera = point["plasma"], point["camera"]
    physics = to_pixels(plasma, camera)
    closest = closest_sites(plasma, physics) if told.is_crystal else None
    assert told.steps == steps_per_frame(plasma, camera, point["drive"], closest)
    assert told.cutoff == pytest.approx(physics.cutoff, rel=1e-5)
    assert balancing_trap(told.particles, told.cutoff) == pytest.approx(physics.trap, rel=1e-7)


@pytest.mark.parametrize("name", ["paper", "best", "crystal", "shock"])
def test_given_our_measurements_the_peers_filters_have_our_scores(name):
    case, small = CASES[name], {"particles": 60, "width_px": 300, "height_px": 300}
    if name == "shock":
        small |= {"drive_x_m": -0.002, "drive_start_s": 0.25, "drive_m_s2": 0.2}
    members, changes = (1, small) if case.peer_members == 1 else (3, {})
    case = replace(case, changes=changes, peer=replace(case.peer, frames=70))
    ours = computed(case, members, "truth", "truth_velocity", "trap_centre", "measured")
    truth = np.concatenate([ours["truth"][0], ours["truth_velocity"][0]], axis=-1)
    theirs = peer_for(case.peer_study()).estimate(ours["measured"], ours["trap_centre"][0], truth)
    for score in SCORES[1:]:
        np.testing.assert_allclose(theirs[score], ours[score].T, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("shot-noise", {"shot_noise_gain": 0}),
        ("real-camera", {"measurement_variance": 0.05}),
        ("best", {"methods": ("moment-baseline",)}),
    ],
)
def test_the_peer_agrees_until_it_is_broken(name, fault):
    case = replace(CASES[name], peer=replace(CASES[name].peer, frames=150))
    ours = {score: values.T for score, values in computed(case, 128).items()}
    right, broken = (
        worst_gap(ours, driver.run(peer_for(told), told, 32, seed=0).scores)[0]
        for told in (case.peer, replace(case.peer, **fault))
    )
    assert right < MOST_STANDARD_ERRORS < broken
