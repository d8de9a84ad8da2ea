"""The error of an optimum, and the note that it has not been reached."""

import math

import numpy as np
import pytest

from benchmarks.in_process import solve_here
from benchmarks.optimum_errors import PROBLEMS, spread_and_error, study_of
from mcstudy import Study
from mcstudy.tuning.printing import parameter_text
from tests.tuning.archery import model_of

LINE, DECADES = {"linear": [-5, 5]}, {"log": [0.01, 100]}


def diagnosis(metric, space, **options):
    model = model_of(metric, *options.get("subject_to", ()))
    table = {"minimize": metric, "trials": 40, "space": space} | options
    return solve_here(Study(model, members=64, tune=table)).winner.diagnosis


@pytest.mark.slow
def test_over_200_seeds_the_error_is_the_spread_of_the_optimum():
    for spread, error in spread_and_error(PROBLEMS["coupled"], 200, trials=32).values():
        assert error == pytest.approx(spread, rel=0.25)


def test_on_a_log_range_it_is_in_the_parameters_units(scatter):
    u, _ = scatter()
    expected = math.exp(1 + u.mean()) * u.std(ddof=1) / 8
    assert diagnosis("ratio", {"gain": DECADES}).errors == {"gain": pytest.approx(expected, 1e-4)}


@pytest.mark.parametrize(
    ("metric", "span"), [("ratio", DECADES), ("product", {"linear": [0.1, 5]})]
)
def test_a_straight_or_a_curved_ridge_has_none(metric, span):
    found = diagnosis(metric, {"gain": span, "damping": span}, trials=48)
    assert (
        (found.ridge or found.tie)
        and len(found.errors) == 2
        and np.isnan([*found.errors.values()]).all()
    )


def test_a_ridge_that_a_constraint_cuts_short_needs_no_note():
    found = diagnosis(
        "ratio", {"gain": DECADES, "damping": DECADES}, subject_to={"scale": [1.9, 2.1]}
    )
    assert not (found.ridge or found.tie or found.better)


def test_only_the_value_at_an_edge_has_none(tune, archery, scatter):
    best, _ = tune(archery({"x": {"linear": [-5, 0]}, "y": LINE}, minimize="square"))
    assert best["params_mcse"] == {"x": None, "y": pytest.approx(scatter()[1].std(ddof=1) / 8)}


@pytest.mark.parametrize("span", [LINE, LINE | {"step": 0.25}])
def test_a_search_that_is_cut_short_says_so(tune, archery, span):
    start = {"x": 2, "y": 0}
    best, _ = tune(archery({"x": span, "y": span}, minimize="square", trials=1, start=start))
    assert "has not converged" in best["notes"][0]


def test_the_error_of_a_winner_that_is_a_little_off_covers_that(scatter):
    u, _ = scatter()
    found = diagnosis("square", {"x": LINE}, trials=1, start={"x": 1.2 + u.mean()})
    assert found.errors["x"] == pytest.approx(math.hypot(0.2, u.std(ddof=1) / 8), rel=1e-3)


def test_a_kink_between_two_members_is_not_taken_for_a_quantiles_curvature():
    problem = 100, {}, {"minimize": "p80", "space": {"x": LINE}}
    winners = (solve_here(study_of(problem, 32).replace(seed=seed)).winner for seed in range(6))
    assert not any(each.diagnosis.errors.get("x", math.nan) < 0.05 for each in winners)


@pytest.mark.slow
def test_a_short_search_for_the_filters_noises_ends_consistent(tune):
    space = {"sigma_q": {"log": [0.001, 1]}, "sigma_r": {"log": [0.01, 1]}}
    table = {"minimize": "nll", "trials": 48, "space": space}
    best, _ = tune(
        Study(members=32, seed=1, parameters={"frames": 151, "read_noise": 7.5}, tune=table)
    )
    assert best["holdout"]["nees"] == pytest.approx(2, abs=0.2) and best["notes"] == []


@pytest.mark.parametrize(
    ("value", "mcse", "entry", "text"),
    [
        (0.0249917, 8.8e-4, DECADES, "0.02499 ± 0.00088"),
        (0.0249917, None, DECADES, "0.024992"),
        (2.0000001, 1e-16, LINE, "2"),
        (1550.3512345, None, {"linear": [1550, 1551]}, "1550.3512"),
        (1550.35, None, {"linear": [0, 9000], "step": 0.05}, "1550.35"),
    ],
)
def test_a_value_is_printed_to_the_digits_of_its_error_or_range(value, mcse, entry, text):
    assert (
        parameter_text({"params": {"x": value}, "params_mcse": {"x": mcse}}, "x", {"x": entry})
        == text
    )


def test_a_very_wide_range_does_not_shrink_the_error():
    narrow, wide = (
        diagnosis("distance", {"x": {"linear": [-end, end]}}, trials=80).errors["x"]
        for end in (5, 2000)
    )
    assert wide == pytest.approx(narrow, rel=0.25)
