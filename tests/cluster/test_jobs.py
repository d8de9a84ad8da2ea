"""Real workers in jobs of a stand-in batch system. test_services.py has a real Slurm."""

import json
import logging
import os
import signal
import stat
import time
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
import yaml
from distributed import Client

from mcstudy import InputError, RunError
from mcstudy.cluster.connect import connect
from mcstudy.cluster.network import security_from, write_key
from mcstudy.cluster.preflight import check_workers
from mcstudy.cluster.queues import pool
from mcstudy.cluster.queues.pending import slurm_reason

pytestmark = pytest.mark.slow

COMMANDS = ("sbatch", "squeue", "scancel", "qsub", "qstat", "qdel", "bsub", "bjobs", "bkill")
QUERIES = ("scontrol", "sacctmgr")
DRIVER = """
import time
from mcstudy.cluster.connect import connect
with connect(cluster="site.toml") as client:
    client.wait_for_workers({workers})
    print("ready", flush=True)
    time.sleep(600)
"""


class Site:
    def __init__(self, folder):
        self.folder = folder
        for command in COMMANDS + QUERIES:
            (folder / command).symlink_to(Path(__file__).with_name("stand_in.sh"))
        (folder / "submitted").touch()

    def file(self, *lines, system="slurm"):
        (self.folder / "system").write_text(system)
        text = "\n".join([f'system = "{system}"', 'host = "127.0.0.1"', *lines])
        (self.folder / "site.toml").write_text(text)
        return self.folder / "site.toml"

    def submitted(self):
        return (self.folder / "submitted").read_text().split()

    def jobs(self):
        live = []
        for job in self.submitted():
            with suppress(psutil.NoSuchProcess):
                if psutil.Process(int(job)).status() != psutil.STATUS_ZOMBIE:
                    live.append(job)
        return live

    def cancel(self, *jobs):
        for job in jobs:
            with suppress(ProcessLookupError):
                os.kill(int(job), signal.SIGTERM)

    def times_listed(self):
        listed = self.folder / "listed"
        return len(listed.read_text()) if listed.exists() else 0

    def keys(self):
        return list(self.folder.glob("mcstudy-jobs/*/key.pem"))


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    site = Site(tmp_path)
    yield site
    site.cancel(*site.jobs())


@pytest.mark.parametrize(
    "system", ["pbs", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sge", "lsf"))]
)
def test_a_job_that_ends_is_replaced_and_the_last_is_cancelled(site, eventually, system):
    with connect(cluster=site.file(system=system)) as client:
        first_worker = eventually(client.nthreads)
        (first_job,) = site.jobs()
        site.cancel(first_job)
        eventually(lambda: client.nthreads().keys() - first_worker.keys())
        assert client.submit(abs, -1).result() == 1
        assert len(set(site.jobs()) - {first_job}) == 1
    eventually(lambda: not site.jobs())
    assert not site.keys()


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_a_job_cancelled_while_it_waits_is_replaced(site, eventually, system):
    Path("hold").touch()
    with connect(cluster=site.file(system=system)):
        (first,) = eventually(site.jobs)
        site.cancel(first)
        eventually(lambda: set(site.jobs()) - {first})
    eventually(lambda: not site.jobs())


@pytest.mark.parametrize(
    ("system", "line"),
    [
        ("slurm", 'directives = ["--clusters=far"]'),
        ("pbs", 'queue = "short@far"'),
        ("pbs", 'directives = ["-q @far"]'),
    ],
)
def test_jobs_on_another_cluster_are_listed_and_cancelled_there(site, eventually, system, line):
    Path("hold").touch()
    with connect(cluster=site.file(line, system=system)):
        eventually(lambda: site.times_listed() >= 2)
        assert site.submitted() == site.jobs()
    assert not Path("cancelled-elsewhere").exists()
    eventually(lambda: not site.jobs())


@pytest.mark.parametrize(
    ("system", "state", "said"),
    [
        ("slurm", "PartitionNodeLimit", "nodes are down"),
        ("slurm", "InvalidAccount", "not loaded it yet"),
        ("pbs", "H", "held until someone releases them (H)"),
        ("sge", "hqw", "held until someone releases them (hqw)"),
        ("lsf", "PSUSP", "held until someone releases them (PSUSP)"),
    ],
)
def test_a_wait_that_may_pass_is_explained_and_the_job_kept(
    site, eventually, caplog, monkeypatch, system, state, said
):
    monkeypatch.setattr(pool, "_SETTLED_S", 0)
    Path("hold").write_text(state)
    with (
        caplog.at_level(logging.INFO, "mcstudy.cluster"),
        connect(cluster=site.file(system=system)),
    ):
        eventually(lambda: said in caplog.text and site.times_listed() >= 2, 30)
        assert site.submitted() == site.jobs()


@pytest.mark.parametrize(
    ("system", "state", "said"),
    [
        ("slurm", "launch failed requeued held", "launch failed"),
        ("pbs", "H job held, too many failed attempts to run", "too many failed attempts"),
        ("sge", "Eqw", "Eqw, can't open output file"),
    ],
)
def test_jobs_that_failed_but_stay_listed_are_cancelled_and_stop_the_run(
    site, eventually, system, state, said
):
    Path("hold").write_text(state)
    with (
        pytest.raises(InputError, match=f"could not be started: .*{said}"),
        connect(cluster=site.file("jobs = 3", system=system)) as client,
    ):
        check_workers(client)
    eventually(lambda: not site.jobs())


def test_a_listing_that_fails_is_reported_once_and_costs_no_job(site, eventually, caplog):
    Path("hold").touch()
    Path("outage").touch()
    with connect(cluster=site.file(system="lsf")):
        eventually(lambda: site.times_listed() >= 3)
        assert site.submitted() == site.jobs()
    assert caplog.text.count("bjobs: cannot connect to the server") == 1


def test_why_jobs_wait_is_said_until_they_can_never_start(site, eventually, caplog, monkeypatch):
    monkeypatch.setattr(pool, "_SETTLED_S", 0)
    Path("hold").write_text("Priority")
    with (
        caplog.at_level(logging.INFO, "mcstudy.cluster"),
        pytest.raises(InputError, match=r"never start.*QOSMaxWallDurationPerJobLimit.*walltime"),
        connect(cluster=site.file()) as client,
    ):
        eventually(lambda: "pending: other jobs come first (Priority)" in caplog.text)
        Path("hold").write_text("QOSMaxWallDurationPerJobLimit")
        check_workers(client)
    eventually(lambda: not site.jobs())


@pytest.mark.parametrize(
    ("reason", "never_starts"),
    [
        ("PartitionTimeLimit", True),
        ("AssocMaxCpuPerJobLimit", True),
        ("QOSMaxMemoryPerNode", True),
        ("QOSMaxJobsPerUserLimit", False),
        ("QOSMaxCpuPerUserLimit", False),
        ("AssocGrpCpuLimit", False),
        ("ReqNodeNotAvail, Reserved for maintenance", False),
        ("SomethingNew", False),
    ],
)
def test_only_a_limit_on_each_job_ends_the_wait(reason, never_starts):
    assert bool(slurm_reason(reason).fix) == never_starts


def test_only_holders_of_the_private_key_get_in(site, tmp_path):
    Path("hold").touch()
    write_key(tmp_path / "other.pem")
    with connect(cluster=site.file()) as client:
        (key,) = site.keys()
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
        address = client.scheduler.address
        Client(address, security=security_from(key), set_as_default=False).close()
        with pytest.raises(Exception, match=r"(?i)tls|certificate|timed out"):
            Client(address, security=security_from("other.pem"), timeout=1, set_as_default=False)


@pytest.mark.parametrize(
    "sent",
    [
        signal.SIGKILL,
        *(pytest.param(s, marks=pytest.mark.slow) for s in (signal.SIGTERM, signal.SIGINT)),
    ],
)
def test_waiting_jobs_and_the_key_go_however_the_driver_ends(site, start, eventually, sent):
    Path("hold").touch()
    site.file("jobs = 2")
    driver = start("-c", DRIVER.format(workers=1), stderr=PIPE)
    eventually(Path("listed").exists)  # The driver asks for the list once it has submitted both.
    assert len(site.jobs()) == 2
    os.killpg(driver.pid, sent)
    eventually(lambda: not site.jobs() and not site.keys())


def test_a_running_job_ends_by_itself_when_nothing_cancels_it(site, start, eventually):
    site.file("cores = 2", "tls = false")
    driver = start("-c", DRIVER.format(workers=2), stdout=PIPE)
    assert driver.stdout.readline() == "ready\n"
    for process in [*psutil.Process(driver.pid).children(), driver]:
        process.kill()
    eventually(lambda: not site.jobs())
    assert "No scheduler answers" in next(Path().glob("mcstudy-jobs/*/*")).read_text()


def test_jobs_that_die_at_the_start_stop_the_run_and_show_their_log(site):
    file = site.file("jobs = 3", 'setup = ["echo no module named python/3.11; exit 1"]')
    expected = r"(?s)before its workers joined.*mcstudy-jobs/.*no module named python/3\.11"
    with pytest.raises(InputError, match=expected), connect(cluster=file) as client:
        check_workers(client, ".", "site.toml")


def test_a_run_fails_rather_than_hangs_when_new_jobs_stop_working(site, eventually):
    file = site.file('setup = ["test -e broken && exit 1"]')
    with pytest.raises(RunError, match="before its workers"), connect(cluster=file) as client:
        client.submit(time.sleep, 2).result()
        Path("broken").touch()
        site.cancel(*site.jobs())
        eventually(lambda: not client.nthreads())
        client.submit(time.sleep, 600).result()


@pytest.mark.parametrize("system", ["slurm", "lsf"])
def test_a_refused_job_is_reported_in_the_batch_systems_words(site, system):
    Path("refuse").touch()
    file = site.file(system=system)
    with pytest.raises(InputError, match="no such queue"), connect(cluster=file) as client:
        check_workers(client, ".", "site.toml")
    assert not list(Path("mcstudy-jobs").iterdir())


def test_an_unknown_interface_is_refused_before_any_job(site):
    Path("site.toml").write_text('system = "slurm"\ninterface = "ib77"')
    with pytest.raises(InputError, match='no interface "ib77"'), connect(cluster="site.toml"):
        pass
    assert not Path("submitted").read_text()


def test_the_kubernetes_example_retires_workers_by_the_names_that_the_operator_deletes(
    start, eventually, free_port, tmp_path
):
    """Run the pods' commands here, and scale down with the request that the operator sends."""
    example = Path(__file__).parents[2] / "cluster" / "kubernetes.yaml"
    spec = next(yaml.safe_load_all(example.read_text()))["spec"]
    (scheduler,), (worker,) = (spec[role]["spec"]["containers"] for role in ("scheduler", "worker"))
    file, http = tmp_path / "scheduler.json", f"127.0.0.1:{free_port}"
    local = ["--host=127.0.0.1", f"--scheduler-file={file}"]
    env = {each["name"]: each["value"] for each in scheduler["env"]}
    start("-m", *scheduler["args"], *local, "--port=0", f"--dashboard-address={http}", env=env)
    eventually(lambda: file.exists() and file.read_text().endswith("}"))
    pods = {"mcstudy-default-worker-a", "mcstudy-default-worker-b"}
    for pod in pods:
        arguments = [each.replace("$(DASK_WORKER_NAME)", pod) for each in worker["args"]]
        start("-m", *arguments, *local, "--dashboard-address=127.0.0.1:0")

    def request(path, body=None):
        with build_opener(ProxyHandler({})).open(f"http://{http}{path}", body, 30) as answer:
            return answer.read()

    def names():
        return {each["name"] for each in json.loads(request("/api/v1/get_workers"))["workers"]}

    assert request(scheduler["readinessProbe"]["httpGet"]["path"]) == b"ok"
    eventually(lambda: len(names()) >= 2)
    (retired,) = json.loads(request("/api/v1/retire_workers", b'{"n": 1}')).values()
    assert retired["name"] in pods
    assert names() == pods - {retired["name"]}
