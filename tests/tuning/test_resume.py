import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import optuna
import pytest
import xarray as xr

import mcstudy
from tests.tuning.conftest import SPACE, optuna_studies

pytestmark = pytest.mark.slow
TROUBLED = {"beyond": "drop", "limit": 2.5}
SAMPLERS = {
    "default": lambda: None,
    "tpe": lambda: optuna.samplers.TPESampler(seed=3),
    "random": lambda: optuna.samplers.RandomSampler(seed=3),
}


def command(*arguments):
    main = "from mcstudy.cli.app import main; main()"
    return [sys.executable, "-c", main, "tune", *map(str, arguments)]


def lines_in(folder):
    with suppress(FileNotFoundError):
        return (folder / "optuna.journal").read_bytes().count(b"\n")
    return 0


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
def test_a_torn_journal_and_a_stale_lock_resume_to_the_same_trials(tune, bowl, tmp_path, sampler):
    study, folder = bowl(parameters=TROUBLED, members=8, trials=30), tmp_path / "out"
    best, trials = tune(study, folder, sampler=sampler())
    journal = folder / "optuna.journal"
    whole = journal.read_bytes()
    for size, garbage in [(20, b""), (len(whole) * 2 // 3, b"\0\0\n{}\n"), (len(whole) - 1, b"")]:
        journal.write_bytes(whole[:size] + garbage)
        (folder / "optuna.journal.lock").symlink_to("optuna.journal")
        again = tune(study, folder, sampler=sampler())
        assert again[0] == best and lines_in(folder) == 31
        xr.testing.assert_identical(again[1], trials)


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
def test_more_trials_carry_on_as_if_asked_for_at_once(tune, bowl, tmp_path, sampler):
    for trials in (5, 19, 30):
        grown = tune(bowl(members=8, trials=trials), tmp_path / "out", sampler=sampler())
    unbroken = tune(bowl(members=8, trials=30), sampler=sampler())
    assert grown[0] == unbroken[0]
    xr.testing.assert_identical(grown[1], unbroken[1])


def test_another_sampler_keeps_the_trials_and_adds_new_ones(tune, bowl, tmp_path):
    _, before = tune(bowl(trials=11), tmp_path / "out")
    _, after = tune(bowl(trials=24), tmp_path / "out", sampler=optuna.samplers.RandomSampler())
    xr.testing.assert_equal(after.isel(trial=slice(11)), before)
    assert len(set(after.x.values)) == 24


def test_a_finished_folder_needs_no_cluster_and_never_shrinks(tune, bowl, tmp_path):
    best, _ = tune(bowl(trials=32), tmp_path / "out")
    assert mcstudy.tune(bowl(trials=5), tmp_path / "out", cluster=tmp_path / "none.toml") == best
    assert tune(bowl(trials=32, holdout=9), tmp_path / "out")[0]["holdout_members"] == 9


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"members": 41}, "members was 40, and is 41"),
        ({"batch": 3}, "batch was 8"),
        ({"minimize": "error"}, "minimize loss, and is to minimize error"),
        ({"maximize": "loss"}, "is to maximize loss"),
        ({"space": {"x": {"linear": [-5, 6]}}}, r"x was .*5.0\]}, and is .*6.0"),
        ({"parameters": {"spread": 2}}, "spread was 1.0, and is 2.0"),
    ],
)
def test_a_changed_study_is_refused(tune, bowl, tmp_path, change, named):
    tune(bowl(trials=2), tmp_path / "out")
    before = contents(tmp_path)
    with pytest.raises(mcstudy.InputError, match=named):
        tune(bowl(trials=4, **change), tmp_path / "out")
    assert contents(tmp_path) == before


def test_changed_code_is_refused_but_a_tuned_parameters_stand_in_is_free(tune, bowl, tmp_path):
    code = tmp_path / "bowl.py"
    code.write_text(Path(__file__).with_name("bowl.py").read_text())
    tune(bowl(trials=2).replace(model=f"{code}:model"), tmp_path / "out")
    study = bowl(parameters={"x": 1}, trials=3).replace(model=f"{code}:model", title="New")
    assert tune(study, tmp_path / "out")[0]["trials"] == 3
    code.write_text(code.read_text().replace("aim.x - 2", "aim.x - 3"))
    with pytest.raises(mcstudy.InputError, match="code has changed"):
        tune(study.replace(model=f"{code}:model"), tmp_path / "out")


def test_no_other_folder_or_file_is_written_to(tune, bowl, run, tmp_path):
    run(bowl(), tmp_path / "store")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/best.json").write_text("{}")
    before = contents(tmp_path)
    for name in ("store", "mine", "mine/best.json"):
        with pytest.raises(mcstudy.InputError, match=r"not a tuning folder|is a file"):
            tune(bowl(), tmp_path / name)
    assert contents(tmp_path) == before


def test_a_live_driver_blocks_others_and_a_dead_one_does_not(tune, bowl_file, tmp_path):
    study, folder = bowl_file(tables={"aim": {"pause_s": 0.02}}, trials=1000), tmp_path / "out"
    with subprocess.Popen(command(study, "--out", folder, "--workers", 1)) as driver:
        try:
            wait_for(lambda: lines_in(folder) > 8, driver)
            with pytest.raises(mcstudy.InputError, match=f"in use .*process {driver.pid}"):
                tune(study, folder)
        finally:
            driver.kill()
    best, _ = tune(bowl_file(tables={"aim": {"pause_s": 0.02}}, trials=1), folder)
    assert best["trials"] == lines_in(folder) - 1


KINDS = {
    "race": {"race": True, "subject_to": {"hits": [0.5, 1]}, "start": [{"x": 0}]},
    "front": {"minimize": "loss", "maximize": "hits", "race": True},
    "worst": {"over": {"steps": "worst"}},
    "when": {
        "space": SPACE | {"steady": [False, True], "y": SPACE["y"] | {"when": {"steady": True}}}
    },
}


@pytest.mark.filterwarnings("ignore:PedAnova")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_search_goes_on_from_any_line_of_its_journal(tune, bowl, tmp_path, kind):
    study = bowl(parameters=TROUBLED, members=100, trials=28, **KINDS[kind])
    study, folder = study.replace(sweep={"steps": [4, 7]}), tmp_path / "out"
    best, trials = tune(study, folder)
    lines = (folder / "optuna.journal").read_bytes().splitlines(keepends=True)
    for kept in (len(lines) * 2 // 3, len(lines) - 2):
        (folder / "optuna.journal").write_bytes(b"".join(lines[:kept]) + lines[kept][:9])
        again = tune(study, folder)
        assert again[0] == best
        xr.testing.assert_identical(again[1], trials)
    for each in optuna_studies(folder).values():
        found = optuna.importance.get_param_importances(each, target=lambda t: t.values[0])
        assert "x" in found and sum(found.values()) == pytest.approx(1)


def test_killed_again_and_again_it_ends_as_an_unbroken_run(tune, bowl_file, tmp_path):
    tables = {"aim": TROUBLED, "members": 100, "sweep": {"steps": [4, 7]}}
    study, folder = bowl_file(tables=tables, trials=60, **KINDS["race"]), tmp_path / "out"
    rng = random.Random(5)
    for lines in (0, *sorted(rng.sample(range(2, 110), 5)), 122):
        arguments = command(study, "--out", folder, "--workers", rng.randint(1, 3))
        with subprocess.Popen(arguments) as driver:
            wait_for(lambda lines=lines: folder.exists() and lines_in(folder) >= lines, driver)
            time.sleep(rng.choice([0, rng.uniform(0, 0.03)]))
            os.kill(driver.pid, signal.SIGKILL)
    subprocess.run(command(study, "--out", folder, "--workers", 2), check=True)
    _, unbroken = tune(study, tmp_path / "unbroken")
    xr.testing.assert_identical(xr.open_zarr(folder / "trials.zarr", chunks=None), unbroken)
    for name in ("best.json", "tuned.toml"):
        assert (folder / name).read_text() == (tmp_path / "unbroken" / name).read_text()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_dead_workers_members_are_redone(tune, bowl, tmp_path, workers):
    trap = tmp_path / "trap"
    trap.touch()
    study = bowl(parameters={"trap": str(trap), "limit": 0}, trials=32)
    best = mcstudy.tune(study, tmp_path / "out", workers=workers, progress=False)
    assert not trap.exists()
    assert best == tune(study)[0]


def test_a_trial_that_ends_its_process_fails_alone(bowl, tmp_path):
    study = bowl({"x": [2.0, 4.0]}, {"beyond": "die"}, members=2, trials=2)
    with pytest.warns(UserWarning, match=r"1 of 2 trials failed.* ended its process"):
        assert mcstudy.tune(study, tmp_path, workers=1, progress=False)["params"] == {"x": 2.0}


def test_the_journal_opens_in_optuna_dashboard(tune, bowl, tmp_path):
    pytest.importorskip("optuna_dashboard")

    best, trials = tune(bowl(parameters=TROUBLED), tmp_path / "out")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    script = Path(sys.executable).with_name("optuna-dashboard")
    arguments = [script, tmp_path / "out/optuna.journal", "--host", "127.0.0.1", "--port", port]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    shown = {}

    def fetched():
        with suppress(OSError), direct.open(f"http://127.0.0.1:{port}/api/studies/0") as reply:
            shown.update(json.load(reply))
        return shown

    with subprocess.Popen(list(map(str, arguments))) as server:
        try:
            wait_for(fetched, server)
        finally:
            server.kill()
    assert [trial["state"] == "Fail" for trial in shown["trials"]] == list(trials.status == 2)
    assert shown["best_trials"][0]["number"] == best["trial"]
