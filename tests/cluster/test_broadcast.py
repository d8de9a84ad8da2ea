import os

import psutil
import pytest
from distributed import Client, WorkerPlugin, get_worker

import mcstudy
from mcstudy.cluster import broadcast
from mcstudy.cluster.broadcast import ask_workers, install, uninstall, worker_states
from mcstudy.cluster.connect import connect
from mcstudy.cluster.preflight import check_workers
from tests import toys


@pytest.mark.slow
def test_a_frozen_worker_is_named_and_gets_no_task_until_it_has_caught_up(monkeypatch, caplog):
    def plugin(name):
        return type("Marker", (WorkerPlugin,), {"name": name})()

    def usable_threads(client):
        return {name: state.threads for name, state in worker_states(client).items()}

    def markers():
        return {"kept", "removed"} & get_worker().plugins.keys()

    with connect(workers=2) as client:
        check_workers(client)
        assert not caplog.text
        (frozen, pid), (awake, _) = ask_workers(client, os.getpid).items()
        monkeypatch.setattr(broadcast, "_MAX_WAIT_S", 3)
        psutil.Process(pid).suspend()
        check_workers(client)
        install(client, plugin("kept")), install(client, plugin("removed"))
        uninstall(client, "removed")
        assert caplog.text.count(frozen) == 1 and awake not in caplog.text
        assert usable_threads(client) == {frozen: 0, awake: 1}
        assert client.gather(client.map(abs, range(20))) == list(range(20))
        waiting = client.submit(markers, workers=[frozen])
        psutil.Process(pid).resume()
        assert waiting.result() == {"kept"}
        assert usable_threads(client) == {frozen: 1, awake: 1}


def test_a_cluster_without_sockets_runs_a_study(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.comm.inproc.global_manager._ip", "127.0.0.1")  # No look-up.
    quiet = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **quiet) as client:
        data = mcstudy.run(toys.study(), tmp_path / "s", client=client, progress=False)
    assert data.end.notnull().all()
