"""Conditions, steps, and points that are given: as starts, through Optuna, or by a sweep."""

import json

import numpy as np
import pytest
import xarray as xr

import mcstudy
from tests.tuning.conftest import ARCHERY, opened, optuna_studies

pytestmark = pytest.mark.slow
LINE = {"linear": [-5, 5]}
BOWS = {"bow": ["simple", "fancy"], "x": LINE, "y": LINE}
FANCY = {"y": LINE | {"when": {"bow": "fancy"}}}


@pytest.mark.parametrize("space", [BOWS, BOWS | FANCY], ids=["plain", "conditional"])
def test_a_choice_that_looks_worse_at_first_is_not_starved(tune, archery, space):
    best, trials = tune(archery(space, minimize="choice", trials=48))
    assert best["params"] == pytest.approx({"bow": "fancy", "x": -1, "y": 2}, abs=1e-3)
    assert best["notes"] == []
    assert (trials.y.isnull() == ((trials.bow == "simple") & (space != BOWS))).all()


def test_no_note_is_about_a_parameter_that_the_winner_never_reads(tune, archery):
    best, _ = tune(archery(BOWS | {"y": {"linear": [5, 9]}}, minimize="choice"))
    assert best["params"]["bow"] == "simple" and best["params"]["x"] == pytest.approx(1, abs=1e-3)
    assert best["notes"] == [] and best["params_mcse"]["y"] is None


def test_a_condition_may_be_on_a_swept_parameter(tune, archery, tmp_path):
    study = archery(FANCY, sweep={"bow": ["simple", "fancy"]}, minimize="choice", trials=24)
    best, _ = tune(study, tmp_path / "out")
    assert [each["params"] for each in best["optima"]] == [{}, {"y": pytest.approx(2)}]
    np.testing.assert_allclose(opened(tmp_path / "out", "optima").y, [np.nan, 2])


@pytest.mark.parametrize(("bow", "names"), [("simple", ["x"]), ("fancy", ["x", "y"])])
def test_setting_a_choice_keeps_what_depends_on_it(cli, client, tmp_path, bow, names):
    (study := tmp_path / "s.toml").write_text(
        f"model = {json.dumps(ARCHERY)}\nmembers = 4\n"
        '[tune]\nminimize = "choice"\ntrials = 2\nstart = [{ bow = "fancy", y = 1 }]\n'
        '[tune.space]\nbow = ["simple", "fancy"]\nx = { linear = [-5, 5] }\n'
        'y = { linear = [-5, 5], when = { bow = "fancy" } }'
    )
    where = "--out", tmp_path / "out", "--scheduler", client.scheduler.address
    assert cli("tune", study, "--set", f"bow={bow}", *where).code == 0
    assert [*json.loads((tmp_path / "out/best.json").read_text())["params"]] == names


def test_values_keep_to_their_steps(tune, bowl):
    space = {"x": {"linear": [-4.9, 5], "step": 0.3}, "steps": {"linear": [0, 100], "step": 3}}
    best, trials = tune(bowl(space, trials=32, members=4))
    assert best["params"] == {"x": 2.0, "steps": 6} and best["params_mcse"] == {}
    assert set(trials.x.values) <= {round(-4.9 + 0.3 * n, 1) for n in range(34)}
    assert not (trials.steps % 3).any()


def test_starts_come_first_and_a_new_one_comes_next(tune, bowl, tmp_path):
    starts = [{"x": 1.5, "y": 2}, {"x": -1}]
    tune(bowl(start=starts, trials=5), tmp_path / "out")
    _, trials = tune(bowl(start=[*starts, {"y": 3}], trials=8), tmp_path / "out")
    points = list(zip(trials.x.values, trials.y.values, strict=True))
    assert [*points[:2], points[5]] == [(1.5, 2), (-1, 1), (0, 3)] and len(set(points)) == 8


def test_a_point_enqueued_with_optuna_is_tried_next(tune, bowl, tmp_path):
    tune(bowl({"x": LINE}, trials=7), folder := tmp_path / "out")
    for x in (0.2, 77, 0.3):
        optuna_studies(folder)["mcstudy"].enqueue_trial({"x": x})
    best, trials = tune(bowl({"x": LINE}, trials=7), folder)
    assert trials.x[7:].values.tolist() == [0.2, 0.3] and "x = 77" in best["notes"][0]
    assert tune(bowl({"x": LINE}, trials=12), folder)[0]["trials"] == 12
    assert [each.state.name for each in optuna_studies(folder)["mcstudy"].trials] == [
        "COMPLETE"
    ] * 12


@pytest.fixture
def swept(bowl, run, tmp_path):
    def sweep(**changes):
        grid = {"x": [-9, -4, -1, 1, 3], "y": [0.01, 0.3, 1, 5], "steps": [4, 5]}
        study = bowl(parameters={"log": str(tmp_path / "drawn")}, trials=8)
        run(study.replace(sweep=grid, **changes), tmp_path / "sweep.zarr")
        return study

    return sweep


@pytest.mark.parametrize("members", [40, 50])
def test_a_sweep_on_the_same_members_gives_trials_as_they_are(tune, swept, tmp_path, members):
    study, store = swept(members=members), tmp_path / "sweep.zarr"
    best, trials = tune(study, tmp_path / "out", reuse=store)
    assert (best["trials"], best["reused"]) == (24, 16)
    assert best["params"] == pytest.approx({"x": 2, "y": 0.1}, rel=1e-3)
    old = xr.open_zarr(store).miss.sel(steps=5, x=slice(-5, 5))[..., :40].mean("member")
    np.testing.assert_allclose(trials.loss[:16], old.values.ravel())
    for again in ({"reuse": store}, {}):
        assert tune(study, tmp_path / "out", **again)[0] == best


@pytest.mark.parametrize("change", [{"members": 10}, {"seed": 1}])
def test_a_sweep_on_other_members_only_gives_its_best_points(tune, swept, tmp_path, change):
    best, trials = tune(swept(**change), reuse=tmp_path / "sweep.zarr")
    assert "reused" not in best and (trials.members == 40).all()
    assert set(trials.x[:2].values) == {1, 3} and (trials.y[:2] == 0.3).all()


def test_a_sweep_of_other_parameters_is_refused(tune, swept, tmp_path):
    with pytest.raises(mcstudy.InputError, match="no point with spread = 2"):
        tune(swept().replace(parameters={"spread": 2}), reuse=tmp_path / "sweep.zarr")
    assert not (tmp_path / "0").exists()


def test_a_reused_sweep_serves_each_point_and_all_of_over(tune, bowl, swept, tmp_path):
    study = swept().replace(sweep={"y": [0.3, 1], "steps": [4, 5]})
    study = study.replace(tune=study.tune | {"space": {"x": LINE}, "over": {"steps": "worst"}})
    _, reused = tune(study, reuse=tmp_path / "sweep.zarr")
    _, scored = tune(study.replace(tune=study.tune | {"start": [{"x": x} for x in (-4, -1, 1, 3)]}))
    xr.testing.assert_allclose(*(each.isel(trial=slice(4)) for each in (reused, scored)))
