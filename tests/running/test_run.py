import errno
import logging
import os
import shutil
import time
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import mcstudy
from mcstudy import InputError, Model, Output, RunError, Study, stage
from mcstudy.cluster.connect import ClusterChoice
from mcstudy.pool.context import Isolation, Payload
from mcstudy.pool.job import JobPlugin, install_job, remove_job
from mcstudy.pool.pool import TaskPool
from mcstudy.running import filling
from mcstudy.running.forecast import forecast
from mcstudy.running.preparing import Options, prepare
from mcstudy.running.sizing import members_per_task
from mcstudy.running.worker import JobSpec, WorkItem, run_items
from mcstudy.store.files import _Folder, open_files
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import receipt_key
from tests import toys
from tests.toys import files_of


def written_at(store):
    return {path: path.stat().st_mtime_ns for path in store.glob("end/c/*")}


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_a_store_with_only_the_dimensions_that_matter(run, tmp_path):
    sweep = {"name": ["a", "é"], "steps": [2, 3], "inverted": [False, True]}
    run(toys.study(sweep=sweep, keep=["path"]), tmp_path / "s")
    for consolidated in (None, False):
        data = xr.open_zarr(tmp_path / "s", consolidated=consolidated)
        assert data.path.dims == ("steps", "member", "step")
        assert data.reading.dims == data.status.dims == (*sweep, "member")
        assert (data.end.units, data.end.long_name) == ("m", "End")
        assert data.status.flag_meanings.split()[data.status.values.max()] == "done"
        np.testing.assert_array_equal(data.reading.sel(name="é", inverted=True), -data.end)
        np.testing.assert_array_equal(data.path.sel(steps=2, step=1), data.end.sel(steps=2))


def test_a_member_has_the_same_bits_in_any_ensemble_and_any_sweep(run):
    small = run(toys.study(5, gain=2))
    large = run(toys.study(50, sweep={"spread": [3, 1], "gain": [1, 2]}))
    for name in ("reading", "alarm"):
        np.testing.assert_array_equal(small[name], large[name].sel(spread=1, gain=2)[:5])
    assert not np.isin(run(toys.study(5, seed=2)).end, small.end).any()


def test_a_grown_store_equals_an_unbroken_one_byte_for_byte(run, tmp_path):
    study = toys.study(1000, sweep={"gain": [1, 2]}, keep=["path"], trouble="nan", every=90)
    run(study, tmp_path / "whole")
    run(study.replace(members=100), tmp_path / "grown")
    before = written_at(tmp_path / "grown")
    run(study, tmp_path / "grown")
    assert files_of(tmp_path / "grown") == files_of(tmp_path / "whole")
    assert len(before.items() & written_at(tmp_path / "grown").items()) == 100 // toys.CHUNK


def test_a_store_never_shrinks_and_a_finished_one_needs_no_cluster(run, tmp_path):
    run(toys.study(40), tmp_path / "s")
    before = files_of(tmp_path / "s")
    again = mcstudy.run(toys.study(10), tmp_path / "s", cluster=tmp_path / "never-read.toml")
    assert again.sizes["member"] == 40
    assert files_of(tmp_path / "s") == before


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [os.unlink, flip_a_bit, lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize(
    "key", ["path/c/1/0", "status/c/0/1", "member/c/0", "gain/c/0", "end/zarr.json"]
)
def test_damage_is_found_and_repaired_and_nothing_else_is_redone(run, tmp_path, key, damage):
    study, store = toys.study(keep=["path"], sweep={"gain": [1, 2]}), tmp_path / "s"
    run(study, store)
    intact, before = files_of(store), written_at(store)
    damage(store / key)
    run(study, store)
    assert files_of(store) == intact
    assert len(before.items() - written_at(store).items()) <= 1


@pytest.mark.parametrize("key", ["zarr.json", "_mcstudy/zarr.json", receipt_key(1)])
def test_a_file_emptied_by_a_power_cut_is_repaired(run, tmp_path, key):
    run(toys.study(), tmp_path / "s")
    intact = files_of(tmp_path / "s")
    (tmp_path / "s" / key).write_bytes(b"")
    run(toys.study(), tmp_path / "s")
    assert files_of(tmp_path / "s") == intact


def test_an_intact_file_of_the_smaller_ensemble_does_not_pass_for_the_grown_one(run, tmp_path):
    run(toys.study(20), tmp_path / "s")
    stale = (tmp_path / "s/end/c/1").read_bytes()
    whole = run(toys.study(40), tmp_path / "s")
    (tmp_path / "s/end/c/1").write_bytes(stale)
    assert mcstudy.status(tmp_path / "s").pending == toys.CHUNK
    xr.testing.assert_identical(run(toys.study(40), tmp_path / "s"), whole)


def test_a_late_worker_spoils_neither_a_grown_store_nor_another_studys(client, run, tmp_path):
    store, study = tmp_path / "s", toys.study(20)
    run(study.replace(members=40), store)
    grown = files_of(store)
    install_job(client, job := JobPlugin(Payload.pack(study)), print)
    with ExitStack() as stack:
        stack.callback(remove_job, client, job.name)

        def late_task(claim):
            spec = JobSpec(job.name, Layout(study).chunking, str(store), claim)
            items = [WorkItem(0, range(16)), WorkItem(1, range(16, 20))]
            return client.submit(lambda: run_items(spec, items, Isolation()), pure=False).result()

        late_task(claim="zarr.json")
        assert files_of(store) == grown
        shutil.rmtree(store)
        with pytest.raises(RunError, match="was removed"):
            late_task(claim="zarr.json")
    assert not store.exists()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 2}, "the seed was 1, and is 2"),
        ({"parameters": {"spread": 3}}, "spread was 1.0, and is 3.0"),
        ({"parameters": {"gain": 1}}, "gain was swept over"),
        ({"sweep": {"gain": [1, 3], "steps": [4]}}, r"and is swept over \[1.0, 3.0\]"),
        ({"sweep": {"steps": [4], "gain": [1, 2]}}, "the order of the sweep"),
        ({"keep": ["path"]}, "the keep list was"),
    ],
)
def test_a_changed_study_is_refused_with_the_difference_named(run, tmp_path, changes, named):
    study = toys.study(4, sweep={"gain": [1, 2], "steps": [4]})
    run(study, tmp_path / "s")
    before = files_of(tmp_path / "s")
    with pytest.raises(InputError, match=named):
        run(study.replace(members=8, **changes), tmp_path / "s")
    assert files_of(tmp_path / "s") == before


def test_what_is_not_a_store_is_left_alone(run, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("mine")
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = files_of(tmp_path)
    for name in ("folder", "folder/notes.txt", "folder/notes.txt/s", "other.zarr"):
        with pytest.raises(InputError, match=name.replace("/", r"[/\\]")):
            run(toys.study(), tmp_path / name)
    assert files_of(tmp_path) == before


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (toys.study(steps=10**13), {}, "too large for memory"),
        (toys.study(steps=10**9, keep=["path"]), {"scheduler": "unused"}, "limit is 2 GB"),
        (toys.study(10**8, steps=10**7, keep=["path"]), {"workers": 1}, "too large for the disk"),
        (toys.study(), {"workers": 0}, "workers = 0"),
        (toys.study(), {"workers": 1, "scheduler": "unused"}, "Give only one"),
        (toys.study(), {"cluster": "absent.toml"}, "absent.toml"),
        (toys.study(), {"until": {"levle": 1}}, 'Did you mean "level"'),
        (toys.study(), {"until": {"level": 0}}, "above 0"),
    ],
)
def test_a_run_that_cannot_work_is_refused_before_a_store_is_made(
    tmp_path, study, options, message
):
    with pytest.raises(InputError, match=message):
        mcstudy.run(study, tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize("room", [0, 3, 20, 40])
def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(run, tmp_path, monkeypatch, room):
    write, writes = _Folder._write_temporary, iter(range(room))

    def write_until_full(*arguments):
        write(*arguments)
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_Folder, "_write_temporary", write_until_full)
        with pytest.raises(RunError, match="the disk is full"):
            run(toys.study(100), tmp_path / "s")
    xr.testing.assert_identical(run(toys.study(100), tmp_path / "s"), run(toys.study(100)))


def test_failures_are_recorded_counted_and_replayed(client, tmp_path):
    study = toys.study(sweep={"trouble": ["none", "raise"]}, every=20)
    with pytest.warns(UserWarning, match="2 of 40 members failed.*Member 19.*the sensor broke"):
        data = mcstudy.run(study, tmp_path / "s", client=client)
    found = mcstudy.status(tmp_path / "s")
    assert (found.done, found.failed, found.pending, found.running) == (38, 2, 0, False)
    assert [(f.member, f.point) for f in found.failures] == [
        (m, {"trouble": "raise"}) for m in (19, 39)
    ]
    assert data.status.sel(member=19).values.tolist() == [1, 2]
    with pytest.warns(UserWarning, match=r'toys.py", line \d+, in sense'):
        alone = mcstudy.replay(
            study.replace(parameters={"trouble": "raise"}), tmp_path / "r", member=19
        )
    assert alone.path.sel(member=19)[-1] == data.end.sel(member=19)


def test_a_replayed_member_is_a_store_of_its_own(run, tmp_path):
    data = run(toys.study())
    mcstudy.replay(toys.study(), tmp_path / "r", member=21)
    assert mcstudy.summarize(tmp_path / "r").level == data.reading.sel(member=21)
    assert mcstudy.status(tmp_path / "r").done == 1
    with pytest.raises(InputError, match="already exists"):
        mcstudy.replay(toys.study(), tmp_path / "r", member=22)
    with pytest.raises(InputError, match="holds a replay"):
        run(toys.study(), tmp_path / "r")


def test_a_model_that_always_fails_stops_early(run, tmp_path):
    with pytest.raises(RunError, match=r"members so far have failed.*the sensor broke"):
        run(toys.study(100_000, trouble="raise", every=1), tmp_path / "s")
    assert 0 < mcstudy.status(tmp_path / "s").failed < 300


def test_a_small_ensemble_that_wholly_fails_is_counted_and_has_no_estimates(run):
    found = mcstudy.summarize(run(toys.study(20, trouble="declared", every=1)))
    assert (found.members, found.failed) == (0, 20)
    assert found.level.isnull() and found.locking.isnull()


def test_until_grows_a_store_just_far_enough(run):
    study = toys.study(2, sweep={"gain": [1, 2]})
    data = run(study, until={"level": 0.2})
    assert mcstudy.summarize(data).level_mcse.max() <= 0.2
    assert data.sizes["member"] < 1.5 * (2 * 2 / 0.2) ** 2
    xr.testing.assert_identical(data, run(study.replace(members=data.sizes["member"])))


def test_until_stops_at_its_cap_and_says_so(run):
    with pytest.warns(UserWarning, match="The cap of 100 members is reached"):
        assert run(toys.study(), until={"level": 1e-9}, max_members=100).sizes["member"] == 100


def test_a_workers_compile_notice_is_shown_once_and_nothing_is_left_behind(
    client, tmp_path, capsys
):
    @stage({"x": Output("")})
    def compiles():
        logging.getLogger("mcstudy.compile").info("Compiling.")
        return {"x": 1}

    study = Study(Model("m", sections={}, stages=[compiles], metrics={}))
    mcstudy.run(study, tmp_path / "s", client=client)
    assert capsys.readouterr().err.count("Compiling.") == 1
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if "mcstudy" in name]


def test_the_job_of_a_driver_that_vanishes_is_taken_off_the_cluster(client):
    def jobs_on_workers():
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
        return [name for names in plugins.values() for name in names]

    with Client(client.scheduler.address, set_as_default=False) as doomed:
        install_job(doomed, plugin := JobPlugin(b""), None)
        job = plugin.name
        assert job in jobs_on_workers()
        doomed.close()
        deadline = time.monotonic() + 30
        while job in jobs_on_workers():
            assert time.monotonic() < deadline
    assert job not in client.run_on_scheduler(lambda dask_scheduler: str([*dask_scheduler.plugins]))


def test_a_slow_model_that_declares_no_time_is_told_to(client, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(filling, "_ADVICE_AFTER_S", 0)
    untimed = stage({"x": Output("")}, batched=True)(lambda streams: {"x": streams.normal()})
    study = Study(Model("m", sections={}, stages=[untimed], metrics={}), members=2)
    mcstudy.run(study, tmp_path / "s", client=client, chunk_size=2)
    assert "seconds=" in capsys.readouterr().err


def test_tasks_in_flight_are_bounded_and_grow_to_many_chunks(run, monkeypatch):
    seen, collect = [], TaskPool._collect

    def watching(self, *given):
        seen.append([len(each.task.members) for each in self._attempts.values()])
        return collect(self, *given)

    monkeypatch.setattr(TaskPool, "_collect", watching)
    run(toys.study(100 * toys.CHUNK))
    assert max(map(len, seen)) <= 4
    assert max(map(max, seen)) > 5 * toys.CHUNK


def test_a_large_cluster_gets_tasks_long_enough_for_one_driver():
    assert 1000 / (members_per_task(0.001, 10**9, 1000, 250) * 0.001) <= 50


def test_chunks_follow_from_time_and_memory_but_not_from_the_ensemble():
    assert Layout(toys.study(1)).chunking == Layout(toys.study(10**7)).chunking
    assert Layout(toys.study(sweep={"spread": [1, 2, 3, 4]})).chunking.chunk == toys.CHUNK / 4
    assert Layout(toys.study(steps=10**7, keep=["path"])).chunking.chunk == 1
    large = Layout(toys.study(steps=10**7)).chunking
    assert (large.chunk, large.batch) == (toys.CHUNK, 1)


def test_a_forecast_counts_only_what_is_left_and_bounds_the_size(run, tmp_path):
    study, store = toys.study(72, steps=1000, keep=["path"]), tmp_path / "s"
    fresh = forecast(prepare(study, store, Options(ClusterChoice(workers=2))), 2)
    assert not open_files(store).entries()
    run(study, store)
    chunk_files = [content for key, content in files_of(store).items() if "path/c" in key]
    assert 0.5 < sum(map(len, chunk_files)) / fresh.bytes < 1
    rest = forecast(prepare(study.replace(members=96), store, Options(ClusterChoice(workers=2))), 2)
    assert (fresh.chunks, rest.chunks, rest.members) == (5, 2, 32)
