from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcstudy import InputError, Model, Output, RunError, Section, Study, parameter, stage
from mcstudy.engine.evaluate import StageCache, evaluate
from mcstudy.engine.plan import Plan
from mcstudy.results.statistics import estimate
from mcstudy.study.study import resolved
from tests import toys

OUTPUTS = ["path", "end", "reading", "reading_sum", "digits", "alarm"]
TOY = toys.study()


def results_at(changes, members=range(20), study=TOY, outputs=OUTPUTS, **options):
    return evaluate(Plan(resolved(study).points(changes), outputs), 1, members, **options)


class Knobs(Section):
    a: int = parameter(1, "a")
    b: int = parameter(1, "b")
    c: int = parameter(1, "c")


def study_of(*stages, **declared):
    return Study(Model("m", sections={"knobs": Knobs}, stages=stages, metrics={}, **declared))


def diamond(calls):
    @stage({"left": Output("")}, batched=True)
    def first(a, streams):
        calls["first"] += 1
        return {"left": a * streams.members}

    @stage({"right": Output("")}, batched=True, together=["b"])
    def second(b, streams):
        calls["second"] += 1
        return [{"right": np.full(len(streams.members), 100 * each)} for each in b]

    @stage({"total": Output("")}, batched=True)
    def third(left, right, c):
        calls["third"] += 1
        return {"total": left + right + 1000 * c}

    return study_of(first, second, third)


POINTS = st.fixed_dictionaries(
    {},
    optional={
        "steps": st.sampled_from([1, 5]),
        "gain": st.sampled_from([0.5, 2.0]),
        "trouble": st.sampled_from(["raise", "nan", "declared"]),
        "every": st.sampled_from([1, 3]),
    },
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(POINTS, min_size=1, max_size=5), st.integers(1, 7))
def test_any_points_and_batches_equal_each_member_alone_at_each_point(changes, batch):
    together = results_at(changes, range(3, 9), batch=batch)
    for point, change in enumerate(changes):
        alone = [results_at([change], range(member, member + 1)) for member in range(3, 9)]
        assert together.failed[point].tolist() == [each.failed.item() for each in alone]
        for name in ("end", "reading", "alarm"):
            expected = [each.arrays[name].item() for each in alone]
            np.testing.assert_array_equal(together.at(name)[point], expected)
        for name in ("reading_sum", "digits"):
            expected = sum(each.arrays[name][0] for each in alone)
            np.testing.assert_allclose(together.at(name)[point], expected, atol=1e-12)


def test_a_stage_runs_once_for_each_distinct_value_of_what_it_depends_on():
    calls = Counter()
    changes = [{"a": a, "b": b, "c": c} for c in (1, 2) for b in (1, 2, 3) for a in (1, 2)]
    found = results_at(changes, range(2), diamond(calls), ["total"])
    assert calls == {"first": 2, "second": 1, "third": 12}
    assert found.at("total")[:, 1].tolist() == [
        p["a"] + 100 * p["b"] + 1000 * p["c"] for p in changes
    ]


@pytest.mark.parametrize(("limit", "runs"), [(10**6, 1), (0, 3)])
def test_a_cache_spares_upstream_stages_within_its_limit(limit, runs):
    calls, cache = Counter(), StageCache(limit, varying=["c"])
    study = diamond(calls)
    for c in (1, 2, 3):
        found = results_at([{"c": c}], range(2), study, ["total"], cache=cache)
        assert found.at("total")[0, 1] == 101 + 1000 * c
    assert calls == {"first": runs, "second": runs, "third": 3}
    assert cache.bytes <= limit


def test_a_cache_tells_members_and_parameters_apart():
    cache, study = StageCache(10**6, varying=["c"]), diamond(Counter())
    for a, member in [(1, 1), (2, 1), (2, 5)]:
        found = results_at([{"a": a}], range(member, member + 1), study, ["total"], cache=cache)
        assert found.at("total").item() == a * member + 1100


def test_upstream_results_are_dropped_as_a_sweep_moves_on():
    def working_bytes(count):
        changes = [{"gain": gain, "spread": float(s)} for gain in (1.0, 2.0) for s in range(count)]
        return Plan(resolved(TOY).points(changes), OUTPUTS).working_bytes()

    assert working_bytes(50) == working_bytes(1)


def test_shorter_arrays_are_padded_with_nan():
    path = results_at([{"steps": 2}, {"steps": 3}]).at("path")
    assert np.isnan(path[0, :, 2]).all()
    np.testing.assert_array_equal(path[0, :, :2], path[1, :, :2])


@pytest.mark.parametrize(
    ("trouble", "error"),
    [
        ("raise", "ArithmeticError: the sensor broke"),
        ("nan", "reading is not finite"),
        ("declared", "the sensor is blind"),
    ],
)
def test_a_failure_costs_only_its_own_member_at_its_own_point(trouble, error):
    found = results_at([{"gain": 2.0}, {"trouble": trouble}, {}])
    assert np.argwhere(found.failed).tolist() == [[1, 6], [1, 13]]
    assert [(f.member, f.stage, f.error) for f in found.failures] == [
        (member, "sense", error) for member in (6, 13)
    ]
    assert found.failures[0].point["trouble"] == trouble
    for name in ("reading", "alarm"):
        expected = np.where(found.failed[1], np.nan, found.at(name)[2])
        np.testing.assert_array_equal(found.at(name)[1], expected)
    assert found.at("reading_sum")[1] == pytest.approx(np.nansum(found.at("reading")[1]))
    assert found.at("digits")[1].sum() == 18


def test_stages_and_members_have_noise_of_their_own():
    @stage({"x": Output("")})
    def one(rng):
        return {"x": rng.normal()}

    @stage({"y": Output("")})
    def other(rng):
        return {"y": rng.normal()}

    found = results_at([{}], range(500), study_of(one, other), ["x", "y"]).arrays
    assert len(np.unique([found["x"], found["y"]])) == 1000
    assert abs(np.corrcoef(found["x"], found["y"])[0, 1]) < 4 / np.sqrt(500)


def test_a_standard_error_matches_the_spread_over_independent_seeds():
    plan = Plan(resolved(TOY).points([{}]), ["end"])
    ends = np.concatenate([evaluate(plan, seed, range(50)).at("end") for seed in range(200)])
    found = estimate(toys.model.metrics["distance"], lambda: [ends])
    assert found.mcse.mean() == pytest.approx(found.value.std(), rel=4 / np.sqrt(2 * 200))


@pytest.mark.parametrize("batched", [False, True])
def test_a_stage_cannot_corrupt_what_its_siblings_read(batched):
    buffer = np.zeros(2)

    @stage({"shared": Output("", dims=("pair",))})
    def make(rng):
        buffer[:] = rng.random()
        return {"shared": buffer}

    @stage({"seen": Output("")}, batched=batched)
    def spoil(shared, a):
        if a == 1:
            shared *= 0
        return {"seen": shared.sum(axis=-1)}

    study = study_of(make, spoil, dims={"pair": 2})
    found = results_at([{"a": 1}, {"a": 2}], range(3), study, ["shared", "seen"])
    np.testing.assert_array_equal(found.at("seen")[1], found.at("shared")[1].sum(axis=-1))
    assert len(set(found.at("seen")[1])) == 3


def test_a_plain_stage_is_summed_over_the_members_that_it_does_not_fail():
    @stage({"x": Output("", allow_nan=True), "count": Output("", summed=True)})
    def draw(rng):
        return {"x": rng.choice([np.nan, np.inf, 1.0]), "count": 1}

    found = results_at([{}], range(60), study_of(draw), ["x", "count"])
    assert 0 < found.failed.sum() < np.isnan(found.arrays["x"]).sum()
    assert found.arrays["count"].item() == 60 - found.failed.sum()


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (3.0, "must return a dict"),
        ({}, 'did not return its output "x"'),
        ({"x": 1, "xx": 1}, 'undeclared output "xx"'),
        ({"x": [1, 2]}, r"with shape \(2,\)"),
        ({"x": "one"}, "must return real numbers"),
        ({"x": 1j}, "must return real numbers"),
    ],
)
def test_a_result_unlike_its_declaration_stops_the_run(returned, message):
    with pytest.raises(InputError, match=message):
        results_at([{}], study=study_of(stage({"x": Output("")})(lambda: returned)), outputs=["x"])


def test_a_size_must_follow_from_what_its_stage_takes():
    made = stage({"x": Output("", dims=("n",))})(lambda: {"x": [1]})
    with pytest.raises(InputError, match="does not take the parameter"):
        Plan(resolved(study_of(made, dims={"n": lambda a: a})).points([{"a": 1}, {"a": 2}]), ["x"])


def test_a_missing_library_is_not_held_against_a_member():
    @stage({"x": Output("")})
    def lacking():
        raise ModuleNotFoundError

    with pytest.raises(RunError, match="ModuleNotFoundError"):
        results_at([{}], study=study_of(lacking), outputs=["x"])


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("allow_nan", [False, True])
def test_a_value_beyond_its_stored_type_fails_its_member(batched, allow_nan):
    def grow(a):
        return {"size": [1e30, 1e300] if batched else next(sizes)}

    sizes = iter([1e30, 1e300])
    output = Output("", dtype="float32", allow_nan=allow_nan)
    study = study_of(stage({"size": output}, batched=batched)(grow))
    results = results_at([{}], range(2), study, ["size"])
    assert results.failed.tolist() == [[False, True]]


@pytest.mark.parametrize("allow_nan", [False, True])
def test_a_masked_value_is_nan_and_not_the_number_under_the_mask(allow_nan):
    @stage({"root": Output("", allow_nan=allow_nan)}, batched=True)
    def take_root(streams):
        return {"root": np.ma.sqrt(streams.members - 1)}

    results = results_at([{}], range(3), study_of(take_root), ["root"])
    np.testing.assert_array_equal(results.at("root"), [[np.nan, 0, 1]])
    assert results.failed.tolist() == [[not allow_nan, False, False]]
