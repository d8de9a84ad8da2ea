"""What format 3 wrote must stay readable, and able to grow, for good.

The store lacks x/zarr.json, which a checkout that ignores case could not hold beside X/zarr.json.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import Study
from tests.store.test_format_1 import draws

FOLDER = Path(__file__).with_name("format-3")
STORE = FOLDER / "store.zarr"
pytestmark = pytest.mark.filterwarnings("error")


def assert_holds(data, counts):
    is_needed = np.arange(max(counts)) < np.array(counts)[:, None]
    np.testing.assert_array_equal(data.status, np.where(is_needed, 1, 3))
    for name, values in zip("Xx", draws(max(counts)).T, strict=True):
        expected = np.where(is_needed, [values / 2, values], np.nan)
        np.testing.assert_array_equal(data[name], expected)
    assert json.loads(data.members_by_point) == counts


def test_plain_xarray_and_the_summary_read_it():
    assert_holds(xr.open_zarr(STORE), [100, 224])
    assert mcstudy.summarize(STORE).members.values.tolist() == [100, 224]


def test_it_grows(run, tmp_path):
    study = Study.from_file(FOLDER / "study.toml").replace(members=150)
    assert_holds(run(study, shutil.copytree(STORE, tmp_path / "s")), [150, 224])


@pytest.mark.slow
def test_a_tuning_folder_of_a_sweep_grows_to_the_trials_of_a_new_one(client, tmp_path):
    warnings.simplefilter("ignore", mcstudy.ResultWarning)  # The search is tiny, and says so.
    study = Study.from_file(FOLDER / "tune.toml")
    study = study.replace(tune=study.tune | {"trials": 6})
    folders = shutil.copytree(FOLDER / "tuned", tmp_path / "old"), tmp_path / "new"
    for folder in folders:
        assert mcstudy.tune(study, folder, client=client, progress=False)["trials"] == 6
    xr.testing.assert_allclose(*(xr.open_zarr(each / "trials.zarr").load() for each in folders))
