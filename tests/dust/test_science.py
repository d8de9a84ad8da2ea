"""The figures of docs/science.md, from the real pipeline.

The expected values come from a separate NumPy implementation. An RMS must agree within 3%, or,
where that is finer than the reference, within its rounding and three standard errors.
"""

import math

import pytest

import mcstudy
from mcstudy import Study

pytestmark = pytest.mark.slow

TUNED = {"sigma_q": 0.025, "sigma_r": 0.078}
SIGMA_Q = {"log": [0.001, 10], "num": 25}


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    def run(members=1000, sweep=None, **parameters):
        study = Study(members=members, seed=2010, parameters=parameters, sweep=sweep)
        store = tmp_path_factory.mktemp("science") / "store.zarr"
        return mcstudy.run(study, store, client=client, progress=False)

    return run


@pytest.fixture(scope="module")
def paper(run):
    return run(sweep={"centroid": ["threshold", "moment"], "sigma_q": SIGMA_Q})


@pytest.fixture(scope="module")
def summary(paper):
    return mcstudy.summarize(paper)


def assert_agrees(found, metric, expected, reference_mcse=0.0002):
    """``expected`` is text, since its last digit tells how it was rounded."""
    rounding = 0.5 * 10.0 ** -len(expected.partition(".")[2])
    chance = 3 * math.hypot(found[f"{metric}_mcse"], reference_mcse)
    tolerance = max(0.03 * float(expected), rounding + chance)
    assert float(found[metric]) == pytest.approx(float(expected), abs=tolerance)


def at_best(summary):
    return summary.isel(summary.estimate_rms.argmin(["sigma_q"]))


@pytest.mark.parametrize(
    ("centroid", "measured", "estimated", "lowest", "highest"),
    [("threshold", "0.166", "0.0875", 0.05, 0.07), ("moment", "0.100", "0.058", 0.1, 0.1)],
)
def test_errors_and_best_process_noise_are_the_papers(
    summary, centroid, measured, estimated, lowest, highest
):
    best = at_best(summary.sel(centroid=centroid))
    assert_agrees(best, "measured_rms", measured)
    assert_agrees(best, "estimate_rms", estimated)
    assert lowest <= best.sigma_q <= highest


def test_filtered_threshold_method_beats_raw_moments(summary):
    filtered, raw = at_best(summary.sel(centroid="threshold")), summary.sel(centroid="moment")
    chance = 3 * (filtered.estimate_rms_mcse + raw.measured_rms_mcse)
    assert filtered.estimate_rms < raw.measured_rms - chance


def test_large_process_noise_gives_the_measured_error(summary):
    loose = summary.sel(sigma_q=10)
    assert_agrees(loose.sel(centroid="moment"), "estimate_rms", "0.1000")
    # The prediction keeps a weight of (sigma_r / sigma_q)² = 0.001.
    assert loose.estimate_rms.values == pytest.approx(loose.measured_rms.values, rel=0.002)


@pytest.mark.parametrize(
    ("centroid", "sigma_q", "rms", "locking"),
    [
        ("threshold", 0.05, "0.0887", {"truth": "0.012", "measured": "0.26", "estimate": "0.08"}),
        ("moment", 0.1, "0.058", {"truth": "0.012", "measured": "0.10", "estimate": "0.06"}),
    ],
)
def test_the_papers_own_process_noises_reduce_pixel_locking(run, centroid, sigma_q, rms, locking):
    found = mcstudy.summarize(run(centroid=centroid, sigma_q=sigma_q))
    assert_agrees(found, "estimate_rms", rms)
    for name, expected in locking.items():
        assert_agrees(found, f"{name}_locking", expected, found[f"{name}_locking_mcse"])


@pytest.mark.parametrize(
    ("parameters", "measured", "estimated"),
    [
        ({"estimator": "kalman"}, "0.100", "0.078"),
        ({"centroid": "moment-baseline"}, "0.058", "0.038"),
    ],
)
def test_other_methods_at_their_best_process_noise(run, parameters, measured, estimated):
    best = at_best(mcstudy.summarize(run(sweep={"sigma_q": SIGMA_Q}, **parameters)))
    assert_agrees(best, "measured_rms", measured)
    assert_agrees(best, "estimate_rms", estimated)


@pytest.mark.parametrize(
    ("centroid", "sigma_r", "smooth", "expected"),
    [
        ("moment", 0.071, False, "0.057"),
        ("moment", 0.071, True, "0.043"),
        ("moment-baseline", 0.041, True, "0.029"),
    ],
)
def test_joint_filter_and_smoother(run, centroid, sigma_r, smooth, expected):
    settings = {"centroid": centroid, "sigma_q": 0.02, "sigma_r": sigma_r, "smooth": smooth}
    found = mcstudy.summarize(run(256, estimator="ekf-joint", **settings))
    assert_agrees(found, "estimate_rms", expected, reference_mcse=0.0005)


def test_noise_on_acceleration_is_worse_and_wants_a_smaller_sigma_q(run):
    found = mcstudy.summarize(run(sweep={"sigma_q": SIGMA_Q}, process_noise="acceleration"))
    assert_agrees(at_best(found), "estimate_rms", "0.062")
    assert 0.1 / 10 <= at_best(found).sigma_q <= 0.1 / 5


def test_rms_sees_only_the_ratio_of_the_noises_and_nll_their_scale(run):
    scales = [0.5, 1, 2]
    sweep = {name: [value * scale for scale in scales] for name, value in TUNED.items()}
    found = mcstudy.summarize(run(sweep=sweep))
    ridge = found.estimate_rms.values.diagonal()
    assert ridge == pytest.approx(ridge[1], abs=float(found.estimate_rms_mcse.min()))
    assert found.nll.sel(TUNED) == found.nll.min()


def test_the_papers_settings_fail_the_two_sided_test(paper, summary):
    assert_agrees(summary.sel(centroid="moment", sigma_q=0.1), "nees", "0.12")
    test = mcstudy.consistency(paper.sel(centroid="moment", sigma_q=0.1))
    assert (test.nees_verdict, test.nees_inside) == ("underconfident", 0)
    assert (test.nees[50:] < test.nees_high[50:]).all()  # A one-sided test would pass it.


@pytest.mark.parametrize(
    ("members", "verdict"), [(500, "consistent"), (1000, "consistent on average")]
)
def test_tuned_noises_are_consistent_in_nees_and_not_in_nis(run, members, verdict):
    """The NEES swings by a few percent over time, which a thousand members begin to resolve."""
    results = run(members, **TUNED)
    found, test = mcstudy.summarize(results), mcstudy.consistency(results)
    assert_agrees(found, "nees", "2.00", found.nees_mcse)
    assert_agrees(found, "nis", "1.57", found.nis_mcse)
    assert (test.nees_verdict, test.nis_verdict) == (verdict, "underconfident")
