"""A scheduler that pauses, is cut off, ends, or has no workers left."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from distributed import Client

import mcstudy
from mcstudy import RunError
from mcstudy.pool import pool
from tests import toys
from tests.toys import files_of

pytestmark = pytest.mark.slow
STUDY = toys.study(24 * toys.CHUNK, pause_s=0.25)


class Link:
    """Passes connections on to a port of this machine, until they are cut."""

    def __init__(self, address):
        self._port, self._open = int(address.rpartition(":")[2]), []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self.is_up = True
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self.is_up = False
        for each in self._open:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        for each in (self._server, *self._open):
            each.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._server.accept()[0]:
                if not self.is_up:
                    near.close()
                    continue
                self._open += [near, far := socket.create_connection(("127.0.0.1", self._port))]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


@pytest.fixture
def said(monkeypatch):
    notices = []
    monkeypatch.setattr("mcstudy.common.progress.Progress.say", lambda _, x: notices.append(x))
    return notices


@pytest.fixture
def under_way(tmp_path, eventually):
    """Start a run at an address, and return its future once it has stored something."""
    with ThreadPoolExecutor() as threads:

        def start(address):
            future = threads.submit(mcstudy.run, STUDY, tmp_path / "s", scheduler=address)
            eventually(lambda: future.done() or (tmp_path / "s/end/c").exists())
            return future

        yield start


def assert_whole(future, tmp_path):
    future.result(120)
    mcstudy.run(STUDY, tmp_path / "whole", workers=2, progress=False)
    assert files_of(tmp_path / "s") == files_of(tmp_path / "whole")


def scheduler_process(address):
    with Client(address, set_as_default=False) as client:
        return psutil.Process(client.run_on_scheduler(lambda: __import__("os").getpid()))


def test_a_scheduler_that_pauses_is_awaited(
    dask_cluster, under_way, said, eventually, tmp_path, monkeypatch
):
    monkeypatch.setattr(pool, "SILENCE_S", 2)
    address, add_worker = dask_cluster()
    add_worker()
    scheduler, future = scheduler_process(address), under_way(address)
    scheduler.suspend()
    try:
        eventually(lambda: any("for the scheduler" in each for each in said))
    finally:
        scheduler.resume()
    assert_whole(future, tmp_path)


def test_a_driver_whose_connection_is_cut_connects_again(
    dask_cluster, under_way, said, eventually, tmp_path
):
    address, add_worker = dask_cluster()
    add_worker()
    future = under_way((link := Link(address)).address)
    link.cut()
    eventually(lambda: any("for the scheduler" in each for each in said))
    link.is_up = True
    assert_whole(future, tmp_path)
    link.close()


def test_a_scheduler_that_ends_stops_the_run_and_nothing_is_lost(dask_cluster, under_way, tmp_path):
    address, add_worker = dask_cluster()
    add_worker()
    scheduler, future = scheduler_process(address), under_way(address)
    scheduler.kill()
    with pytest.raises(RunError, match="The scheduler was lost"):
        future.result(120)
    assert mcstudy.status(tmp_path / "s").done >= toys.CHUNK


def test_a_run_waits_for_new_workers_when_all_have_gone(
    dask_cluster, under_way, eventually, tmp_path, caplog
):
    address, add_worker = dask_cluster()
    worker, future = add_worker(), under_way(address)
    worker.kill()
    eventually(lambda: "All workers have gone" in caplog.text)
    add_worker()
    assert_whole(future, tmp_path)
    assert caplog.text.count("All workers have gone") == 1
