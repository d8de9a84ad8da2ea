"""No member takes others with it, and no fault of a machine is a result."""

import os

import dask
import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, RunError, Streams
from mcstudy.cluster.connect import connect
from mcstudy.pool import job
from mcstudy.running import precision
from mcstudy.store.files import _Folder
from mcstudy.store.layout import Layout
from tests import toys
from tests.toys import files_of, study_from

DRAWN = np.array([rng.random() for rng in Streams(0, np.arange(200), "draw").generators()])
WORST = int(DRAWN[:64].argmax())
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.* members failed")]


def troubled(folder, action, where=f"x == {float(DRAWN[WORST])!r}", **options):
    """Make a study that does something for some members: by default, for one."""
    body = f"rng: x = rng.random()\n if {where}: {action}\n return {{'x': x}}"
    return study_from(folder, body, **options)


def assert_only_the_worst_failed(store, error):
    (failure,) = mcstudy.status(store).failures
    assert (failure.member, failure.stage) == (WORST, "draw") and error in failure.error
    expected = np.where(np.arange(64) == WORST, np.nan, DRAWN[:64])
    np.testing.assert_array_equal(xr.open_zarr(store).x, expected)


@pytest.mark.parametrize(
    ("action", "error"),
    [
        ("os._exit(3)", "exit status 3"),
        pytest.param("__import__('ctypes').string_at(1)", "SIGSEGV", marks=pytest.mark.slow),
    ],
)
def test_a_member_that_ends_its_process_fails_alone(tmp_path, action, error):
    mcstudy.run(troubled(tmp_path, action), tmp_path / "s", workers=1, progress=False)
    assert_only_the_worst_failed(tmp_path / "s", error)


@pytest.mark.parametrize("action", ["time.sleep(99)", "sum(range(10**12))"])
def test_a_member_that_passes_the_timeout_fails_alone(run, tmp_path, action):
    run(troubled(tmp_path, action), tmp_path / "s", timeout=0.5)
    assert_only_the_worst_failed(tmp_path / "s", "timeout of 0.5 s")


def test_a_process_that_is_killed_while_it_loads_the_model_is_replaced(run, tmp_path):
    once = f"os.mkdir({str(tmp_path / 'killed')!r})"
    top = f"if os.getpid() != {os.getpid()}:\n try: {once}; os.kill(os.getpid(), 9)"
    top += "\n except OSError: pass"
    np.testing.assert_array_equal(run(troubled(tmp_path, "pass", top=top), timeout=9).x, DRAWN[:64])
    assert (tmp_path / "killed").exists()


@pytest.mark.parametrize("depth", [0, 150])
def test_importing_does_not_count_against_the_timeout(run, tmp_path, depth):
    (tmp_path / "heavy.py").write_text("import time\ntime.sleep(1.5)")
    top = "def load(depth):\n if depth: return load(depth - 1)\n import heavy"
    assert run(troubled(tmp_path, f"load({depth})", top=top), timeout=0.5).x.notnull().all()


def test_isolated_stages_give_the_same_store(run, tmp_path):
    study = toys.study(sweep={"trouble": ["none", "raise", "nan"], "steps": [2, 3]}, keep=["path"])
    run(study, tmp_path / "here")
    run(study, tmp_path / "apart", timeout=60)
    assert files_of(tmp_path / "here") == files_of(tmp_path / "apart")


def test_a_slow_member_is_named_while_it_runs(client, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(job, "_FIRST_REPORT_S", 0.5)
    released = tmp_path / "released"
    wait = f"[time.sleep(0.01) for _ in range(3000) if not os.path.exists({str(released)!r})]"
    said = []

    def say(self, notice):
        said.append(notice)
        released.touch()

    monkeypatch.setattr("mcstudy.common.progress.Progress.say", say)
    mcstudy.run(troubled(tmp_path, wait), tmp_path / "s", client=client, chunk_size=32)
    assert f"Member {WORST} has been in draw() for" in said[0]


def test_a_model_that_holds_the_gil_is_not_killed_for_it(tmp_path):
    log = tmp_path / "log"
    hold = f"open({str(log)!r}, 'a').write('.'); __import__('ctypes').PyDLL(None).sleep(12)"
    with dask.config.set({"distributed.scheduler.worker-ttl": "2s"}):
        data = mcstudy.run(
            troubled(tmp_path, hold), tmp_path / "s", workers=1, chunk_size=32, progress=False
        )
    assert data.x.notnull().all() and log.read_text() == "."


def test_the_members_of_a_frozen_worker_go_to_another(tmp_path, capsys):
    pid = tmp_path / "pid"
    freeze = f"open({str(pid)!r}, 'w').write(str(os.getpid())); os.kill(os.getpid(), 19)"
    where = f"x == {float(DRAWN[WORST])!r} and not os.path.exists({str(pid)!r})"
    data = mcstudy.run(
        troubled(tmp_path, freeze, where, members=200), tmp_path / "s", workers=2, chunk_size=32
    )
    np.testing.assert_array_equal(data.x, DRAWN)
    assert "has been silent" in capsys.readouterr().err


@pytest.mark.parametrize(
    "error",
    [
        "OSError(116, 'Stale file handle')",
        "MemoryError",
        "RuntimeError('cannot cache function f')",
        "ValueError('no table') from FileNotFoundError()",
    ],
)
def test_the_next_run_repairs_what_an_outage_failed(run, tmp_path, error):
    outage = tmp_path / "outage"
    study = troubled(tmp_path, f"raise {error}", f"x > 0.5 and os.path.exists({str(outage)!r})")
    run(study, tmp_path / "whole")
    outage.touch()
    assert run(study, tmp_path / "s").x.isnull().sum() == (DRAWN[:64] > 0.5).sum()
    outage.unlink()
    run(study, tmp_path / "s")
    assert files_of(tmp_path / "s") == files_of(tmp_path / "whole")


def test_the_members_that_one_bad_node_fails_go_to_the_others(tmp_path):
    with connect(workers=2) as client:
        bad = min(client.run(os.getpid).values())
        study = troubled(
            tmp_path, "raise OSError(28, 'Full')", f"os.getpid() == {bad}", members=200
        )
        data = mcstudy.run(study, tmp_path / "s", client=client, chunk_size=4, progress=False)
    np.testing.assert_array_equal(data.x, DRAWN)


def test_a_fault_of_the_machine_that_never_passes_stops_early(run, tmp_path):
    with pytest.raises(RunError, match=r"members so far have failed.*FileNotFoundError"):
        run(troubled(tmp_path, "open('absent.csv')", "True", members=10_000))


@pytest.mark.parametrize("summed", [False, True])
def test_retry_failed_computes_the_failed_members_again(run, tmp_path, summed):
    broken, log = tmp_path / "broken", tmp_path / "log"
    where = f"open({str(log)!r}, 'a').write('.') and x > 0.5 and os.path.exists({str(broken)!r})"
    study = troubled(tmp_path, "raise ValueError", where, members=70)
    if summed:
        text = (tmp_path / "m.py").read_text().replace("{'x': x}", "{'x': x, 's': x}")
        (tmp_path / "m.py").write_text(text.replace('{"x":', '{"s": Output("", summed=True), "x":'))
        study = study.replace(model=f"{tmp_path / 'm.py'}:model")
    run(study, tmp_path / "whole")
    broken.touch()
    run(study, tmp_path / "s")
    broken.unlink()
    log.unlink()
    assert run(study, tmp_path / "s").x.isnull().any() and not log.exists()
    run(study, tmp_path / "s", retry_failed=True)
    assert files_of(tmp_path / "s") == files_of(tmp_path / "whole")
    checked = len(log.read_text()) - (70 if summed else (DRAWN[:70] > 0.5).sum())
    assert 0 < checked <= np.sqrt(70)


READS = {
    "at import": ("TABLE = float(open(PATH).read())", "TABLE"),
    "in the stage": ("", "float(np.loadtxt('table.txt'))"),
    "by another program": ("", "float(os.popen('cat table.txt').read())"),
}


@pytest.mark.parametrize("when", ["before the worker loads", "in mid-run"])
@pytest.mark.parametrize("how", READS)
def test_workers_use_a_data_file_as_it_was_or_stop(run, tmp_path, monkeypatch, how, when):
    monkeypatch.chdir(tmp_path)
    (table := tmp_path / "table.txt").write_text("5")
    top, value = READS[how]
    edit = f"x == {float(DRAWN[WORST])!r} and os.system('echo 70 > table.txt')"
    body = f"rng: x = rng.random(); {edit}; return {{'x': x + {value}}}"
    study = study_from(tmp_path, body, top=f"PATH = {str(table)!r}\n{top}", more="sources=[PATH]")
    if when != "in mid-run":
        table.write_text("60")
    if how == "by another program":
        with pytest.raises(RunError, match=r"table\.txt has changed since the run began"):
            run(study, tmp_path / "s")
        assert not (xr.open_zarr(tmp_path / "s").x > 6).any()
    else:
        np.testing.assert_array_equal(run(study).x, DRAWN[:64] + 5)


def test_a_data_file_that_is_only_touched_stops_nothing(run, tmp_path):
    (table := tmp_path / "table.txt").write_text("5")
    once = f"x == {float(DRAWN[WORST])!r} and os.path.getmtime({str(table)!r})"
    touch = f"os.utime({str(table)!r}, (0, 0))"
    assert run(troubled(tmp_path, touch, once, more="sources=['table.txt']")).x.notnull().all()


def test_until_takes_no_tie_for_a_precision(client, tmp_path, capsys):
    study = study_from(tmp_path, "rng: return {'x': 1e6 * (rng.random() < 0.002)}", members=100)
    options = {"client": client, "until": {"m": 900}, "chunk_size": 1000}
    with pytest.warns(UserWarning, match="All 100 members have the same m.*cap"):
        mcstudy.run(study, tmp_path / "s", max_members=100, **options)
    found = mcstudy.summarize(mcstudy.run(study, tmp_path / "s", **options))
    assert 0 < found.m_mcse <= 900 and "proves no precision" in capsys.readouterr().err


def test_until_goes_further_and_says_so_if_only_some_points_tie(run, monkeypatch):
    monkeypatch.setattr(precision, "_TRUSTED_TIES", 160)
    study = toys.study(sweep={"gain": [0, 1]})
    with pytest.warns(UserWarning, match="the same level at 1 of 2 points"):
        assert run(study, until={"level": 1}).sizes["member"] == 160


@pytest.mark.parametrize("size", [1, 5, 1000])
def test_a_member_keeps_its_bits_whatever_the_chunk_size(run, size):
    study = mcstudy.Study(members=20, parameters={"frames": 20, "burn_in_frames": 2})
    usual, other = run(study), run(study, chunk_size=size)
    assert other.attrs["members_per_chunk"] == size
    xr.testing.assert_equal(usual.drop_dims("chunk"), other.drop_dims("chunk"))
    xr.testing.assert_allclose(usual.sum("chunk"), other.sum("chunk"))


def test_a_million_members_of_the_papers_study_make_under_10000_files(run, tmp_path):
    sweep = {"centroid": ["threshold", "moment"], "sigma_q": {"log": [0.001, 10], "num": 25}}
    layout = Layout(mcstudy.Study(members=10**6, sweep=sweep)).sized(None)
    counts = []
    for members in (1, 2):
        run(layout.study.replace(members=members), tmp_path / "s", chunk_size=1)
        counts.append(len(list((tmp_path / "s").rglob("*"))))
    assert counts[1] - counts[0] == layout.chunk_files
    assert counts[0] + layout.chunking.count(10**6) * layout.chunk_files < 10_000


def test_too_few_inodes_are_found_before_any_work(run, tmp_path, monkeypatch):
    monkeypatch.setattr(_Folder, "free_files", lambda self: 300)
    with pytest.raises(InputError, match=r"only 300 inodes are free.*--chunk-size"):
        run(toys.study(1000), tmp_path / "s")
    assert not (tmp_path / "s").exists()
    assert run(toys.study(1000), tmp_path / "s", chunk_size=500).end.notnull().all()


@pytest.mark.parametrize("option", [{"timeout": 0}, {"timeout": "1"}, {"chunk_size": 0}])
def test_a_bad_option_is_named(run, option):
    with pytest.raises(InputError, match=next(iter(option))):
        run(toys.study(), **option)
