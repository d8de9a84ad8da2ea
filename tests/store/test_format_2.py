"""What format 2 wrote must stay readable, and able to grow, for good."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import Study

FOLDER = Path(__file__).with_name("format-2")
STORE = FOLDER / "store.zarr"
ACCEPTED = "From member 32 on, results come from other code"


def first_draws(members, scale):
    """Return ``first`` over kind, case and member, with NaN where the model fails."""
    counter = [0, 0, 0, zlib.crc32(b"roll")]
    streams = (np.random.Philox(key=[7, member], counter=counter) for member in range(members))
    first, second = np.transpose([np.random.Generator(stream).random(2) for stream in streams])
    return np.multiply.outer([1, 2], np.outer(scale, np.where(second < 0.1, np.nan, first)))


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_it_with_its_cases():
    data = xr.open_zarr(STORE)
    assert data.format_version == 2 and data.kind.values.tolist() == ["fair", "loaded"]
    assert sorted(np.floor(3 * (data.scale.values - 1))) == [0, 1, 2]
    np.testing.assert_allclose(data["first"], first_draws(40, data.scale.values))


def test_its_metrics_warnings_and_history_are_read():
    with pytest.warns(UserWarning) as caught:
        summary = mcstudy.summarize(STORE)
    assert any(ACCEPTED in str(each.message) for each in caught)
    expected = first_draws(40, summary.scale.values)
    np.testing.assert_allclose(summary["median"], np.nanmedian(expected, axis=-1))
    np.testing.assert_allclose(summary["means"].sel(draw="a"), np.nanmean(expected, axis=-1))
    found = mcstudy.status(STORE)
    assert (found.done, found.failed, sum(found.warnings.values())) == (32, 8, 6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_grows_with_no_flag_and_keeps_its_history(run, tmp_path):
    study = Study.from_file(FOLDER / "study.toml").replace(members=70)
    grown = run(study, shutil.copytree(STORE, tmp_path / "s"))
    np.testing.assert_allclose(grown["first"], first_draws(70, grown.scale.values))
    assert json.loads(grown.history)[0]["accepted"]


@pytest.mark.slow
def test_a_dust_store_grows_to_the_numbers_of_a_new_one(run, tmp_path):
    study = Study.from_file(FOLDER / "dust.toml").replace(members=20)
    grown = run(study, shutil.copytree(FOLDER / "dust.zarr", tmp_path / "s"))
    xr.testing.assert_allclose(grown, run(study))
