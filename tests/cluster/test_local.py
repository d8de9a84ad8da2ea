import logging
import os
import re
import signal
import socket
import ssl
import sys
import time
import urllib.error
import urllib.request
from subprocess import PIPE

import psutil
import pytest
from distributed import Client, KilledWorker

from mcstudy import InputError, RunError
from mcstudy.cluster import local
from mcstudy.cluster.connect import connect
from mcstudy.cluster.local import early_supervisor
from mcstudy.cluster.network import new_key, security_from

pytestmark = pytest.mark.slow

# No main guard, and any contact beyond loopback is an error. The task never lets go of the GIL.
DRIVER = """
import os, re, sys
def loopback_only(event, arguments):
    if event == "socket.connect" and arguments[1][0] != "127.0.0.1":
        os._exit(99)
sys.addaudithook(loopback_only)
from mcstudy.cluster.connect import connect
print("top", flush=True)
def spin():
    open("spinning", "w").close()
    re.match("(a*)*b", "a" * 99)
try:
    with connect(workers=1) as client:
        client.submit(print, "from a model", file=None).result()
        print(client.submit(os.getpid).result(), flush=True)
        if "spin" in sys.argv:
            client.submit(spin).result()
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.fixture(scope="module")
def client():
    with connect(workers=2) as client:
        yield client


def worker_processes(client):
    return [psutil.Process(pid) for pid in client.run(os.getpid).values()]


def test_workers_are_lean_processes_of_one_thread(client):
    def describe():
        return os.environ["OPENBLAS_NUM_THREADS"], {"pandas", "scipy"} & set(sys.modules)

    assert list(client.nthreads().values()) == [1, 1]
    assert len({os.getpid(), *client.run(os.getpid).values()}) == 3
    assert list(client.run(describe).values()) == [("1", set())] * 2


def ports_of(*processes):
    links = [link for process in processes for link in process.net_connections()]
    return {tuple(link.laddr) for link in links if link.status == psutil.CONN_LISTEN}


def admits(port, context):
    """Tell whether a port greets us, as Dask greets everyone whom it lets in."""
    with socket.create_connection(port, timeout=60) as plain:
        try:
            with context.wrap_socket(plain) as link:
                return bool(link.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


def test_every_port_is_on_loopback_and_admits_only_the_key():
    def context_of(security):
        context = security.get_connection_args("client")["ssl_context"]
        context.verify_mode = ssl.CERT_NONE  # So that it is the server that refuses.
        return context

    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
    others = ports_of(psutil.Process())
    with connect(workers=1) as client:
        (worker,) = worker_processes(client)
        ports = ports_of(psutil.Process(), worker, worker.parent()) - others
        assert [host for host, _ in ports] == ["127.0.0.1"] * 2
        for port in ports:
            assert admits(port, context_of(client.security))
            assert not admits(port, context_of(security_from(new_key())))
            assert not admits(port, keyless)
        address = client.scheduler.address.replace("tls:", "tcp:")
        with pytest.raises(OSError):
            Client(address, timeout=1, set_as_default=False)
        assert "PRIVATE KEY" not in str([worker.cmdline(), worker.environ()])


def test_a_key_holds_on_a_node_whose_clock_is_behind():
    from cryptography import x509

    certificate = x509.load_pem_x509_certificate(new_key().encode())
    assert certificate.not_valid_before_utc.timestamp() < time.time() - 86400


def test_the_dashboard_is_on_loopback_and_only_shows(caplog):
    pytest.importorskip("bokeh")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with caplog.at_level(logging.INFO, "mcstudy.cluster"), connect(workers=1, dashboard=True):
        site, port = re.search(r"(http://127\.0\.0\.1:(\d+))/status", caplog.text).groups()
        assert {host for host, at in ports_of(psutil.Process()) if at == int(port)} == {"127.0.0.1"}
        with direct.open(f"{site}/status") as page:
            assert b"Bokeh" in page.read()
        with pytest.raises(urllib.error.HTTPError, match="404"):
            direct.open(f"{site}/api/v1/get_workers")


def test_a_dashboard_without_bokeh_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(InputError, match='"dashboard" extra'), connect(dashboard=True):
        pass


def test_a_dead_workers_task_fails_at_once_and_the_worker_is_replaced(client, tmp_path, eventually):
    def die_once(marker):
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(KilledWorker):
        client.submit(die_once, tmp_path / "died").result()
    eventually(lambda: len(client.nthreads()) == 2)


def test_a_worker_that_freezes_before_it_joins_holds_up_no_other(tmp_path, monkeypatch, caplog):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal\nforks = []\n"
        "os.register_at_fork(before=lambda: forks.append(1), after_in_child=lambda: "
        "len(forks) == 1 and os.kill(os.getpid(), signal.SIGSTOP))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(local, "_STRAGGLER_S", 0.1)
    with caplog.at_level(logging.INFO, "mcstudy.cluster"), connect(workers=2) as client:
        assert client.submit(abs, -1).result() == 1
    assert "1 of 2 local workers have started" in caplog.text


def test_a_killed_supervisor_is_replaced_and_leaves_no_orphans(client, eventually, have_ended):
    addresses, workers = set(client.nthreads()), worker_processes(client)
    workers[0].parent().kill()
    eventually(lambda: have_ended(workers) and len(set(client.nthreads()) - addresses) == 2)


def test_a_users_client_stays_open(client):
    with connect(client=client) as same:
        assert same is client
    assert client.submit(abs, -1).result() == 1


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_by_default_each_usable_core_gets_a_worker(have_ended):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with connect() as client:
            workers = worker_processes(client)
    finally:
        os.sched_setaffinity(0, cores)
    assert len(workers) == 1
    assert have_ended(workers)


def test_a_head_start_is_taken_up_or_leaves_nothing(have_ended):
    def new_children():
        return set(psutil.Process().children()) - before

    before = set(psutil.Process().children())
    with early_supervisor():
        unused = new_children()
    assert len(unused) == 1
    assert have_ended(unused)
    with early_supervisor():
        (early,) = new_children()
        with connect(workers=1) as client:
            assert client.submit(os.getppid).result() == early.pid


FORKED = """
import ctypes, os, signal, sys, time
from mcstudy.cluster.connect import connect
from mcstudy.cluster.local import early_supervisor
def describe():
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    return os.getppid(), os.getsid(0) != SESSION, "colorsys" in sys.modules, sys.argv
SESSION = os.getsid(0)
with early_supervisor(), connect(workers=1, modules=["colorsys"]) as client:
    parent, *rest = client.submit(describe).result()
    print(*rest)
    first = set(client.nthreads())
    os.kill(parent, signal.SIGKILL)
    while not set(client.nthreads()) - first:
        time.sleep(0.05)
    print(client.submit(abs, -1).result())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the supervisor forked")
def test_a_forked_supervisor_serves_as_a_new_one_does(start):
    driver = start("-", "mark", stdin=PIPE, stdout=PIPE, stderr=PIPE)
    out, err = driver.communicate(FORKED, timeout=120)
    assert (driver.returncode, out, err) == (
        0,
        "True True ['-', 'mark']\n1\n",
        "from Python\nfrom C\n",
    )


def test_a_script_on_standard_input_runs_once_and_quietly(start):
    driver = start("-", stdin=PIPE, stdout=PIPE, stderr=PIPE)
    out, err = driver.communicate(DRIVER)
    assert (driver.returncode, out.count("top"), err) == (0, 1, "from a model\n")


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_busy_workers_end_with_the_driver(start, tmp_path, eventually, have_ended, sent, status):
    (tmp_path / "driver.py").write_text(DRIVER)
    driver = start("driver.py", "spin", stdout=PIPE, stderr=PIPE)
    eventually((tmp_path / "spinning").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    os.killpg(driver.pid, sent)
    out, err = driver.communicate(timeout=60)
    assert (driver.returncode, out.count("top"), err) == (status, 1, "from a model\n")
    eventually(lambda: have_ended(family))


def test_ctrl_c_in_a_finaliser_still_stops_the_driver(client, eventually):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), connect(client=client):
            Interrupted()
            eventually(lambda: False)
    finally:
        signal.signal(signal.SIGINT, before)


def test_workers_that_cannot_start_are_an_error_and_no_hang(tmp_path, monkeypatch, capfd):
    import distributed  # noqa: F401

    (tmp_path / "distributed.py").write_text("raise ImportError('a broken installation')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RunError, match="could not start"), connect(workers=1):
        pass
    assert "a broken installation" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 1.5}, "whole number"),
        ({"workers": True}, "whole number"),
        ({"workers": 10**7}, "do not fit"),
        ({"workers": 1, "cluster": "slurm.toml"}, "workers and cluster .* only one"),
        ({"client": "tcp://127.0.0.1:8786"}, "scheduler=ADDRESS"),
        ({"scheduler": "tcp://127.0.0.1:1", "dashboard": True}, "does not apply with scheduler"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(InputError, match=message), connect(**options):
        pass
