"""New metrics of a finished store, and joining runs."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Mean, Proportion, Quantile, ResultWarning, combine, summarize
from mcstudy.common.warnings import collect_warnings
from tests import toys

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SWEEP = {"gain": [1.0, 2.0], "trouble": ["none", "declared"]}


@pytest.fixture(scope="module")
def stores(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")
    for seed, members, chunk in (1, 40, 16), (2, 24, 8):
        study = toys.study(members, sweep=SWEEP, seed=seed, keep=["path"] * (seed == 1))
        with pytest.warns(ResultWarning, match="members failed"):
            mcstudy.run(study, folder / f"{seed}", client=client, progress=False, chunk_size=chunk)
    return [folder / "1", folder / "2"]


@pytest.fixture(scope="module")
def data(stores):
    return [xr.open_zarr(each).load() for each in stores]


def test_a_store_gives_new_metrics_of_its_outputs(stores, data):
    metrics = {"middle": Quantile("reading", 0.5), "track": Mean("path")}
    found = summarize(stores[0], metrics=metrics)
    xr.testing.assert_allclose(found.middle, data[0].reading.median("member"))
    xr.testing.assert_allclose(found.track, data[0].path.mean("member"))
    assert found.middle.units == "V" and "level" not in found
    step = mcstudy.difference(stores[0], {"step": 3}, {"step": 2}, metrics={"track": Mean("path")})
    assert step.track == pytest.approx(data[0].path.diff("step")[:, 2].mean())


def test_a_derived_variable_leaves_out_members_that_failed(data):
    reading = data[0].reading
    more = data[0].assign(high=reading > 0, part=reading.where(reading > 0))
    more.high.encoding["source"] = "as if it had been saved"
    found = summarize(more, metrics={"share": Proportion("high"), "above": Mean("part")})
    xr.testing.assert_allclose(found.share, (reading > 0).sum("member") / reading.count("member"))
    xr.testing.assert_allclose(found.above, more.part.mean("member"))


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"m": Mean("readng")}, 'Did you mean "reading"'),
        ({"m": Mean("reading_sum")}, "for each member"),
        ({"m": "level"}, "not a new metric"),
        ({"m": Mean}, "not a new metric"),
        ([Mean("reading")], "Give a new metric a name"),
        ({"gain": Mean("reading")}, "another name"),
        ({"m": Mean("end"), "m_mcse": Mean("end")}, "another name"),
    ],
)
def test_a_new_metric_is_checked(stores, metrics, message):
    with pytest.raises(InputError, match=message):
        summarize(stores[0], metrics=metrics)


def test_combined_runs_are_summarised_as_one_ensemble(stores, data):
    both = combine(stores)
    found = summarize(both)
    reading = xr.concat([each.reading for each in data], "member")
    xr.testing.assert_allclose(found.level, reading.mean("member"))
    xr.testing.assert_allclose(found.level_mcse, reading.std("member", ddof=1) / found.members**0.5)
    counts = sum(each.digits.sum(["group", "chunk"]) for each in data)
    distance = abs(counts / found.members - 1 / toys.BINS).sum("bin") / 2
    xr.testing.assert_allclose(found.locking, distance)
    assert (both.seed[40], both.member_in_run[40], both.member[40]) == (2, 0, 40)
    assert "path" not in both
    for members in slice(32), 50:
        assert summarize(both.isel(member=members)).locking.isnull().all()


def test_saved_combined_runs_have_the_status_of_their_members(stores, data, tmp_path):
    warnings.filterwarnings("ignore", "Consolidated metadata")
    combine(data).drop_encoding().to_zarr(tmp_path / "both.zarr")
    found, failed = (
        mcstudy.status(tmp_path / "both.zarr"),
        sum(mcstudy.status(s).failed for s in stores),
    )
    assert (found.done, found.failed, found.pending) == (64 - failed, failed, 0)


def test_parts_of_one_run_may_be_combined_and_combined_again(data):
    parts = [data[0].isel(member=part) for part in (slice(10), slice(10, None))]
    found = summarize(combine([combine([parts[0], data[1]]), parts[1]]))
    xr.testing.assert_allclose(found, summarize(combine(data))[list(found)])
    assert "level" in found and "locking" not in found


def test_shared_members_and_other_studies_are_refused(stores, data, run):
    drawn = {"draw": {"sample": "sobol", "num": 2, "inputs": {"gain": {"uniform": [0, 1]}}}}
    for results, message in [
        ([stores[0], data[0].isel(member=slice(5))], "share 5 members of seed 1"),
        ([combine(data), stores[1]], "share 24 members of seed 2"),
        ([data[0], data[1].sel(gain=[2.0])], "values of gain differ"),
        ([run(toys.study(4)), run(toys.study(4, seed=2, spread=2))], "spread was 1.0, and is 2.0"),
        ([run(toys.study(2, seed=seed, sweep=drawn)) for seed in (1, 2)], "draws its own cases"),
        (stores[0], "Give a list"),
    ]:
        with pytest.raises(InputError, match=message):
            combine(results)


def test_runs_of_other_code_are_combined_with_a_lasting_warning(run, tmp_path):
    first = run(toys.study_from(tmp_path, "rng: return {'x': rng.random()}", members=8))
    other = toys.study_from(tmp_path, "rng: return {'x': 2 * rng.random()}", members=8)
    second = run(other.replace(seed=5))
    with pytest.warns(ResultWarning, match="other code"):
        both = combine([first, second])
    with pytest.warns(ResultWarning, match="other code"):
        summarize(both)


def test_the_same_members_twice_are_warned_of_and_those_of_another_seed_are_not(data):
    first, second = (each[["reading", "alarm", "status"]] for each in data)
    assert summarize(xr.concat([first, second], "member")).members.max() == 64
    for runs in [first, first], [first, second, first.isel(member=slice(20))]:
        with pytest.warns(ResultWarning, match="same members more than once"):
            summarize(xr.concat(runs, "member"))


@pytest.mark.parametrize(
    "store", sorted(Path(__file__).parents[1].glob("store/*/*.zarr")), ids=lambda path: path.name
)
def test_a_released_store_answers_new_questions(store, tmp_path):
    store = shutil.copytree(store, tmp_path / "copy.zarr")
    stored = xr.open_zarr(store)
    output = next(name for name in stored if name != "status" and "member" in stored[name].dims)
    halves = [stored.isel(member=slice(start, None, 2)) for start in (0, 1)]
    for results in store, combine(halves):
        with collect_warnings() as warned:
            found = summarize(results, metrics={"new": Mean(output)})
        assert all("which was accepted" in text for text in warned)
        np.testing.assert_allclose(found.new, stored[output].mean("member"), rtol=1e-6)
