import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from mcstudy.cluster.network import write_key


@pytest.fixture
def eventually():
    """Wait until a function returns something true, and return that."""

    def wait(condition, limit_s=90):
        deadline = time.monotonic() + limit_s
        while not (value := condition()):
            assert time.monotonic() < deadline, "it did not happen"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture
def have_ended():
    def ended(processes):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    return False
        return True

    return ended


@pytest.fixture
def start(tmp_path):
    """Start Python with some arguments. It is killed, with its children, after the test."""

    def kill(process):
        if process.poll() is None:
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()

    with ExitStack() as stack:

        def python(*arguments, env=None, **options):
            environment = os.environ | {name: str(value) for name, value in (env or {}).items()}
            command = [sys.executable, *map(str, arguments)]
            options = {"cwd": tmp_path, "text": True, "start_new_session": True} | options
            process = stack.enter_context(subprocess.Popen(command, env=environment, **options))
            stack.callback(kill, process)
            return process

        yield python


@pytest.fixture
def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def dask_cluster(start, eventually, tmp_path):
    """Start `dask scheduler` on loopback. Return its address, and a way to add a `dask worker`."""

    def scheduler(protocol="tcp", env=None):
        file = tmp_path / "scheduler.json"
        common = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        common += [f"--protocol={protocol}"]
        start("-m", "dask", "scheduler", *common, "--port=0", f"--scheduler-file={file}", env=env)
        eventually(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]

        def add_worker(**own_env):
            options = [*common, "--nthreads=1", "--no-nanny", "--death-timeout=60"]
            return start("-m", "dask", "worker", address, *options, env=(env or {}) | own_env)

        return address, add_worker

    return scheduler


@pytest.fixture
def tls_settings(tmp_path):
    """Dask's environment variables for a new TLS key."""
    write_key(key := tmp_path / "key.pem")
    roles = [
        f"{role}__{part}" for role in ("SCHEDULER", "WORKER", "CLIENT") for part in ("CERT", "KEY")
    ]
    return {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(key) for name in ["CA_FILE", *roles]}
