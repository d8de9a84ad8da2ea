"""Results in which each point has its own number of members."""

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, difference, summarize
from mcstudy.results.printing import summary_text
from mcstudy.store.arrays import NOT_NEEDED
from tests import toys
from tests.results.test_sensitivity import indices

pytestmark = pytest.mark.filterwarnings("error")
SWEEP = {"spread": [1.0, 2.0], "gain": [1.0, 3.0]}
NEEDED = xr.DataArray([[16, 64], [24, 32]], SWEEP, list(SWEEP))


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    """Return a function that gives a run of so many members at every point."""
    folder = tmp_path_factory.mktemp("whole")
    options = {"client": client, "progress": False, "chunk_size": 16}
    runs = {
        int(n): mcstudy.run(toys.study(int(n), sweep=SWEEP), folder / f"{n}.zarr", **options).load()
        for n in NEEDED.values.flat
    }
    return runs.get


@pytest.fixture(scope="module")
def stopped(whole):
    data = whole(64).copy(deep=True)
    needed = data.member < NEEDED
    data["status"] = data.status.where(needed, NOT_NEEDED)
    data["end"] = data.end.where(needed.any("gain"))
    for name in ("reading", "alarm"):
        data[name] = data[name].where(needed)
    for point in _points():
        own = whole(NEEDED.loc[point].item()).digits.loc[point]
        data.digits.loc[point] = own.reindex(chunk=data["chunk"])
    return data


def _points():
    return [{"spread": spread, "gain": gain} for spread in (1, 2) for gain in (1, 3)]


@pytest.mark.parametrize("point", _points())
def test_a_point_is_summarised_as_a_run_of_its_own_members_is(whole, stopped, point):
    expected = summarize(whole(NEEDED.loc[point].item())).sel(point)
    shared = ["distance", "distance_mcse", "distance_members"]
    longest = summarize(whole(NEEDED.sel(spread=point["spread"]).max().item())).sel(point)
    for found in (summarize(stopped).sel(point), summarize(stopped.sel(point))):
        xr.testing.assert_allclose(found.drop_vars(shared), expected.drop_vars(shared))
        xr.testing.assert_allclose(found[shared], longest[shared])


def test_a_difference_rests_on_the_members_that_both_points_have(whole, stopped):
    points = {"spread": 1, "gain": 3}, {"spread": 2, "gain": 3}
    options = {"metrics": ["level", "signal", "distance", "locking"]}
    found, expected = (difference(data, *points, **options) for data in (stopped, whole(32)))
    xr.testing.assert_allclose(found, expected)


@pytest.mark.slow
def test_the_text_and_the_page_give_the_range_of_members(stopped, tmp_path):
    text = summary_text(summarize(stopped))
    page = mcstudy.write_report(stopped.sel(spread=1), tmp_path / "page.html").read_text()
    assert "16 to 64 members at 4 points" in text and "16 to 64 members at each of 2" in page
    for word in ("pending", "partial", "failed", "Warning", "Other numbers"):
        assert word not in text and word not in page.partition("<body")[2]


def test_lost_values_of_the_one_point_that_needs_them_are_noticed(stopped):
    lost = stopped.assign(reading=stopped.reading.where(stopped.member < 48))
    with pytest.raises(InputError, match='lacks values of "reading"'):
        summarize(lost, metrics=["level"])


@pytest.mark.slow
def test_the_errors_of_sobol_indices_hold_where_cases_differ_in_members():
    def outputs(a, b, c, rng):
        needed = np.select([a < 0.6, a < 0.9], [32, 64], 256)  # No point stops below 30.
        y = 2 * a + b + (0.3 + a) * rng.normal(size=(len(a), 256))
        return np.where(np.arange(256) < needed, y, np.nan)

    values, errors, _ = zip(*(indices(outputs, 64, seed) for seed in range(60)), strict=True)
    spread = np.std(values, axis=0)
    np.testing.assert_allclose(np.mean(errors, axis=0)[:, :2], spread[:, :2], rtol=0.3)
    assert (abs(np.mean(values, axis=0) - [0.8, 0.2, 0]) < 4 * spread / 60**0.5).all()
