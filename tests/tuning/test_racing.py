import math

import numpy as np
import pytest

from benchmarks.in_process import solve_here
from mcstudy import Study
from tests.tuning.archery import model_of
from tests.tuning.conftest import optuna_studies

LINE = {"linear": [-5, 5]}
PLANE = {"x": LINE, "y": LINE}


def test_the_winner_has_all_members_and_the_others_what_they_needed(
    tune, archery, scatter, tmp_path
):
    best, trials = tune(archery(PLANE, members=300, minimize="square", race=True), tmp_path / "t")
    u, v = scatter(300)
    assert best["members"] == 300 and best["notes"] == []
    assert best["params"]["x"] == pytest.approx(1 + u.mean(), abs=best["params_mcse"]["x"])
    np.testing.assert_array_equal(trials.status == 3, trials.members < 300)
    for trial in (trials.sel(trial=number) for number in range(40)):
        squares = (trial.x.item() - 1 - u) ** 2 + (trial.y.item() + 1 - v) ** 2
        assert trial.square == pytest.approx(squares[: trial.members.item()].mean())
        assert squares.mean() >= best["value"] * (1 - 1e-12)
    states = [each.state.name for each in optuna_studies(tmp_path / "t")["mcstudy"].trials]
    assert states.count("PRUNED") == (trials.status == 3).sum() > 20


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounds", [{}, {"sum": [-math.inf, -2]}])
def test_it_ends_as_well_for_a_third_of_the_members(seed, bounds):
    table = {"minimize": "coupled", "subject_to": bounds, "space": PLANE}
    whole, raced = (
        solve_here(
            Study(model_of("coupled", "sum"), members=1000, seed=seed, tune=table | {"race": race})
        )
        for race in (False, True)
    )
    best, other = whole.winner.trial.metrics, raced.winner.trial.metrics
    assert abs(other["coupled"] - best["coupled"]) < 0.25 * best["coupled_mcse"]
    assert raced.evaluations < whole.evaluations / 3


@pytest.mark.parametrize("seed", range(2))
def test_a_leaders_rare_mishaps_keep_safer_trials_in_the_race(seed):
    table = {"minimize": "mishap", "race": True, "trials": 32, "space": {"x": LINE}}
    study = Study(model_of("mishap"), members=2000, seed=seed, tune=table | {"start": {"x": 0}})
    assert 0.5 <= solve_here(study).winner.trial.params["x"] < 0.7


@pytest.mark.parametrize("beyond", ["refuse", "drop", "raise"])
def test_a_trial_that_loses_members_neither_wins_nor_stops_others(tune, bowl, beyond):
    troubled = {"beyond": beyond, "limit": 1.5}
    best, trials = tune(bowl({"x": LINE}, troubled, members=100, race=True, trials=32))
    assert 1 < best["params"]["x"] <= 1.5 and best["members"] == 100
    np.testing.assert_array_equal(trials.status == 2, trials.x > 1.5)


def test_a_leader_that_loses_late_members_stops_no_trial_that_may_keep_them():
    table = {"minimize": "fragile", "race": True, "trials": 24, "space": {"x": LINE}}
    best = solve_here(Study(model_of("fragile"), members=2000, tune=table)).winner.trial
    assert best.lost == 0 and 3 <= best.params["x"] < 4
