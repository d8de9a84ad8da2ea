import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest

from mcstudy import InputError, RunError, status
from mcstudy.store import claim
from mcstudy.store.claim import CLAIMS, Claim, is_claimed
from mcstudy.store.files import open_files


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "RENEWAL_S", 0.2)
    return open_files(tmp_path)


def leave_claim(files, **changes):
    with Claim(files) as held:
        content = json.loads(files.read(held.key)) | changes
    files.write({f"{CLAIMS}/left.json": json.dumps(content).encode()})


def test_a_second_driver_is_refused_until_the_first_lets_go(files):
    with Claim(files):
        with pytest.raises(InputError, match="in use by another run"), Claim(files):
            pass
        assert is_claimed(files)
    assert not is_claimed(files)


@pytest.mark.parametrize("ahead_s", [0, 16 * 60, -16 * 60, 86400])
def test_a_driver_elsewhere_is_known_by_its_renewals_whatever_the_clocks(
    files, monkeypatch, ahead_s
):
    def now():
        return time.time() + ahead_s * (threading.current_thread() is threading.main_thread())

    monkeypatch.setattr(claim, "_is_local", lambda claim: False)
    monkeypatch.setattr(claim, "_BRIEF_RENEWALS", 50)  # This machine may be busy.
    with Claim(files) as first:
        monkeypatch.setattr(claim, "time", SimpleNamespace(time=now, sleep=time.sleep))
        assert is_claimed(files)
        with pytest.raises(InputError, match="in use"), Claim(files):
            pass
        first.check()


@pytest.mark.parametrize("ahead_s", [16 * 60, -16 * 60, -1e7])
def test_a_dead_driver_elsewhere_is_not_shown_as_running(files, ahead_s):
    leave_claim(files, machine="elsewhere", renewed=time.time() + ahead_s)
    assert not is_claimed(files)


@pytest.mark.parametrize(
    "changes",
    [
        {"pid": 1, "started": -100.0},
        {"machine": "elsewhere"},
        {"machine": "elsewhere", "renewed": 0},
        {"machine": "elsewhere", "renewed": time.time() + 1e6},
    ],
    ids=["its number reused", "silent elsewhere", "long ago", "its clock ahead"],
)
def test_a_dead_drivers_claim_does_not_block(files, changes):
    leave_claim(files, **changes)
    with Claim(files):
        assert "left.json" not in files.entries(CLAIMS)


def test_a_driver_that_was_taken_for_dead_finds_out(files):
    with Claim(files) as held:
        files.remove([held.key])
        with pytest.raises(RunError, match="taken over"):
            held.check()


def test_of_drivers_that_start_together_just_one_holds_the_store(files):
    start, settled, holders = threading.Barrier(4), threading.Barrier(4), []

    def drive(number):
        start.wait()
        with suppress(InputError), Claim(files):
            holders.append(number)
            return settled.wait()
        return settled.wait()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(drive, range(4)))
    assert len(holders) == 1


def test_on_windows_a_start_does_not_waver_with_the_time_of_boot(monkeypatch):
    process = psutil.Process()
    windows = SimpleNamespace(**vars(psutil) | {"WINDOWS": True, "boot_time": time.time})
    monkeypatch.setattr(claim, "psutil", windows)
    assert claim.process_start(process.pid) == process.create_time()


def test_a_store_that_a_run_is_creating_is_not_called_damaged(files):
    with Claim(files), pytest.raises(InputError, match=r"yet\. A run is at work on it\.$"):
        status(files.url)
