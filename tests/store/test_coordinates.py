"""Cases in a store: their coordinates, their values, and going on with them."""

from typing import Literal

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Mean, Model, Output, Section, Study, parameter, stage
from mcstudy.engine.plan import Plan
from mcstudy.store.files import open_files
from mcstudy.store.metadata import find_manifest, stored_axes
from mcstudy.study import designs
from mcstudy.study.study import resolved
from tests import toys

SETUP = {"a": {"gain": 2}, "long": {"steps": 6, "trouble": "declared"}, "c": {"offset": 1}}
DRAW = {
    "sample": "saltelli",
    "num": 2,
    "inputs": {"spread": {"lognormal": [0, 1]}, "inverted": [True, False]},
}


def crossed(members=8, **changes):
    sweep = {"setup": SETUP, "every": [2, 3], "draw": DRAW} | changes
    return toys.study(members, sweep=sweep, keep=["path"])


def test_each_cell_holds_what_its_point_gives_alone(run, tmp_path):
    study = crossed()
    found = run(study, chunk_size=8)
    assert found["end"].dims == ("setup", "draw", "member")
    assert found["gain"].values.tolist() == [2, 1, 1]
    assert found["offset"].values.tolist() == ["auto", "auto", "1.0"]
    assert found["spread"].attrs["units"] == "m"
    for point in [{"setup": "long", "every": 3, "draw": 6}, {"setup": "c", "every": 2, "draw": 3}]:
        alone, cell = run(study.replace(parameters=point), chunk_size=8), found.sel(point)
        for name, array in alone.items():
            np.testing.assert_array_equal(cell[name].sel(array.coords), array)
    replayed = mcstudy.replay(study.replace(parameters=point), tmp_path / "one", member=5)
    assert replayed["reading"].values.item() == cell["reading"].sel(member=5)


def test_cases_share_the_stages_that_they_do_not_change():
    plan = Plan(resolved(toys.study(sweep={"setup": SETUP})).grid, ["reading"])
    assert [len(variants) for variants in plan.variants.values()] == [2, 3]


@pytest.mark.slow
def test_a_store_of_cases_grows_and_retries_to_the_same_numbers(run, tmp_path):
    study = toys.study(12, sweep={"setup": SETUP})
    run(study.replace(members=7), tmp_path / "s", chunk_size=4)
    grown = run(study, tmp_path / "s", retry_failed=True)
    xr.testing.assert_identical(grown, run(study, chunk_size=4))


def test_a_store_keeps_its_draws_if_they_would_now_be_others(run, tmp_path, monkeypatch):
    expected = run(crossed(4, every=[9]), chunk_size=2)
    run(crossed(2, every=[9]), tmp_path / "s", chunk_size=2)
    monkeypatch.setattr(designs, "_NO_MEMBER", 2**63)
    assert resolved(crossed()).axes[2].columns["spread"] != expected["spread"].values.tolist()
    xr.testing.assert_identical(run(crossed(4, every=[9]), tmp_path / "s"), expected)


@pytest.mark.slow
def test_other_cases_are_refused_and_a_lost_coordinate_is_repaired(run, tmp_path):
    store = tmp_path / "s"
    expected = run(crossed(1), store)
    for change, message in [
        ({"setup": SETUP | {"a": {"gain": 3}}}, "the cases of setup have changed"),
        ({"setup": dict(reversed(SETUP.items()))}, r'setup was the cases \["a", "long", "c"\]'),
        ({"draw": DRAW | {"num": 4}}, "draw was a saltelli sample with num = 2, and is"),
        ({"draw": DRAW | {"inputs": dict(reversed(DRAW["inputs"].items()))}}, "cases of draw"),
    ]:
        with pytest.raises(InputError, match=message):
            run(crossed(1, **change), store)
    (store / "spread/c/0").unlink()
    with pytest.raises(InputError, match="missing or damaged file, spread"):
        mcstudy.summarize(store)
    xr.testing.assert_identical(run(crossed(1), store), expected)


class Odd(Section):
    weights: tuple[float, ...] = parameter((1.0,), "Weights")
    cap: float | Literal["none"] | None = parameter(None, "Cap")
    flag: bool | int = parameter(0, "Flag")


@stage({"x": Output("x")})
def weigh(odd):
    return {"x": sum(odd.weights) + 100 * (odd.flag is True)}


def test_lists_and_mixed_types_reach_the_stage_and_come_back_from_the_store(run, tmp_path):
    model = Model("odd", sections={"odd": Odd}, stages=[weigh], metrics={"m": Mean("x")})
    cases = {"one": {"flag": 1}, "true": {"flag": True}}
    inputs = {"weights": [[1, 2], []], "cap": [None, "none", 2]}
    sweep = {"kind": cases, "draw": {"sample": "latin", "num": 6, "inputs": inputs}}
    study = Study(model, members=1, sweep=sweep)
    found = run(study, tmp_path / "s")
    sums = (found["weights"] == "[1.0, 2.0]") * 3
    assert sums.sum() == 9 and (found["x"] == sums + 100 * (found["kind"] == "true")).all()
    files = open_files(tmp_path / "s")
    assert stored_axes(files, find_manifest(files)) == resolved(study).axes
