"""Real drivers and workers, stopped at any moment."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError
from mcstudy.store.files import _Folder
from tests import toys
from tests.toys import files_of

STUDY = "keep = ['path']\n[walk]\npause_s = 0.05\n[sweep]\ngain = [1, 2]"


@pytest.fixture
def launch():
    started = []

    def run_command(study, store, *options):
        command = [sys.executable, "-m", "mcstudy", "run", study, "--out", store, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(psutil.Popen(list(map(str, command)), **pipes))
        return started[-1]

    yield run_command
    for driver in started:
        kill(family_of(driver))
        driver.communicate()


def family_of(driver):
    with suppress(psutil.NoSuchProcess):
        return [driver, *driver.children(recursive=True)]
    return []


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_for(condition, driver):
    deadline = time.monotonic() + 120
    while not condition() and driver.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.001)


def chunks_in(store):
    with suppress(FileNotFoundError):
        return len(os.listdir(store / "_mcstudy/receipts"))
    return 0


def assert_readers_see_only_final_numbers(store, whole):
    if (store / "zarr.json").exists():
        seen = xr.open_zarr(store, chunks=None)
        done = (seen.status.load() == 1).all("gain")
        for name in ("end", "path", "reading", "alarm"):
            values = seen[name].load()
            right = values == whole[name].sel(member=seen.member)
            assert (right | (values.isnull() & ~done)).all()


@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.slow)])
def test_a_stop_between_any_two_files_of_creation_or_growth_resumes(
    run, tmp_path, monkeypatch, stride
):
    study, write = toys.study(20, keep=["path"], sweep={"gain": [1, 2]}), _Folder.write
    whole = run(study, tmp_path / "whole")
    writes = []

    def recording(self, contents, **options):
        writes.extend(item for item in contents.items() if "claims" not in item[0])
        write(self, contents, **options)

    with monkeypatch.context() as patch:
        patch.setattr(_Folder, "write", recording)
        run(study.replace(members=5), tmp_path / "grown")
        run(study, tmp_path / "grown")
    for count in range(1, len(writes), stride):
        store = tmp_path / f"stopped-{count}"
        _Folder(str(store)).write(dict(writes[:count]))
        assert_readers_see_only_final_numbers(store, whole)
        run(study, store)
        assert files_of(store) == files_of(tmp_path / "whole")


@pytest.mark.slow
def test_after_kill_9_at_random_moments_the_store_equals_an_unbroken_one(launch, run, tmp_path):
    study, store = toys.study_file(tmp_path, STUDY, members=1000), tmp_path / "s"
    whole = run(study, tmp_path / "whole")
    chance = random.Random(0)
    for attempt, members in enumerate([100, 100, 100, 300, 300, 1000, 1000, 1000, 1000]):
        claims, before = set(store.glob("_mcstudy/claims/*")), chunks_in(store)
        driver = launch(study, store, "--members", members, "--workers", 2)
        if attempt in (0, 3, 5):  # The store is created, or grown, just after it is claimed.
            wait_for(lambda old=claims: set(store.glob("_mcstudy/claims/*")) - old, driver)
            time.sleep(chance.uniform(0, 0.01))
        else:
            wait_for(lambda old=before: chunks_in(store) > old, driver)
            time.sleep(chance.uniform(0, 0.06))
        # A driver that dies alone leaves workers that may still write.
        kill(family_of(driver)[: None if attempt % 2 else 1])
        driver.wait()
        assert_readers_see_only_final_numbers(store, whole)
    assert 0 < mcstudy.status(store).pending < 1000
    assert launch(study, store, "--workers", 1).wait() == 0
    assert files_of(store) == files_of(tmp_path / "whole")


@pytest.mark.slow
def test_a_dead_workers_chunks_are_redone_while_a_second_driver_is_refused(launch, run, tmp_path):
    study, store = toys.study_file(tmp_path, STUDY, members=2000), tmp_path / "s"
    driver = launch(study, store, "--workers", 2)
    wait_for(lambda: chunks_in(store) > 2, driver)
    assert mcstudy.status(store).running
    with pytest.raises(InputError, match=f"in use by another run \\(process {driver.pid}"):
        run(study, store)
    for _ in range(3):
        kill([process for process in family_of(driver) if not process.children()][:1])
        before = chunks_in(store)
        wait_for(lambda old=before: chunks_in(store) > old + 4, driver)
    assert driver.wait() == 0, driver.communicate()[1]
    run(study, tmp_path / "whole")
    assert files_of(store) == files_of(tmp_path / "whole")


@pytest.mark.parametrize(
    "stop", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_a_signal_stops_a_run_cleanly_and_says_how_to_resume(launch, tmp_path, stop):
    store = tmp_path / "s"
    driver = launch(toys.study_file(tmp_path, STUDY, members=10**5), store, "--workers", 1)
    wait_for(lambda: chunks_in(store) > 1, driver)
    driver.send_signal(stop)
    error = driver.communicate(timeout=60)[1]
    assert (driver.returncode, "Traceback" in error) == (1, False)
    assert "the same command resumes it" in error
    found = mcstudy.status(store)
    assert found.done > 0 and not found.running


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["exit", "hang"])
def test_kill_9_changes_nothing_also_with_members_that_crash_time_out_or_are_retried(
    launch, tmp_path, trouble
):
    text = f"[walk]\npause_s = 0.02\n[sensor]\ntrouble = '{trouble}'\nevery = 100"
    study, store = toys.study_file(tmp_path, text, members=320), tmp_path / "s"
    options = ["--workers", 2, *["--timeout", 0.5] * (trouble == "hang")]
    assert launch(study, tmp_path / "whole", *options).wait() == 1
    assert [f.member for f in mcstudy.status(tmp_path / "whole").failures] == [99, 199, 299]
    chance = random.Random(1)
    for attempt in range(4):
        before, driver = chunks_in(store), launch(study, store, *options, "--retry-failed")
        wait_for(lambda old=before: chunks_in(store) > old + 2, driver)
        time.sleep(chance.uniform(0, 0.3))
        family = family_of(driver)
        kill(family[: None if attempt % 2 else 1])
        deadline = time.monotonic() + 60
        while any(map(is_alive, family)):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert launch(study, store, *options, "--retry-failed").wait() == 1
    assert files_of(store) == files_of(tmp_path / "whole")
