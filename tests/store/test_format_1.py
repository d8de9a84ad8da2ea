"""A store that format 1 wrote must stay readable, and able to grow, for good."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study

FOLDER = Path(__file__).with_name("format-1")
STORE = FOLDER / "store.zarr"


def draws(members):
    """Return what the model draws, by the address of a stream as docs/own-models.md gives it."""
    counter = [0, 0, 0, zlib.crc32(b"roll")]
    streams = (np.random.Philox(key=[7, member], counter=counter) for member in range(members))
    return 2 * np.array([np.random.Generator(stream).random(2) for stream in streams])


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_it():
    data, pairs = xr.open_zarr(STORE), draws(6)
    fell = pairs[:, 1] < 0.5
    np.testing.assert_array_equal(data["first"], [pairs[:, 0], np.where(fell, np.nan, pairs[:, 0])])
    np.testing.assert_array_equal(data.pair.sel(name="plain", draw="b"), np.float32(pairs[:, 1]))
    np.testing.assert_array_equal(data.status.sel(name="loaded"), 1 + fell)
    np.testing.assert_allclose(data.total.sel(name="plain"), np.add.reduceat(pairs[:, 0], [0, 4]))


def test_status_and_summary_read_it():
    assert [failure.member for failure in mcstudy.status(STORE).failures] == [0, 1, 5]
    assert mcstudy.summarize(STORE)["mean"][0] == pytest.approx(draws(6)[:, 0].mean())


def test_it_grows_without_redoing_its_full_chunk(run, tmp_path):
    store = shutil.copytree(STORE, tmp_path / "s")
    study = Study.from_file(FOLDER / "study.toml").replace(members=11)
    before = (store / "first/c/0/0").stat().st_mtime_ns
    np.testing.assert_array_equal(run(study, store)["first"][0], draws(11)[:, 0])
    assert (store / "first/c/0/0").stat().st_mtime_ns == before


def test_a_later_format_is_refused(tmp_path):
    root = json.loads((STORE / "zarr.json").read_text())
    root["attributes"]["format_version"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"store format 99.*Upgrade"):
        mcstudy.summarize(tmp_path)
