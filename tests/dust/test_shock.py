"""A strong pulse through 1,000 particles, and how well each filter follows it."""

from pathlib import Path

import numpy as np
import pytest

import mcstudy
from mcstudy.dust.model import estimate, simulate
from mcstudy.dust.parameters import Score
from mcstudy.model.streams import Streams
from mcstudy.tracking.parameters import Filter
from tests.dust.twins import outputs

pytestmark = pytest.mark.slow

STUDY = Path(__file__).parents[2] / "experiments" / "shock.toml"
STREAMS = Streams(1, np.arange(1), "simulate")
WINDOWS = [slice(50, 100), slice(100, 130), slice(130, 300), slice(300, 400)]


@pytest.fixture(scope="module")
def follow():
    """Filter the truth plus 0.1 px. Return both errors, and each window's share of the energy."""
    point = mcstudy.Study.from_file(STUDY).point("truth")
    plasma, camera = point["plasma"], point["camera"]
    motion = simulate(plasma, camera, STREAMS, point["drive"])
    truth, velocity, centre = (motion[k] for k in ("truth", "truth_velocity", "trap_centre"))
    assert not motion["failed"] and 5.5 < velocity.max() < 6
    measured = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)

    def run(**settings):
        chosen = Filter(
            **{"estimator": "imm", "sigma_q": 0.002} | settings, targets="all", sigma_r=0.1
        )
        (found,) = estimate(
            *(truth, velocity, centre, measured, None, plasma, camera, [chosen]),
            *(Score(), STREAMS, ["estimate"]),
        )
        energy = [
            np.sum(found["estimate_velocity"][0, w] ** 2) / np.sum(velocity[0, w] ** 2)
            for w in WINDOWS
        ]
        return np.sqrt([found["estimate_mse"][0], found["velocity_mse"][0]]), np.array(energy)

    return run


def test_the_imm_follows_the_shock_and_keeps_its_energy(follow):
    errors, energy = follow()
    assert (errors <= [0.06, 0.021]).all()
    np.testing.assert_allclose(energy, 1, atol=0.1)


def test_it_needs_verlets_step_and_both_modes(follow):
    assert follow(prediction="paper")[0][1] > 0.021
    errors, energy = follow(estimator="ekf-tracked", prediction="verlet", sigma_q=0.03)
    np.testing.assert_allclose(errors, [0.101, 0.049], rtol=0.03)
    assert energy[0] > 7


@pytest.mark.parametrize(
    "settings", [{}, {"sigma_q": 0.0}, {"push_on_chance": 0.05}, {"charge_error": 0.01}]
)
def test_smoothing_helps_even_a_badly_tuned_imm(follow, settings):
    assert (follow(smooth=True, **settings)[0] < 0.8 * follow(**settings)[0]).all()


def test_through_frames_the_imm_has_half_the_velocity_error_of_any_single_filter():
    study = mcstudy.Study.from_file(STUDY)
    sweep = study.sweep | {"sigma_q": [0.001, 0.02, 0.05]}  # Each filter's best is among them.
    found = outputs(sweep=sweep, **study.parameters)
    errors = np.sqrt(found["velocity_mse"]).reshape(len(study.sweep["estimator"]), -1)
    least = dict(zip(study.sweep["estimator"], errors.min(1), strict=True))
    assert least.pop("imm") <= min(least.values()) / 2
