"""What version 0.2.0 stored opens whole, reports, resumes and grows, with no flag."""

import shutil
import warnings
from pathlib import Path

import pytest
import xarray as xr

import mcstudy
from mcstudy import Study
from tests.report.reading import report
from tests.test_api import public_lines

FOLDER = Path(__file__).with_name("release-0.2")
SLOW = pytest.mark.slow
NAMES = ["paper", pytest.param("best", marks=SLOW), pytest.param("crystal", marks=SLOW)]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def test_every_line_of_its_api_holds():
    assert sorted(set((FOLDER / "api.txt").read_text().splitlines()) - public_lines()) == []


@pytest.mark.parametrize("name", ["paper", "best", "crystal"])
def test_a_store_opens_whole(name):
    store = FOLDER / f"{name}.zarr"
    assert mcstudy.status(store).done == xr.open_zarr(store).load().sizes["member"]
    assert mcstudy.summarize(store).estimate_rms.notnull().all()


@SLOW
@pytest.mark.parametrize("name", ["paper.zarr", "best.zarr", "crystal.zarr", "tuned"])
def test_it_is_reported(tmp_path, name):
    page = report(FOLDER / name, tmp_path)
    assert "A sample trajectory" in page.images and "Not drawn" not in page.text


@pytest.mark.parametrize("name", NAMES)
def test_a_store_resumes_and_grows_to_its_own_numbers(run, tmp_path, name):
    old = xr.open_zarr(FOLDER / f"{name}.zarr").load()
    store = shutil.copytree(FOLDER / f"{name}.zarr", tmp_path / "old.zarr")
    study = Study.from_file(FOLDER / f"{name}.toml")
    next(each for each in (store / "status/c").rglob("0") if each.is_file()).unlink()
    xr.testing.assert_allclose(run(study, store), old, 1e-5, 1e-9)
    larger = study.replace(members=study.members + 3)
    xr.testing.assert_equal(run(larger, store), run(larger))


@pytest.mark.parametrize("name", NAMES)
def test_a_finished_store_grows_with_its_members_as_they_were(run, tmp_path, name):
    old = xr.open_zarr(FOLDER / f"{name}.zarr").estimate_mse.load()
    store = shutil.copytree(FOLDER / f"{name}.zarr", tmp_path / "old.zarr")
    study = Study.from_file(FOLDER / f"{name}.toml")
    grown = run(study.replace(members=study.members + 1), store).estimate_mse
    xr.testing.assert_allclose(grown.sel(member=old.member), old, 1e-9, 0)


def test_a_tuning_folder_grows_to_the_trials_of_a_new_one(client, tmp_path):
    warnings.filterwarnings(
        "ignore", "The best sigma|The winner|The search has not"
    )  # The search is tiny.
    study = Study.from_file(FOLDER / "tune.toml")
    study = study.replace(tune=study.tune | {"trials": 9})
    folders = shutil.copytree(FOLDER / "tuned", tmp_path / "old"), tmp_path / "new"
    for folder in folders:
        assert mcstudy.tune(study, folder, client=client, progress=False)["trials"] == 9
    xr.testing.assert_allclose(*(xr.open_zarr(each / "trials.zarr").load() for each in folders))


@pytest.mark.parametrize("name", ["motion", "linker", "split"])
def test_its_cases_may_bear_the_name_of_a_later_parameter(run, tmp_path, name):
    cases = {"free": {"dynamics": "brownian"}, "damped": {"dynamics": "langevin"}}
    study = Study(members=2, parameters={"frames": 60}, sweep={name: cases})
    errors = run(study, tmp_path / "s").estimate_mse.sel({name: "damped"})
    chosen = study.replace(parameters={name: "damped"})
    assert chosen.parameters["dynamics"] == "langevin"
    assert (run(chosen).estimate_mse == errors).all()
    if name == "split":
        assert "Not drawn" not in report(tmp_path / "s", tmp_path).text


@pytest.mark.parametrize("cases", [{"flow": {"gate_px": 2.0}}, {"mine": {"linker": "flow"}}])
def test_but_not_if_their_labels_would_pass_for_its_values(cases):
    with pytest.raises(mcstudy.InputError, match="would pass for the values"):
        Study(sweep={"linker": cases})


def test_a_model_may_borrow_the_last_stage_and_measure_in_its_own_way(run):
    dust = Study().model
    simulate, *_, score_measured, estimate = dust.stages

    @mcstudy.stage({"measured": mcstudy.Output("Measured", dims=("frame", "particle", "axis"))})
    def measure(truth, rng):
        return {"measured": truth + rng.normal(0, 0.1, truth.shape)}

    borrower = mcstudy.Model(
        "borrower",
        sections={k: dust.sections[k] for k in ("plasma", "drive", "camera", "filter", "score")},
        stages=[simulate, measure, score_measured, estimate],
        metrics={"estimate_rms": dust.metrics["estimate_rms"]},
        dims=dust.dims,
    )
    results = run(Study(borrower, members=2, parameters={"frames": 80}))
    assert (results.estimate_mse < results.measured_mse / 2).all()
