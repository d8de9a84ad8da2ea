"""With each_point, a point has the first members of the whole ensemble, and only those it needs."""

import json
from collections import Counter

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study
from tests import toys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
MODEL = """
from mcstudy import Mean, Model, Output, Proportion, Section, parameter, stage
class P(Section):
    rate: float = parameter(0.5, "Chance of a hit")
    gain: float = parameter(1.0, "Gain")
    fragile: float = parameter(0.0, "Chance of a failure")
@stage({"u": Output("u"), "number": Output("member")}, batched=True, seconds=1e-6)
def draw(streams):
    return {"u": streams.uniform(), "number": streams.members}
@stage({"hit": Output("hit")}, batched=True)
def shoot(u, number, rate, fragile):
    with open(__file__ + ".log", "a") as log:
        log.write(f"{rate} {len(u)}\\n")
    return {"hit": u < rate, "failed": dict.fromkeys((u > 1 - fragile).nonzero()[0], "broken")}
@stage({"y": Output("y")}, batched=True)
def scale(hit, gain):
    return {"y": hit * gain}
metrics = {"share": Proportion("hit"), "level": Mean("y")}
model = Model("m", sections={"p": P}, stages=[draw, shoot, scale], metrics=metrics)
"""
RATES = [0.5, 0.1, 0.02]
TARGET = {"until": {"share": "10%"}, "each_point": True}


@pytest.fixture
def study(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    return Study(f"{tmp_path / 'm.py'}:model", members=50, sweep={"rate": RATES})


@pytest.fixture
def computed(tmp_path, monkeypatch):
    """Return the members that were computed at each rate, since the last call."""
    monkeypatch.setattr("mcstudy.engine.repeatability.RepeatCheck.check", lambda *arguments: None)

    def count():
        counts, log = Counter(), tmp_path / "m.py.log"
        for rate, members in map(str.split, log.read_text().splitlines()):
            counts[float(rate)] += int(members)
        log.write_text("")
        return counts

    return count


def counts_of(data):
    return (data.status != 3).sum("member")


def assert_is_part_of_the_whole(run, study, data):
    whole, is_needed = run(study.replace(members=data.sizes["member"])), data.status != 3
    assert (is_needed == (data.member < counts_of(data))).all()
    xr.testing.assert_equal(data.status, whole.status.where(is_needed, 3))
    for name, array in data.drop_vars("status").drop_dims("chunk", errors="ignore").items():
        has_value = is_needed.any([dim for dim in is_needed.dims if dim not in array.dims])
        xr.testing.assert_equal(array, whole[name].where(has_value))


def test_each_point_gets_what_it_needs_and_no_more(run, study, computed, tmp_path):
    data = run(study, tmp_path / "s", chunk_size=1024, **TARGET)
    summary, counts = mcstudy.summarize(tmp_path / "s"), counts_of(data)
    needed = 100 * (1 - data.rate) / data.rate
    assert (summary.share_mcse <= 0.1 * summary.share).all() and (summary.members == counts).all()
    assert (counts < 1.5 * needed).all() and sum(computed().values()) < 1.1 * counts.sum()
    assert (data.format_version, json.loads(data.members_by_point)) == (3, counts.values.tolist())
    assert mcstudy.status(tmp_path / "s").pending == 0 == summary.pending.max()
    paired = mcstudy.difference(data, {"rate": 0.1}, {"rate": 0.02}, metrics=["share"])
    assert paired.share_members == counts.sel(rate=0.1)
    assert_is_part_of_the_whole(run, study, data)


def test_it_resumes_and_grows_and_computes_only_what_it_lacks(run, study, computed, tmp_path):
    store = tmp_path / "s"
    first, before = run(study, store, chunk_size=512, **TARGET), toys.files_of(store)
    mcstudy.run(study, store, cluster="never-read.toml", **TARGET)
    for chunk in 0, 3:
        (store / f"hit/c/0/{chunk}").unlink()
    run(study, store)
    assert toys.files_of(store) == before
    computed()
    wider = run(study.replace(members=3000), store)
    assert counts_of(wider).values.tolist() == [3000, 3000, counts_of(first)[2]]
    assert computed()[0.02] <= 512  # Only to check it.
    finer = run(study, store, until={"share": "2%"}, each_point=True, max_members=10**6)
    assert counts_of(finer)[0] == 3000 < counts_of(finer)[1] < counts_of(finer)[2]
    assert_is_part_of_the_whole(run, study, finer)


def test_a_run_that_stops_within_a_round_ends_as_an_unbroken_one(run, study, tmp_path, monkeypatch):
    run(study, whole := tmp_path / "whole", chunk_size=512, **TARGET)
    run(study, store := tmp_path / "s", chunk_size=512, **TARGET)
    run(study.replace(members=2000), whole)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("mcstudy.running.backlog.Backlog.record", lambda *arguments: 1 / 0)
        run(study.replace(members=2000), store)
    assert 1700 < mcstudy.status(store).pending <= 2048
    run(study, store)
    assert toys.files_of(store) == toys.files_of(whole)


def test_without_the_flag_all_points_rise_to_what_the_worst_needs(run, study, tmp_path):
    first = counts_of(run(study, tmp_path / "s", **TARGET))
    data = run(study, tmp_path / "s", until={"share": 0.01})
    assert 2500 <= counts_of(data)[0] == counts_of(data)[1] < counts_of(data)[2] == first[2]


@pytest.mark.parametrize("options", [TARGET, {}], ids=["uneven", "even"])
def test_it_is_reused_and_reuses(run, study, computed, tmp_path, options):
    old = counts_of(run(study, tmp_path / "old", chunk_size=300, **TARGET))
    wider = study.replace(members=50 if options else 2000, sweep={"rate": [0.05, *RATES]})
    expected = run(wider, chunk_size=256, **options)
    computed()
    xr.testing.assert_identical(
        run(wider, chunk_size=256, reuse=tmp_path / "old", **options), expected
    )
    lacking = max(int(counts_of(expected)[2] - old[1]), 0)
    assert lacking <= computed()[0.1] <= lacking + 300


def test_failures_stay_with_their_points_and_can_be_retried(run, study, tmp_path):
    study = study.replace(sweep={"fragile": [0.1, 0], "rate": RATES, "gain": [1, 2]})
    data = run(study, tmp_path / "s", chunk_size=700, **TARGET)
    assert_is_part_of_the_whole(run, study, data)
    assert mcstudy.status(tmp_path / "s").failed == (data.status == 2).any(list(study.sweep)).sum()
    xr.testing.assert_identical(run(study, tmp_path / "s", retry_failed=True), data)


def test_a_point_with_sums_stops_at_the_end_of_a_chunk(run, tmp_path):
    study = toys.study(sweep={"gain": [1, 2], "spread": [1, 1.5]})
    data = run(study, tmp_path / "s", chunk_size=48, until={"level": 0.2}, each_point=True)
    counts = counts_of(data)
    assert len(np.unique(counts)) > 2 and ((counts % 48 == 0) | (counts == counts.max())).all()
    xr.testing.assert_allclose(data.reading_sum.sum("chunk"), data.reading.sum("member"))
    assert mcstudy.summarize(tmp_path / "s").locking.notnull().all()
    assert_is_part_of_the_whole(run, study, data)


def test_a_point_whose_members_all_agree_keeps_up_with_the_others(run, study):
    study = study.replace(sweep={"rate": [0.5, 0.005, 0]})
    with pytest.warns(UserWarning, match="the same level at 1 of 3 points"):
        counts = counts_of(run(study, until={"level": "10%"}, each_point=True))
    assert counts[0] < 1000 and counts[1] == counts[2] > 10_000


def test_the_cap_and_a_target_that_biases_are_named(run, study):
    with pytest.warns(UserWarning) as caught:
        data = run(study, until={"share": "40%"}, each_point=True, max_members=120)
    said = " ".join(str(each.message) for each in caught)
    assert "cap of 120 members is reached" in said and "by 0.4 standard errors" in said
    assert counts_of(data).values[[0, 2]].tolist() == [100, 120]


def test_it_needs_a_target(study, tmp_path):
    with pytest.raises(InputError, match="needs a target"):
        mcstudy.run(study, tmp_path / "s", each_point=True)


def test_an_accepted_change_owns_up_to_what_it_fills_in(run, study, tmp_path):
    run(study, tmp_path / "s", chunk_size=512, **TARGET)
    (tmp_path / "m.py").write_text(MODEL.replace("u < rate", "u <= rate * 2"))
    changed = study.replace(model=f"{tmp_path / 'm.py'}:model")
    for members, options in (2000, {"accept_changes": True}), (9000, {}):
        with pytest.warns(UserWarning, match="earlier members .* that a point lacked"):
            run(changed.replace(members=members), tmp_path / "s", **options)
