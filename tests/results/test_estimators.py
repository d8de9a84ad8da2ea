"""The spread, the quantile and the ratio, against NumPy, SciPy, closed forms and repeats."""

import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from mcstudy import RMS, InputError, Mean, Proportion, Quantile, Ratio, StandardDeviation
from mcstudy.results.estimators import ranks
from mcstudy.results.estimators.smooth import exact_interval
from mcstudy.results.statistics import compare, estimate, estimate_difference, fit_pair

pytestmark = pytest.mark.filterwarnings("error")
REPEATS, MEMBERS = 600, 500
SHAPES = {
    "normal": lambda z: z + 5,
    "exponential": lambda z: -special.log_ndtr(-z),
    "lognormal": lambda z: np.exp(z / 2),
    "offset": lambda z: z + 1e9,
}
METRICS = [StandardDeviation("x"), Quantile("x", 0.5), Quantile("x", 0.95), Ratio("x", "y")]


def slabs(array, count=3):
    return lambda: np.array_split(array, count, axis=-1)


def test_the_exponential_has_its_quantiles_and_spread_with_their_asymptotic_errors():
    n = 400_000
    values = slabs(np.random.default_rng(0).exponential(2, n), 20)
    expected = {StandardDeviation("x"): (2, 2 * (2 / n) ** 0.5)}
    for q in (0.01, 0.5, 0.99):
        expected[Quantile("x", q)] = (-2 * np.log1p(-q), 2 * (q / (1 - q) / n) ** 0.5)
    for metric, (value, mcse) in expected.items():
        found = estimate(metric, values)
        assert found.value == pytest.approx(value, abs=4 * mcse)
        assert found.mcse == pytest.approx(mcse, rel=0.15)
        assert not found.unreliable


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("metric", METRICS, ids=lambda m: f"{m.kind}{getattr(m, 'q', '')}")
def test_errors_are_the_spread_over_repeats_alone_and_in_pairs(metric, shape):
    z, own, other = np.random.default_rng(1).normal(size=(3, REPEATS, MEMBERS))
    pair = np.array([shape(z), shape(1.1 * z + 0.3 * own)])
    if isinstance(metric, Ratio):
        pair = np.stack(np.broadcast_arrays(pair, shape(0.6 * z + 0.8 * other)), axis=-2)
    for found in (
        estimate(metric, slabs(pair[0])),
        estimate_difference(metric, slabs(pair)),
        estimate_difference(metric, slabs(pair), relative=True),
    ):
        assert found.mcse.mean() == pytest.approx(found.value.std(), rel=0.15)
        assert found.unreliable.mean() < 0.01


@pytest.mark.parametrize("metric", [Mean("x"), RMS("x"), Proportion("x")])
def test_a_relative_difference_of_means_has_the_spread_over_repeats(metric):
    shared, own = np.random.default_rng(2).normal(size=(2, REPEATS, MEMBERS))
    pair = np.maximum([shared, 1.2 * shared + 0.2 * own], 0)
    found = estimate_difference(metric, slabs(pair), relative=True)
    np.testing.assert_allclose(1 + found.value, np.divide(*estimate(metric, slabs(pair)).value))
    assert found.mcse.mean() == pytest.approx(found.value.std(), rel=0.15)


def test_a_rate_that_was_never_seen_is_not_exactly_nothing_of_another():
    pair = np.arange(400) < np.array([[0], [100]])
    found = estimate_difference(Proportion("x"), slabs(pair), relative=True)
    assert (found.value, found.mcse) == (-1, pytest.approx(4 / 401))


@pytest.mark.parametrize("q", [0.001, 0.3, 0.5, 0.99])
def test_a_quantile_found_in_passes_is_numpys(monkeypatch, q):
    rng = np.random.default_rng(3)
    values = rng.standard_cauchy((7, 30_000))
    values[1], values[2], values[3] = values[1].round(), np.sort(values[2]), 4
    values[rng.random(values.shape) < 0.2] = values[4, 9:] = values[5] = np.nan
    at_once = estimate(Quantile("x", q), slabs(values))
    monkeypatch.setattr(ranks, "_HELD_VALUES", 1)
    monkeypatch.setattr(ranks, "_BLOCK_ROWS", 4)
    found = estimate(Quantile("x", q), slabs(values, 9))
    monkeypatch.setattr(ranks, "_SHORT_ROW", 30_000)
    np.testing.assert_array_equal(estimate(Quantile("x", q), slabs(values)), at_once)
    used = [0, 1, 2, 3, 4, 6]
    np.testing.assert_allclose(found.value[used], np.nanquantile(values[used], q, axis=1), 1e-12)
    np.testing.assert_array_equal(found, at_once)
    assert np.isnan(found.value[5]) and found.mcse[3] == 0


def test_a_quantile_needs_no_more_memory_for_ten_times_the_members():
    def peak(count):
        def draws():
            return (np.random.default_rng(k).random(50_000) for k in range(count))

        tracemalloc.start()
        assert estimate(Quantile("x", 0.9), draws).value == pytest.approx(0.9, abs=0.005)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)  # It imports SciPy.
    assert peak(40) < 1.5 * peak(4)


@pytest.mark.parametrize(("q", "enough"), [(0.99, 1000), (0.9, 100), (0.05, 200), (0.5, 20)])
def test_a_quantile_is_unreliable_with_under_ten_members_beyond_it(q, enough):
    found = (estimate(Quantile("x", q), slabs(np.arange(n))) for n in (enough - 1, enough))
    assert [each.unreliable for each in found] == [True, False]


def test_quantiles_of_counts_are_within_their_errors_and_exact_only_when_sure():
    values = np.random.default_rng(4).poisson(np.linspace(3, 6, REPEATS)[:, None], (REPEATS, 2000))
    found = estimate(Quantile("x", 0.9), slabs(values))
    misses = abs(found.value - stats.poisson.ppf(0.9, np.linspace(3, 6, REPEATS)))
    assert (misses > 3 * found.mcse).mean() < 0.03
    assert (found.mcse == 0).any() and not misses[found.mcse == 0].any()


def test_quantiles_that_differ_by_a_shift_or_a_factor_differ_exactly():
    x = np.random.default_rng(5).exponential(size=400)
    shift = estimate_difference(Quantile("x", 0.9), slabs(np.array([x + 2, x])))
    factor = estimate_difference(Quantile("x", 0.9), slabs(np.array([3 * x, x])), relative=True)
    np.testing.assert_allclose([shift[:2], factor[:2]], [[2, 0], [2, 0]], atol=1e-12)


def test_a_spread_has_the_jackknifes_error_across_gaps_and_a_large_offset():
    x = np.random.default_rng(6).exponential(size=40)
    without = [np.delete(x, k).std(ddof=1) for k in range(40)]
    found = estimate(StandardDeviation("x"), slabs(np.insert(x + 1e8, [0, 7, 7], np.nan), 5))
    np.testing.assert_allclose(found[:3], [x.std(ddof=1), (39 * np.var(without)) ** 0.5, 40], 1e-6)


def test_a_spread_is_zero_only_for_equal_members_and_unreliable_for_wild_ones():
    assert estimate(StandardDeviation("x"), slabs(np.full(99, 0.1)))[:2] == (0, 0)
    assert estimate(StandardDeviation("x"), slabs(np.arange(100) % 2)).mcse > 0.003
    wild = np.random.default_rng(7).standard_cauchy((200, 1000))
    assert estimate(StandardDeviation("x"), slabs(wild)).unreliable.mean() > 0.8


def test_a_ratio_takes_only_members_with_both_and_knows_a_denominator_near_zero():
    both = np.array([[1, 3, 50, np.nan], [2, 6, np.nan, 70]])
    assert estimate(Ratio("x", "y"), slabs(both, 2))[:3] == (0.5, 0, 2)
    noise = np.random.default_rng(8).normal(size=(2, 400))
    values = np.array([noise, noise + 1, noise * [[1], [0]]])
    found = estimate(Ratio("x", "y"), slabs(values))
    assert found.unreliable.tolist() == [True, False, True] and np.isnan(found.value[2])
    unsure = [compare(fit_pair(Mean("x"), slabs(each)), relative=True)[1] for each in values]
    assert unsure == [True, False, True]


@pytest.mark.parametrize("metric", METRICS[:3])
def test_one_member_gives_no_error_and_none_no_estimate(metric):
    values = np.array([[np.nan, np.nan], [2, np.nan]])
    pair = slabs(np.array([values, values]), 2)
    for found in (estimate(metric, slabs(values, 2)), estimate_difference(metric, pair)):
        assert np.isnan(found.mcse).all() and np.isnan(found.value[0])


@pytest.mark.parametrize("hits", [0, 1, 37, 499, 500])
def test_a_proportions_interval_is_scipys(hits):
    found = estimate(Proportion("x"), slabs(np.arange(500) < hits))
    np.testing.assert_allclose(exact_interval(found), stats.binomtest(hits, 500).proportion_ci())


@pytest.mark.parametrize("q", [0, 1, 99, "a meaning", [0.1, 0.9], np.nan])
def test_a_quantile_needs_a_share(q):
    with pytest.raises(InputError, match="between 0 and 1"):
        Quantile("x", q)
