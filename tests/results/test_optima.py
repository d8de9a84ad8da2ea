import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcstudy
from mcstudy import RMS, InputError, Mean, Proportion, Quantile, ResultWarning, crossing, optimum
from mcstudy.results.estimators.curves import Curve, crossed, least
from mcstudy.results.optima import _with_covariance
from mcstudy.results.statistics import fit

pytestmark = pytest.mark.filterwarnings("error")


class Shrinkage(mcstudy.Section):
    penalty: float = mcstudy.parameter(1.0, "Penalty", units="kg")
    noise: float = mcstudy.parameter(1.0, "Noise")
    name: str = mcstudy.parameter("a", "A label")


@mcstudy.stage(
    {"error": mcstudy.Output("error", units="m"), "signal": mcstudy.Output("signal")},
    batched=True,
    seconds=1e-6,
)
def shrink(shrinkage, streams):
    """The RMS error is least where the penalty is the square of the noise."""
    signal = streams.normal()
    seen = signal + shrinkage.noise * streams.normal()
    return {"error": seen / (1 + shrinkage.penalty) - signal, "signal": signal}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    model = mcstudy.Model(
        "m",
        sections={"shrinkage": Shrinkage},
        stages=[shrink],
        metrics={"rms": RMS("error")},
        objective="rms",
    )
    sweep = {"noise": [0.7, 1.2], "name": ["a"], "penalty": {"log": [0.02, 20], "num": 16}}
    path = tmp_path_factory.mktemp("optima") / "s.zarr"
    mcstudy.run(
        mcstudy.Study(model, members=1000, sweep=sweep), path, client=client, progress=False
    )
    return path


@pytest.fixture(scope="module")
def data(store):
    return xr.open_zarr(store).load()


def of_curve(data, curve):
    """Return results with a curve in the penalty's logarithm, and the metric of that."""
    one = data.isel(noise=0, name=0)
    return one.assign(y=curve(np.log(one.penalty), one.signal)), {"m": Mean("y")}


def test_the_optimum_is_that_of_the_members_own_continuous_curve(store, data):
    found = optimum(store, "rms", along="penalty")
    signal = data.signal.isel(penalty=0, drop=True)
    seen = (data.error.isel(penalty=0, drop=True) + signal) * 1.02
    gain = (seen * signal).sum("member") / (seen**2).sum("member")
    assert (abs(found.penalty - (1 / gain - 1)) < 0.5 * found.penalty_mcse).all()
    lowest = ((gain * seen - signal) ** 2).mean("member") ** 0.5
    assert (
        abs(found.rms - lowest) < (mcstudy.summarize(data).rms.min("penalty") - lowest) / 2
    ).all()
    assert (abs(found.penalty - found.noise**2) < 4 * found.penalty_mcse).all()
    assert list(found) == ["penalty", "penalty_mcse", "rms", "rms_mcse"]
    assert (found.penalty.dims, found.penalty.units, found.rms.units) == (
        ("noise", "name"),
        "kg",
        "m",
    )


def test_the_order_of_the_grid_does_not_matter(data):
    shuffled = data.isel(penalty=np.random.default_rng(0).permutation(16))
    xr.testing.assert_allclose(
        *(optimum(each, "rms", along="penalty") for each in (data, shuffled))
    )


def test_noise_that_all_points_share_moves_the_value_and_not_the_place(data):
    hill, metric = of_curve(data, lambda x, noise: noise - (x - 0.3) ** 2)
    found = optimum(hill, metric, along="penalty", maximize=True)
    noise = hill.signal[0].values
    expected = [np.exp(0.3), 0, noise.mean(), stats.sem(noise)]
    np.testing.assert_allclose(found.to_array(), expected, atol=1e-7)


@pytest.mark.parametrize("slope", [2, -2])
def test_the_crossing_of_a_line_has_its_closed_form(data, slope):
    line, metric = of_curve(data, lambda x, noise: slope * x + noise)
    found, noise = crossing(line, metric, 1, along="penalty"), line.signal[0].values
    place = np.exp((1 - noise.mean()) / slope)
    np.testing.assert_allclose(found.to_array(), [place, place * stats.sem(noise) / 2])


@pytest.mark.parametrize(
    ("curve", "level", "message", "place"),
    [
        (lambda x, noise: x + noise, None, "beyond an end", 0.02),
        (lambda x, noise: 0 * x + noise, None, "does not vary", np.nan),
        (lambda x, noise: abs(x - 0.1) + noise, None, "too coarse", np.exp(0.1)),
        (lambda x, noise: np.cos(2 * x) + noise, None, "rival", None),
        (lambda x, noise: x + noise, 10, "not lie within", np.nan),
        (lambda x, noise: x**2 + noise, 4, "first of several", np.exp(-2)),
        (lambda x, noise: np.tanh(9 * x) + noise / 100, 0.5, "too coarse", None),
    ],
)
def test_what_cannot_be_trusted_comes_with_a_warning(data, curve, level, message, place):
    given = of_curve(data, curve)
    with pytest.warns(ResultWarning, match=message):
        if level is None:
            found = optimum(*given, along="penalty")
        else:
            found = crossing(*given, level, along="penalty")
    if place is not None:
        np.testing.assert_allclose(found.penalty, place, rtol=0.15)


def test_a_warning_names_the_curve_that_it_is_about(data):
    with pytest.warns(ResultWarning, match="end of the range at noise = 1.2, name = a"):
        found = optimum(data.sel(penalty=slice(1.3)), "rms", along="penalty")
    assert found.penalty_mcse.notnull().values.ravel().tolist() == [True, False]


@pytest.mark.parametrize(
    ("metric", "along", "message"),
    [
        ("rms", "penalti", 'Did you mean "penalty"'),
        ("rms", "name", "nothing between"),
        ("rms", "noise", "at least 3 values"),
        ("rmse", "penalty", 'Did you mean "rms"'),
        (RMS("error"), "penalty", "Give one metric"),
    ],
)
def test_a_question_without_an_answer_is_refused(data, metric, along, message):
    with pytest.raises(InputError, match=message):
        optimum(data, metric, along=along)


@pytest.mark.slow
def test_the_summary_and_the_report_give_the_optimum_with_its_error(store, cli, tmp_path):
    found = optimum(store, "rms", along="penalty").isel(noise=0, name=0)
    printed = cli("summary", store).out.partition("Best ")[2]
    assert "penalty between grid points" in printed
    text = re.search(r"\d\S+ ± \S+$", printed.splitlines()[2])[0]
    value, error = map(float, text.split(" ± "))
    assert (value, error) == pytest.approx(
        (found.penalty.item(), found.penalty_mcse.item()), abs=1e-3
    )
    assert text in mcstudy.write_report(store, tmp_path / "page.html").read_text()


def newsvendor(x, rng):
    demand = rng.gamma(4, 25, 500)
    return np.maximum(x - demand, 3 * (demand - x))


def classifier(x, rng):
    is_signal = rng.random(2000) < 0.3
    return (rng.normal(size=2000) + 2.5 * is_signal > x) != is_signal


def unpaired(x, rng):
    return -x * np.exp(-x / 1.5) + 0.2 * rng.standard_t(5, (len(x), 200))


def power(x, rng):
    return x + rng.normal(size=500) > 1.645


def rare(x, rng):
    return rng.random(10_000) < 10.0**-x


def tail(x, rng):
    return x * rng.exponential(size=1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "metric", "grid", "level", "truth"),
    [
        (newsvendor, Mean("y"), (40, 240, 21), None, stats.gamma.ppf(0.75, 4, scale=25)),
        (classifier, Proportion("y"), (0, 3.5, 15), None, 1.25 + np.log(7 / 3) / 2.5),
        (unpaired, Mean("y"), (0.2, 5, 25), None, 1.5),
        (power, Proportion("y"), (0, 5, 11), 0.8, 1.645 + stats.norm.ppf(0.8)),
        (rare, Proportion("y"), (0.5, 4.5, 7), 0.01, 2),
        (tail, Quantile("y", 0.9), (0.5, 4, 8), 5, 5 / np.log(10)),
    ],
)
def test_errors_match_the_spread_over_seeds(members, metric, grid, level, truth):
    x, found = np.linspace(*grid), []
    for seed in range(200):
        slabs = [members(x[:, None], np.random.default_rng(seed))]
        (y,), (covariance,) = _with_covariance(fit(metric, slabs.copy), 0)
        curve = Curve(x, y, covariance)
        found.append(least(curve) if level is None else crossed(curve, level))
    places, errors = np.transpose([each[:2] for each in found if each.flaw is None])
    assert len(places) >= 190
    assert errors.mean() == pytest.approx(places.std(), rel=0.2)
    assert abs(places.mean() - truth) < 0.4 * places.std()


@pytest.mark.parametrize("curve", [np.zeros_like, lambda x: np.exp(-3 * x)])
def test_noise_is_seldom_taken_for_an_optimum(curve):
    x, rng = np.linspace(0, 5, 25), np.random.default_rng(0)
    found = [least(Curve(x, rng.normal(curve(x), 0.02), 0.02**2 * np.eye(25))) for _ in range(50)]
    assert sum(each.flaw is None for each in found) <= 2
