"""A store that reuses another equals one made from nothing, and computes only what is new."""

import json
import shlex
import shutil
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Study
from mcstudy.engine.calls import Caller
from tests import toys

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RELEASED = Path(__file__).with_name("format-1")
MODEL = """
import warnings
from mcstudy import Mean, Model, Output, Section, parameter, stage
class P(Section):
    a: float = parameter(1.0, "a")
    b: list[int] = parameter([1], "b")
@stage({"x": Output("x")})
def draw(p, rng):
    x = p.a * rng.normal() + sum(p.b)
    if x > 5:
        raise ValueError("too large")
    return {"x": x}
model = Model("m", sections={"p": P}, stages=[draw], metrics={"m": Mean("x")})
"""


@pytest.fixture
def plain(tmp_path):
    """Make studies of a model with one stage and no sums, which fails where a is large."""

    def make(members=24, *, edit=("", ""), seed=0, parameters=None, **sweep):
        (tmp_path / "m.py").write_text(MODEL.replace(*edit))
        reference = f"{tmp_path / 'm.py'}:model"
        return Study(reference, members=members, seed=seed, parameters=parameters, sweep=sweep)

    return make


@pytest.fixture
def calls(monkeypatch):
    """Count, by stage, the members that are computed at each variant, but not those to check."""
    counts, call = Counter(), Caller.call

    def counted(self, variants, inputs):
        if all(frame.f_code.co_name != "compare_chunk" for frame, _ in traceback.walk_stack(None)):
            counts[variants[0].node.stage.name] += len(variants) * len(inputs.members)
        return call(self, variants, inputs)

    monkeypatch.setattr(Caller, "call", counted)
    monkeypatch.setattr("mcstudy.engine.repeatability.RepeatCheck.check", lambda *arguments: None)
    return counts


def test_one_more_value_costs_only_its_own_calls(run, plain, calls, tmp_path):
    old, new, fresh = (tmp_path / name for name in ("old", "new", "fresh"))
    run(plain(a=np.arange(25) / 10), old)
    before, study = toys.files_of(old), plain(a=np.arange(26) / 10)
    run(study, fresh)
    calls.clear()
    run(study, new, reuse=old)
    assert calls == {"draw": 24}
    assert mcstudy.status(new).failed > 0
    assert toys.files_of(new) == toys.files_of(fresh)
    assert toys.files_of(old) == before


@pytest.mark.slow
def test_stages_before_the_change_run_once_and_sums_are_the_same(run, calls, tmp_path):
    run(toys.study(sweep={"gain": [1, 2, 3]}), tmp_path / "old")
    study = toys.study(sweep={"gain": [3, 4, 1]})
    calls.clear()
    found = run(study, reuse=tmp_path / "old")
    assert calls == {"wander": 40, "sense": 40, "judge": 40}
    xr.testing.assert_identical(found, run(study))


def _any_sweep(rng):
    """Spell some of the same few points as a grid, as cases, or as fixed values."""
    pools = {"steps": [2, 5, 3], "gain": [1, 2], "trouble": ["none", "declared", "raise"]}
    sweep, fixed = {}, {}
    for name in rng.permutation(list(pools)).tolist():
        values = [pools[name][0], *rng.permutation(pools[name][1:]).tolist()[: rng.integers(3)]]
        values = rng.permutation(values).tolist()
        if len(values) == 1 and rng.random() < 0.7:
            fixed[name] = values[0]
        elif rng.random() < 0.5:
            sweep[name] = values
        else:
            sweep[f"{name}_case"] = {f"c{n}": {name: value} for n, value in enumerate(values * 2)}
    return {"sweep": sweep, **fixed}


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 16))]
)
def test_any_two_sweeps_sizes_and_chunks_give_the_store_made_from_nothing(run, tmp_path, seed):
    rng = np.random.default_rng(seed)
    old, new = (toys.study(rng.integers(5, 20), keep=["path"], **_any_sweep(rng)) for _ in "ab")
    size = int(rng.integers(4, 9))
    run(old, tmp_path / "old", chunk_size=size)
    size *= int(rng.integers(1, 3))
    found = run(new, tmp_path / "new", chunk_size=size, reuse=tmp_path / "old")
    expected = run(new, tmp_path / "fresh", chunk_size=size)
    xr.testing.assert_allclose(found["reading_sum"], expected["reading_sum"], 1e-12, 1e-12)
    xr.testing.assert_identical(*(each.drop_vars("reading_sum") for each in (found, expected)))
    errors = [mcstudy.status(tmp_path / name).failures for name in ("new", "fresh")]
    assert {(f.member, f.error) for f in errors[0]} == {(f.member, f.error) for f in errors[1]}


@pytest.mark.parametrize(("before", "after"), [(7, 16), (16, 5)])
def test_a_partial_store_with_other_chunks_gives_what_it_has(
    run, plain, calls, tmp_path, before, after
):
    run(plain(32, a=[0.5, 1]), tmp_path / "old", chunk_size=before)
    (tmp_path / "old/x/c/0/0").write_bytes(b"damaged")
    cases = {"first": {"a": 1}, "second": {"b": [1, -1]}}
    calls.clear()
    found = run(plain(40, setup=cases), chunk_size=after, reuse=tmp_path / "old")
    assert calls["draw"] == 2 * 40 - (32 - before)
    xr.testing.assert_identical(found, run(plain(40, setup=cases), chunk_size=after))


@pytest.mark.slow
def test_a_larger_sample_takes_the_cases_of_a_smaller_one(run, plain, calls, tmp_path):
    draw = {"sample": "saltelli", "inputs": {"a": {"uniform": [0, 0.5]}, "b": [[0], [1, 1]]}}
    run(plain(3, draw=draw | {"num": 4}), tmp_path / "old")
    study = plain(3, draw=draw | {"num": 8})
    calls.clear()
    expected = run(study)
    whole = calls.pop("draw")
    xr.testing.assert_identical(run(study, reuse=tmp_path / "old"), expected)
    assert calls["draw"] <= whole - 3 * 8


@pytest.mark.slow
def test_a_run_that_was_cut_short_goes_on_with_or_without_the_old_store(run, plain, tmp_path):
    run(plain(a=[1, 2]), tmp_path / "old", chunk_size=8)
    study, new = plain(a=[1, 2, 3]), tmp_path / "new"
    expected = run(study, new, chunk_size=8, reuse=tmp_path / "old")
    for reuse in (tmp_path / "old", None):
        (new / "status/c/0/1").unlink()
        xr.testing.assert_identical(run(study, new, reuse=reuse), expected)


def test_failures_are_taken_over_unless_they_are_to_be_retried(run, plain, calls, tmp_path):
    run(plain(a=[1, 9]), tmp_path / "old")
    failed = mcstudy.status(tmp_path / "old").failed
    calls.clear()
    run(plain(a=[9, 1]), tmp_path / "new", reuse=tmp_path / "old")
    assert not calls and mcstudy.status(tmp_path / "new") == mcstudy.status(tmp_path / "old")
    run(plain(a=[9, 1]), reuse=tmp_path / "old", retry_failed=True)
    assert calls["draw"] == 2 * failed > 0


def test_sums_keep_their_chunks(run, tmp_path):
    run(toys.study(), tmp_path / "old", chunk_size=24)
    study = toys.study(sweep={"gain": [1, 2]})
    assert run(study, reuse=tmp_path / "old").members_per_chunk == 24
    with pytest.raises(InputError, match="cannot be cut into chunks of 10"):
        run(study, reuse=tmp_path / "old", chunk_size=10)
    run(toys.study(5), url := f"memory://{tmp_path.name}/single.zarr")
    study = study.replace(members=5)
    xr.testing.assert_identical(run(study, reuse=url), run(study))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 3}, "shares nothing with this study: the seed was 0, and is 3"),
        ({"a": [3, 4]}, r"a was one of \[1.0, 2.0\], and is one of \[3.0, 4.0\]"),
        ({"parameters": {"b": [2]}}, r"b was \[1\], and is \[2\]"),
        ({"edit": ('Model("m"', 'Model("n"')}, 'the model was "m"'),
        ({"edit": ("+ sum", "- sum")}, "other code.* Leave out --reuse, undo the change, or go on"),
    ],
)
def test_what_cannot_be_reused_is_refused_before_any_work(run, plain, tmp_path, change, message):
    run(plain(4, a=[1, 2]), tmp_path / "old")
    with pytest.raises(InputError, match=message):
        run(plain(4, **{"a": [1, 2, 3]} | change), tmp_path / "new", reuse=tmp_path / "old")
    assert not (tmp_path / "new").exists()


def test_the_old_store_must_be_another_with_the_arrays(run, tmp_path):
    old, study = tmp_path / "old", toys.study(4)
    run(study, old)
    for store, reuse, message in [
        (old, old, "must lie elsewhere"),
        (old / "inner", old, "must lie elsewhere"),
        (None, tmp_path / "none", "no such store"),
        (None, 3, "path or the URL"),
    ]:
        with pytest.raises(InputError, match=message):
            run(study, store, reuse=reuse)
    with pytest.raises(InputError, match='does not store "path"'):
        run(study.replace(keep=["path"]), reuse=old)


@pytest.mark.slow
def test_results_of_other_logic_are_taken_only_if_accepted_and_then_marked(run, plain, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    run(plain(4, a=[0.1]), old)
    study = plain(4, a=[0.1, 0.2], edit=("+ sum", "- sum"))
    with pytest.warns(UserWarning, match="Reused results come from other code.*differed in x"):
        found = run(study, new, reuse=old, accept_changes=True)
    assert (found["x"][0] > 0).all() and (found["x"][1] < 0).all()
    with pytest.raises(InputError, match="more than one code"):
        run(study, reuse=new)


@pytest.mark.slow
def test_a_released_store_is_checked_and_reused(run, tmp_path):
    old = shutil.copytree(RELEASED / "dust.zarr", tmp_path / "old")
    study = Study.from_file(RELEASED / "dust.toml")
    study = study.replace(sweep=study.sweep | {"sigma_q": [0.7, *study.sweep["sigma_q"]]})
    found = run(study, reuse=old)
    expected = run(study, chunk_size=found.members_per_chunk)
    xr.testing.assert_allclose(found, expected, 1e-5, 1e-9)
    (record,) = json.loads(found.history)
    assert record["reused"] and record["checked"] and not record["accepted"]
    assert toys.files_of(old) == toys.files_of(RELEASED / "dust.zarr")


def test_another_version_that_gives_other_numbers_is_refused(run, plain, tmp_path, monkeypatch):
    edit = ("+ sum(p.b)", "+ float(__import__('os').environ['SHIFT'])")
    monkeypatch.setenv("SHIFT", "0")
    run(plain(4, edit=edit), tmp_path / "old")
    root = tmp_path / "old/zarr.json"
    root.write_text(root.read_text().replace(mcstudy.__version__, "0.1.9"))
    monkeypatch.setenv("SHIFT", "1")
    with pytest.raises(InputError, match="its members differ in x"):
        run(plain(4, edit=edit, a=[1, 2]), tmp_path / "new", reuse=tmp_path / "old")
    assert mcstudy.status(tmp_path / "new").pending == 4


@pytest.mark.slow
def test_the_refusal_of_a_changed_sweep_prints_a_command_that_works(run, cli, client, tmp_path):
    old = tmp_path / "it's old.zarr"
    run(toys.study(8, sweep={"gain": [1, 2]}, seed=0, name="a b"), old)
    file = toys.study_file(tmp_path, "[sweep]\ngain = [1, 2, 3]")
    flags = ["--set", "name=a b", "--members", 8, "--scheduler", client.scheduler.address]
    refusal = cli("run", file, "--out", old, *flags)
    program, *words = shlex.split(refusal.err.splitlines()[-1])
    assert (refusal.code, program) == (2, "mcstudy")
    assert "2 of 3 point(s), for 8 members" in cli(*words, "--dry-run").out
    assert cli(*words).code == 0
    assert mcstudy.status(tmp_path / "it's old-2.zarr").done == 8
    with pytest.raises(InputError, match=r"mcstudy\.run\(study, .*old-3\.zarr\", reuse="):
        run(toys.study(8, sweep={"gain": [2, 5]}, seed=0, name="a b"), old)
    with pytest.raises(InputError, match="Give a new store"):
        run(toys.study(8, sweep={"gain": [5]}, seed=0, name="a b"), old)
