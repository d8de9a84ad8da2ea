import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcstudy
from mcstudy import InputError, Mean, Output, Quantile, Study, parameter, sensitivity, stage
from mcstudy.results.estimators import surrogate
from mcstudy.results.estimators.sobol import sobol_indices
from mcstudy.results.statistics import fit
from mcstudy.study.axes import unit_cases

pytestmark = pytest.mark.filterwarnings("error")
UNIT = {name: {"uniform": [0, 1]} for name in "abc"}
ISHIGAMI = [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]]


def ishigami(a, b, c):
    a, b, c = (np.pi * (2 * each - 1) for each in (a, b, c))
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


class Inputs(mcstudy.Section):
    a: float = parameter(0.5, "First input")
    b: float = parameter(0.5, "Second input")
    c: float = parameter(0.5, "Third input")
    gain: float = parameter(1.0, "Weight of the second input")


@stage({"noise": Output("noise")})
def draw(rng):
    return {"noise": rng.normal()}


@stage(
    {
        "y": Output("linear, with noise that the third input scales"),
        "hiss": Output("mere noise"),
        "part": Output("the first input, where it is small", allow_nan=True),
    },
    batched=True,
)
def respond(inputs, noise):
    hiss = inputs.c * noise
    part = np.full_like(noise, inputs.a if inputs.a < 0.9 else np.nan)
    return {"y": 2 * inputs.a + inputs.gain * inputs.b + hiss, "hiss": hiss, "part": part}


def study(members, num, metrics, **sweep):
    metrics = {name: Mean(name) for name in metrics}
    model = mcstudy.Model("m", sections={"inputs": Inputs}, stages=[draw, respond], metrics=metrics)
    sweep["draw"] = {"sample": "saltelli", "num": num, "inputs": UNIT}
    return Study(model, members=members, sweep=sweep)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("sensitivity") / "s.zarr"
    noisy = study(32, 64, ["y", "hiss", "noise"], gain=[1.0, 2.0])
    mcstudy.run(noisy, path, client=client, progress=False)
    return path


def indices(outputs, num, seed, metric=None):
    """Return the values and the errors, each as (kind, input), and the outputs."""
    entry = {"sample": "saltelli", "num": num, "inputs": UNIT}
    y = outputs(*unit_cases(entry, seed)[..., None], np.random.default_rng(seed))
    found = sobol_indices(fit(metric or Mean("y"), lambda: [y]), surrogate.Design(entry, seed), 0)
    return *(np.array([found.first[k][0], found.total[k][0]]) for k in range(2)), y


@pytest.mark.parametrize("offset", [0, 1e9])
def test_ishigamis_indices_are_scipys_and_the_closed_form(offset):
    found, _, y = indices(lambda a, b, c, _: ishigami(a, b, c) + offset, 1024, 0)
    a, b, *swapped = (y - offset).reshape(5, 1, -1)
    scipys = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(swapped)}, n=1024)
    np.testing.assert_allclose(found, [scipys.first_order, scipys.total_order], atol=1e-6)
    np.testing.assert_allclose(found, ISHIGAMI, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [lambda c, rng: 2 * rng.normal(size=(len(c), 16)), lambda c, rng: 2 * c * rng.normal(size=16)],
    ids=["fresh at each case", "the same at each case"],
)
def test_noise_does_not_pass_for_an_inputs_effect(monkeypatch, noise):
    monkeypatch.setattr(surrogate, "_SCRAMBLES", (2, 2))
    repeats = [indices(lambda a, b, c, r: 4 * a + 2 * b + noise(c, r), 64, s)[0] for s in range(60)]
    gap = np.mean(repeats, axis=0) - [0.8, 0.2, 0]
    assert (abs(gap) < 3.5 * stats.sem(repeats)).all()


def test_noise_that_scales_the_whole_metric_leaves_its_indices_alone():
    found, _, _ = indices(lambda a, b, c, r: ishigami(a, b, c) * r.exponential(size=40), 256, 0)
    exact, _, _ = indices(lambda a, b, c, _: ishigami(a, b, c), 256, 0)
    np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outputs", "num", "metric"),
    [
        (lambda a, b, c, _: ishigami(a, b, c), 256, Mean("y")),
        (lambda a, b, c, r: a + (1 + b + c) * r.exponential(size=99), 32, Quantile("y", 0.6)),
    ],
    ids=["ishigami", "a skewed quantile"],
)
def test_errors_are_the_spread_over_seeds(monkeypatch, outputs, num, metric):
    monkeypatch.setattr(surrogate, "_SCRAMBLES", (12, 12))
    repeats = [indices(outputs, num, seed, metric)[:2] for seed in range(300)]
    values, errors = np.moveaxis(repeats, 1, 0)
    typical = np.sqrt(np.nanmean(errors**2, axis=0))
    np.testing.assert_allclose(typical, np.nanstd(values, axis=0), rtol=0.15)


def test_indices_keep_the_other_dimensions_and_noise_alone_has_none(store):
    found = sensitivity(store)
    expected = xr.DataArray([[0.8, 0.2, 0], [0.5, 0.5, 0]], found.y_first.coords)
    assert found.y_first.dims == ("gain", "input") and list(found.input) == list("abc")
    for kind in ("y_first", "y_total"):
        assert (abs(found[kind] - expected) < 4 * found[f"{kind}_mcse"]).all()
        assert found[f"{kind}_mcse"].max() < 0.1
    assert found.hiss_total.isnull().all() and found.noise_total.isnull().all()
    with pytest.warns(UserWarning, match="No Sobol indices for hiss"):
        sensitivity(store, metrics=["hiss"])


@pytest.mark.slow
def test_the_summary_and_the_report_show_the_indices(store, cli, tmp_path):
    page = mcstudy.write_report(store, tmp_path / "page.html").read_text()
    for text in (cli("summary", store).out, page):
        assert "Sobol indices of y" in text and "No Sobol indices for hiss" in text
        assert "Warning" not in text
    assert "What decides y" in page


@pytest.mark.slow
def test_what_biases_the_indices_is_warned_of(run):
    data = run(study(1, 32, ["y", "part"]))
    with pytest.warns(UserWarning, match="too few members to tell its noise"):
        sensitivity(data, metrics=["y"])
    with pytest.warns(UserWarning) as caught:
        assert sensitivity(data, metrics=["part"]).part_total.values[1:].tolist() == [0, 0]
    assert "of the design's 32 rows" in str(caught[0].message)


def test_indices_need_the_whole_design(store, run):
    with pytest.raises(InputError, match='every case of "draw"'):
        sensitivity(xr.open_zarr(store).isel(draw=slice(100)))
    with pytest.raises(InputError, match='sample = "saltelli"'):
        sensitivity(run(study(2, 2, ["y"]).replace(sweep={"a": [0.0, 1.0]})))
