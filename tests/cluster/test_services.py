"""Whole sweeps through a real Slurm, a Dask cluster with TLS, and an S3 server."""

import importlib.util
import json
import os
import subprocess
import urllib.request
from contextlib import suppress
from subprocess import PIPE, STDOUT

import pytest
import xarray as xr

import mcstudy

MODEL = """
import os, pathlib, time
from mcstudy import Mean, Model, Output, Section, parameter, stage

class Walk(Section):
    spread: float = parameter(1.0, "Size of a step")

@stage({"place": Output("last place")}, seconds=0.005)
def walk(spread, rng):
    if rng.random() < 0.02 and (job := os.environ.get("SLURM_JOB_ID")):
        pathlib.Path(f"held-{job}").touch()
        while os.path.exists("hold"):
            time.sleep(0.05)
    return {"place": rng.normal(0, spread, 100).sum()}

model = Model("walk", sections={"walk": Walk}, stages=[walk], metrics={"mean": Mean("place")})
"""
STUDY = 'model = "walk.py:model"\nmembers = 300\nseed = 1\n[sweep]\nspread = [1.0, 2.0]\n'
# A job ends after 150 calls, and one batch of trials takes 384.
BRIEF_MODEL = """
import os, subprocess, time
from mcstudy import Mean, Model, Output, Section, parameter, stage

class Aim(Section):
    x: float = parameter(0.0, "Best at 1")

@stage({"miss": Output("squared miss")}, seconds=0.02)
def shoot(x, rng):
    if job := os.environ.get("SLURM_JOB_ID"):
        time.sleep(0.02)
        with open(f"calls-{job}", "a") as calls:
            calls.write(".")
        if os.path.getsize(f"calls-{job}") >= 150:
            subprocess.run(["scancel", job])
            time.sleep(60)
    return {"miss": (x - 1 + rng.normal()) ** 2}

model = Model("aim", sections={"aim": Aim}, stages=[shoot], metrics={"loss": Mean("miss")})
"""
BRIEF_STUDY = """
model = "aim.py:model"
members = 48
[tune]
minimize = "loss"
trials = 16
space.x = { linear = [-3, 3] }
"""
KEYS = {"AWS_ACCESS_KEY_ID": "dummy-identity", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}


def require(present, absence):
    if not present:
        (pytest.fail if os.environ.get("MCSTUDY_REQUIRE_SERVICES") == "1" else pytest.skip)(absence)


def write_study(folder):
    (folder / "walk.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def local_result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    result = mcstudy.run(write_study(folder), folder / "s.zarr", workers=1, progress=False).load()
    assert result.place.notnull().all()
    return result


@pytest.fixture
def run(start, tmp_path):
    """Start `mcstudy run` on the study."""
    write_study(tmp_path)

    def command(*arguments, env=None, verb="run"):
        main = "from mcstudy.cli.app import main; main()"
        return start(
            "-c", main, verb, "study.toml", *arguments, env=env, stdout=PIPE, stderr=STDOUT
        )

    return command


def finish(driver, status=0):
    output = driver.communicate(timeout=180)[0]
    assert driver.returncode == status, output
    assert "Traceback" not in output
    return output


def assert_same_bits(store, expected):
    xr.testing.assert_equal(xr.open_zarr(store).load(), expected)


@pytest.fixture
def slurm_jobs(tmp_path):
    """Write slurm.toml, and return a function that lists the jobs submitted with it."""
    # Only ever the throwaway Slurm: a test must not spend time on a user's real cluster.
    require(os.environ.get("MCSTUDY_TEST_SLURM"), "no test Slurm: run pytest under .ci/with-slurm")
    name = f"test-{os.getpid()}"
    (tmp_path / "slurm.toml").write_text(
        f'system = "slurm"\njobs = 2\nhost = "127.0.0.1"\ndirectives = ["--job-name={name}"]'
    )
    command = ["squeue", "--noheader", "--format=%i", f"--name={name}"]
    return lambda: subprocess.check_output(command, text=True).split()


def held_jobs(driver, folder):
    """Return the ids of the jobs that are stuck in the middle of a task."""
    assert driver.poll() is None, driver.stdout.read()
    return [path.name.removeprefix("held-") for path in folder.glob("held-*")]


@pytest.mark.slow
def test_a_worker_on_slurm_has_all_its_threads(slurm_jobs, run, tmp_path):
    place = '[int(os.environ[name]) for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")]'
    edit(tmp_path / "walk.py", "rng.normal(0, spread, 100).sum()", f"min({place})")
    edit(tmp_path / "slurm.toml", "jobs = 2", "cores = 2")
    finish(run("--out=s.zarr", "--cluster=slurm.toml", "--threads=2"))
    assert (xr.open_zarr(tmp_path / "s.zarr").place == 2).all()


@pytest.mark.slow
def test_a_sweep_on_slurm_survives_a_cancelled_job(
    slurm_jobs, run, tmp_path, eventually, local_result
):
    (tmp_path / "hold").touch()
    driver = run("--out=s.zarr", "--cluster=slurm.toml")
    cancelled = eventually(lambda: held_jobs(driver, tmp_path))[0]
    subprocess.run(["scancel", cancelled], check=True)
    eventually(lambda: len(set(slurm_jobs()) - {cancelled}) == 2)
    (tmp_path / "hold").unlink()
    assert f"Job {cancelled} has ended" in finish(driver)
    assert_same_bits(tmp_path / "s.zarr", local_result)
    eventually(lambda: not slurm_jobs())
    assert not list(tmp_path.rglob("*.pem"))


@pytest.mark.slow
def test_sigterm_cancels_the_slurm_jobs(slurm_jobs, run, tmp_path, eventually):
    (tmp_path / "hold").touch()
    driver = run("--out=s.zarr", "--cluster=slurm.toml")
    eventually(lambda: held_jobs(driver, tmp_path))
    driver.terminate()
    assert "Stopped" in finish(driver, status=1)
    eventually(lambda: not slurm_jobs())
    logs = [log.read_text() for log in tmp_path.glob("mcstudy-jobs/*/*.log")]
    assert any("CANCELLED" in log for log in logs)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.slow
def test_tuning_on_slurm_gets_through_late_and_brief_jobs(slurm_jobs, run, tmp_path, eventually):
    (tmp_path / "aim.py").write_text(BRIEF_MODEL)
    (tmp_path / "study.toml").write_text(BRIEF_STUDY)
    late = "mkdir first || until compgen -G 'calls-*'; do sleep 0.1; done"
    edit(tmp_path / "slurm.toml", "jobs = 2", f'jobs = 2\nsetup = ["{late}"]')
    finish(run("--out=slurm", "--cluster=slurm.toml", verb="tune"))
    assert len(list(tmp_path.glob("calls-*"))) > 5
    eventually(lambda: not slurm_jobs())
    finish(run("--out=local", "--workers=1", verb="tune"))
    there, here = (tmp_path / place for place in ("slurm", "local"))
    assert json.loads((there / "best.json").read_text()) == json.loads(
        (here / "best.json").read_text()
    )
    for name in ("trials.zarr", "holdout.zarr"):
        assert_same_bits(there / name, xr.open_zarr(here / name).load())


@pytest.mark.slow
def test_a_sites_habits_neither_hide_pending_jobs_nor_leave_them_behind(
    slurm_jobs, run, tmp_path, eventually
):
    edit(tmp_path / "slurm.toml", '["', '["--mem-per-cpu=500M", "--partition=closed", "')
    habits = {"SQUEUE_STATES": "RUNNING", "SQUEUE_PARTITION": "test", "SCANCEL_STATE": "RUNNING"}
    driver = run("--out=s.zarr", "--cluster=slurm.toml", env=habits)
    assert any("pending: the queue is closed (PartitionDown)" in line for line in driver.stdout)
    assert len(slurm_jobs()) == 2
    driver.kill()
    eventually(lambda: not slurm_jobs())


@pytest.mark.slow
def test_a_job_that_slurm_can_never_start_stops_the_run(slurm_jobs, run, tmp_path, eventually):
    edit(tmp_path / "slurm.toml", "jobs = 2", 'jobs = 2\nqueue = "brief"')
    said = finish(run("--out=s.zarr", "--cluster=slurm.toml"), status=2)
    assert 'PartitionTimeLimit. Shorten "walltime"' in said
    eventually(lambda: not slurm_jobs())


@pytest.mark.slow
def test_a_sweep_over_tls_equals_the_local_one(
    dask_cluster, tls_settings, run, tmp_path, local_result
):
    address, add_worker = dask_cluster("tls", tls_settings)
    assert address.startswith("tls://127.0.0.1:")
    add_worker(), add_worker()
    finish(run("--out=s.zarr", f"--scheduler={address}", env=tls_settings))
    assert_same_bits(tmp_path / "s.zarr", local_result)


@pytest.fixture
def s3(start, free_port, eventually, tmp_path):
    """Start an S3 server with one bucket, and return the environment that leads to it."""
    present = all(importlib.util.find_spec(name) for name in ("moto", "s3fs"))
    require(present, 'no S3 server: install moto and s3fs, from the "ci" extra')
    endpoint = f"http://127.0.0.1:{free_port}"
    start("-m", "moto.server", "--host=127.0.0.1", f"--port={free_port}")

    def make_bucket():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError):
            direct.open(urllib.request.Request(f"{endpoint}/bucket", method="PUT")).close()
            return True

    eventually(make_bucket)
    return KEYS | {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


@pytest.mark.slow
def test_a_store_on_s3_grows_heals_and_holds_no_credentials(s3, run, tmp_path, local_result):
    import s3fs

    key, secret = KEYS.values()
    bucket = s3fs.S3FileSystem(
        key=key, secret=secret, endpoint_url=s3["AWS_ENDPOINT_URL"], use_listings_cache=False
    )
    options = ("--out=s3://bucket/s.zarr", "--workers=2")
    log = finish(run(*options, "--members=101", env=s3))
    bucket.rm_file(min(bucket.find("bucket/s.zarr/place/c")))
    log += finish(run(*options, env=s3))
    assert "Computing again" in log
    bucket.get("bucket/s.zarr", str(tmp_path / "copy.zarr"), recursive=True)
    assert_same_bits(tmp_path / "copy.zarr", local_result)
    stored = b"".join(bucket.cat(bucket.find("bucket")).values())
    assert b"place" in stored
    assert not any(value in log or value.encode() in stored for value in KEYS.values())


@pytest.mark.slow
def test_workers_without_credentials_for_s3_are_named(s3, dask_cluster, run):
    address, add_worker = dask_cluster()
    add_worker(**s3 | dict.fromkeys(KEYS, ""))
    said = finish(run("--out=s3://bucket/s.zarr", f"--scheduler={address}", env=s3), status=2)
    assert "cannot use the store" in said
    assert "NoCredentials" in said
