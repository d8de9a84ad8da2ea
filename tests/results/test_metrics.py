"""Every kind of metric from a store: in summaries, differences, tables, targets and tunings."""

import csv
import io
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Mean, Proportion, Quantile, Ratio, Study, difference, summarize
from mcstudy.results import summary as summary_module
from mcstudy.running.precision import _read_target
from tests.results import waiting

pytestmark = pytest.mark.filterwarnings("error")
CASES = {"=short": {"stops": 2, "limit": 9.0}, "long": {"stops": 3}}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("metrics") / "queue.zarr"
    study = waiting.study(sweep={"route": CASES, "scale": [1.0, 2.0]})
    mcstudy.run(study, path, client=client, progress=False, chunk_size=64)
    return path


def with_metrics(members, **metrics):
    return Study(replace(waiting.model, metrics=metrics), members=members)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # xarray's, of padding.
def test_a_summary_equals_plain_xarray(store):
    data, found = xr.open_zarr(store).load(), summarize(store)
    expected = {
        "spread": data.wait.std("member", ddof=1),
        "p90": data.wait.quantile(0.9, "member"),
        "flow": data["load"].mean("member") / data.wait.mean("member"),
        "arrival": data.times.mean("member"),
        "pace": data.times.mean("member") / data["load"].mean("member"),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values.transpose(*found[name].dims))
    assert found.pace.dims == ("route", "scale", "stop")
    assert found.arrival_members.sel(scale=1, stop=2).values.tolist() == [0, 200]
    assert (found.flow.units, found.p90.units) == ("kg/s", "s")


@pytest.mark.parametrize("where", [{"route": "long"}, {"stop": 1}, {"route": "=short", "stop": 2}])
def test_the_summary_of_a_selection_is_that_selection_of_the_summary(store, where):
    found, expected = summarize(xr.open_zarr(store).sel(where)), summarize(store).sel(where)
    xr.testing.assert_allclose(found, expected.drop_vars("stop") if "stop" in where else expected)


def test_a_missing_file_of_an_array_is_not_taken_for_padding(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "s")
    (copy / "times/c/0/0/1/0").unlink()
    with pytest.raises(InputError, match='lacks values of "times"'):
        summarize(xr.open_zarr(copy))


def test_cases_and_elements_are_compared_by_their_labels(store):
    expected = {"spread": 1, "p90": 1, "flow": -0.5, "arrival": 1}
    long = xr.open_zarr(store).sel(route="long")
    doubled = difference(long, {"scale": 2}, {"scale": 1}, metrics=list(expected), relative=True)
    for name, value in expected.items():
        np.testing.assert_allclose(doubled[name], value)
        assert (doubled[f"{name}_mcse"] < 1e-12).all() and doubled[name].units == "1"
    step = difference(store, {"route": "long", "stop": 2}, {"route": "=short", "stop": 1})
    first = summarize(store).sel(route="long", stop=0)
    np.testing.assert_allclose(
        [step.arrival, step.arrival_mcse], [first.arrival, first.arrival_mcse]
    )
    with pytest.raises(InputError, match='Give a label of "route"'):
        difference(store, {"stops": 2}, {"stops": 3})


def test_dividing_by_a_value_near_zero_warns(store):
    with pytest.warns(UserWarning, match="relative difference in lateness may be far off"):
        difference(store, {"route": "long"}, {"route": "=short"}, relative=True)


def test_proportions_that_no_member_tells_apart_are_not_equal_for_certain(store, run):
    rare = xr.open_zarr(store).sel(route="=short").isel(member=slice(20))
    assert not rare.late.any()
    with pytest.warns(UserWarning, match="lateness is the same for all 20 members.* Up to 14%"):
        found = difference(rare, {"scale": 2}, {"scale": 1}, metrics=["lateness"])
    assert found.lateness == found.lateness_mcse == 0
    difference(store, {"stop": 1}, {"stop": 0}, metrics=["lateness"])  # It has no such dimension.


def test_the_csv_keeps_a_row_for_each_point(store, cli):
    found, rows = (
        summarize(store),
        list(csv.DictReader(io.StringIO(cli("summary", store, "--csv").out))),
    )
    assert [row["route"] for row in rows] == ["'=short", "'=short", "long", "long"]
    assert [row["stops"] for row in rows] == ["2", "2", "3", "3"]
    assert rows[0]["arrival[stop=2]"] == "" and rows[0]["lateness_low"] == "0.0"
    assert float(rows[3]["pace_mcse[stop=1]"]) == found.pace_mcse[1, 1, 1]


def test_the_table_has_the_metrics_that_fit_or_that_are_chosen(store, cli, monkeypatch):
    def printed(width, *options):
        monkeypatch.setenv("COLUMNS", str(width))
        lines = cli("summary", store, *options).out.splitlines()
        assert max(map(len, lines[1:])) <= width
        return lines, [word for line in lines if line.startswith("route") for word in line.split()]

    lines, heads = printed(200)
    assert set(heads) >= set(waiting.model.metrics)
    assert "0 [0, 0.018]" in lines[3]
    lines, heads = printed(60)
    assert "usual_miss" not in heads and "usual_miss" in " ".join(lines)
    _, heads = printed(60, "--metrics", "usual_miss,flow", "--metrics", "p90")
    assert set(heads) & set(waiting.model.metrics) == {"usual_miss", "flow", "p90"}
    ending = cli("summary", store, "--metrics", "p9")
    assert ending.code == 2 and 'Did you mean "p90"' in ending.err


def test_a_thin_tail_warns_everywhere_until_it_has_its_members(run, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(summary_module, "MEMBERS", 64)
    study, path = with_metrics(64, p=Quantile("wait", 0.9)), tmp_path / "s"
    for action in (lambda: run(study, path), lambda: summarize(path)):
        with pytest.warns(UserWarning, match="too few members beyond it.* needs 100 members"):
            action()
    assert "too few members" in cli("summary", path).out
    assert "too few members" in mcstudy.write_report(path, tmp_path / "page.html").read_text()
    assert run(study, path, until={"p": 100}).sizes["member"] == 128


def test_a_target_may_be_a_share_of_the_value(run):
    found = summarize(run(waiting.study(128), until={"spread": "5%", "arrival": " 4 %"}))
    shares = [found.spread_mcse / found.spread / 0.05, found.arrival_mcse / found.arrival / 0.04]
    assert 0.4 < max(float(each.max()) for each in shares) <= 1


def test_a_share_of_nothing_is_never_reached_and_a_tied_quantile_is(run):
    never = with_metrics(64, p=Proportion("late")).replace(parameters={"limit": 99.0})
    with pytest.warns(UserWarning, match="cannot be told from zero.*cap of 200"):
        run(never, until={"p": "10%"}, max_members=200)
    assert run(with_metrics(64, p=Quantile("late", 0.5)), until={"p": "1%"}).sizes["member"] == 64


@pytest.mark.parametrize(
    ("target", "worst", "words"),
    [
        (100, 101.3, "is 101, above 100."),
        (100, 1234.0, "is 1200, above 100."),
        (0.1234, 0.123412, "is 0.12341, above 0.1234."),
        ("7%", 0.070004, "is 7.0004% of it, above 7%."),
    ],
)
def test_a_missed_target_has_the_digits_that_show_it(target, worst, words):
    assert _read_target("m", target).missed("m", worst).endswith(words)


@mcstudy.stage({"path": mcstudy.Output("path", dims=("time",))})
def set_out(rng):
    return {"path": [0, rng.uniform(1, 2)]}


def test_the_fixed_start_of_a_path_needs_no_more_members(run):
    metrics = {"place": Mean("path"), "one": Ratio("path", "path"), "m": Quantile("path", 0.5)}
    model = mcstudy.Model("path", sections={}, stages=[set_out], dims={"time": 2}, metrics=metrics)
    data = run(Study(model, members=40), until={"place": "10%"}, max_members=80)
    assert data.sizes["member"] == 40 and np.isnan(summarize(data).one[0])


def test_a_replay_is_not_told_to_use_more_members(tmp_path):
    mcstudy.replay(waiting.study(), tmp_path / "r", member=3)
    summarize(tmp_path / "r")


@pytest.mark.parametrize("target", ["0%", "-2%", "%", "two%", "nan%", "2", True])
def test_a_bad_target_is_refused(run, target):
    with pytest.raises(InputError, match='such as "2%"'):
        run(waiting.study(), until={"spread": target})


def test_an_interval_yields_to_a_metric_of_its_name(run):
    found = summarize(run(with_metrics(8, p=Proportion("late"), p_low=Mean("wait"))))
    assert found.p_low.units == "s" and "p_high" not in found


@pytest.mark.slow
@pytest.mark.parametrize(("name", "space"), [("usual_miss", "limit"), ("flow", "scale")])
def test_a_tuning_scores_trials_as_a_summary_does(client, run, tmp_path, name, space):
    tune = {"minimize": name, "trials": 3, "space": {space: [0.4, 2.0, 5.0]}}
    with pytest.warns(UserWarning, match="edge of its range"):
        best = mcstudy.tune(
            waiting.study(100, tune=tune), tmp_path / "t", client=client, progress=False
        )
    found = summarize(run(waiting.study(100, sweep=tune["space"])))
    assert best["params"] == {space: found[name].idxmin()}
    winner = found.sel(best["params"])
    assert best["value"] == pytest.approx(float(winner[name]))
    assert best["value_mcse"] == pytest.approx(float(winner[f"{name}_mcse"]))
    assert "arrival" in summarize(tmp_path / "t" / "holdout.zarr")


def test_an_array_is_no_objective(tmp_path):
    study = waiting.study(tune={"minimize": "arrival", "space": {"scale": [1.0, 2.0]}})
    with pytest.raises(InputError, match="must be one number"):
        mcstudy.tune(study, tmp_path / "t")


@pytest.mark.filterwarnings("ignore:p has too few")
def test_a_released_store_grows_with_new_metrics(run, tmp_path):
    root = Path(__file__).parents[2]
    folder = shutil.copytree(root / "experiments/own_model", tmp_path / "own")
    path = shutil.copytree(root / "tests/store/format-1/option.zarr", tmp_path / "s")
    more = '"p": Quantile("payoff", 0.7), "r": Ratio("payoff", "exercised"), "move":'
    text = (folder / "model.py").read_text().replace('"move":', more)
    (folder / "model.py").write_text(text.replace("import RMS,", "import Quantile, Ratio, RMS,"))
    data = run(Study.from_file(folder / "study.toml").replace(members=60), path)
    found = summarize(path)
    np.testing.assert_allclose(found.p, data.payoff.quantile(0.7, "member"))
    np.testing.assert_allclose(found.r, data.payoff.where(data.exercised > 0).mean("member"))
