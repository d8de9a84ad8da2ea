import dataclasses
import logging
import re
import shutil
import threading
from pathlib import Path

import pytest

import mcstudy
from mcstudy import InputError
from mcstudy.cluster.connect import connect
from mcstudy.cluster.preflight import check_workers

NO_MCSTUDY = "raise ModuleNotFoundError(\"No module named 'mcstudy'\", name='mcstudy')"


@pytest.fixture(scope="module")
def client():
    with connect(workers=1) as client:
        yield client


@pytest.fixture
def store(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "probe").touch()
    return str(tmp_path / "store")


@pytest.fixture
def other_mcstudy(tmp_path):
    """Return the environment of a process whose mcstudy has a line more."""

    def install(line):
        copy = tmp_path / "other" / "mcstudy"
        shutil.copytree(Path(mcstudy.__file__).parent, copy)
        with (copy / "__init__.py").open("a") as file:
            print(line, file=file)
        return {"PYTHONPATH": copy.parent}

    return install


def test_fit_workers_pass_and_leave_the_store_as_it_was(client, store):
    guard = check_workers(client, store, "probe")
    assert client.submit(guard).result() is None
    assert [path.name for path in Path(store).rglob("*") if path.is_file()] == ["probe"]


def fault_of(client, store):
    guard = check_workers(client, store, "probe")
    return guard.reason(client.submit(guard).exception())


def test_a_store_that_workers_cannot_see_is_named(client, store):
    assert re.search(
        "elsewhere is not there.*workers share", fault_of(client, f"{store}-elsewhere")
    )


def test_a_store_that_workers_cannot_write_to_is_named(client, store):
    Path(store, "_mcstudy").touch()  # Permissions would not stop root.
    assert "store cannot be written" in fault_of(client, store)


@pytest.mark.parametrize(
    ("part", "message"), [("python", "runs Python"), ("version", "has mcstudy")]
)
def test_another_version_is_named_even_without_a_store(client, part, message):
    guard = dataclasses.replace(check_workers(client), token="new", **{part: "0.0"})
    with pytest.raises(InputError, match=f"{message} .* and the driver 0.0"):
        client.submit(guard).result()


@pytest.mark.slow
def test_a_late_worker_with_other_source_runs_no_task(dask_cluster, other_mcstudy, store, caplog):
    address, add_worker = dask_cluster()
    with connect(scheduler=address) as client, caplog.at_level(logging.INFO, "mcstudy.cluster"):
        threading.Timer(1.5, add_worker).start()
        guard = check_workers(client, store, "probe")
        assert "Waiting for the first worker" in caplog.text
        first = client.nthreads().keys()
        edited = other_mcstudy("# An edit.")
        add_worker(**edited)
        client.wait_for_workers(2)
        with pytest.raises(InputError, match="other/mcstudy whose source is not"):
            client.submit(guard, workers=list(client.nthreads().keys() - first)).result()
        # Fixing its files does not change what it has loaded.
        shutil.copy(mcstudy.__file__, edited["PYTHONPATH"] / "mcstudy")
        with pytest.raises(InputError, match="1 of 2 workers"):
            check_workers(client, store, "probe")


@pytest.mark.slow
def test_a_worker_without_mcstudy_is_named(dask_cluster, other_mcstudy, store):
    address, add_worker = dask_cluster()
    add_worker(**other_mcstudy(NO_MCSTUDY))
    with connect(scheduler=address) as client, pytest.raises(InputError, match=r"worker .* no mcs"):
        check_workers(client, store, "probe")


@pytest.mark.slow
def test_a_scheduler_without_mcstudy_is_named(dask_cluster, other_mcstudy, store):
    address, _ = dask_cluster(env=other_mcstudy(NO_MCSTUDY))
    with (
        connect(scheduler=address) as client,
        pytest.raises(InputError, match=r"scheduler .* no m"),
    ):
        check_workers(client, store, "probe")
