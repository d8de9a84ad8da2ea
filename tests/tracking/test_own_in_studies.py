"""Users' methods get all that the built-in ones get."""

import shutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Section, Study, dust_model
from mcstudy.physics.kernel_arguments import force_law
from mcstudy.physics.units import to_pixels
from tests.dust.twins import acceleration
from tests.report.reading import Page, report
from tests.tracking import methods

FILE = Path(methods.__file__)
SHORT = {"frames": 40, "burn_in_frames": 10}
FAINT = {"flux": 520.0}  # Some spots are missed.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def study(sweep=None, members=3, model=f"{FILE}:model", keep=(), **parameters):
    return Study(
        model, members=members, seed=4, sweep=sweep, keep=keep, parameters=SHORT | parameters
    )


def assert_alike(results, dim):
    ours, theirs = (results.isel({dim: k}, drop=True) for k in (0, 1))
    assert (results.status == results.status.max()).all() and results.estimate_mse.notnull().all()
    xr.testing.assert_allclose(ours, theirs, 1e-5, 1e-9)


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        FAINT | {"targets": "all"},
        pytest.param(
            {"particles": 40, "targets": 20, "width_px": 220, "height_px": 220},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_copy_of_kalman_has_its_every_score(run, parameters):
    results = run(
        study({"estimator": ["kalman", "my-kalman"]}, 18, keep=["estimate"], **parameters)
    )
    assert_alike(results, "estimator")
    assert (results.missed.mean() > 0.01) == ("flux" in parameters)


@pytest.mark.parametrize(
    "optics",
    [
        {},
        FAINT,
        {"read_noise": 0.0, "psf_sigma_px": 0.4},
        FAINT | {"read_noise": 11.0, "memory_frames": 1},
    ],
)
def test_a_copy_of_moment_has_its_every_score(run, optics):
    assert_alike(run(study({"centroid": ["moment", "my-moment"]}, **optics)), "centroid")


def test_a_linker_that_makes_the_same_links_has_the_same_scores(run):
    assert_alike(run(study({"linker": ["nearest", "hungarian"]}, targets="all")), "linker")


def test_a_linker_that_swaps_tracks_is_found_out(run):
    assert mcstudy.summarize(run(study(linker="shuffling"))).identity_swaps > 50


def test_own_parameters_are_dimensions_of_just_what_they_change(run):
    sweep = {"estimator": ["ekf", "Alpha beta"], "alpha": [0.3, 1.0], "offset_px": [0.0, 0.5]}
    results = run(study(sweep, centroid="my-moment"))
    assert set(results.measured_mse.dims) == {"offset_px", "member"}
    raw = results.sel(estimator="Alpha beta", alpha=1.0)
    np.testing.assert_allclose(raw.estimate_mse, raw.measured_mse)
    np.testing.assert_allclose(raw.bias_x.diff("offset_px"), 0.5)
    assert raw.nees.isnull().all() and raw.nll.isnull().all()
    assert (results.estimate_mse.sel(estimator="ekf").diff("alpha") == 0).all()


def test_a_miss_without_an_estimate_is_scored_where_the_last_one_leads(run):
    kept = ["estimate", "estimate_velocity", "measured"]
    results = run(study(estimator="jittered", keep=kept, **FAINT))
    missed = results.measured.isel(particle=0, axis=0).isnull().values[:, 11:]
    steps = results.estimate.isel(target=0, axis=0).diff("frame").values[:, 10:]
    assert missed.any() and (steps[missed] == 0).all() and (abs(steps[~missed]) > 0).all()


def test_forces_are_those_that_the_filter_believes_in(run):
    asked = study(
        estimator="pushes",
        targets="all",
        force_scale=0.5,
        keep=["estimate_velocity", "measured", "trap_centre"],
    )
    member, point = run(asked).isel(member=2), asked.point()
    law = force_law(to_pixels(point["plasma"], point["camera"]))
    places = (member.measured[20] - member.trap_centre).values
    expected = acceleration(law, places, places) / 2
    np.testing.assert_allclose(member.estimate_velocity[20], expected, atol=1e-12)


def test_a_methods_noise_belongs_to_its_member_and_is_common_to_all_points(run):
    few = run(study({"alpha": [0.1, 0.2]}, estimator="jittered")).estimate_mse
    many = run(study(members=20, estimator="jittered"), chunk_size=2).estimate_mse
    assert len(set(many.values)) == 20
    np.testing.assert_array_equal(few, np.tile(many[:3], (2, 1)))


def test_one_that_raises_fails_only_its_own_members_at_its_own_point(run, tmp_path):
    results = run(study({"estimator": ["ptv", "unlucky"]}, 12), tmp_path / "s")
    ours, theirs = results.estimate_mse.values
    assert np.isfinite(ours).all() and 0 < np.isnan(theirs).sum() < 12
    np.testing.assert_allclose(theirs[np.isfinite(theirs)], ours[np.isfinite(theirs)])
    assert 'the estimator "unlucky" raised ZeroDivisionError: bad luck' in str(
        mcstudy.status(tmp_path / "s")
    )


@pytest.mark.parametrize(
    ("kind", "fault", "message"),
    [
        *(
            (kind, "raise", "raised ZeroDivisionError")
            for kind in ("centroid", "linker", "estimator")
        ),
        ("centroid", "shape", "must return its spots in the shape (spot, 2), not (2, 7)"),
        ("centroid", "type", "must return an array of real numbers"),
        ("centroid", "nan", "must return finite positions"),
        ("linker", "shape", "must return frame 0's numbers in the shape (7), not (8,)"),
        ("linker", "type", "must return a list with the track numbers of each of the 40 frames"),
        ("linker", "nan", "must return whole numbers"),
        ("linker", "twice", "must return each number once a frame, unlike 0 in frame 0"),
        ("estimator", "shape", 'must return "velocity" in the shape (40, 7, 2), not (39, 7, 2)'),
        ("estimator", "type", 'must return a dict with "position" and "velocity"'),
        ("estimator", "key", "must return only position, velocity, position_covariance"),
        ("estimator", "nan", "gave a position that is not finite, first at measured[10, 0]"),
        ("estimator", "negative", "gave a position_covariance that is not positive"),
    ],
)
def test_a_fault_fails_the_member_and_names_the_method(tmp_path, kind, fault, message):
    with pytest.warns(mcstudy.ResultWarning) as caught:
        mcstudy.replay(study(**{kind: "broken"}, fault=fault), tmp_path / "s", member=0)
    text = str(caught[0].message)
    assert f'the {kind} "broken" {message}' in text
    assert fault != "raise" or f"in broken_{kind}" in text  # The traceback reaches the function.


def test_one_that_diverges_fails_only_its_own_members(run):
    together, apart = (run(study(members=12, estimator="gives up"), chunk_size=n) for n in (16, 1))
    assert 0 < together.estimate_mse.isnull().sum() < 12
    xr.testing.assert_equal(together.estimate_mse, apart.estimate_mse)


def test_an_open_noise_is_the_likeliest_for_the_plain_filter_in_each_form(run):
    forms = ["position", "acceleration"]
    asked = study(
        {"process_noise": forms},
        1,
        keep=["estimate_velocity"],
        estimator="shows noise",
        sigma_q="auto",
    )
    found, film = (
        run(asked).estimate_velocity.isel(member=0, frame=20, target=0, axis=0),
        mcstudy.render(asked),
    )
    spots = mcstudy.locate(film, centroid="moment", threshold=40)
    for form in forms:
        with warnings.catch_warnings(action="ignore"):  # Neither form need suit this motion.
            plain = mcstudy.track(spots, linker="nearest", estimator="kalman", process_noise=form)
        assert found.sel(process_noise=form) == plain.attrs["settings"]["sigma_q"]


class Clashing(Section):
    sigma_q: float = 1.0


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"estimators": {"ekf": methods.pushes}}, 'has "ekf" among its estimators'),
        ({"estimators": [methods.pushes]}, "takes estimators as a dict"),
        ({"centroids": {"mine": 3}}, "a function for each name"),
        ({"estimators": {"a": lambda measured, truth: 0}}, "never gets the truth"),
        ({"estimators": {"a": lambda measured, sigmaq: 0}}, 'Did you mean "sigma_q"'),
        ({"linkers": {"a": lambda image: 0}}, "can only ask for detections"),
        ({"linkers": {"a": lambda *rest: 0}}, "each argument by name"),
        ({"sections": {"filter": Clashing}}, 'has "filter" among its sections'),
        ({"sections": {"mine": Clashing}}, '"sigma_q" has the name of another'),
    ],
)
def test_a_faulty_declaration_is_refused_at_once(declared, message):
    with pytest.raises(InputError, match=message):
        dust_model(**declared)


def test_a_model_given_as_an_object_runs_with_its_further_stage(run):
    results = run(study({"alpha": [0.4, 1.0]}, model=methods.with_stage, estimator="Alpha beta"))
    assert (results.worst_px**2 > results.estimate_mse).all()
    assert mcstudy.summarize(results).worst.dims == ("alpha",)
    assert mcstudy.difference(results, {"alpha": 0.4}, {"alpha": 1.0}).estimate_rms < 0


def test_a_store_grows_until_the_method_changes(run, tmp_path):
    file = shutil.copy(FILE, tmp_path / "mine.py")

    def grown(members):
        return run(
            study(members=members, model=f"{file}:model", estimator="Alpha beta"), tmp_path / "s"
        )

    first = grown(2)
    file.write_text(file.read_text().replace('Mean("worst_px")', 'Mean("worst_px", "The worst")'))
    xr.testing.assert_equal(grown(4).estimate_mse[:2], first.estimate_mse)
    file.write_text(file.read_text().replace("2 - mine.alpha", "3 - mine.alpha"))
    with pytest.raises(InputError, match="code has changed"):
        grown(6)


def test_so_does_that_of_a_model_given_as_an_object(run, tmp_path):
    def scaled(measured, factor):
        return {"position": factor * measured, "velocity": 0 * measured}

    def grown(members, function):
        model = dust_model(estimators={"mine": function})
        return run(study(members=members, model=model, estimator="mine"), tmp_path / "s")

    grown(2, partial(scaled, factor=1.0))
    assert grown(4, partial(scaled, factor=1.0)).sizes["member"] == 4
    for members, other in (4, partial(scaled, factor=1.1)), (6, methods.jittered):
        with pytest.raises(InputError, match="code has changed"):
            grown(members, other)


@pytest.mark.slow
@pytest.mark.parametrize("model", [f"{FILE}:model", methods.with_stage])
def test_workers_in_other_processes_give_the_same_numbers(run, tmp_path, model):
    asked = study(model=model, estimator="Alpha beta")
    apart = mcstudy.run(asked, tmp_path / "s", workers=1, timeout=300, progress=False)
    xr.testing.assert_equal(apart.estimate_mse.load(), run(asked).estimate_mse)


@pytest.mark.slow
def test_its_report_draws_with_its_code_only_if_given_the_study(run, tmp_path):
    asked = study({"estimator": ["ekf", "my-kalman"], "sigma_q": [0.01, 0.1]})
    run(asked, tmp_path / "s")
    alone, whole = (
        report(tmp_path / "s", tmp_path),
        Page(mcstudy.write_report(tmp_path / "s", tmp_path / "whole.html", study=asked)),
    )
    assert {"Error over time", "NEES and NIS", "Sample frames"} <= set(alone.images)
    assert "--study" in alone.text and "A sample trajectory" not in alone.images
    assert "A sample trajectory" in whole.images and "Not drawn" not in whole.text
