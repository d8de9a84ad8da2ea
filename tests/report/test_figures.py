import io
import json
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import _pylab_helpers
from matplotlib.figure import Figure

import mcstudy
from mcstudy import InputError, Study, figures
from mcstudy.dust.figures import featuring
from mcstudy.report.canvas import is_logarithmic
from tests import toys
from tests.report.reading import report


@pytest.fixture(scope="module")
def walk(stored):
    sweep = {"gain": [3.0, 1.0, 2.0, 4.0], "inverted": [False, True], "spread": [2.0, 1.0, 3.0]}
    return xr.open_zarr(stored(toys.study(sweep=sweep, offset=1.0)))


def shown_text(figure):
    """Return the strings that a figure draws. A formula would come apart into its glyphs."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image, format="svg")
    texts = ElementTree.fromstring(image.getvalue()).findall(".//{*}text")
    return [(each.text or "").strip() for each in texts]


def curves(figure):
    return [line.get_ydata() for line in figure.axes[0].lines]


def test_a_metric_is_drawn_in_order_with_two_standard_errors(walk):
    figure = figures.metric(walk, "level")
    expected = mcstudy.summarize(walk).sel(spread=1.0, inverted=True).sortby("gain")
    assert "spread = 1" in shown_text(figure)
    assert list(curves(figure)[1]) == list(expected.level.values)
    band = figure.axes[0].collections[1].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx((expected.level + 2 * expected.level_mcse).max())


def test_best_over_puts_each_point_where_the_objective_is_least(walk):
    least = mcstudy.summarize(walk).signal.min("gain").sortby("spread")
    found = curves(figures.metric(walk, best_over="gain"))
    assert np.array_equal(found, least.transpose("inverted", "spread"))


def test_a_colour_map_has_each_value_in_its_place(stored):
    gains, offsets = [5.0, *range(6, 15), 1.0], list(range(9, 0, -1))
    store = stored(toys.study(4, sweep={"gain": gains, "offset": offsets}))
    expected = mcstudy.summarize(store).level.sortby(["gain", "offset"]).transpose("offset", "gain")
    assert np.array_equal(
        figures.metric(store, "level").axes[0].collections[0].get_array(), expected
    )


def test_a_distribution_counts_every_member(walk):
    point = walk.sel(gain=2.0, inverted=True, spread=3.0)
    counts, edges, _ = figures.distribution(point, "level").axes[0].patches[0].get_data()
    assert counts.sum() == 40
    assert list(counts) == list(np.histogram(point.reading.values, edges)[0])


@pytest.mark.parametrize("along", ["name", "gain"])
def test_dollars_backslashes_and_markup_are_drawn_as_typed(stored, along):
    names = ["$x^2$", r"$\bad{$", r"a\$b\\$", "<b>&amp;", "_first"]
    store = stored(toys.study(4, sweep={"name": names, "gain": [1.0, 2.0]}))
    assert set(shown_text(figures.metric(store, along=along))) >= set(names)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0.01, 0.1, 1], True),
        ([1, 2, 5, 10, 20], True),
        (range(1, 100), False),
        ([0, 1, 10], False),
    ],
)
def test_an_axis_is_logarithmic_where_the_values_are(values, expected):
    assert is_logarithmic(np.array(values)) == expected


def test_the_process_noise_figure_has_the_estimates_and_the_measured_levels(paper):
    summary, found = mcstudy.summarize(paper), curves(figures.rms_against_sigma_q(paper))
    for row, centroid in ((0, "threshold"), (3, "moment")):
        assert list(found[row]) == list(summary.estimate_rms.sel(centroid=centroid).values)
        assert set(found[row + 1]) == {summary.measured_rms.sel(centroid=centroid).item()}


def test_a_recomputed_trajectory_is_the_one_that_a_store_would_keep(paper, stored):
    study = Study(
        members=4, seed=3, parameters={"frames": 120}, keep=["truth", "measured", "estimate"]
    )
    kept = stored(study)
    point = xr.open_zarr(paper).sel(centroid="moment")
    recomputed = curves(figures.trajectory(point, member=2))
    assert np.array_equal(recomputed, curves(figures.trajectory(kept, member=2)))
    truth = xr.open_zarr(kept).truth.sel(member=2, particle=0, axis="y")
    assert np.array_equal(recomputed[-1], truth[:100])


@pytest.mark.parametrize("function", [figures.trajectory, figures.noise_landscape])
def test_what_does_not_reproduce_the_store_is_not_drawn(paper, function):
    results = xr.open_zarr(paper)
    study = json.loads(results.attrs["study"]) | {"seed": 4}
    with pytest.raises(InputError, match="does not reproduce"):
        function(results.assign_attrs(study=json.dumps(study)))


def test_there_are_five_subpixel_maps(paper):
    maps = mcstudy.subpixel_maps(xr.open_zarr(paper).sel(sigma_q=0.1))
    images = [axes.images[0].get_array() for axes in figures.subpixel_maps(paper).axes[:-1]]
    expected = [maps.truth, *maps.measured, *maps.estimate]
    assert np.allclose(images, expected)


def test_points_share_a_map_only_where_they_share_the_positions(stored):
    sweep = {"targets": [1, 7], "estimator": ["ekf", "kalman"]}
    store = stored(Study(members=16, parameters={"frames": 60}, sweep=sweep))
    kinds = [axes.get_title().partition(",")[0] for axes in figures.subpixel_maps(store).axes[:-1]]
    assert kinds == ["truth"] * 2 + ["measured"] * 2 + ["estimate"] * 4


def test_the_landscape_comes_from_a_store_that_sweeps_both_noises(stored):
    sweep = {"sigma_q": [0.01, 0.03, 0.1], "sigma_r": [0.03, 0.1]}
    store = stored(Study(members=16, parameters={"frames": 60}, sweep=sweep))
    figure = figures.noise_landscape(store)
    assert np.array_equal(figure.axes[1].collections[0].get_array(), mcstudy.summarize(store).nll.T)
    assert not any("not from the store" in text for text in shown_text(figure))


def test_a_sample_frame_is_the_members_own():
    study = Study(seed=5, sweep={"sigma_q": [0.1, 1]}, parameters={"width_px": 80})
    focused, own = (
        axes.images[0].get_array() for axes in figures.sample_frames(study, member=3).axes[:2]
    )
    assert np.array_equal(own, mcstudy.render(study, member=3)[0])
    assert focused.max() == 255 > own.max()


PUSHED = {
    "drive_x_m": -1e-3,
    "drive_m_s2": 0.1,
    "drive_start_s": 0.3,
    "frames": 100,
    "targets": "all",
}
MOTION = ["truth", "truth_velocity", "trap_centre", "estimate_velocity"]


@pytest.fixture(scope="module")
def pushed(stored):
    """A driven cell, in a store that keeps its motion and in one that does not."""
    sweep = {"drive_kind": ["none", "pulse", "moving"], "estimator": ["ptv", "ekf"]}
    study = Study(members=2, parameters=PUSHED | {"sigma_q": 2.0}, sweep=sweep)
    return [xr.open_zarr(stored(each)) for each in (study.replace(keep=MOTION), study)]


@pytest.mark.slow
def test_kinetic_energy_is_in_electronvolts_whether_kept_or_recomputed(pushed):
    kept = pushed[0].sel(drive_kind="pulse", member=1, frame=slice(50, None))
    ev = 5e-13 / 2 * (5e-5 * 200) ** 2 / 1.602176634e-19
    true = ev * (kept.truth_velocity**2).sum("axis").mean("particle")
    found = ev * (kept.estimate_velocity**2).sum("axis").mean("target")
    for results in pushed:
        upper, lower = figures.kinetic_energy(results.sel(drive_kind="pulse"), member=1).axes
        solid = [line.get_ydata() for line in upper.lines if line.get_linestyle() == "-"]
        np.testing.assert_allclose(solid, found)
        np.testing.assert_allclose([line.get_ydata() for line in lower.lines], found / true)


@pytest.mark.slow
def test_the_velocity_map_has_each_particle_in_its_column(pushed):
    point = pushed[0].sel(drive_kind="pulse", estimator="ekf")
    truth, estimate = (axes.images[0] for axes in figures.velocity_map(point).axes[:2])
    left, right, _, _ = truth.get_extent()
    last = point.sel(member=0, frame=70, axis="x")
    columns = ((last.truth - last.trap_centre - left) // 20).values.astype(int)
    for image, velocity in (truth, last.truth_velocity), (estimate, last.estimate_velocity):
        assert image.get_array().shape == (100, round((right - left) / 20))
        for column in columns:
            expected = velocity.values[columns == column].mean()
            assert image.get_array()[70, column] == pytest.approx(expected)


@pytest.mark.slow
def test_a_report_shows_the_drive_and_says_why_a_cell_has_no_cone(pushed, paper, tmp_path):
    titles = {"Velocity in space and time", "Kinetic energy", "The Mach cone"}
    assert titles <= set(report(pushed[1], tmp_path).images)
    assert any("No angle" in text for text in shown_text(figures.mach_cone(pushed[1])))
    with pytest.raises(InputError, match='needs drive_kind = "moving"'):
        figures.mach_cone(pushed[1].sel(drive_kind="pulse"))
    with pytest.raises(InputError, match='needs drive_kind = "pulse" or "moving"'):
        figures.kinetic_energy(paper)


@pytest.mark.slow
def test_a_figure_that_is_too_large_to_recompute_says_what_to_keep(pushed, monkeypatch):
    monkeypatch.setattr(featuring, "MOST_SECONDS", 0.0)
    figures.velocity_map(pushed[0])
    with pytest.raises(InputError, match=re.escape(f"keep = {json.dumps(MOTION)}")):
        figures.velocity_map(pushed[1])


def test_figures_leave_pyplot_alone_and_show_in_a_notebook(paper):
    settings, managers = matplotlib.rcParams.copy(), list(_pylab_helpers.Gcf.figs)
    for figure in (
        figures.consistency(paper),
        figures.rms_over_time(paper),
        figures.neighbour_ratio(),
    ):
        assert isinstance(figure, Figure)
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert list(_pylab_helpers.Gcf.figs) == managers
    assert dict.__eq__(matplotlib.rcParams, settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: figures.metric(results, "levl"), 'Did you mean "level"'),
        (lambda results: figures.metric(results, along="gian"), 'Did you mean "gain"'),
        (lambda results: figures.metric(results, "distance", along="gain"), "does not vary"),
        (lambda results: figures.distribution(results, "locking"), "no value for one member"),
        (figures.rms_over_time, 'needs the model "dust"'),
        (figures.sample_frames, "Give a Study"),
        (figures.tuning_history, "Give the folder"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(walk, call, message):
    with pytest.raises(InputError, match=message):
        call(walk)
