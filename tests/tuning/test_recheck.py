"""A folder grows only while the model gives what it gave, whatever it reads."""

import time

import pytest

from mcstudy import InputError, Mean, Model, Output, Section, Study, parameter, stage


class Knobs(Section):
    a: float = parameter(1.0, "a")
    table: str = parameter("", "A data file that the model does not declare")


@stage({"level": Output(""), "spent": Output("A timing that is not declared")}, seconds=1e-4)
def read(table, rng):
    start = time.perf_counter()
    with open(table) as file:
        return {"level": float(file.read()) + rng.normal(), "spent": time.perf_counter() - start}


@stage({"miss": Output("")}, seconds=1e-4)
def aim(a, level):
    return {"miss": (a - level) ** 2}


@pytest.fixture
def study(tmp_path):
    metrics = {"loss": Mean("miss"), "cost": Mean("spent")}
    model = Model("m", sections={"knobs": Knobs}, stages=[read, aim], metrics=metrics)
    (table := tmp_path / "level.txt").write_text("1")

    def make(trials):
        search = {"minimize": "loss", "trials": trials, "space": {"a": {"linear": [-5, 5]}}}
        return Study(model, members=8, parameters={"table": str(table)}, tune=search)

    return make


def test_a_timing_goes_on_and_changed_data_does_not(tune, study, tmp_path):
    for trials in (2, 4):
        assert tune(study(trials), tmp_path / "out")[0]["trials"] == trials
    (tmp_path / "level.txt").write_text("2")
    with pytest.raises(InputError, match=r"a data file.*differ in loss"):
        tune(study(6), tmp_path / "out")
    assert tune(study(6), tmp_path / "out", accept_changes=True)[0]["trial"] >= 4


def test_a_sweep_of_other_data_gives_no_trials(tune, study, run, tmp_path):
    run(study(4).replace(sweep={"a": [0, 1, 2]}), tmp_path / "sweep.zarr")
    (tmp_path / "level.txt").write_text("2")
    best, trials = tune(study(4), reuse=tmp_path / "sweep.zarr")
    assert "reused" not in best and set(trials.a[:3].values) == {0, 1, 2}
