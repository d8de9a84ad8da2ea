"""Constraints, and several objectives."""

import math

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcstudy
from mcstudy.tuning.problem import Problem
from tests.tuning.conftest import opened, optuna_studies

pytestmark = pytest.mark.slow
PLANE = {"x": {"linear": [-5, 5]}, "y": {"linear": [-5, 5]}}


def test_a_bound_that_binds_is_met_at_the_nearest_point(tune, archery, scatter, tmp_path):
    study = archery(PLANE, minimize="square", subject_to={"sum": [-math.inf, -2]})
    (best, _), (u, v) = tune(study, tmp_path / "out"), scatter()
    free = np.array([1 + u.mean(), v.mean() - 1])
    nearest = free - (free.sum() + u.mean() + 2) / 2
    assert [*best["params"].values()] == pytest.approx(nearest, abs=2e-3)
    errors = [np.std(each, ddof=1) / 8 for each in (v / 2, u - v / 2)]
    assert [*best["params_mcse"].values()] == pytest.approx(errors, rel=1e-3)
    (note,) = best["notes"]
    assert best["feasible"] and "sum ≤ -2 holds only within its error" in note
    assert optuna_studies(tmp_path / "out")["mcstudy"].best_trial.number == best["trial"]


def test_a_bound_that_is_far_off_changes_nothing_and_has_no_note(tune, archery, scatter):
    best, _ = tune(archery(PLANE, minimize="square", subject_to={"sum": [-3, 3]}))
    assert best["params"]["x"] == pytest.approx(1 + scatter()[0].mean(), abs=1e-4)
    assert best["notes"] == []


def test_a_constraint_that_holds_nowhere_is_said_to(tune, archery):
    best, _ = tune(archery(PLANE, minimize="square", subject_to={"sum": [20, math.inf]}))
    assert best["params"] == {"x": 5, "y": 5} and best["feasible"] is False
    assert "holds nowhere" in best["notes"][0]


def test_at_worst_a_constraint_holds_at_every_point(tune, archery, scatter):
    table = {"minimize": "sum", "subject_to": {"square": [0, 12]}, "over": {"wind": "worst"}}
    best, _ = tune(archery({"x": PLANE["x"]}, sweep={"wind": [-1, 1]}, **table))
    u, v = scatter()
    reach = math.sqrt(12 - u.var() - np.mean((1 - v) ** 2))
    assert best["params"]["x"] == pytest.approx(2 + u.mean() - reach, abs=2e-3)


def test_two_marks_give_the_line_between_them_as_the_front(tune, archery, scatter, run, tmp_path):
    best, _ = tune(archery(PLANE, minimize=["square", "other"], trials=64), tmp_path / "out")
    front, (u, v) = opened(tmp_path / "out", "front"), scatter()
    across, up = np.sort(front.x - u.mean()), front.y + 1 - v.mean()
    assert np.median(abs(up)) < 0.01 and abs(across[[0, -1]] - [-1, 1]).max() < 0.15
    assert np.diff(across).max() < 0.35 and abs(best["params"]["x"] - u.mean()) < 0.2
    theirs = optuna_studies(tmp_path / "out")["mcstudy"].best_trials
    assert {trial.number for trial in theirs} == set(front.trial.values)
    fresh = mcstudy.summarize(tmp_path / "out/holdout.zarr")
    np.testing.assert_allclose(front.other, fresh.other)
    assert best["notes"] == [] and len(best["front"]) == front.sizes["solution"]


def test_a_front_may_be_of_both_directions_under_a_sweep_and_a_bound(tune, archery, tmp_path):
    table = {"minimize": "square", "maximize": "sum", "subject_to": {"other": [0, 20]}}
    study = archery({"x": PLANE["x"]}, sweep={"wind": [-3, 0]}, trials=24, **table)
    _, trials = tune(study, tmp_path / "out")
    front = opened(tmp_path / "out", "front")
    assert front.x.dims == ("wind", "solution")
    for wind in (-3, 0):
        chosen = trials.sel(wind=wind, trial=front.trial.sel(wind=wind).dropna("solution").values)
        assert (chosen.other <= 20).all() and (np.diff(chosen["sum"]) > 0).all()
        assert abs(chosen.x[0] - 1 - wind) < 0.4 and chosen.other[-1] > 18


@given(st.lists(st.tuples(*[st.integers(-2, 3)] * 3), max_size=12))
def test_a_front_is_what_comparing_every_pair_leaves(rows):
    table = {"minimize": ["nll", "nis"], "subject_to": {"nees": [-math.inf, 0]}}
    goals = Problem(mcstudy.Study(tune=table | {"space": {"sigma_q": [1, 2]}})).goals
    least = min((max(row[2], 0) for row in rows), default=0)
    rivals = {row[:2] for row in rows if max(row[2], 0) == least}
    unbeaten = {
        a for a in rivals if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in rivals)
    }
    assert [rows[n][:2] for n in goals.front(np.array(rows, float))] == sorted(unbeaten)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_samplers_own_constraint_is_refused_but_it_sees_those_of_the_study(tune, archery):
    study = archery({"x": PLANE["x"]}, minimize="square", subject_to={"sum": [3, math.inf]})
    with pytest.raises(mcstudy.InputError, match="subject_to"):
        tune(study, sampler=optuna.samplers.TPESampler(constraints_func=lambda trial: [0]))
    _, trials = tune(study, sampler=optuna.samplers.TPESampler(seed=0))
    assert trials.x[24:].median() > 2.5
