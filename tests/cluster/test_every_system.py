"""Timeouts, crashes, kills and Ctrl-C, by means that Windows has too. .ci/wine runs these there."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import psutil
import pytest
import xarray as xr

import mcstudy
from mcstudy import Mean, Model, Output, Streams, Study, stage
from mcstudy.engine.isolation.parent import _crash
from mcstudy.study.study import resolved
from tests.toys import study_from

WINDOWS = sys.platform == "win32"
DRAWN = np.array([rng.random() for rng in Streams(0, np.arange(16), "draw").generators()])
TROUBLES = """
import faulthandler, re
def spin():
    open("spinning", "w").close()
    re.match("(a*)*b", "a" * 99)  # It never lets go of the GIL.
"""
CRASH = "faulthandler._read_null()" if WINDOWS else "faulthandler._sigsegv()"
pytestmark = pytest.mark.filterwarnings("ignore:.* members failed")


def troubled(folder, actions):
    """Write a study.toml whose model does something in some members, and return the study."""
    lines = [f" if x == {float(DRAWN[member])!r}: {action}\n" for member, action in actions.items()]
    (folder / "study.toml").write_text("model = 'm.py:model'\nmembers = 16")
    body = f"rng: x = rng.random()\n{''.join(lines)} return {{'x': x}}"
    return study_from(folder, body, members=16, top=TROUBLES)


def assert_only_these_failed(store, errors):
    assert {each.member: each.error for each in mcstudy.status(store).failures} == errors
    expected = np.where(np.isin(np.arange(16), list(errors)), np.nan, DRAWN)
    np.testing.assert_array_equal(xr.open_zarr(store, chunks=None).x, expected)


@pytest.fixture
def command(start, tmp_path):
    """Start a run as a terminal would, with its temporary files in the folder "temporary"."""
    (tmp_path / "temporary").mkdir()
    options = {"stdout": PIPE, "stderr": PIPE, "env": {"TMPDIR": tmp_path / "temporary"}}
    options["creationflags"] = subprocess.CREATE_NO_WINDOW if WINDOWS else 0  # Its own console.
    run = ["-m", "mcstudy", "run", "study.toml", "--out", "s", "--workers", 1]
    return lambda *more: start(*run, *more, **options)


def press_ctrl_c(driver):
    if WINDOWS:
        keys = "import ctypes; k = ctypes.windll.kernel32; k.FreeConsole();"
        keys += f"assert k.AttachConsole({driver.pid}); k.SetConsoleCtrlHandler(None, True);"
        keys += "assert k.GenerateConsoleCtrlEvent(0, 0)"
        subprocess.run([sys.executable, "-c", keys], check=True)
    else:
        os.killpg(driver.pid, signal.SIGINT)


def test_members_that_hang_exit_or_crash_fail_alone_and_the_rest_are_summarized(
    command, cli, tmp_path
):
    troubled(tmp_path, {3: "spin()", 7: "os._exit(3)", 9: CRASH, 11: "print('from a model')"})
    driver = command("--timeout", 2)
    out, err = driver.communicate(timeout=300)
    assert (driver.returncode, "Traceback" in err) == (1, False), err
    assert "from a model" in err and "from a model" not in out
    crash = "an access violation" if WINDOWS else "SIGSEGV"
    errors = {
        3: "it passed the timeout of 2 s",
        7: "it ended its process, with exit status 3",
        9: f"it crashed its process, with {crash}",
    }
    assert_only_these_failed(tmp_path / "s", errors)
    mean = np.delete(DRAWN, list(errors)).mean()
    assert f"{mean:.3f} ±" in cli("summary", tmp_path / "s").out
    assert not list(tmp_path.glob("temporary/mcstudy-*"))


@pytest.mark.slow
def test_a_member_that_crashes_its_worker_fails_alone_without_a_timeout(command, tmp_path):
    troubled(tmp_path, {7: "os._exit(3)"})
    driver = command()
    err = driver.communicate(timeout=300)[1]
    assert (driver.returncode, "Traceback" in err) == (1, False), err
    assert_only_these_failed(tmp_path / "s", {7: "it ended its process, with exit status 3"})


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "supervisor"])
def test_a_killed_process_is_replaced_and_leaves_nothing(
    command, tmp_path, eventually, have_ended, victim
):
    troubled(tmp_path, {7: "os.path.exists('spinning') or spin()"})
    driver = command("--timeout", 999)
    eventually((tmp_path / "spinning").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    child = next(each for each in family if "mcstudy.engine.isolation.child" in each.cmdline())
    worker = child.parent()
    (worker if victim == "worker" else worker.parent()).kill()
    eventually(lambda: have_ended([worker, child]))
    err = driver.communicate(timeout=300)[1]
    assert driver.returncode == 0, err
    assert_only_these_failed(tmp_path / "s", {})
    assert not list(tmp_path.glob("temporary/mcstudy-*"))


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_a_busy_member_ends_with_the_driver(command, tmp_path, eventually, have_ended, stop):
    troubled(tmp_path, {7: "spin()"})
    driver = command("--timeout", 999)
    eventually((tmp_path / "spinning").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    if stop == "kill":
        driver.kill()
    else:
        press_ctrl_c(driver)
    err = driver.communicate(timeout=60)[1]
    eventually(lambda: have_ended(family))
    assert "Traceback" not in err and not list(tmp_path.glob("temporary/mcstudy-*"))
    if stop == "Ctrl-C":
        assert (driver.returncode, "the same command resumes it" in err) == (1, True)
        assert not mcstudy.status(tmp_path / "s").running


def test_what_a_model_or_a_site_prints_and_reads_disturbs_no_message(run, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end='', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    actions = {2: "os.write(1, b'noise')", 4: "x += len(os.read(0, 9))", 6: "os.system('echo a')"}
    np.testing.assert_array_equal(run(troubled(tmp_path, actions), timeout=60).x, DRAWN)


@pytest.mark.parametrize(
    ("status", "reason", "is_tried_again"),
    [
        (0xC0000005, "it crashed its process, with an access violation", False),
        (0xC0000409, "it crashed its process, with 0xC0000409", False),
        (0xC0000017, "its process was killed by STATUS_NO_MEMORY", True),
        (0xFFFFFFFF, "it ended its process, with exit status 4294967295", False),
        (-9, "its process was killed by SIGKILL", True),
    ],
)
def test_an_exit_status_tells_a_crash_from_a_kill(status, reason, is_tried_again):
    fault = _crash(status)
    assert fault.reason.startswith(reason) and fault.transient == is_tried_again


def test_a_models_paths_travel_in_no_systems_own_form(tmp_path):
    (source := tmp_path / "table.txt").write_text("5")
    table = Path("tables", "a.txt")

    @stage({"x": Output("x")})
    def draw():
        return {"x": len(table.parts)}

    model = Model("m", sections={}, stages=[draw], metrics={"m": Mean("x")}, sources=[source])
    code = resolved(Study(model)).code
    sent = pickle.dumps((code, code.data))
    assert type(table).__name__.encode() + pickle.MEMOIZE not in sent
    copy, (data,) = pickle.loads(sent)
    assert copy.wiring.model.stages[0]() == {"x": 2}
    assert "\\" not in data.path and Path(data.path).samefile(source)
