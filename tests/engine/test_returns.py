"""Nothing that a stage returns is rounded or reinterpreted in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Model, Output, Study, stage
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.study.study import resolved
from tests.toys import study_from

DIMS = {"term": ["intercept", "slope"], "level": [0.1, 0.3], "pair": 2, "other": 2}
DIMS |= {"back": [1, 0], "day": ["2020-01-01", "2020-01-02"]}
TABLE = pd.DataFrame([[1, 2], [3, 4]], index=DIMS["term"], columns=[0.1, 0.1 + 0.2])


def results_of(values, dims=(), batched=False, **options):
    """Evaluate a stage that returns each value in turn: for a member, or for a batch of two."""
    waiting = iter(values)
    output = Output("", dims=dims, store="always", **options)
    made = stage({"x": output}, batched=batched)(lambda: {"x": next(waiting)})
    study = Study(Model("m", sections={}, stages=[made], metrics={}, dims=DIMS))
    return evaluate(Plan(resolved(study).grid, ["x"]), 0, range(2 if batched else len(values)))


def warnings_of(*arguments, **options):
    return " ".join(warning.text for warning in results_of(*arguments, **options).warnings)


@pytest.mark.parametrize(
    ("value", "dims"),
    [
        (pd.Series({"slope": 2, "intercept": 1}), ("term",)),
        (pd.Series([1, 2]), ("term",)),
        (pd.Series([1, 2], index=[70, 80]), ("pair",)),
        (pd.Series([2, 1], index=[0.3, 0.1], dtype="Int64"), ("level",)),
        (xr.DataArray([2, 1], {"name": ["slope", "intercept"]}), ("term",)),
        (TABLE.iloc[::-1, ::-1], ("term", "level")),
        (TABLE.T, ("term", "level")),
        ([row[::-1] for _, row in TABLE.iterrows()], ("term", "level")),
        (pd.Series([1, 2]), ("back",)),
        (pd.Series([2, 1], index=pd.to_datetime(DIMS["day"][::-1])), ("day",)),
        (xr.DataArray([1, 2], {"magnitude": [4, 5]}, attrs={"units": "1"}), ("pair",)),
        (xr.Variable(("other", "pair"), [[1, 3], [2, 4]]), ("pair", "other")),
        (xr.DataArray(TABLE, dims=("term", "level")).T[::-1], ("term", "level")),
        (xr.DataArray([[1, 3], [2, 4]], dims=("other", "pair")), ("pair", "other")),
        (xr.DataArray([[1, 3], [2, 4]], dims=("b", "pair")), ("pair", "other")),
    ],
)
def test_values_go_by_their_labels_and_the_names_of_their_dimensions(value, dims):
    found = results_of([value], dims)
    assert found.arrays["x"].ravel().tolist() == [1, 2, 3, 4][: np.size(value)]
    assert not found.warnings


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"slope": [2, 4], "intercept": [1, 3]}),
        [pd.Series({"slope": 2, "intercept": 1}), pd.Series({"intercept": 3, "slope": 4})],
        xr.DataArray([[1, 3], [2, 4]], dims=("term", "member")),
    ],
)
def test_so_do_those_of_a_batch(value):
    assert results_of([value], ("term",), True).arrays["x"].ravel().tolist() == [1, 2, 3, 4]


def test_labels_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match=r'labels \["slope", "offset"\], but "term" has'):
        results_of([pd.Series({"slope": 2, "offset": 1})], ("term",))


def test_labels_that_change_places_along_a_bare_size_give_a_warning():
    assert "changing orders" in warnings_of([TABLE[0.1], TABLE[0.1][::-1]], ("pair",))
    assert "another order" in warnings_of([pd.Series([1, 1, 0]).value_counts()], ("pair",))


def test_labels_of_another_kind_go_by_position_and_give_a_warning():
    assert "another kind" in warnings_of([pd.Series([1, 2]).quantile([0.1, 0.9])], ("term",))


def test_a_mask_within_a_list_holds():
    rows = [np.ma.masked_less([1, -999], 0), [3, 4]]
    assert np.isnan(results_of([rows], ("pair", "other"), allow_nan=True).arrays["x"]).sum() == 1


@pytest.mark.parametrize("allow_nan", [False, True])
@pytest.mark.parametrize(
    ("values", "batched"), [([1.0, None], False), ([1, pd.NA], False), ([[1.0, None]], True)]
)
def test_none_is_a_missing_value_as_nan_is(values, batched, allow_nan):
    found = results_of(values, batched=batched, allow_nan=allow_nan)
    np.testing.assert_array_equal(found.arrays["x"], [[1, np.nan]])
    assert found.failed.tolist() == [[False, not allow_nan]]


@pytest.mark.parametrize(
    ("values", "dtype", "warns"),
    [
        ([2**53, -(2**53), 2**60], "float64", False),
        ([1, 2**53 + 1], "float64", True),
        ([1, 2**63 + 1], "float64", True),
        ([0.5, -(2**62) - 1], "float64", True),
        ([2**24 + 1], "float32", True),
        ([1e-50, 1.0], "float32", False),
        ([1e-50, 0.0], "float32", True),
    ],
)
def test_a_number_that_its_type_cannot_hold_gives_a_warning(values, dtype, warns):
    assert bool(warnings_of(values, dtype=dtype)) == warns


def test_a_large_whole_number_is_warned_of(run, tmp_path):
    with pytest.warns(UserWarning, match=r'draw\(\) gives "x" whole numbers'):
        run(study_from(tmp_path, "rng: return {'x': rng.integers(2**62)}"))


def test_a_quantity_is_converted_to_the_declared_units_or_warned_of():
    class Kilometres(float):
        magnitude, units = property(float), "km"

        def to(self, units):
            return Kilometres(self * {"m": 1000}[units])

    three_km = Kilometres(3)
    assert results_of([three_km], units="m").arrays["x"].item() == 3000
    assert "in km" in warnings_of([three_km], units="s")


def test_one_member_of_the_wrong_shape_fails_alone():
    found = results_of([[], [1, 2], [3, 4], "text"], ("pair",))
    assert found.failed.tolist() == [[True, False, False, True]]
    assert "with shape (0,)" in found.failures[0].error


@pytest.mark.parametrize("timeout", [None, 60])
def test_warnings_are_counted_by_message_and_shown_by_status(run, cli, tmp_path, timeout):
    body = "rng: x = rng.random(); x < 0.25 and warnings.warn('no luck'); return {'x': x}"
    with warnings.catch_warnings(record=True) as shown:
        warnings.resetwarnings()
        count = int(
            (run(study_from(tmp_path, body), tmp_path / "s", timeout=timeout).x < 0.25).sum()
        )
    assert mcstudy.status(tmp_path / "s").warnings == {("draw", "UserWarning: no luck"): count}
    assert f"draw() warned {count} times: UserWarning: no luck" in cli("status", tmp_path / "s").out
    texts = [str(each.message) for each in shown]
    assert "no luck" not in texts and any(f"raised {count} warning" in text for text in texts)
