import errno
import itertools
import os
import subprocess
import sys

import fsspec
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Model, Output, RunError, Study, stage
from mcstudy.common import replacing
from mcstudy.store.files import open_files
from tests import toys

SECRET = "not-a-real-secret"


@pytest.fixture
def s3_environment():
    server_module = pytest.importorskip("moto.server", reason="moto is not installed")
    pytest.importorskip("s3fs", reason="s3fs is not installed")
    server = server_module.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "not-a-real-key",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    server.stop()


def test_a_store_behind_a_url_grows_to_equal_a_local_one(run, tmp_path):
    url = f"memory://{tmp_path.name}/s.zarr"
    run(toys.study(20), url)
    xr.testing.assert_identical(run(toys.study(40), url), run(toys.study(40)))
    assert mcstudy.status(url).done == 40


@pytest.mark.slow
def test_a_store_on_s3_is_grown_and_repaired_to_equal_a_local_one(run, tmp_path, s3_environment):
    study = toys.study_file(tmp_path, "[sweep]\ngain = [1, 2]")
    s3 = fsspec.filesystem(
        "s3",
        endpoint_url=s3_environment["AWS_ENDPOINT_URL"],
        key=s3_environment["AWS_ACCESS_KEY_ID"],
        secret=SECRET,
        use_listings_cache=False,
    )
    s3.mkdir("bucket")

    def command(*arguments):
        words = [sys.executable, "-m", "mcstudy", *map(str, arguments)]
        done = subprocess.run(
            words, env=os.environ | s3_environment, capture_output=True, text=True
        )
        assert SECRET not in done.stdout + done.stderr and "Traceback" not in done.stderr
        return done.returncode

    assert command("run", study, "--out", "s3://absent/s", "--workers", 1) == 2
    assert command("run", study, "--out", "s3://bucket/s", "--workers", 1, "--members", 20) == 0
    s3.pipe_file("bucket/s/end/c/0", b"damaged")
    assert command("run", study, "--out", "s3://bucket/s", "--workers", 2) == 0
    run(study, tmp_path / "local")
    stored = {path.removeprefix("bucket/s/"): s3.cat_file(path) for path in s3.find("bucket/s")}
    assert stored == toys.files_of(tmp_path / "local")


@pytest.mark.parametrize("url", [f"s3://key:{SECRET}@bucket/s", f"s3://bucket/s?token={SECRET}"])
def test_a_url_with_credentials_is_refused_without_repeating_them(url):
    with pytest.raises(InputError, match="no password") as refusal:
        open_files(url)
    assert SECRET not in str(refusal.value)


def test_an_unknown_protocol_is_named():
    with pytest.raises(InputError, match="nosuch"):
        open_files("nosuch://bucket/s")


def test_a_secret_in_a_members_error_stays_out_of_the_store(run, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)

    @stage({"x": Output("x")})
    def leak(rng):
        if rng.random() < 0.5:
            raise PermissionError(os.environ["AWS_SECRET_ACCESS_KEY"])
        return {"x": 1}

    run(Study(Model("m", sections={}, stages=[leak], metrics={}), members=20), tmp_path / "s")
    assert mcstudy.status(tmp_path / "s").failures[0].error == "PermissionError: ***"


def test_on_windows_a_file_is_replaced_once_its_reader_lets_go(tmp_path, monkeypatch):
    replace, attempts = os.replace, itertools.count(1)

    def while_read(*paths):
        if next(attempts) % 3:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", while_read)
    monkeypatch.setattr(replacing, "_OPEN_FILES_ARE_LOCKED", True)
    (files := open_files(tmp_path)).write({"a": b"stored"})
    with replacing.replacing(tmp_path / "b") as temporary:
        temporary.write_bytes(b"exported")
    assert files.read_many(["a", "b"]) == [b"stored", b"exported"]
    monkeypatch.setattr(replacing, "_LONGEST_READ_S", 0)
    with pytest.raises(RunError, match="cannot be written: Access is denied"):
        files.write({"a": b""})
