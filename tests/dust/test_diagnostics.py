import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcstudy
from mcstudy import InputError, Study
from tests import toys

MEMBERS, FRAMES, BURN_IN = 48, 60, 10
SHORT = {"frames": FRAMES, "burn_in_frames": BURN_IN}


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    def run(study):
        store = tmp_path_factory.mktemp("diagnostics") / "store.zarr"
        return mcstudy.run(study, store, client=client, progress=False)

    return run


@pytest.fixture(scope="module")
def results(run):
    """At the higher threshold, the target is missed in many frames."""
    sweep = {"targets": [1, 7], "threshold": [40.0, 122.0]}
    keep = ["truth", "measured", "estimate"]
    return run(Study(members=MEMBERS, parameters=SHORT, sweep=sweep, keep=keep)).load()


def positions(point, name):
    """Return (member, frame, target, axis)."""
    return point[name].values[:, :, : point.targets.item()]


@pytest.mark.parametrize("name", ["measured", "estimate"])
@pytest.mark.parametrize(("targets", "threshold"), [(1, 40), (7, 40), (1, 122)])
def test_rms_by_frame_equals_that_of_the_kept_paths(results, name, targets, threshold):
    point = results.sel(targets=targets, threshold=threshold)
    squares = ((positions(point, name) - positions(point, "truth")) ** 2).sum(-1).mean(-1)
    rms = np.sqrt(np.nanmean(squares, axis=0))
    found = mcstudy.rms_by_frame(results).sel(targets=targets, threshold=threshold)
    assert np.isnan(squares).any() == (threshold == 122)
    assert found[f"{name}_rms"].values == pytest.approx(rms, rel=1e-5)
    mcse = stats.sem(squares, nan_policy="omit") / (2 * rms)
    assert found[f"{name}_rms_mcse"].values == pytest.approx(mcse, rel=1e-4)


@pytest.mark.parametrize("name", ["truth", "measured", "estimate"])
def test_subpixel_maps_are_histograms_about_the_pixels_centre(results, name):
    point = results.sel(targets=7, threshold=40)
    x, y = positions(point, name)[:, BURN_IN:].reshape(-1, 2).T
    edges = np.linspace(0, 1, 11)
    shares = [np.floor((each + 0.5) % 1 * 10) / 10 + 0.05 for each in (y, x)]
    expected = np.histogram2d(*shares, bins=[edges, edges], density=True)[0]
    found = mcstudy.subpixel_maps(point)[name].transpose("bin_y", "bin_x")
    # A moment may lie exactly on the edge of a bin, and then either side is right.
    assert found.values == pytest.approx(expected, abs=3 * 100 / len(x))


def test_the_window_is_chi_squared_with_two_degrees_for_each_target(results):
    test = mcstudy.consistency(results).sel(threshold=40)
    for targets in (1, 7):
        count, found = MEMBERS * targets, test.sel(targets=targets, frame=slice(BURN_IN, None))
        low, high = np.divide(stats.chi2.interval(0.95, 2 * count), count)
        for name in ("nees", "nis"):
            assert found[f"{name}_low"].values == pytest.approx(low)
            assert found[f"{name}_high"].values == pytest.approx(high)
            members = results[name].sel(targets=targets, threshold=40)
            assert float(found[name].mean()) == pytest.approx(float(members.mean()), rel=1e-5)


@pytest.mark.parametrize(
    ("scale", "verdict"),
    [
        (1.0, "consistent"),
        (1.6, "overconfident"),
        (0.6, "underconfident"),
        (np.resize([1.6, 0.4], FRAMES), "consistent on average"),
        (np.where(np.arange(FRAMES) < BURN_IN, 100, 1), "consistent"),
    ],
)
def test_the_verdict_follows_the_scored_frames(results, scale, verdict):
    point = results.sel(targets=1, threshold=40)
    sums = xr.DataArray(
        scale * np.random.default_rng(1).chisquare(2 * MEMBERS, FRAMES), dims="frame"
    )
    count = point.estimate_count_by_frame
    test = mcstudy.consistency(point.assign(nees_sum_by_frame=sums * count / MEMBERS))
    assert test.nees_verdict == verdict


def test_raw_positions_and_padded_frames_are_not_tested(run):
    sweep = {"estimator": ["ekf", "ptv"], "frames": [20, 30], "burn_in_frames": [5, 19]}
    test = mcstudy.consistency(run(Study(members=16, sweep=sweep)))
    assert (test.nees_verdict.sel(estimator="ptv") == "untested").all()
    assert (test.nis_verdict.sel(estimator="ekf") == "underconfident").all()
    assert test.nees.sel(estimator="ekf", frames=20, burn_in_frames=5).count() == 20


def test_a_selection_that_cuts_a_chunk_has_no_sums(results):
    some = results.isel(member=slice(5))
    assert mcstudy.rms_by_frame(some).estimate_rms.isnull().all()
    assert (mcstudy.consistency(some).nees_verdict == "untested").all()


def test_other_models_are_refused(run):
    with pytest.raises(InputError, match='model "dust"'):
        mcstudy.consistency(run(toys.study(4)))
    with pytest.raises(InputError, match='model "dust"'):
        mcstudy.cramer_rao_bound(toys.study())


def test_the_neighbour_ratio_is_the_papers_at_a_spacing_of_one():
    theta = np.linspace(1, 4, 13)
    papers = np.exp(1 - theta) / 5 * (2 / theta**3 + 2 / theta**2 + 1 / theta)
    assert mcstudy.neighbour_ratio(theta) == pytest.approx(papers)
    assert mcstudy.neighbour_ratio([3**0.5, 2]) == pytest.approx([0.157, 0.092], abs=5e-4)


@pytest.mark.parametrize(("force_law", "tail"), [("yukawa", 0), ("attractive-tail", -0.5)])
@pytest.mark.parametrize("spacing", [0.3, 2.5])
def test_the_neighbour_ratio_is_that_of_the_forces_slopes(force_law, tail, spacing):
    def slope(r):
        s = r + np.array([-1e-6, 1e-6])
        return np.diff(np.exp(-s) * (1 / s**2 + 1 / s + tail)).item()

    found = mcstudy.neighbour_ratio(1.7, spacing=spacing, force_law=force_law)
    assert found == pytest.approx(abs(slope(1.7 * spacing) / slope(spacing)), rel=1e-6)


def test_the_default_bound_is_about_a_twentieth_of_a_pixel():
    assert mcstudy.cramer_rao_bound() == pytest.approx(0.049, abs=5e-4)


def test_the_bound_has_the_closed_forms_of_read_noise_and_of_shot_noise():
    wide = {"psf_sigma_px": 3.0, "flux": 1e6, "bit_depth": 16}
    variance = 3.0**2 + 1 / 12
    read = mcstudy.cramer_rao_bound(**wide, background=1000, read_noise=50)
    assert read == pytest.approx(np.sqrt(2 * 8 * np.pi) * variance * 50 / 1e6, rel=1e-3)
    shot = mcstudy.cramer_rao_bound(**wide, background=0, read_noise=0, shot_noise_gain=1)
    assert shot == pytest.approx(np.sqrt(2 * variance / 1e6), rel=1e-2)


@pytest.mark.parametrize("optics", [{"psf_sigma_px": 0.75}, {"flux": 9000.0}, {"background": 0.0}])
def test_the_bound_agrees_with_the_exact_likelihood_of_clipped_counts(optics):
    sigma, flux, background = (
        {"psf_sigma_px": 1.5, "flux": 1700.0, "background": 10.0} | optics
    ).values()
    pixels, counts = np.arange(-7.5, 8), np.r_[-np.inf, np.arange(255) + 0.5, np.inf]

    def chances(x, y):
        across, down = (np.diff(stats.norm.cdf(pixels, at, sigma)) for at in (x, y))
        light = background + flux * np.outer(down, across).ravel()
        return np.diff(stats.norm.cdf(counts, light[:, None], 5)).ravel()

    def variance(x, y, h=1e-4):
        slopes = np.array(
            [chances(x + h, y) - chances(x - h, y), chances(x, y + h) - chances(x, y - h)]
        )
        weights = 1 / (chances(x, y) + 1e-12) / (2 * h) ** 2
        return np.trace(np.linalg.inv(slopes * weights @ slopes.T))

    places = (np.arange(5) + 0.5) / 10
    exact = np.sqrt(np.mean([variance(x, y) for x in places for y in places]))
    assert mcstudy.cramer_rao_bound(Study(parameters=optics)) == pytest.approx(exact, rel=0.01)


def test_a_dark_spot_cannot_be_located():
    assert mcstudy.cramer_rao_bound(flux=0) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcstudy.cramer_rao_bound(psf_sigma=1), 'Did you mean "psf_sigma_px"'),
        (lambda: mcstudy.cramer_rao_bound(flux=-1), "flux = -1 must be"),
        (lambda: mcstudy.cramer_rao_bound(Study(sweep={"flux": [1, 2]})), "sweeps flux"),
        (lambda: mcstudy.neighbour_ratio([1, np.nan]), "theta"),
        (lambda: mcstudy.neighbour_ratio(2, spacing=0), "spacing"),
        (lambda: mcstudy.neighbour_ratio(2, force_law="yukava"), 'Did you mean "yukawa"'),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_diagnostics_and_figures_load_no_numba():
    code = "import mcstudy, sys; mcstudy.cramer_rao_bound(); mcstudy.figures; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mcstudy.dust.diagnostics" in loaded
    assert "numba" not in loaded
