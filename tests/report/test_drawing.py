"""The figures of cases, rates, quantiles and grids."""

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import figures
from mcstudy.report import parts
from mcstudy.report.figure_sections import metrics_section
from mcstudy.report.sweep import Sweep
from tests.report.reading import report
from tests.results import waiting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUTES = {"<b>$short$": {"stops": 1}, "long": {"stops": 3}}


@pytest.fixture(scope="module")
def grid(stored):
    sweep = {"limit": [0.5, 2.0, 4.0, 30.0], "scale": [1.0, 2.0, 3.0], "route": ROUTES}
    return xr.open_zarr(stored(waiting.study(sweep=sweep))).load()


@pytest.fixture(scope="module")
def sampled(stored):
    inputs = {"scale": {"loguniform": [0.1, 10]}, "limit": {"normal": [3, 1]}, "stops": [3, 1]}
    sweep = {"draw": {"sample": "latin", "num": 70, "inputs": inputs}}
    return xr.open_zarr(stored(waiting.study(100, sweep=sweep))).load()


def test_every_cell_of_a_small_grid_is_in_some_figure(grid, monkeypatch):
    drawn = []
    monkeypatch.setattr(parts, "_data_url", drawn.append)
    sweep = Sweep(grid[["miss", "times", "status"]])
    metrics_section(sweep, None)
    lines = [line.get_ydata() for figure in drawn for axes in figure.axes for line in axes.lines]
    assert sum(map(len, lines)) == sweep.summary.usual_miss.size + sweep.summary.arrival.size
    for name in ("usual_miss", "arrival"):
        values = sweep.summary[name].values
        assert np.isin(values[np.isfinite(values)], np.concatenate(lines)).all()


def test_a_rate_that_spans_decades_has_a_logarithmic_axis_and_limits_for_its_zeros(grid):
    point = grid.sel(scale=1, route="long")
    axes, found = figures.metric(point, "lateness").axes[0], mcstudy.summarize(point)
    curve, limits = (line.get_ydata() for line in axes.lines)
    assert axes.get_yscale() == "log"
    np.testing.assert_array_equal(curve, found.lateness.where(found.lateness > 0))
    assert list(limits) == [found.lateness_high[-1]]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == found.lateness_low[2]


def test_the_tail_of_a_quantile_is_that_of_the_members(grid):
    point = grid.sel(limit=2, route="long")
    axes = figures.distribution(point, "p90").axes[0]
    tails = [line.get_data() for line in axes.lines if len(line.get_xdata()) > 2]
    for (levels, shares), waits in zip(tails, point.wait.values, strict=True):
        np.testing.assert_allclose(shares, (waits >= levels[:, None]).mean(axis=1))


def test_sampled_cases_are_scattered_against_each_input(sampled):
    panels, found = figures.metric(sampled, "p90").axes, mcstudy.summarize(sampled)
    assert [axes.get_xlabel() for axes in panels] == ["scale (s)", "limit (s)", "stops"]
    assert [axes.get_xscale() for axes in panels] == ["log", "linear", "linear"]
    (alone,) = figures.metric(sampled, "p90", along="limit").axes
    np.testing.assert_array_equal(alone.lines[0].get_data(), [found.limit, found.p90])


@pytest.mark.slow
def test_a_page_lists_the_parameters_of_cases_and_keeps_labels_as_text(grid, sampled, tmp_path):
    page = report(grid[["late", "status"]].sel(scale=1), tmp_path)
    assert ["30", "<b>$short$", "0 [0, 0.018]", "200"] in page.rows
    assert ["[sweep.route]", "long", "stops = 3"] in page.rows
    page = report(sampled[["miss", "status"]], tmp_path)
    assert page.rows[0][:4] == ["draw", "scale (s)", "limit (s)", "stops"]
    assert page.images.keys() == {"usual_miss", "The tail of usual_miss"}


def test_the_parameters_at_a_point_are_those_of_its_case(grid, sampled):
    assert Sweep(grid.sel(route="long")).parameters({"limit": 2.0, "scale": 1.0})["stops"] == 3
    found = Sweep(sampled).parameters({"draw": 5})
    assert found == {name: sampled[name][5].item() for name in ("scale", "limit", "stops")}
