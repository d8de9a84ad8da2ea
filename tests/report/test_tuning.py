import json
import shutil

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study, figures
from mcstudy.results.tables import with_error
from tests import toys
from tests.report.reading import report
from tests.tuning.conftest import ARCHERY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tests")


@pytest.fixture(scope="module")
def walk(client, tmp_path_factory):
    space = {"gain": {"log": [0.1, 10]}, "name": ["<b>", "$a$"], "trouble": ["none", "nan"]}
    study = toys.study(16).replace(tune={"maximize": "signal", "trials": 12, "space": space})
    folder = tmp_path_factory.mktemp("report") / "tuned"
    mcstudy.tune(study, folder, client=client, progress=False)
    return folder


def test_the_page_gives_the_holdout_the_notes_and_the_failed_trials(walk, tmp_path):
    page, best = report(walk, tmp_path), json.loads((walk / "best.json").read_text())
    holdout = with_error(best["holdout"]["signal"], best["holdout"]["signal_mcse"])
    assert ["signal (V)", holdout, with_error(best["value"], best["value_mcse"])] in page.rows
    assert best["notes"]
    assert all(note in page.text for note in best["notes"])
    failed = int(xr.open_zarr(walk / "trials.zarr").signal.isnull().sum().compute())
    assert f"{failed} trial" in page.text
    assert page.images.keys() == {"History", "Along gain", "Along name", "Along trouble"}
    assert "<b>, $a$" in page.text


def test_the_history_follows_the_direction_of_the_search(walk):
    values = xr.open_zarr(walk / "trials.zarr").signal.dropna("trial").values
    record = figures.tuning_history(walk).axes[0].lines[0].get_ydata()
    assert list(record) == list(np.maximum.accumulate(values))
    assert figures.tuning_slice(walk, "gain").axes[0].get_xscale() == "log"


@pytest.mark.slow
def test_a_dust_run_has_its_landscape_and_the_winners_diagnostics(client, tmp_path):
    space = {"sigma_q": {"log": [0.001, 1]}, "sigma_r": {"log": [0.01, 1]}}
    tune = {"minimize": "nll", "trials": 10, "space": space}
    study = Study(members=16, parameters={"frames": 60}, tune=tune)
    mcstudy.tune(study, tmp_path / "tuned", client=client, progress=False)
    page = report(tmp_path / "tuned", tmp_path)
    assert page.images.keys() >= {"Both noises", "NEES and NIS", "A sample trajectory"}
    assert "Not drawn" not in page.text
    dots = figures.noise_landscape(tmp_path / "tuned").axes[0].collections[0].get_offsets()
    trials = xr.open_zarr(tmp_path / "tuned" / "trials.zarr")
    assert sorted(dots[:, 0]) == sorted(trials.sigma_q.values)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda folder: (folder / "best.json").unlink(), "has not finished"),
        (lambda folder: (folder / "best.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "best.json").write_text("{}"), "damaged"),
        (lambda folder: shutil.rmtree(folder / "trials.zarr"), "damaged"),
    ],
)
def test_an_unfinished_or_damaged_run_is_refused_with_the_fix(walk, tmp_path, harm, message):
    harm(shutil.copytree(walk, tmp_path / "copy"))
    with pytest.raises(InputError, match=f"{message}.*`mcstudy tune` again"):
        report(tmp_path / "copy", tmp_path)


@pytest.mark.slow
def test_a_page_has_the_optima_the_front_and_the_feasible_region(client, tmp_path):
    space = {"x": {"linear": [-5, 5]}, "y": {"linear": [-5, 5], "when": {"bow": "fancy"}}}
    table = {"minimize": ["square", "other"], "subject_to": {"sum": [0, 3]}, "race": True}
    sweep = {"wind": [2, 0, 1], "bow": ["simple", "fancy"]}
    study = Study(ARCHERY, sweep=sweep, tune=table | {"trials": 8, "space": space})
    mcstudy.tune(study, folder := tmp_path / "tuned", client=client, progress=False)
    page = report(folder, tmp_path)
    assert page.images.keys() >= {"The best x", "The front", "The feasible region of sum"}
    optima = xr.open_zarr(folder / "optima.zarr").x.sortby("wind")
    lines = figures.tuning_optima(folder, "x").axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], optima.T)
