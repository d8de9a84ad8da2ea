import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import optuna
import pytest
import xarray as xr

import mcstudy
from mcstudy.tuning.workers import tasks

LINE = {"x": {"linear": [-5, 5]}}


@pytest.mark.parametrize(("seed", "batch"), [(0, 8), (1, 8), (2, 1), (3, 3)])
def test_the_known_optimum_is_found_closely(tune, bowl, seed, batch):
    best, _ = tune(bowl(trials=32, batch=batch, members=8).replace(seed=seed))
    assert best["params"] == pytest.approx({"x": 2, "y": 0.1}, rel=1e-3)
    assert best["notes"] == []


def test_a_proportion_can_be_maximised(tune, bowl):
    best, trials = tune(bowl(maximize="hits", trials=48))
    assert best["value"] == trials.hits.max() > 0.5


def test_whole_numbers_choices_and_upstream_parameters_keep_their_types(tune, bowl):
    space = {
        "steps": {"linear": [0, 20]},
        "sight": ["iron", "laser", "none"],
        "steady": [False, True],
        "spread": {"log": [0.1, 2]},
    }
    best, trials = tune(bowl(space, trials=64))
    assert best["params"] == {"steps": 5, "sight": "laser", "steady": True, "spread": 0.1}
    assert list(map(type, best["params"].values())) == [int, str, bool, float]
    assert trials.steps.dtype == np.int64 and trials.steady.dtype == bool
    assert trials.sight[best["trial"]] == "laser"


def test_a_small_space_is_tried_whole(tune, bowl):
    _, trials = tune(bowl({"steps": {"linear": [1, 8]}, "sight": ["iron", "laser", "none"]}))
    assert len(set(zip(trials.steps.values, trials.sight.values, strict=True))) == 24


def test_every_metric_of_a_trial_is_that_of_a_run_at_its_point(tune, bowl, run):
    study = bowl(trials=5)
    _, trials = tune(study)
    for number in range(5):
        trial = trials.sel(trial=number)
        point = study.replace(parameters={"x": trial.x.item(), "y": trial.y.item()})
        summary = mcstudy.summarize(run(point))
        for name in (metric + ending for metric in study.model.metrics for ending in ("", "_mcse")):
            assert trial[name].item() == pytest.approx(summary[name].item(), rel=1e-12)
            assert trial[name].attrs == summary[name].attrs


def test_the_holdout_is_the_members_after_those_of_the_trials(tune, bowl, run, tmp_path):
    study = bowl(holdout=70)
    best, _ = tune(study, tmp_path / "out")
    fresh = run(study.replace(parameters=best["params"], members=110)).miss[40:]
    assert best["holdout_members"] == 70
    assert best["holdout"]["loss"] == pytest.approx(fresh.mean().item())
    assert best["holdout"]["loss_mcse"] == pytest.approx(fresh.std(ddof=1).item() / np.sqrt(70))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out/holdout.zarr", chunks=None).miss, fresh)
    assert json.loads((tmp_path / "out/best.json").read_text()) == best


@pytest.mark.parametrize(("space", "draws"), [(LINE, 1), (LINE | {"spread": [1, 2]}, 2)])
def test_upstream_stages_run_once_for_each_member(tune, bowl, tmp_path, space, draws):
    log = tmp_path / "drawn"
    tune(bowl(space, {"log": str(log)}))
    drawn = Counter(map(int, log.read_text().split()))
    assert drawn == {member: draws if member < 40 else 1 for member in range(80)}
    assert not tasks._opened


@pytest.mark.slow
def test_worker_processes_need_no_files_of_the_driver_and_draw_once(tune, bowl, tmp_path):
    code, log = tmp_path / "bowl.py", tmp_path / "drawn"
    shutil.copy(Path(__file__).with_name("bowl.py"), code)
    study = bowl(LINE, {"log": str(log)}, members=100).replace(model=f"{code}:model")
    code.unlink()
    best = mcstudy.tune(study, tmp_path / "out", workers=3, progress=False)
    assert Counter(map(int, log.read_text().split())) == dict.fromkeys(range(200), 1)
    assert best == tune(study)[0]


def test_a_full_cache_costs_time_and_changes_nothing(tune, bowl, tmp_path, monkeypatch):
    log = tmp_path / "drawn"
    _, roomy = tune(bowl(LINE))
    monkeypatch.setattr(tasks, "CACHE_BYTES", 16 * 8)
    _, cramped = tune(bowl(LINE, {"log": str(log)}))
    xr.testing.assert_equal(roomy, cramped)
    drawn = Counter(map(int, log.read_text().split()))
    assert sum(drawn[member] == 1 for member in range(40)) in (8, 16)


@pytest.mark.parametrize("beyond", ["refuse", "drop", "nan", "raise"])
def test_a_trial_never_wins_by_losing_members(tune, bowl, beyond):
    best, trials = tune(bowl(LINE, {"beyond": beyond, "limit": 1.5}, trials=48))
    assert 1 < best["params"]["x"] <= 1.5 and best["members"] == 40
    np.testing.assert_array_equal(trials.loss.isnull(), trials.x > 1.5)
    np.testing.assert_array_equal(trials.status == 2, trials.x > 1.5)
    assert f"{(trials.x > 1.5).sum().item()} of 48 trials failed" in best["notes"][0]


def test_a_later_trial_with_every_member_unseats_the_earlier_ones(tune, bowl, tmp_path):
    study = bowl({"x": [2.0, -4.0]}, {"beyond": "drop", "limit": 0}, trials=2, batch=1)
    best, _ = tune(study, tmp_path / "out")
    backend = optuna.storages.journal.JournalFileBackend(str(tmp_path / "out/optuna.journal"))
    journal = optuna.load_study(study_name=None, storage=optuna.storages.JournalStorage(backend))
    assert [trial.state.name for trial in journal.trials] == ["FAIL", "COMPLETE"]
    assert journal.best_params == best["params"] == {"x": -4.0}


def test_members_that_fail_in_every_trial_are_counted_and_stop_nothing(tune, bowl):
    best, trials = tune(bowl(LINE, {"duds": 2}))
    assert best["params"]["x"] == pytest.approx(2)
    assert best["members"] == best["holdout_members"] == 32 and trials.loss.notnull().all()
    assert "8 of 40" in best["notes"][0] and "a dud" in best["notes"][1]


def test_a_model_that_always_fails_stops_early(tune, bowl):
    with pytest.raises(mcstudy.RunError, match=r"None of 32 trials.*the sight broke"):
        tune(bowl(LINE, {"beyond": "raise", "limit": -9}, members=4, trials=1000))


def test_a_space_that_the_model_refuses_is_bad_input(tune, bowl):
    with pytest.raises(mcstudy.InputError, match=r"refused all 24 trials.*beyond the limit"):
        tune(bowl({"x": {"linear": [4, 5]}}, {"beyond": "refuse"}))


@pytest.mark.parametrize(
    ("space", "end"),
    [
        ({"x": {"linear": [-5, 1]}}, "upper"),
        ({"y": {"log": [1, 100]}}, "lower"),
        ({"steps": {"linear": [7, 500]}}, "lower"),
        ({"steps": [3, 1, 2]}, "upper"),
    ],
)
def test_a_best_value_on_an_edge_is_warned_of(bowl, client, tmp_path, space, end):
    with pytest.warns(UserWarning, match=f"best {next(iter(space))}.* {end} edge"):
        mcstudy.tune(bowl(space), tmp_path, client=client, progress=False)


def test_a_whole_number_near_an_edge_is_not_on_it(tune, bowl):
    best, _ = tune(bowl({"steps": {"linear": [1, 1000]}}, members=4, trials=32))
    assert (best["params"], best["notes"]) == ({"steps": 5}, [])


def test_a_parameter_that_cannot_matter_is_named(tune, bowl):
    best, _ = tune(bowl(LINE | {"spread": [1, 2]}, minimize="scatter"))
    assert best["notes"] == ["scatter does not depend on x, so its best value is arbitrary."]


def test_a_users_sampler_chooses_the_trials(tune, bowl):
    grid = optuna.samplers.GridSampler({"x": [0.0, 1.0, 2.5, 4.0]}, seed=0)
    best, trials = tune(bowl(LINE, trials=10), sampler=grid)
    assert set(trials.x.values) == {0, 1, 2.5, 4} and best["params"] == {"x": 2.5}


def test_a_sampler_that_cannot_serve_is_refused(tune, bowl):
    with pytest.raises(mcstudy.InputError, match="must be an Optuna sampler"):
        tune(bowl(), sampler=optuna.samplers.TPESampler)
    with pytest.raises(mcstudy.InputError, match="outside"):
        tune(bowl(LINE), sampler=optuna.samplers.GridSampler({"x": [9.0]}))


@pytest.mark.parametrize("model", ["../code/bowl.py:model", "bowl:model"])
def test_tuned_toml_runs_from_where_it_lies(tune, run, tmp_path, monkeypatch, model):
    for folder in ("code", "studies"):
        (tmp_path / folder).mkdir()
        shutil.copy(Path(__file__).with_name("bowl.py"), tmp_path / folder)
    (tmp_path / "studies/study.toml").write_text(
        f'model = "{model}"\nmembers = 20\n[sweep]\nx = [0, 1]\nspread = [2]\n'
        '[tune]\nminimize = "loss"\ntrials = 4\nspace.x = { linear = [-5, 5] }'
    )
    monkeypatch.chdir(tmp_path)
    best, _ = tune("studies/study.toml", Path("deep/down/out"))
    monkeypatch.chdir("deep")
    summary = mcstudy.summarize(run("down/out/tuned.toml"))
    assert summary.loss.item() == pytest.approx(best["value"], rel=1e-12)


def test_a_model_without_a_file_is_tuned_too(tune, bowl):
    study = bowl(LINE)
    best, _ = tune(study.replace(model=study.model))
    assert best["params"] == tune(study)[0]["params"]
    assert "name the model" in best["notes"][0]
