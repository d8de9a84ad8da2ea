"""An optimum for each point of a sweep, and one for all points of a dimension."""

import numpy as np
import pytest
import xarray as xr

import mcstudy
from tests.tuning.conftest import opened, optuna_studies

pytestmark = pytest.mark.slow
LINE = {"linear": [-5, 5]}
WINDS = {"wind": [-1.0, 0.0, 2.0]}


def test_each_point_has_the_optimum_that_it_would_have_alone(tune, archery, scatter, run, tmp_path):
    study, (u, _) = archery({"x": LINE}, sweep=WINDS, minimize="square", trials=24), scatter()
    best, trials = tune(study, folder := tmp_path / "out")
    optima = opened(folder, "optima")
    np.testing.assert_allclose(optima.x, 1 + optima.wind + u.mean(), atol=1e-5)
    np.testing.assert_allclose(optima.x_mcse, u.std(ddof=1) / 8, rtol=1e-6)
    assert [each["point"] for each in best["optima"]] == [{"wind": w} for w in WINDS["wind"]]
    assert best["notes"] == [] and optima.x.units == "m"
    alone, own_trials = tune(study.replace(parameters={"wind": 2.0}))
    xr.testing.assert_equal(trials.sel(wind=2, drop=True), own_trials)
    assert optima.square.sel(wind=2) == alone["holdout"]["square"]
    again = mcstudy.summarize(run(folder / "tuned.toml")).square
    np.testing.assert_allclose(again, [each["value"] for each in best["optima"]])
    assert optuna_studies(folder)["wind = 2.0"].best_params == alone["params"]


@pytest.mark.parametrize(("how", "centre"), [("mean", 1 / 3), ("worst", 1 / 2)])
def test_one_setting_serves_all_points(tune, archery, scatter, tmp_path, how, centre):
    study = archery({"x": LINE}, sweep=WINDS, minimize="square", over={"wind": how})
    (best, _), (u, _) = tune(study, tmp_path / "out"), scatter()
    assert best["params"]["x"] == pytest.approx(1 + centre + u.mean(), abs=1e-4)
    assert best["params_mcse"]["x"] == pytest.approx(u.std(ddof=1) / 8, rel=1e-3)
    fresh = opened(tmp_path / "out", "holdout").square_
    pooled = fresh.mean("wind") if how == "mean" else fresh[fresh.mean("member").argmax("wind")]
    assert best["holdout"]["square"] == pytest.approx(pooled.mean().item())
    assert best["holdout"]["square_mcse"] == pytest.approx(pooled.std(ddof=1).item() / 8)
    assert best["notes"] == []


def test_cases_draws_and_both_kinds_of_over_combine(tune, archery, scatter, tmp_path):
    sweep = {
        "site": {"low": {"y": -1.0}, "high": {"y": 0.0}},
        "draw": {"sample": "sobol", "num": 4, "inputs": {"wind": {"uniform": [0, 2]}}},
        "bow": ["simple", "fancy"],
    }
    over = {"draw": "mean", "bow": "worst"}
    tune(archery({"x": LINE}, sweep=sweep, minimize="square", over=over, trials=24), tmp_path / "t")
    optima, winds = opened(tmp_path / "t", "optima"), opened(tmp_path / "t", "holdout").wind
    assert optima.x.dims == ("site",) and optima.y.values.tolist() == [-1, 0]
    np.testing.assert_allclose(optima.x, 1 + winds.mean().item() + scatter()[0].mean(), atol=1e-5)


def test_the_points_share_their_upstream_stages(tune, bowl, tmp_path):
    study = bowl({"x": LINE}, {"log": str(log := tmp_path / "drawn")}, trials=8)
    tune(study.replace(sweep={"steps": [4, 5, 6]}))
    assert sorted(map(int, log.read_text().split())) == list(range(80))


def test_a_point_at_which_every_trial_fails_costs_only_its_own_optimum(tune, bowl, tmp_path):
    study = bowl({"x": LINE}, {"beyond": "raise"}, members=4).replace(sweep={"limit": [-9, 9]})
    best, _ = tune(study, tmp_path / "out")
    np.testing.assert_allclose(opened(tmp_path / "out", "optima").x, [np.nan, 2], atol=1e-5)
    assert best["point"] == {"limit": 9} and best["optima"][0]["params"] is None
    assert best["notes"][0].startswith("At limit = -9.0: No trial has a value")
