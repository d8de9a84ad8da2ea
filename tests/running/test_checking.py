"""Whenever a run adds to a store, stored members are computed again, whatever has changed."""

import json
import threading
import warnings

import dask.array
import numpy as np
import pytest

import mcstudy
from mcstudy import InputError, Model, Output, RunError, Study, stage
from mcstudy.running import checking, comparing, worker
from mcstudy.store.history import Change, Compatibility
from mcstudy.store.layout import Layout
from tests.toys import files_of, study_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNSEEN = "such as a data file or a program. Computed again, its members differ in x"
HERE = "import pathlib, subprocess\nHERE = pathlib.Path(__file__).parent"


@pytest.fixture
def reading(tmp_path):
    """Make a study of a model that reads a level from a folder which also holds a script."""

    def make(level, members):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data/make.py").write_text("")
        (tmp_path / "data/level.txt").write_text(str(level))
        body = "rng: return {'x': float((HERE / 'data/level.txt').read_text()) + rng.random()}"
        return study_from(tmp_path, body, members=members, top=HERE, more="sources=['data']")

    return make


@pytest.mark.parametrize(
    "work",
    ["members", *(pytest.param(w, marks=pytest.mark.slow) for w in ("until", "damage", "reuse"))],
)
def test_data_beside_a_script_is_refused_whatever_is_added(run, reading, tmp_path, work):
    run(reading(1, 32), store := tmp_path / "s", chunk_size=8)
    if work == "damage":
        (store / "x/c/1").unlink()
    before, study = files_of(store), reading(100, 32 if work in ("until", "damage") else 64)
    options = {"until": {"until": {"m": 0.01}}, "reuse": {"reuse": store}}.get(work, {})
    with pytest.raises(InputError, match=UNSEEN):
        run(study, tmp_path / "new" if work == "reuse" else store, **options)
    assert files_of(store) == before
    assert work != "reuse" or mcstudy.status(tmp_path / "new").done == 0


@pytest.mark.slow
def test_changed_data_can_be_accepted_and_is_then_marked(run, reading, tmp_path):
    run(reading(1, 16), tmp_path / "s", chunk_size=8)
    for members, options in (32, {"accept_changes": True}), (48, {}):
        with pytest.warns(UserWarning, match="From member 16 on.*a data file or a program"):
            data = run(reading(100, members), tmp_path / "s", **options)
    assert np.floor(data.x).values.tolist() == [1] * 16 + [100] * 32


def test_a_rebuilt_solver_is_refused(run, tmp_path):
    body = "rng: return {'x': float(subprocess.check_output([HERE / 'solver'])) + rng.random()}"
    study, solver = study_from(tmp_path, body, members=4, top=HERE), tmp_path / "solver"
    solver.write_text("#!/bin/sh\necho 1\n")
    solver.chmod(0o755)
    run(study, tmp_path / "s", chunk_size=2)
    assert json.loads(run(study.replace(members=6), tmp_path / "s").history) == []
    solver.write_text("#!/bin/sh\necho 2\n")
    with pytest.raises(InputError, match=UNSEEN):
        run(study.replace(members=8), tmp_path / "s")
    solver.unlink()
    with pytest.raises(RunError, match=r"No stored member could be computed.*FileNotFoundError"):
        run(study.replace(members=8), tmp_path / "s")


def test_a_captured_dask_array_that_changes_is_refused(run, tmp_path):
    def study(level, members):
        table = dask.array.full(3, level)
        draw = stage({"x": Output("x")})(lambda: {"x": table.compute(scheduler="sync")[0]})
        return Study(Model("m", sections={}, stages=[draw], metrics={}), members=members)

    run(study(1.0, 2), tmp_path / "s")
    with pytest.raises(InputError, match=UNSEEN):
        run(study(2.0, 4), tmp_path / "s")


@pytest.mark.slow
def test_a_stage_that_stores_only_a_sum_is_checked(run, tmp_path):
    def study(members):
        add = stage({"x": Output("x", summed=True)})(lambda: {"x": len(level.read_text())})
        return Study(Model("m", sections={}, stages=[add], metrics={}), members=members)

    (level := tmp_path / "level").write_text("1")
    run(study(32), tmp_path / "s")
    level.write_text("11")
    with pytest.raises(InputError, match=UNSEEN):
        run(study(33), tmp_path / "s")


@pytest.mark.slow
def test_an_undeclared_timing_goes_on_and_its_warning_ends_once_it_is_declared(run, tmp_path):
    body = "rng: t = time.perf_counter(); rng.random(99); return {'x': time.perf_counter() - t}"
    for members in 8, 16:
        with pytest.warns(UserWarning, match=r"draw\(\) gave other x.*repeatable=False"):
            run(study_from(tmp_path, body, members=members), tmp_path / "s")
    declared = study_from(tmp_path, body, members=24, output="Output('x', repeatable=False)")
    assert (run(declared, tmp_path / "s").x > 0).sum() == 24


@pytest.mark.parametrize("clock", ["time.time()", "time.perf_counter()"])
@pytest.mark.slow
def test_a_store_with_a_clock_of_which_it_has_no_warning_goes_on(run, tmp_path, monkeypatch, clock):
    monkeypatch.setattr("mcstudy.engine.repeatability.RepeatCheck.check", lambda *arguments: None)
    study = study_from(tmp_path, f": return {{'x': {clock}}}", members=4)
    run(study, tmp_path / "s")
    with warnings.catch_warnings(action="ignore"):
        assert run(study.replace(members=8), tmp_path / "s").x.notnull().sum() == 8


@pytest.mark.slow
def test_a_stage_that_rounds_by_its_batch_grows_and_is_reused_in_other_batches(run, tmp_path):
    body = "streams: return {'x': streams.normal() * (1 + 1e-7 / len(streams.members))}"
    run(study_from(tmp_path, body), tmp_path / "old", chunk_size=64)
    run(study_from(tmp_path, body, members=70), tmp_path / "old")
    found = run(study_from(tmp_path, body, members=80), chunk_size=4, reuse=tmp_path / "old")
    assert found.x.notnull().all()


@pytest.mark.parametrize("level", [1, 100])
def test_new_members_are_computed_meanwhile_but_not_written(
    run, reading, tmp_path, monkeypatch, level
):
    run(reading(1, 8), store := tmp_path / "s", chunk_size=8)
    before, computed, seen = files_of(store), threading.Semaphore(0), []
    run_chunk, sample = worker._run_chunk, comparing._Sample.__init__

    def counted(*arguments):
        result = run_chunk(*arguments)
        computed.release()
        return result

    def waiting(*arguments):
        has_all = all(computed.acquire(timeout=60) for _ in range(3))
        now = {key: content for key, content in files_of(store).items() if "claims" not in key}
        seen.append((has_all, now == before))
        sample(*arguments)

    monkeypatch.setattr(worker, "_run_chunk", counted)
    monkeypatch.setattr(comparing._Sample, "__init__", waiting)
    if level == 1:
        assert run(reading(level, 32), store).x.notnull().sum() == 32
    else:
        with pytest.raises(InputError, match=UNSEEN):
            run(reading(level, 32), store)
    assert seen == [(True, True)]


@pytest.mark.slow
def test_a_chunk_that_is_smaller_than_the_models_batch_is_checked(run, tmp_path):
    def study(members):
        body = "streams: return {'x': streams.normal() + len((HERE / 'level').read_text())}"
        return study_from(tmp_path, body, members=members, top=HERE, more="batch=16")

    (tmp_path / "level").write_text("1")
    run(study(2), tmp_path / "s", chunk_size=2)
    (tmp_path / "level").write_text("11")
    with pytest.raises(InputError, match=UNSEEN):
        run(study(3), tmp_path / "s")


def test_growing_the_papers_study_by_10000_checks_under_2_percent():
    for members in 1000, 10**6:
        sweep = {"centroid": ["threshold", "moment"], "sigma_q": {"log": [0.001, 10], "num": 25}}
        layout = Layout(Study(members=members, sweep=sweep)).sized(None)
        unchanged = Compatibility("s", "store", Change(), False)
        assert 0 < np.prod(checking.sample_size(layout, 10_000, unchanged)) < 200
