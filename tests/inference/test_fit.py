"""The fit finds known plasmas within its errors, and says when it cannot."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcstudy
from mcstudy.inference.fitting.field_of_view import FieldOfView
from mcstudy.inference.fitting.fisher_scoring import FreeParameter
from mcstudy.inference.fitting.plasma_fit import PlasmaFit
from mcstudy.inference.quantities import QUANTITIES, SiScale, labelled
from tests.inference.recordings import (
    GUESS,
    THERMAL,
    assert_within_errors,
    filmed,
    normal,
    plainly_simulated,
    simulated,
    study_of,
    table,
    true_values,
    truth,
)

pytestmark = pytest.mark.filterwarnings("error")


def rejected(tracks, sign, **options):
    with pytest.warns(UserWarning) as caught:
        fit = mcstudy.infer(tracks, study=GUESS, **options)
    assert "does not fit" in str(caught[0].message) and sign in str(caught[0].message)
    assert not fit.model_fits
    assert not any(np.isfinite(mcstudy.coupling(fit)[f"{name}_std"]) for name in ("gamma", "kappa"))
    assert all(np.isinf(fit[f"{name}_std"]) for name in true_values() if name not in str(options))


@pytest.mark.parametrize("centroid", ["quadratic", "moment", "threshold"])
def test_a_cell_is_found_from_a_wrong_guess(centroid):
    fit = mcstudy.infer(table(filmed(centroid=centroid)[0]), study=GUESS)
    x, y = 5e-5 * simulated(7, 1, centroid=centroid)[1]["trap_centre"][0]
    assert_within_errors(fit, true_values() | {"trap_x_m": x, "trap_y_m": y})
    assert fit.charge_e_std < 0.015 * fit.charge_e and fit.dynamics == "langevin"
    assert fit.correlation.loc["charge_e", "debye_length_m"] < -0.8


@pytest.mark.parametrize(
    "parameters",
    [
        {"frame_rate_hz": 40.0},
        {"debye_length_m": 3e-4, "charge_e": 4e4},
        {"debye_length_m": 3e-3, "charge_e": 6e3, "mass_kg": 2e-13},
        {"damping_per_s": 30.0, "temperature_k": 5000.0},
        {"pixel_size_m": 1.2e-4, "temperature_k": 3000.0},
    ],
    ids=lambda each: next(iter(each)),
)
def test_other_plasmas_and_cameras(parameters):
    scale = {
        k: v for k, v in parameters.items() if k in ("frame_rate_hz", "pixel_size_m", "mass_kg")
    }
    fit = mcstudy.infer(table(truth(19, **parameters), 0.04), study=GUESS, **scale)
    noise = 0.04 * parameters.get("pixel_size_m", 5e-5)
    assert_within_errors(fit, true_values(19, **parameters) | {"measurement_noise_m": noise})
    velocity = (
        simulated(19, **parameters)[1]["truth_velocity"] * fit.pixel_size_m * fit.frame_rate_hz
    )
    kinetic = fit.mass_kg * np.mean(velocity**2) / 1.380649e-23
    assert_within_errors(fit, {"kinetic_temperature_k": kinetic})


def test_the_kinetic_temperature_is_the_filters_where_noise_blurs_the_steps():
    plasma = {"damping_per_s": 10.0, "temperature_k": 3000.0, "initial_jitter_m": 0.0}
    tracks = table(truth(19, **plasma), 0.2)
    fit, steps = (f(tracks, study=GUESS) for f in (mcstudy.infer, mcstudy.velocity_distribution))
    assert_within_errors(fit, {"kinetic_temperature_k": 3000.0})
    assert fit.kinetic_temperature_k_std < min(300, steps.kinetic_temperature_k_std)


@pytest.mark.parametrize(("diffusion", "noise"), [(1e-10, 0.04), (3e-9, 0.02)])
def test_brownian_jumps_are_told_from_kicks(diffusion, noise):
    places = truth(dynamics="brownian", diffusion_m2_s=diffusion)
    fit = mcstudy.infer(table(places, noise), study=study_of())
    assert_within_errors(fit, {"charge_e": 16000, "diffusion_m2_s": diffusion, "damping_per_s": 0})
    assert fit.dynamics == "brownian" and np.isnan(fit.temperature_k)


def test_frames_that_are_numbered_in_steps_keep_their_rate():
    tracks = table(truth(), 0.04).query("frame % 2 == 0")
    assert_within_errors(mcstudy.infer(tracks, study=GUESS), true_values())


@pytest.mark.parametrize("name", [*true_values(), "trap_x_m", "measurement_noise_m"])
def test_any_parameter_can_be_held(name):
    centre = 5e-5 * simulated()[1]["trap_centre"][0, 0]
    values = true_values() | {"trap_x_m": centre, "measurement_noise_m": 2e-6}
    held = values.pop(name)
    fit = mcstudy.infer(table(truth(), 0.04), study=GUESS, fixed={name: held})
    assert_within_errors(fit, values)
    assert (fit[name], fit[f"{name}_std"], fit.status.loc[name]) == (held, 0, "fixed")


def test_a_name_alone_is_held_at_the_studys_value():
    tracks, names = table(truth(), 0.04), ["debye_length_m", "confinement_hz"]
    fit = mcstudy.infer(tracks, study=study_of(), fixed=names)
    assert fit.confinement_hz == pytest.approx(true_values()["confinement_hz"])
    assert_within_errors(fit, {"charge_e": 16000})
    assert fit.charge_e_std < 10
    rejected(
        tracks, "A fixed value may be wrong", fixed={"charge_e": 32000, "debye_length_m": 1e-3}
    )


def test_a_rotating_crystal_with_misses_breaks_and_false_detections():
    places, rng = plainly_simulated(37, spin=2e-3), np.random.default_rng(3)
    places += 3 * normal(rng, places.shape) * (rng.random(places.shape) < 0.003)
    places[rng.random(places.shape) < 0.1] = places[rng.random(len(places)) < 0.03] = np.nan
    places[100:130, 5] = np.nan
    ids = 1000 * np.arange(37) + np.cumsum(rng.random(places.shape) < 0.03, axis=0)
    false = {"frame": rng.integers(0, 300, 600), "particle": -1 - np.arange(600)}
    false |= {axis: rng.uniform(30, 170, 600) for axis in "xy"}
    fit = mcstudy.infer(pd.concat([table(places, 0.04, ids), pd.DataFrame(false)]), study=GUESS)
    assert_within_errors(fit, true_values(37))
    assert (fit.view, fit.particles) == ("whole", 37)


def test_unscreened_charges_leave_the_debye_length_open():
    with pytest.warns(UserWarning, match="cannot determine debye_length_m"):
        fit = mcstudy.infer(table(truth(19, debye_length_m=0.5), 0.04), study=GUESS)
    assert fit.status.loc["debye_length_m"] == "undetermined"
    assert_within_errors(fit, {"charge_e": 16000})


def test_a_small_patch_of_a_larger_crystal_is_not_taken_for_a_cell():
    patch = table(truth(37, **THERMAL)[:, :7], 0.04)
    rejected(patch, "too few lie well inside", particles=37)
    rejected(patch, "unseen neighbours", particles=7)


@pytest.mark.parametrize(("patch", "plasma"), [(7, {}), (3, {"dynamics": "brownian"})])
def test_a_patch_that_rests_like_a_cell_is_told_by_its_spectrum(patch, plasma):
    places = truth(19, frames=801, diffusion_m2_s=1e-9, **THERMAL, **plasma)
    rejected(table(places[:, :patch], 0.04), "oscillate at other frequencies", particles=patch)


def test_a_patch_is_fitted_as_a_cell_if_told_so():
    patch = table(truth(19, frames=801, diffusion_m2_s=1e-9, **THERMAL)[:, :7], 0.04)
    fit = mcstudy.infer(patch, study=GUESS, unseen_force=False)
    assert fit.model_fits and fit.debye_length_m + 5 * fit.debye_length_m_std < 1e-3


def test_a_cell_before_a_drifting_camera_is_not_taken_for_a_patch():
    places = truth(frames=801) + np.linspace(0, 0.1, 801)[:, None]
    assert_within_errors(mcstudy.infer(table(places, 0.04), study=GUESS), true_values())


@pytest.mark.slow
@pytest.mark.parametrize("particles", [2, 3, 5, 7, 12, 19])
@pytest.mark.parametrize("dynamics", ["langevin", "brownian"])
def test_whole_cells_oscillate_as_cells(particles, dynamics):
    plasma = {"dynamics": dynamics, "relax": True, "centroid": "moment", "frames": 801}
    warnings.filterwarnings("ignore", "These tracks cannot")  # A small cell leaves much open.
    rng, study = np.random.default_rng(7), study_of(particles)
    for places, missed in zip(filmed(particles, 2, **plasma, **THERMAL), (0, 0.2), strict=True):
        places[rng.random(places.shape) < missed] = np.nan
        fit = mcstudy.infer(table(places), study=study)
        assert fit.model_fits, fit.warnings


def test_a_close_call_for_brownian_jumps_warns():
    with pytest.warns(UserWarning) as caught:
        mcstudy.infer(table(truth()[:25], 0.04), study=GUESS)
    assert any("cannot tell Brownian jumps" in str(each.message) for each in caught)


def test_mixed_charges_are_rejected():
    charges = 1 + 0.05 * np.random.default_rng(4).normal(size=19)
    rejected(table(plainly_simulated(19, charges=charges), 0.04), "equal charges")


def test_an_oval_trap_is_rejected():
    rejected(table(plainly_simulated(19, squeeze=1.2), 0.04), "round, parabolic trap")


def test_a_push_is_rejected():
    drive = {"drive_kind": "pulse", "drive_x_m": -2e-3, "drive_width_m": 1e-3, "drive_m_s2": 0.05}
    point = study_of(19, **drive).point()
    streams = mcstudy.Streams(1, np.arange(1), "simulate")
    motion = mcstudy.Study().model.stages[0](
        point["plasma"], point["camera"], streams, point["drive"]
    )
    rejected(table(motion["truth"][0] @ [1, 1j], 0.04), "pushed")


def test_a_shaking_camera_is_rejected():
    rejected(table(truth(19) + 0.05 * normal(np.random.default_rng(5), (401, 1)), 0.04), "shook")


def test_a_colloid_is_rejected():
    rng = np.random.default_rng(6)
    places = rng.uniform(0, 300, (100, 2)) @ [1, 1j] + 0.3 * normal(rng, (100, 100)).cumsum(0)
    rejected(table(places), "keep apart")


def test_a_vortex_is_rejected():
    start = np.array(
        [20 * n * np.exp(1j * np.pi * k / (3 * n)) for n in range(1, 6) for k in range(6 * n)]
    )
    turning = 0.08 * np.exp(-((abs(start) / 50) ** 2))
    rejected(table(start * np.exp(1j * turning * np.arange(100)[:, None]), 0.05), "their places")


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_lattice_that_stands_still_gives_no_charge(noise):
    with pytest.warns(UserWarning):
        fit = mcstudy.infer(table(np.tile(truth(**THERMAL)[0], (60, 1)), noise), study=GUESS)
    assert fit.status.loc["charge_e"] == "undetermined"


@pytest.mark.parametrize("whole", [True, False])
def test_in_part_of_a_crystal_the_errors_allow_for_weaker_screening_and_any_trap(whole):
    plasma = dict.fromkeys((each.parameter for each in QUANTITIES.values()), 1.0)
    parameters = dict.fromkeys(("debye_length", "trap"), FreeParameter(None, 1.0, 1.0))
    views = [FieldOfView(None, 0, None, None if whole else "sheet")]
    found = PlasmaFit(plasma, parameters, 0.1**2 * np.eye(2), (1, 1), views, [], {}, False)
    fit = labelled(found, SiScale(1.0, 1.0, 1.0), {})
    assert 1 + 2 * fit.debye_length_m_std == pytest.approx(1.2 if whole else 1 / 0.8)
    assert fit.status.loc["confinement_hz"] == ("fitted" if whole else "undetermined")


@pytest.mark.slow
def test_a_crystal_of_217_through_rendered_frames():
    fit, values = mcstudy.infer(table(filmed(217)[0]), study=GUESS), true_values(217)
    assert_within_errors(fit, values)
    for name, most in {"charge_e": 0.005, "debye_length_m": 0.015, "temperature_k": 0.1}.items():
        assert fit[name] == pytest.approx(values[name], rel=most)


@pytest.mark.slow
def test_the_middle_150_of_1000_in_thermal_motion():
    places = filmed(1000, **THERMAL)[0]
    sites = np.nanmean(places, axis=0)
    with pytest.warns(UserWarning, match="In part of a crystal, the trap"):
        fit = mcstudy.infer(
            table(places[:, np.argsort(abs(sites - sites.mean()))[:150]]), study=GUESS
        )
    assert_within_errors(fit, true_values(1000))
    assert fit.view == "part" and np.isnan(fit.trap_x_m)
    assert fit.charge_e_std < 0.01 * 16000 and fit.debye_length_m_std < 0.08e-3


@pytest.mark.slow
def test_a_crystal_that_lammps_simulated():
    pytest.importorskip("lammps", reason="LAMMPS is not installed")
    values = {"charge_e": 12000.0, "debye_length_m": 7e-4, "damping_per_s": 2.0}
    values |= {"temperature_k": 1000.0, "confinement_hz": 1.1}
    command = [sys.executable, Path(__file__).with_name("by_lammps.py"), json.dumps(values)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    places = np.array(json.loads(printed.splitlines()[-1])) @ [1, 1j] / 5e-5
    fit = mcstudy.infer(table(places, 0.05), study=GUESS, frame_rate_hz=100.0)
    assert_within_errors(fit, values)
    assert fit.charge_e_std < 0.005 * 12000 and fit.debye_length_m_std < 0.015 * 7e-4


@pytest.mark.slow
def test_intervals_cover_the_truth_in_the_shipped_study(client, tmp_path):
    study = mcstudy.Study.from_file(Path(__file__).parents[2] / "experiments/inference/study.toml")
    study = study.replace(parameters={"frames": 401, "centroid": "quadratic"})
    metrics = mcstudy.summarize(
        mcstudy.run(study, tmp_path / "s.zarr", client=client, progress=False)
    )
    assert metrics.members == 200 and metrics.share_warned < 0.02
    assert metrics.charge_rms < 0.013 and metrics.debye_length_rms < 0.08
    assert 0.9 <= metrics.charge_coverage <= 0.99 and 0.9 <= metrics.debye_length_coverage <= 0.99
