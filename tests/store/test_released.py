"""What the first release stored opens whole, reports, resumes and grows, with no flag."""

import json
import shutil
import warnings
from pathlib import Path

import pytest
import xarray as xr

import mcstudy
from mcstudy import Study
from tests.report.reading import report
from tests.test_api import public_lines

FOLDER = Path(__file__).with_name("format-1")
STUDIES = {
    "dust.zarr": FOLDER / "dust.toml",
    "option.zarr": Path(__file__).parents[2] / "experiments/own_model/study.toml",
}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def test_every_line_of_its_api_holds():
    assert sorted(set((FOLDER / "api.txt").read_text().splitlines()) - public_lines()) == []


@pytest.mark.parametrize("name", STUDIES)
def test_a_store_opens_whole(name):
    members = xr.open_zarr(FOLDER / name).load().sizes["member"]
    assert mcstudy.status(FOLDER / name).done == members
    assert all(each.notnull().all() for each in mcstudy.summarize(FOLDER / name).values())


@pytest.mark.parametrize(
    ("name", "figure"),
    [("dust.zarr", "A sample trajectory"), ("option.zarr", "price"), ("tuned", "Both noises")],
)
def test_it_is_reported(tmp_path, name, figure):
    page = report(FOLDER / name, tmp_path)
    assert figure in page.images and "Not drawn" not in page.text


@pytest.mark.parametrize("damaged", [False, True])
@pytest.mark.parametrize("name", STUDIES)
def test_a_store_resumes_and_grows_to_the_numbers_of_a_new_one(run, tmp_path, name, damaged):
    store, old = shutil.copytree(FOLDER / name, tmp_path / name), xr.open_zarr(FOLDER / name)
    if damaged:
        (store / "status/c/0/0/0").unlink()
    study = Study.from_file(STUDIES[name])
    xr.testing.assert_allclose(run(study.replace(members=1), store), old.load(), 1e-5, 1e-9)
    grown = run(study.replace(members=50), store)
    xr.testing.assert_equal(grown, run(study.replace(members=50)))
    assert json.loads(grown.versions)["mcstudy"] == "0.1.0"
    assert json.loads(grown.history)[0]["versions"]["mcstudy"] == mcstudy.__version__


@pytest.mark.parametrize(
    ("version", "notes"),
    [("format-1", "The best sigma"), ("format-2", "The best sigma|The winner cannot be told")],
)
def test_a_tuning_folder_grows_to_the_trials_of_a_new_one(client, tmp_path, version, notes):
    warnings.filterwarnings(
        "ignore", f"{notes}|The search has not converged"
    )  # These searches are tiny, and say so.
    study = Study.from_file(FOLDER.with_name(version) / "tune.toml")
    study = study.replace(tune=study.tune | {"trials": 12})
    old = shutil.copytree(FOLDER.with_name(version) / "tuned", tmp_path / "old")
    folders = old, tmp_path / "new"
    for folder in folders:
        assert mcstudy.tune(study, folder, client=client, progress=False)["trials"] == 12
    xr.testing.assert_allclose(*(xr.open_zarr(each / "trials.zarr").load() for each in folders))


@pytest.mark.parametrize("name", ["cameras", "dust"])
def test_a_finished_store_opens_without_a_cluster_and_keeps_its_record(tmp_path, name):
    store = shutil.copytree(FOLDER / f"{name}.zarr", tmp_path / "old.zarr")
    old = xr.open_zarr(store).load()
    opened = mcstudy.run(FOLDER / f"{name}.toml", store, cluster="never-read.toml")
    xr.testing.assert_equal(opened.load(), old)
    assert (opened.versions, opened.history) == (old.versions, "[]")


@pytest.mark.filterwarnings("ignore:The best sigma")
@pytest.mark.parametrize("has_fewer_metrics", [False, True])
def test_a_finished_tuning_folder_opens_without_a_cluster(tmp_path, has_fewer_metrics):
    folder = shutil.copytree(FOLDER / "tuned", tmp_path / "old")
    record = folder / "_mcstudy/tuning.json"
    if has_fewer_metrics:  # As if a later release had added one.
        identity = json.loads(record.read_text())
        metrics = json.loads(identity["manifest"]["metrics"])
        del metrics["nees"]
        identity["manifest"]["metrics"] = json.dumps(metrics)
        record.write_text(json.dumps(identity))
    before = json.loads(record.read_text())["manifest"]
    best = mcstudy.tune(FOLDER / "tune.toml", folder, cluster="never-read.toml")
    assert best == json.loads((FOLDER / "tuned/best.json").read_text())
    after = json.loads(record.read_text())["manifest"]
    assert all(after[key] == before[key] for key in ("versions", "metrics"))


def test_only_shot_noise_has_other_numbers_and_its_store_grows_only_if_accepted(run, tmp_path):
    store = shutil.copytree(FOLDER / "cameras.zarr", tmp_path / "cameras.zarr")
    study, old = Study.from_file(FOLDER / "cameras.toml"), xr.open_zarr(store).load()
    run(study, store)  # Opening it must not let a later growth through.
    new = run(study)
    xr.testing.assert_allclose(new.sel(shot_noise_gain=0), old.sel(shot_noise_gain=0), 1e-5, 1e-9)
    with pytest.raises(mcstudy.InputError, match=r"differ in .*measured_mse.*--accept-changes"):
        run(study.replace(members=5), store)
    xr.testing.assert_equal(xr.open_zarr(store).load(), old)
    with pytest.warns(UserWarning, match="accepted"):
        mcstudy.summarize(run(study.replace(members=5), store, accept_changes=True))
