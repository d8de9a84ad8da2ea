import csv
import io

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, difference, summarize
from mcstudy.results.printing import summary_text
from mcstudy.results.tables import csv_text, with_error
from mcstudy.store.receipts import receipt_key
from tests import toys

SWEEP = {"trouble": ["none", "declared"], "gain": [2, 1 / 3, 1]}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("summary") / "walk.zarr"
    with pytest.warns(UserWarning, match="8 of 56 members failed"):
        mcstudy.run(toys.study(56, sweep=SWEEP), path, client=client, progress=False)
    return path


def test_a_summary_equals_plain_xarray(store):
    data, found = xr.open_zarr(store).load(), summarize(store)
    count = data.reading.count("member")
    xr.testing.assert_allclose(found.level, data.reading.mean("member"))
    xr.testing.assert_allclose(found.level_mcse, data.reading.std("member", ddof=1) / count**0.5)
    xr.testing.assert_allclose(found.distance, (data.end**2).mean("member") ** 0.5)
    counts = data.digits.sum(["group", "chunk"])
    xr.testing.assert_allclose(found.locking, abs(counts / count - 1 / toys.BINS).sum("bin") / 2)
    assert found.members.values.tolist() == [[56] * 3, [48] * 3]
    assert found.failed.values.tolist() == [[0] * 3, [8] * 3]
    assert (found.level.units, found.alarms.units, found.distance_members) == ("V", "1", 56)


@pytest.mark.parametrize("where", [{"trouble": "declared"}, {"gain": [1, 2]}, {"gain": 2}])
def test_the_summary_of_a_selection_is_that_selection_of_the_summary(store, where):
    xr.testing.assert_allclose(
        summarize(xr.open_zarr(store).sel(where)), summarize(store).sel(where)
    )


def test_a_sum_serves_a_selection_of_members_only_if_no_chunk_is_cut(store, run):
    data = xr.open_zarr(store)
    smaller = summarize(run(toys.study(32, sweep=SWEEP)))
    xr.testing.assert_allclose(summarize(data.isel(member=slice(32))), smaller)
    for members in (slice(20), 3):
        cut = summarize(data.isel(member=members))
        assert cut.locking.isnull().all() and cut.level.notnull().all()


def test_members_may_be_masked(store):
    data = xr.open_zarr(store).load()
    found = summarize(data.where(data.end > 0))
    xr.testing.assert_allclose(found.level, data.reading.where(data.end > 0).mean("member"))
    assert "locking" not in found


def test_a_chunk_counts_only_once_it_is_marked_done(run, tmp_path):
    whole = run(toys.study(48), tmp_path / "s")
    for key in ("status/c/2", receipt_key(2)):
        (tmp_path / "s" / key).unlink()
    found, expected = summarize(tmp_path / "s"), summarize(whole.isel(member=slice(32)))
    xr.testing.assert_allclose(found.drop_vars("pending"), expected.drop_vars("pending"))
    assert "partial: 16 of 48 members are pending" in summary_text(found)


@pytest.mark.parametrize("key", ["reading/c/1", "digits/c/0/0/1"])
@pytest.mark.parametrize("damage", [lambda p: p.unlink(), lambda p: p.write_bytes(b"")])
def test_a_damaged_store_gives_an_error_and_not_a_number(run, tmp_path, key, damage):
    run(toys.study(trouble="nan"), tmp_path / "s")
    damage(tmp_path / "s" / key)
    with pytest.raises(InputError, match="Run the study again"):
        summarize(tmp_path / "s")


def test_a_summary_can_be_searched_along_text(store):
    assert summarize(store).members.idxmin("trouble").values.tolist() == ["declared"] * 3


def test_a_difference_is_paired_member_by_member(store):
    data = xr.open_zarr(store).load()
    paired = data.reading.sel(gain=1, drop=True) - data.reading.sel(gain=1 / 3, drop=True)
    found = difference(store, {"gain": 1}, {"gain": 0.3333})
    xr.testing.assert_allclose(found.level, paired.mean("member"))
    xr.testing.assert_allclose(
        found.level_mcse, paired.std("member", ddof=1) / paired.count("member") ** 0.5
    )
    assert (found.distance, found.distance_mcse) == (0, 0)
    locking = summarize(store).locking
    np.testing.assert_allclose(found.locking, locking.sel(gain=1) - locking.sel(gain=1 / 3))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"gian": 1}, {}, 'Did you mean "gain"'),
        ({"gain": 1}, {"gain": 1.5}, "not in the sweep"),
        ({"gain": 1}, {"trouble": "none"}, "needs a value of trouble"),
    ],
)
def test_a_difference_needs_points_of_the_sweep(store, first, second, message):
    with pytest.raises(InputError, match=message):
        difference(store, first, second)


def test_the_csv_has_every_point_at_full_precision(store):
    found = summarize(store)
    rows = list(csv.DictReader(io.StringIO(csv_text(found))))
    assert [float(row["level_mcse"]) for row in rows] == found.level_mcse.values.ravel().tolist()
    last = [rows[-1][key] for key in ("trouble", "gain", "members", "failed", "distance_members")]
    assert last == ["declared", "1.0", "48", "8", "56"]


def test_a_label_stays_text_in_the_csv_and_on_a_terminal(run):
    names = ["=1+1", "-2+3", " @x", "a\r=b", "\x1b[2J"]
    found = summarize(run(toys.study(4, sweep={"name": names, "gain": [-1]})))
    rows = list(csv.DictReader(io.StringIO(csv_text(found))))
    assert [row["name"] for row in rows[:4]] == ["'=1+1", "'-2+3", "' @x", "a\r=b"]
    assert rows[0]["gain"] == "-1.0"
    assert "\x1b" not in summary_text(found)


def test_the_table_names_the_best_value_and_counts_failures(store):
    text = summary_text(summarize(store))
    best = text.split("Best gain, by least signal:\n")[1].splitlines()[1:3]
    assert [line.split()[:2] for line in best] == [["none", "0.3333"], ["declared", "0.3333"]]
    assert "at the end of the range" in best[0]
    assert "without 8 failed members" in best[1]
    assert "Up to 8 of 56 members failed" in text


def test_the_table_tells_close_values_apart(run):
    text = summary_text(summarize(run(toys.study(2, sweep={"gain": [1.00001, 1.00002]}))))
    assert "1.00001" in text and "1.00002" in text


def test_the_table_of_a_large_sweep_stays_short(run):
    sweep = {"spread": {"linear": [1, 2], "num": 70}, "gain": [1, 2]}
    text = summary_text(summarize(run(toys.study(2, sweep=sweep))))
    assert len(text.splitlines()) < 60
    assert "the other 120 points" in text


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (0.058049, 0.000102, "0.05805 ± 0.00010"),
        (12345.6, 234.0, "12350 ± 230"),
        (1.23456e-12, 2.1e-15, "1.2346e-12 ± 2.1e-15"),
        (2.0, 0.0, "2 ± 0"),
        (2.0, np.nan, "2"),
        (np.nan, np.nan, "-"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, mcse, text):
    assert with_error(value, mcse) == text
