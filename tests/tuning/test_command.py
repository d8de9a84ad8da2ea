import json
import math

import pytest

X = {"linear": [-5, 5]}
CASES = {"case": {"a": {"x": 1, "steady": True}, "b": {"x": 2, "steady": False}}}


@pytest.fixture
def tune_command(cli, client, tmp_path):
    return lambda *arguments: cli(
        "tune", *arguments, "--out", tmp_path / "out", "--scheduler", client.scheduler.address
    )


def test_flags_override_the_file_and_the_winner_is_printed(tune_command, bowl_file, tmp_path):
    study = bowl_file(tables={"sweep": {"spread": [1, 2], "x": [0, 1]}})
    ending = tune_command(
        study, "--set", "spread=2", "--set", "y=0.1", "--members", 10, "--trials", 30
    )
    best = json.loads((tmp_path / "out/best.json").read_text())
    assert ending.code == 0
    assert best["params"] == pytest.approx({"x": 2})
    assert "Least loss of 30 trials, on 10 members" in ending.out and "\nx  2\n" in ending.out


def test_members_that_are_left_out_give_status_1(tune_command, bowl_file):
    ending = tune_command(bowl_file(tables={"source": {"duds": 1}}))
    assert ending.code == 1 and "Note: No trial kept every member" in ending.out


@pytest.mark.parametrize(
    ("options", "flags", "named"),
    [
        ({"over": {"spread": "mean"}}, [], '"spread" is no dimension of [sweep]'),
        ({"over": {"x": "mean"}, "tables": {"sweep": {"x": [1, 2]}}}, [], "x is tuned"),
        ({"over": {"spread": "best"}}, [], 'must be "mean" or "worst"'),
        ({"subject_to": {"hit": [0, 1]}}, [], 'Did you mean "hits"'),
        ({"subject_to": {"hits": [1, 0]}}, [], "from a low bound to a higher one"),
        ({"subject_to": {"hits": 1}}, [], "must be [low, high]"),
        ({"subject_to": {"hits": [-math.inf, math.inf]}}, [], "bounds nothing"),
        ({"minimize": ["loss", "loss"]}, [], "twice"),
        ({"minimize": []}, [], "needs either"),
        (
            {"space": {"x": X | {"when": {"steady": True}}}, "tables": {"sweep": CASES}},
            [],
            "Take it out of those cases",
        ),
        ({"race": "yes"}, [], "true or false"),
        ({"start": [{"x": 9}]}, [], "x = 9 is not a value of [tune.space]"),
        ({"start": [{"steps": 9}]}, [], '"steps" is not in [tune.space]'),
        ({"space": {"x": X | {"when": {"site": "iron"}}}}, [], 'no parameter "site"'),
        ({"space": {"x": X | {"when": {"sight": "iron"}}}}, [], "which is never"),
        ({"space": {"x": X | {"when": {"y": 1}}, "y": {"log": [1, 2]}}}, [], "not a range"),
        ({"space": {"steady": {"choices": [True], "when": {"steady": True}}}}, [], "circle"),
        ({"space": {"x": X | {"step": 11}}}, [], "fit in the range"),
        ({"space": {"steps": {"linear": [0, 9], "step": 1.5}}}, [], "whole numbers"),
        ({"space": {"y": {"log": [1, 9], "step": 1}}}, [], "needs a linear range"),
        ({}, ["--reuse", "nowhere.zarr"], "nowhere.zarr"),
        ({"minimize": "los"}, [], 'Did you mean "loss"'),
        ({"minimize": "scatter"}, [], "scatter does not depend on x or y"),
        ({"space": {"y": {"linear": [-1, 1]}}}, [], "must be a number above 0"),
        ({"trials": 10**7}, [], "over the limit"),
        ({}, ["--members", 10**8], "too large for memory"),
        ({}, ["--set", "x=1", "--set", "y=1"], "Leave one to tune"),
        ({}, ["--workers", 1], "Give only one"),
    ],
)
def test_bad_input_is_named_before_any_work(
    tune_command, bowl_file, tmp_path, options, flags, named
):
    ending = tune_command(bowl_file(**options), *flags)
    assert ending.code == 2 and named in ending.err
    assert not (tmp_path / "out").exists()


def test_a_study_without_a_tune_table_is_told_what_to_add(tune_command, tmp_path):
    (tmp_path / "study.toml").write_text("members = 3")
    ending = tune_command(tmp_path / "study.toml")
    assert ending.code == 2 and "no [tune] table" in ending.err


def test_a_url_is_refused(cli, bowl_file):
    ending = cli("tune", bowl_file(), "--out", "memory://tuned")
    assert ending.code == 2 and "needs a folder" in ending.err


def test_a_sweep_is_printed_as_a_table_and_a_broken_constraint_gives_status_1(
    tune_command, bowl_file
):
    options = {"tables": {"sweep": {"steps": [5, 50]}}, "subject_to": {"hits": [0.1, 1]}}
    ending = tune_command(
        bowl_file({"x": X}, **options | {"tables": options["tables"] | {"aim": {"y": 0.1}}})
    )
    rows = [line.split() for line in ending.out.splitlines()]
    assert ["steps", "trial", "x", "loss", "hits"] in rows
    assert [row[2] for row in rows if row[:1] == ["5"]] == ["2"]
    assert ending.code == 1 and "At steps = 50: subject_to holds nowhere" in ending.out


def test_a_dry_run_counts_what_is_left_and_writes_nothing(cli, tune_command, bowl_file, tmp_path):
    study = bowl_file(tables={"sweep": {"spread": [1, 2]}})
    dry = "tune", study, "--out", tmp_path / "out", "--dry-run"
    assert "Trials to compute   48, for 2" in cli(*dry).out and not (tmp_path / "out").exists()
    tune_command(study, "--trials", 3)
    assert "Trials to compute   42, for 2" in cli(*dry).out
    assert "nothing is left" in cli(*dry, "--trials", 3).out
