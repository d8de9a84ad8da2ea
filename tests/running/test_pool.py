"""No single worker, and no outage of the scheduler, ends a run or changes a bit of it."""

import logging
import random
import threading
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_worker

import mcstudy
from mcstudy import InputError, Mean, Model, Output, RunError, Section, Study, parameter, stage
from mcstudy.cluster import preflight
from mcstudy.cluster.preflight import WorkerGuard
from mcstudy.pool import pool, roster
from mcstudy.running import first_filling, worker
from mcstudy.store.files import StoreError
from tests import toys
from tests.loopback import THREADS
from tests.toys import files_of, study_from

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def four():
    with Client(n_workers=4, threads_per_worker=1, set_as_default=False, **THREADS) as client:
        yield client


def cut_off(monkeypatch, is_cut_off):
    """Let the store fail for the workers of whose name a function says so."""

    def opening(url, open_files=worker.open_files):
        if is_cut_off(get_worker().name):
            raise StoreError(f"{url} cannot be read.")
        return open_files(url)

    monkeypatch.setattr(worker, "open_files", opening)
    monkeypatch.setattr(preflight, "open_files", opening)


def waiting_for_all(folder, count):
    """A body whose members end only once so many are under way at the same time."""
    return (
        f"rng: x = rng.random(); open(f'{folder}/{{x}}', 'w').close()\n"
        f" for _ in range(2000):\n  if len(os.listdir('{folder}')) >= {count}: return {{'x': x}}\n"
        "  time.sleep(0.01)"
    )


@pytest.mark.parametrize("chunk_size", [None, 64])
def test_as_many_members_as_workers_all_run_at_once(four, tmp_path, chunk_size):
    (log := tmp_path / "log").mkdir()
    study = study_from(tmp_path, waiting_for_all(log.as_posix(), 4), members=4)
    data = mcstudy.run(study, tmp_path / "s", client=four, chunk_size=chunk_size, progress=False)
    assert data.x.notnull().all()


class Knobs(Section):
    a: float = parameter(1.0, "a")


def test_trials_are_shared_where_members_are_too_few(four, tmp_path):
    (log := tmp_path / "log").mkdir()

    @stage({"x": Output("")})
    def meeting(rng, a):
        (log / str(x := rng.random() + a)).touch()
        deadline = time.monotonic() + 20
        while len(list(log.iterdir())) < 4 and time.monotonic() < deadline:
            time.sleep(0.01)
        return {"x": x if time.monotonic() < deadline else np.nan}

    model = Model("m", sections={"knobs": Knobs}, stages=[meeting], metrics={"m": Mean("x")})
    table = {"minimize": "m", "trials": 2, "batch": 2, "space": {"a": [1.0, 2.0]}}
    mcstudy.tune(Study(model, members=2, tune=table), tmp_path / "t", client=four, progress=False)
    assert list(xr.open_zarr(tmp_path / "t/trials.zarr").members) == [2, 2]


@pytest.mark.filterwarnings("ignore:.* members failed")
@pytest.mark.parametrize("members", [3, 37, 200])
def test_a_store_has_the_same_bytes_however_its_chunks_were_shared(four, tmp_path, members):
    body = "rng: x = rng.random(); warnings.warn('w'); assert x < 0.9; return {'x': x}"
    study = study_from(tmp_path, body, members=members)
    with Client(n_workers=1, threads_per_worker=1, set_as_default=False, **THREADS) as one:
        for name, client in {"one": one, "four": four}.items():
            with pytest.warns(UserWarning, match="The model raised"):
                mcstudy.run(study, tmp_path / name, client=client, chunk_size=64, progress=False)
    assert files_of(tmp_path / "one") == files_of(tmp_path / "four")


def test_a_worker_without_the_store_is_named_and_its_work_goes_on(
    four, run, tmp_path, monkeypatch, caplog
):
    run(study := toys.study(20 * toys.CHUNK), tmp_path / "whole")
    cut_off(monkeypatch, lambda name: name == 1)
    mcstudy.run(study, tmp_path / "s", client=four, progress=False)
    assert files_of(tmp_path / "s") == files_of(tmp_path / "whole")
    address = four.cluster.workers[1].address
    assert caplog.text.count(f"{address} is set aside, since it cannot use the store") == 1


def test_a_run_stops_at_once_if_no_local_worker_has_the_store(four, tmp_path, monkeypatch):
    cut_off(monkeypatch, lambda name: True)
    with pytest.raises(InputError, match=r"No worker can go on.*cannot be read.*workers share"):
        mcstudy.run(toys.study(), tmp_path / "s", client=four, progress=False)


@pytest.mark.parametrize("comes_back", [True, False])
def test_an_outage_of_the_store_for_all_workers_is_awaited(
    four, run, tmp_path, monkeypatch, caplog, comes_back
):
    run(study := toys.study(40 * toys.CHUNK), tmp_path / "whole")
    monkeypatch.setattr(roster, "_PROBE_S", 0.1)
    monkeypatch.setattr(roster, "PATIENCE_S", 60 if comes_back else 0)
    has_worked, note = threading.Event(), roster.Roster.note
    monkeypatch.setattr(roster.Roster, "note", lambda *given: has_worked.set() or note(*given))
    cut_off(
        monkeypatch,
        lambda _: has_worked.is_set() and not (comes_back and "The run waits" in caplog.text),
    )
    finish = partial(mcstudy.run, study, tmp_path / "s", client=four, progress=False)
    if not comes_back:
        with pytest.raises(RunError, match=r"No worker can go on.*Finished work is kept"):
            finish()
        has_worked.clear(), monkeypatch.undo()
    finish()
    assert caplog.text.count("The run waits up to") == comes_back
    assert files_of(tmp_path / "s") == files_of(tmp_path / "whole")


def test_a_store_that_takes_probes_but_no_chunks_stops_the_run(four, tmp_path, monkeypatch):
    def full(url):
        raise StoreError("The disk is full.")

    monkeypatch.setattr(worker, "open_files", full)
    for name, value in {"_LOCAL": (), "_PROBE_S": 0.5, "_GRACE_S": 1.5}.items():
        monkeypatch.setattr(roster, name, value)
    with pytest.raises(InputError, match=r"No worker can go on.*disk is full"):
        mcstudy.run(toys.study(), tmp_path / "s", client=four, progress=False)


def test_a_fault_of_one_machine_is_not_taken_for_the_schedulers(
    four, tmp_path, monkeypatch, caplog
):
    def opening(job, context=worker.worker_context):
        if get_worker().name == 2:
            raise OSError(28, "No space left")
        return context(job)

    monkeypatch.setattr(worker, "worker_context", opening)
    data = mcstudy.run(toys.study(20 * toys.CHUNK), tmp_path / "s", client=four, progress=False)
    assert data.end.notnull().all() and "a fault of its machine: [Errno 28]" in caplog.text


def test_a_good_run_leaves_no_error_in_the_logs_of_a_users_cluster(four, tmp_path, caplog):
    mcstudy.run(toys.study(), tmp_path / "s", client=four, progress=False)
    assert not [each for each in caplog.records if each.levelno >= logging.ERROR]


def test_slow_members_that_only_fail_stop_an_untimed_run_early(four, tmp_path, monkeypatch):
    monkeypatch.setattr(first_filling, "LONG_S", 0)
    study = study_from(tmp_path, "rng: time.sleep(0.01); raise ValueError", members=100_000)
    with pytest.raises(RunError, match="members so far have failed"):
        mcstudy.run(study, tmp_path / "s", client=four, progress=False)


def with_numpy(monkeypatch, version):
    """Give the workers another NumPy than the driver's."""
    found = preflight.versions_of
    monkeypatch.setattr(preflight, "versions_of", lambda names: found(names) | {"numpy": version})


def test_the_versions_recorded_are_the_workers_and_others_are_a_change(
    four, tmp_path, monkeypatch, capsys
):
    with_numpy(monkeypatch, "1.0")
    for members in (32, 48):
        data = mcstudy.run(toys.study(members), tmp_path / "s", client=four)
    assert '"numpy": "1.0"' in data.versions and "again" not in capsys.readouterr().err
    monkeypatch.undo()
    mcstudy.run(toys.study(64), tmp_path / "s", client=four)
    assert f"numpy was 1.0, and is {np.__version__}" in capsys.readouterr().err


def test_a_tuning_folder_records_the_workers_versions(four, tmp_path, monkeypatch):
    with_numpy(monkeypatch, "1.0")
    table = {"minimize": "level", "trials": 2, "space": {"gain": [1, 2]}}
    mcstudy.tune(toys.study().replace(tune=table), tmp_path / "t", client=four, progress=False)
    assert '"numpy": "1.0"' in xr.open_zarr(tmp_path / "t/holdout.zarr").versions


def test_a_worker_with_other_versions_than_the_rest_is_set_aside(
    four, tmp_path, monkeypatch, caplog
):
    check = WorkerGuard.__call__

    def on_an_odd_worker(guard):
        odd = replace(guard, token="odd", versions={"numpy": "1.0"})
        check(odd if get_worker().name == 0 else guard)

    monkeypatch.setattr(WorkerGuard, "__call__", on_an_odd_worker)
    data = mcstudy.run(toys.study(20 * toys.CHUNK), tmp_path / "s", client=four, progress=False)
    assert f'"numpy": "{np.__version__}"' in data.versions
    assert caplog.text.count(f"set aside, since it has numpy {np.__version__}, and") == 1


def test_a_study_too_narrow_for_its_workers_says_so(four, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pool, "_NARROW_S", 0)
    mcstudy.run(toys.study(2 * toys.CHUNK), tmp_path / "narrow", client=four)
    assert "can keep only 2 worker(s) busy" in capsys.readouterr().err
    mcstudy.run(toys.study(4 * toys.CHUNK), tmp_path / "wide", client=four)
    assert "can keep only" not in capsys.readouterr().err


def test_dask_draws_nothing_from_the_generator_that_a_stage_may_use(four, tmp_path):
    mcstudy.run(toys.study(), tmp_path / "s", client=four, progress=False)
    state = random.getstate()
    lists = four.map(lambda n: list(range(100 + n)), range(8))  # Dask samples these for their size.
    assert len(four.gather(lists, direct=True)) == 8
    assert random.getstate() == state
