"""Deadlines and outages of a store behind a URL. Their times are cut to fractions of a second."""

import asyncio
import pickle
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import mcstudy
from mcstudy import InputError, RunError
from mcstudy.common.progress import Progress
from mcstudy.store import claim, remote
from mcstudy.store.claim import Claim
from mcstudy.store.files import StoreError, open_files
from mcstudy.store.reading import open_store
from tests import faulty_s3, toys

OPERATIONS = {
    "read": lambda files: files.read_many(["a"] * 50),
    "write": lambda files: files.write({"a": b"new", "b": b"new"}),
    "large write": lambda files: files.write({"a": bytes(2**24)}),
    "remove": lambda files: files.remove(["a"]),
    "list": lambda files: files.entries(),
}


@pytest.fixture
def hurry(monkeypatch):
    """Return a function that shortens the deadlines, once a test has made its store."""

    def shorten():
        for name, seconds in {"ANSWER_S": 0.1, "BRIEF_PATIENCE_S": 0.2}.items():
            monkeypatch.setattr(remote, name, seconds)

    monkeypatch.setattr(remote, "PATIENCE_S", 0.4)
    monkeypatch.setattr(remote, "_LONGEST_PAUSE_S", 0.1)
    monkeypatch.setattr(claim, "RENEWAL_S", 0.1)
    return shorten


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """The URL of a store on a server whose faults are files in ``tmp_path``."""
    pytest.importorskip("moto.server", reason="moto is not installed")
    system = pytest.importorskip("s3fs", reason="s3fs is not installed").S3FileSystem
    server = faulty_s3.make_server("127.0.0.1", 0, tmp_path)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    endpoint = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}"}
    for name, value in (faulty_s3.CLIENT | endpoint).items():
        monkeypatch.setenv(name, value)
    system.clear_instance_cache()
    yield f"s3://faulty/{tmp_path.name}"
    (tmp_path / "silence").unlink(missing_ok=True)
    system.clear_instance_cache()
    server.shutdown()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.01)


def test_a_file_system_that_blocks_has_a_deadline_too(hurry, monkeypatch, tmp_path):
    files, answers = open_files(f"memory://{tmp_path.name}"), threading.Event()
    for method in ("pipe_file", "size"):
        monkeypatch.setattr(MemoryFileSystem, method, lambda *arguments: answers.wait(60))
    hurry()
    with pytest.raises(StoreError, match="cannot be written: it does not answer"):
        files.write({"a": b""})
    answers.set()


def test_a_dataset_behind_a_url_can_be_sent_to_workers(run, tmp_path):
    expected = run(toys.study(20), url := f"memory://{tmp_path.name}/s.zarr")
    sent = pickle.loads(pickle.dumps(open_store(url)))
    xr.testing.assert_identical(sent.load(scheduler="synchronous"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["silence", "SlowDown"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_operation_gives_up_on_an_outage(s3, hurry, tmp_path, operation, fault):
    (files := open_files(s3)).write({"a": b"old"})
    hurry()
    (tmp_path / fault).touch()
    with pytest.raises(StoreError, match=r"cannot be (read|written): .* \(tried for"):
        OPERATIONS[operation](files)


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["pipe_file", "cat_file"])
def test_only_a_large_file_gets_more_time(s3, hurry, monkeypatch, operation):
    contents = {"large": bytes(2**20), "small": b"."}
    (files := open_files(s3)).write(contents)
    usual = getattr(files._system, f"_{operation}")

    async def slow(*arguments):
        await asyncio.sleep(3)
        return await usual(*arguments)

    def move(key):
        return files.read(key) if operation == "cat_file" else files.write({key: contents[key]})

    monkeypatch.setattr(files._system, f"_{operation}", slow)
    monkeypatch.setattr(remote, "ANSWER_S", 0.7)
    assert move("large") in (None, contents["large"])
    with pytest.raises(StoreError, match="does not answer"):
        move("small")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["silence", "SlowDown", "InternalError"])
def test_a_driver_and_its_claim_ride_out_what_a_worker_gives_up_on(
    s3, hurry, tmp_path, capsys, fault
):
    files = open_files(s3)
    with Progress(), Claim(files) as held, ThreadPoolExecutor() as pool:
        hurry()
        (tmp_path / fault).touch()
        writing = pool.submit(files.write, {"a": b"kept"})
        reading = pool.submit(open_files(s3).read, "absent")  # As for --until.
        for _ in range(3):
            with pytest.raises(StoreError):
                pool.submit(lambda: open_files(s3).read("a")).result()
        (tmp_path / fault).unlink()
        assert (writing.result(), reading.result(), files.read("a")) == (None, None, b"kept")
        before = files.read(held.key)
        wait_for(lambda: files.read(held.key) != before)
        held.check()
    said = capsys.readouterr().err
    assert f"Waiting up to 5.0 min for {s3}: " in said and f"{s3} answers again" in said


@pytest.mark.slow
def test_a_driver_rides_out_a_server_that_restarts(s3, hurry, tmp_path, monkeypatch, caplog):
    def serve(port):
        server = faulty_s3.make_server("127.0.0.1", port, tmp_path)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        return server

    first = serve(0)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{first.port}")
    with Claim(files := open_files(s3)), ThreadPoolExecutor() as pool:
        hurry()
        first.shutdown()
        writing = pool.submit(files.write, {"a": b"kept"})
        wait_for(lambda: "Waiting" in caplog.text)
        second = serve(first.port)
        writing.result()
        assert files.read("a") == b"kept"
    second.shutdown()


@pytest.mark.slow
def test_a_drivers_patience_ends_too(s3, hurry, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "DRIVER_PATIENCE_S", 1)
    with pytest.raises(StoreError, match="tried for"), Claim(files := open_files(s3)):
        hurry()
        (tmp_path / "silence").touch()
        files.write({"a": b""})


def test_a_driver_that_lost_its_claim_while_it_waited_changes_nothing(tmp_path):
    files, rival = (open_files(f"memory://{tmp_path.name}") for _ in range(2))
    with Claim(files) as held:
        rival.remove([held.key])
        rival.write({"a": b"the rival's"})
        for operation in ("write", "remove"):
            with pytest.raises(RunError, match="taken over"):
                OPERATIONS[operation](files)
    assert rival.read("a") == b"the rival's"


@pytest.mark.slow
def test_a_driver_does_not_wait_on_what_waiting_cannot_cure(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "RENEWAL_S", 60)
    with pytest.raises(InputError, match="bucket does not exist"), Claim(open_files("s3://no/s")):
        pass
    with Claim(files := open_files(s3)):
        (fault := tmp_path / "AccessDenied").touch()
        with pytest.raises(StoreError, match=r"PermissionError: AccessDenied\.$"):
            files.write({"a": b""})
        assert fault.read_text() == "."


@pytest.mark.slow
def test_a_store_that_has_never_answered_is_not_waited_for(s3, hurry, monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE_S", 60)
    monkeypatch.setattr(remote, "BRIEF_PATIENCE_S", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(InputError, match=r"Could not connect.*tried for (\d|\d\.\d+) s"):
            mcstudy.status(s3)


@pytest.mark.slow
def test_a_file_that_was_written_since_a_listing_is_found(s3):
    import s3fs

    (files := open_files(s3)).write({"c/0": b"first"})
    assert files.entries("c") == ["0"]
    s3fs.S3FileSystem(skip_instance_cache=True).pipe_file(f"{s3}/c/1", b"second")
    assert files.read("c/1") == b"second"


@pytest.mark.slow
@pytest.mark.parametrize("command", ["status", "summary", "report"])
def test_an_outage_at_any_moment_of_a_command_is_not_called_damage(
    s3, run, cli, tmp_path, monkeypatch, command
):
    run(toys.study(8), tmp_path / "local")
    open_files(s3).write(toys.files_of(tmp_path / "local"))
    arguments = [command, s3, *["--out", tmp_path / "page.html"] * (command == "report")]
    ask, requests, last = remote.RemoteFiles._ask, 0, float("inf")

    async def until_the_outage(*arguments, **options):
        nonlocal requests
        if (requests := requests + 1) > last:
            raise TimeoutError(0, "it does not answer")
        return await ask(*arguments, **options)

    monkeypatch.setattr(remote.RemoteFiles, "_ask", until_the_outage)
    assert cli(*arguments).code == 0
    monkeypatch.setattr(remote, "PATIENCE_S", 0)
    for last in range(requests - 1, -1, -max(1, requests // 8)):  # noqa: B007
        requests = 0
        ending = cli(*arguments)
        assert ending.code and f"Error: {s3} cannot be read: it does not answer" in ending.err
        assert "damaged" not in ending.err
