import numpy as np
import pytest
from scipy import stats

from mcstudy import RMS, Mean, Proportion
from mcstudy.model.metrics import Nonuniformity
from mcstudy.results.statistics import estimate, estimate_difference

REPEATS = 2000
# The spread of so many repeats is itself known to 1.6%.
SPREAD_TOLERANCE = 0.08
SKEWED = np.array([0.4, 0.3, 0.2, 0.1])


def slabs(array, count=3):
    return lambda: np.array_split(array, count, axis=-1)


def test_a_mean_matches_scipy_across_slabs_gaps_and_a_large_offset():
    rng = np.random.default_rng(0)
    values = 1e8 + rng.normal(size=(3, 50))
    values[rng.random(values.shape) < 0.3] = values[0, :20] = np.nan
    found = estimate(Mean("x"), slabs(values, 7))
    np.testing.assert_allclose(found.value, np.nanmean(values, axis=1), rtol=1e-14)
    np.testing.assert_allclose(found.mcse, stats.sem(values, axis=1, nan_policy="omit"), rtol=1e-7)
    np.testing.assert_array_equal(found.units, np.isfinite(values).sum(axis=1))


@pytest.mark.parametrize(
    ("metric", "draw", "truth"),
    [
        (Mean("x"), lambda rng, shape: rng.exponential(2, shape), 2),
        (RMS("x"), lambda rng, shape: rng.normal(0, 3, shape), 3),
        (RMS("x", squared=True), lambda rng, shape: rng.chisquare(4, shape), 2),
        (Proportion("x"), lambda rng, shape: rng.random(shape) < 0.2, 0.2),
    ],
)
def test_a_standard_error_is_the_spread_over_repeats(metric, draw, truth):
    found = estimate(metric, slabs(draw(np.random.default_rng(1), (REPEATS, 400))))
    assert found.value.mean() == pytest.approx(truth, rel=0.01)
    assert found.mcse.mean() == pytest.approx(found.value.std(), rel=SPREAD_TOLERANCE)


@pytest.mark.parametrize("metric", [Mean("x"), RMS("x"), Proportion("x")])
def test_a_paired_error_is_the_spread_of_the_difference_over_repeats(metric):
    shared, own = np.random.default_rng(2).normal(size=(2, REPEATS, 400))
    pair = np.maximum([shared, 1.2 * shared + 0.2 * own], 0)
    found, apart = estimate_difference(metric, slabs(pair)), estimate(metric, slabs(pair))
    np.testing.assert_allclose(found.value, apart.value[0] - apart.value[1], atol=1e-12)
    assert found.mcse.mean() == pytest.approx(found.value.std(), rel=SPREAD_TOLERANCE)
    assert found.mcse.mean() < 0.6 * apart.mcse.mean()


def test_a_difference_counts_only_members_that_both_points_have():
    pair = np.array([[1, 2, 50, np.nan], [0, 0, np.nan, 70]])
    assert estimate_difference(Mean("x"), slabs(pair, 2))[:3] == (1.5, 0.5, 2)


def test_equal_groups_give_the_textbook_jackknife():
    groups = np.random.default_rng(3).multinomial(50, SKEWED, size=9)

    def distance(counts):
        return abs(counts / counts.sum() - 1 / 4).sum() / 2

    without = [distance(groups.sum(axis=0) - group) for group in groups]
    found = estimate(Nonuniformity("x"), slabs(groups.T))
    assert found.value == pytest.approx(distance(groups.sum(axis=0)))
    assert found.mcse == pytest.approx(np.sqrt(8 * np.var(without)))


def test_the_jackknife_holds_for_unequal_and_empty_groups_and_for_pairs():
    rng, sizes = np.random.default_rng(4), [400] * 6 + [30] * 6 + [0]
    shared, extra = (
        np.stack([rng.multinomial(n, p, size=REPEATS) for n in sizes], axis=-1)
        for p in (SKEWED, [0.7, 0.1, 0.1, 0.1])
    )
    single = estimate(Nonuniformity("x"), slabs(shared))
    paired = estimate_difference(Nonuniformity("x"), slabs(np.array([shared, shared + extra])))
    for found in (single, paired):
        typical = np.sqrt(np.mean(found.mcse**2))
        assert typical == pytest.approx(found.value.std(), rel=SPREAD_TOLERANCE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", [Mean("x"), RMS("x")])
def test_too_few_members_give_no_estimate_or_no_error(metric):
    found = estimate(metric, slabs(np.array([[np.nan, np.nan], [2, np.nan], [0, 0]]), 2))
    np.testing.assert_array_equal(found[:3], [[np.nan, 2, 0], [np.nan, np.nan, 0], [0, 1, 2]])


def test_a_proportion_on_which_all_agree_has_wilsons_error_and_not_none():
    limits = stats.binomtest(0, 99).proportion_ci(2 * stats.norm.cdf(1) - 1, method="wilson")
    found = estimate(Proportion("x"), slabs(np.array([[0] * 99, [1] * 99])))
    np.testing.assert_allclose(found.mcse, limits.high)
