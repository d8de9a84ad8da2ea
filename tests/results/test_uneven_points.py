"""New questions for real stores in which each point has its own number of members."""

import json

import pytest
import xarray as xr

import mcstudy
from mcstudy import Mean, Model, Output, Proportion, ResultWarning, Section, parameter, stage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Noise(Section):
    width: float = parameter(1.0, "Standard deviation")


@stage({"y": Output("y")}, seconds=1e-5)
def draw(width, rng):
    return {"y": width * rng.normal()}


MODEL = Model("noise", sections={"noise": Noise}, stages=[draw], metrics={"mean": Mean("y")})


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    def run(seed, mcse):
        study = mcstudy.Study(MODEL, members=100, seed=seed, sweep={"width": [1.0, 3.0]})
        store = tmp_path_factory.mktemp("uneven") / "store"
        options = {"until": {"mean": mcse}, "each_point": True, "progress": False}
        return mcstudy.run(study, store, client=client, **options).load()

    return run(0, 0.08), run(0, 0.06), run(1, 0.08)


def share(data, flags):
    return mcstudy.summarize(data.assign(flag=flags), metrics={"share": Proportion("flag")})


def test_a_variable_of_two_points_counts_the_members_that_both_have(runs):
    narrow, wide = (runs[0].y.sel(width=width, drop=True) for width in (1, 3))
    found = share(runs[0], wide > narrow)
    assert found.share_members == narrow.count() < wide.count()
    assert found.share == pytest.approx((narrow > 0).sum() / narrow.count())


def test_a_comparison_with_a_point_that_has_fewer_members_is_warned_of(runs):
    y = runs[0].y
    assert (share(runs[0], y > 0).share_members == y.count("member")).all()
    base = y.sel(width=1, drop=True)
    for flags in y > base, ~(y <= base):
        with pytest.warns(ResultWarning, match="a point that has fewer"):
            share(runs[0], flags)


def test_the_same_members_twice_are_warned_of_although_their_points_stopped_elsewhere(runs):
    mcstudy.summarize(xr.concat([runs[0], runs[2]], "member"))
    with pytest.warns(ResultWarning, match="same members more than once"):
        mcstudy.summarize(xr.concat(runs[:2], "member"))


def test_combined_runs_record_the_members_of_all_at_each_point(runs):
    both = mcstudy.combine([runs[0], runs[2]])
    assert json.loads(both.members_by_point) == both.y.count("member").values.tolist()
