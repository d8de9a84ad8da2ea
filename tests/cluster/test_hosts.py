"""Runs whose scheduler, driver, workers and S3 are on separate hosts, with TLS, through faults."""

import importlib.util
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest

import mcstudy
from tests import faulty_s3, toys

pytestmark = pytest.mark.slow

SCRIPT = ["bash", str(Path(__file__).with_name("hosts.sh"))]
NAMES = ("s3", "scheduler", "driver", "steady", "shaky")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, 1)}
SCHEDULER = f"tls://{ADDRESSES['scheduler']}:8786"
STORE = "s3://faulty/s.zarr"
CHUNK = 4
HELD_CALL = 15
# A worker stops in the middle of its work until the test has brought about its fault.
MODEL = f"""
import os, socket, time
from mcstudy import Mean, Model, Output, Section, parameter, stage

class Walk(Section):
    spread: float = parameter(1.0, "Size of a step")

@stage({{"place": Output("last place")}}, seconds=0.05)
def walk(spread, rng):
    if signals := os.environ.get("SIGNALS"):
        time.sleep(0.05)
        with open(f"{{signals}}/calls-{{socket.gethostname()}}", "ab", buffering=0) as calls:
            calls.write(b".")
            while calls.tell() >= {HELD_CALL} and not os.path.exists(f"{{signals}}/go"):
                time.sleep(0.05)
    return {{"place": rng.normal(0, spread, 100).sum()}}

model = Model("walk", sections={{"walk": Walk}}, stages=[walk], metrics={{"mean": Mean("place")}})
"""
STUDY = 'model = "walk.py:model"\nmembers = 80\nseed = 1\n[sweep]\nspread = [1.0, 2.0]\n'


def write_study(folder):
    (folder / "walk.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def obstacle():
    """Say why there can be no test hosts here, if so."""
    if sys.platform != "linux" or os.geteuid():
        return "test hosts need root, on Linux"
    if not all(shutil.which(tool, path=f"{os.defpath}:/usr/sbin") for tool in ("ip", "nft")):
        return "test hosts need the packages of .ci/install-system"
    if not all(map(importlib.util.find_spec, ("moto", "s3fs"))):
        return 'no S3 server: install moto and s3fs, from the "ci" extra'
    trial = subprocess.run([*SCRIPT, "be", "trial", "/etc/hosts"], input=b"", capture_output=True)
    return trial.returncode and f"no test host starts: {trial.stderr.decode()}"


@pytest.fixture(scope="module")
def local_files(tmp_path_factory):
    if reason := obstacle():
        (pytest.fail if os.environ.get("MCSTUDY_REQUIRE_SERVICES") == "1" else pytest.skip)(reason)
    folder = tmp_path_factory.mktemp("local")
    store = folder / "s.zarr"
    result = mcstudy.run(write_study(folder), store, workers=1, chunk_size=CHUNK, progress=False)
    assert result.place.notnull().all()
    return toys.files_of(store)


class Site:
    """The hosts. Each has a folder in ``folder``, with the log of what runs there."""

    def __init__(self, folder, settings, stack):
        self.folder, self._stack = folder, stack
        self._environment = os.environ | settings | faulty_s3.CLIENT
        self._environment |= {"AWS_ENDPOINT_URL": "http://s3:9000", "SIGNALS": str(folder)}
        names = {"localhost": "127.0.0.1"} | ADDRESSES
        (folder / "hosts").write_text("".join(f"{a} {name}\n" for name, a in names.items()))
        self._started = []
        stack.callback(lambda: [process.wait(60) for process in self._started])
        self.numbers = {name: self._boot(name) for name in ("switch", *NAMES)}
        for name, address in ADDRESSES.items():
            (folder / name).mkdir()
            self.order("plug", name, address, self.numbers["switch"])

    def _boot(self, name):
        command = [*SCRIPT, "be", name, self.folder / "hosts"]
        host = self._stack.enter_context(subprocess.Popen(command, stdin=PIPE, stdout=PIPE))
        self._stack.callback(host.kill)
        return str(int(host.stdout.readline()))

    def order(self, verb, name, *arguments):
        subprocess.run([*SCRIPT, verb, self.numbers[name], *arguments], check=True)

    def python(self, name, *arguments):
        command = [*SCRIPT, "on", self.numbers[name], sys.executable, *map(str, arguments)]
        with open(self.folder / name / "log", "a") as log:
            process = subprocess.Popen(
                command, cwd=self.folder / name, env=self._environment, stdout=log, stderr=STDOUT
            )
        self._started.append(process)
        return process

    def dask(self, name, *arguments):
        here = [f"--host={ADDRESSES[name]}", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
        self.python(name, "-m", "dask", *arguments, *here, "--protocol=tls")

    def add_worker(self, name):
        self.dask(name, "worker", SCHEDULER, "--nthreads=1", "--no-nanny")

    def log(self, name):
        return (self.folder / name / "log").read_text()

    def calls(self, name):
        file = self.folder / f"calls-{name}"
        return file.stat().st_size if file.exists() else 0


class Run:
    """A run that has begun, with a worker on the host "steady"."""

    def __init__(self, site, eventually, expected):
        self.site, self._eventually, self._expected = site, eventually, expected
        site.python("s3", faulty_s3.__file__, ADDRESSES["s3"], 9000, site.folder)
        site.dask("scheduler", "scheduler", "--port=8786")
        site.add_worker("steady")
        eventually(lambda: "Serving" in site.log("s3") and SCHEDULER in site.log("scheduler"))
        study = write_study(site.folder / "driver").name
        options = [f"--out={STORE}", f"--scheduler={SCHEDULER}", f"--chunk-size={CHUNK}"]
        self._driver = site.python("driver", "-m", "mcstudy", "run", study, *options)

    def wait_until_held(self, *names):
        def are_held():
            assert self._driver.poll() is None
            return all(self.site.calls(name) >= HELD_CALL for name in names)

        self._eventually(are_held)

    def go_on(self):
        (self.site.folder / "go").touch()

    def finish(self):
        """Check that it ends by itself with the local run's bytes, and return what it said."""
        assert self._driver.wait(180) == 0
        said = self.site.log("driver")
        assert "Traceback" not in said
        fetch = f"import s3fs; s3fs.S3FileSystem().get({STORE!r}, 'copy', recursive=True)"
        assert self.site.python("driver", "-c", fetch).wait(90) == 0
        assert toys.files_of(self.site.folder / "driver" / "copy") == self._expected
        return said


@pytest.fixture
def site(local_files, tmp_path, tls_settings):
    with ExitStack() as stack:
        yield Site(tmp_path, tls_settings, stack)
    for log in tmp_path.glob("*/log"):
        print(f"On {log.parent.name}:\n{log.read_text()}")


@pytest.fixture
def run(site, eventually, local_files):
    return Run(site, eventually, local_files)


@pytest.fixture
def midway(site, run):
    """A run whose two workers each hold a chunk that is not yet written."""
    site.add_worker("shaky")
    run.wait_until_held("steady", "shaky")
    return run


def test_a_run_outlives_a_host_that_dies(site, midway):
    site.order("crash", "shaky", site.numbers["switch"])
    midway.go_on()
    midway.finish()
    assert site.calls("shaky") == HELD_CALL


def test_a_host_that_is_cut_off_from_the_store_is_named_and_its_work_moves(site, midway):
    site.order("deafen", "s3", ADDRESSES["shaky"])
    site.order("deafen", "shaky", ADDRESSES["s3"])
    midway.go_on()
    said = midway.finish()
    assert "shaky" in said or ADDRESSES["shaky"] in said


def test_a_late_host_takes_a_share(site, run):
    run.wait_until_held("steady")
    site.add_worker("shaky")
    run.wait_until_held("shaky")
    run.go_on()
    run.finish()
    assert site.calls("shaky") > HELD_CALL


def test_a_run_rides_out_a_minute_of_throttling(site, midway):
    (fault := site.folder / "SlowDown").touch()
    midway.go_on()
    time.sleep(60)
    fault.unlink()
    assert f"for {STORE}: SlowDown" in midway.finish()
