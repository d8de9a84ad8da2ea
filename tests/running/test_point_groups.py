"""The points of a few chunks go to the workers in groups, and come back as the same chunk."""

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import Mean, Model, Output, Study, stage
from mcstudy.cluster.connect import ClusterChoice
from mcstudy.engine.partial_results import independent
from mcstudy.running import sizing
from mcstudy.running.preparing import Options, prepare
from mcstudy.store.layout import Layout
from tests import toys

INPUTS = {"spread": {"uniform": [1, 2]}, "steps": [2, 3, 4], "trouble": ["none", "declared"]}


@stage({"x": Output("x")}, batched=True, seconds=1e-5)
def quick(gain, streams):
    return {"x": gain * streams.members}


QUICK = Model("quick", sections={"sensor": toys.Sensor}, stages=[quick], metrics={"m": Mean("x")})


def sampled(members, num, sample="sobol", **more):
    sweep = {"draw": {"sample": sample, "num": num, "inputs": INPUTS}, **more}
    return toys.study(members, sweep=sweep, keep=["path"], every=2)


@pytest.mark.parametrize("most", [2, 5, 100])
def test_no_two_point_groups_have_work_in_common(most):
    plan = Layout(sampled(1, 8, "saltelli", gain=[1, 2])).plan
    groups = independent(plan, most, np.ones(80))
    assert 1 < len(groups) <= most
    assert sorted(np.concatenate(groups)) == list(range(80))
    for node, variants in plan.variants.items():
        used = [{plan.variant_at[node][point] for point in group} for group in groups]
        assert sum(map(len, used)) == len(variants)


def cut(study, folder, chunks, **options):
    store = prepare(study, folder / "unwritten", Options(ClusterChoice(), **options))
    return sizing.point_groups(store, range(chunks))


def test_points_stay_whole_if_they_share_a_stage_or_the_chunks_are_many(tmp_path):
    assert cut(toys.study(sweep={"gain": range(500)}), tmp_path, 1) == [()]
    study = sampled(6400, 64)
    assert len(cut(study, tmp_path, 4, chunk_size=16)) > 1
    assert cut(study, tmp_path, 400, chunk_size=16) == [()]


def test_many_points_of_a_quick_model_do_not_make_chunks_so_small_that_calls_cost_most():
    layout = Layout(Study(QUICK, sweep={"gain": range(2000)}))
    assert layout.chunking.chunk * layout.plan.seconds() > 2 * layout.plan.overhead_seconds()


def test_a_store_is_the_same_with_point_groups_also_when_it_retries_or_reuses(
    run, tmp_path, monkeypatch
):
    study = sampled(5, 12)
    expected = run(study, tmp_path / "whole", chunk_size=3)
    monkeypatch.setattr(sizing, "_LEAST_TASK_S", 0.1)
    assert len(cut(study, tmp_path, 2, chunk_size=3)) > 3
    run(study, tmp_path / "cut", chunk_size=3)
    assert toys.files_of(tmp_path / "cut") == toys.files_of(tmp_path / "whole")
    xr.testing.assert_identical(run(study, tmp_path / "cut", retry_failed=True), expected)
    run(sampled(5, 7), tmp_path / "old", chunk_size=3)
    first, *others = cut(study, tmp_path, 2, chunk_size=3, reuse=tmp_path / "old")
    assert others and first[:8] == tuple(range(8))  # The seven that are taken count as no work.
    found = run(study, tmp_path / "new", chunk_size=3, reuse=tmp_path / "old")
    xr.testing.assert_identical(found, expected)
    assert mcstudy.status(tmp_path / "new") == mcstudy.status(tmp_path / "whole")


@pytest.mark.filterwarnings("ignore:.* members failed")
@pytest.mark.parametrize(("every", "count"), [(1, 1), (2, 0)])
def test_a_model_that_always_fails_shows_before_its_only_chunk_ends(
    client, tmp_path, monkeypatch, capsys, every, count
):
    monkeypatch.setattr(sizing, "_LEAST_TASK_S", 0.1)
    draw = {"sample": "sobol", "num": 48, "inputs": {"spread": INPUTS["spread"]}}
    study = toys.study(3, sweep={"draw": draw}, trouble="raise", every=every)
    mcstudy.run(study, tmp_path / "s", client=client)
    assert capsys.readouterr().err.count("All members have failed at the") == count
