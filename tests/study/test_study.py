import pickle
import re
import tomllib

import numpy as np
import pytest

from mcstudy import InputError, Study
from mcstudy.model.parameters import parse_settings
from mcstudy.study.starter import study_text
from mcstudy.study.study import resolved
from mcstudy.study.sweep import Range
from tests import toys


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[walk]\nsperad = 1", '[walk] has no "sperad". Did you mean "spread"?'),
        ("[walk]\ngain = 1", "It belongs under [sensor]"),
        ("[walk]\nseed = 1", "It belongs at the top of the file"),
        ("gain = 1", "It belongs under [sensor]"),
        ("[wlak]", 'Did you mean "walk"?'),
        ("walk = 3", "[walk] must be a table"),
        ("[walk]\nspread = '1'", 'spread = "1" must be a number of at least 0'),
        ("[walk]\nspread = true", "must be a number"),
        ("[walk]\nspread = -1", "spread = -1 must be a number of at least 0"),
        ("[walk]\nspread = nan", "spread = nan must be finite"),
        ("[walk]\nspread = inf", "must be finite"),
        ("[walk]\nspread = [1, 2]", "put it in [sweep]"),
        ("[walk]\nsteps = 2.5", "must be a whole number"),
        ("[sensor]\noffset = -1", 'must be a number of at least 0 or "auto"'),
        ("[sensor]\ntrouble = 'rasie'", 'Did you mean "raise"?'),
        ("seed = -1", "seed = -1 must be a whole number"),
        ("seed = true", "seed = true must be a whole number"),
        ("title = 3", "must be text"),
        ("keep = 'path'", "must be a list"),
        ("keep = ['paht']", 'Did you mean "path"?'),
        ("[sweep]\ngain = []", "[sweep] gain is empty"),
        ("[sweep]\ngain = 3", "must be a list of values"),
        ("[sweep]\ngian = [1]", 'Did you mean "gain"?'),
        ("[sweep]\ngain = [1, 1.0]", "has a value twice"),
        ("[sweep]\ngain = [1, nan]", "must be finite"),
        ("[sweep]\noffset = [1, 'auto']", "mixes types"),
        ("[sweep]\ngain = {log = [0, 1], num = 3}", "must be above 0"),
        ("[sweep]\ngain = {log = [1, 2]}", "needs num"),
        ("[sweep]\ngain = {log = [1, 2], num = 0}", "num = 0 must be a whole number"),
        ("[sweep]\ngain = {log = [1], num = 2}", "must be two finite numbers"),
        ("[sweep]\ngain = {lin = [1, 2], num = 2}", 'Did you mean "linear"?'),
        ("[sweep]\nsteps = {linear = [1, 2], num = 3}", "steps = 1.5 must be a whole number"),
        ("[sweep]\ngain = {log=[1,2], num=999}\nspread = {log=[1,2], num=999}", "998,001 points"),
        ("[tune]\ntrials = 3", "needs either minimize"),
        ("[tune]\nminimize = 'levle'", 'Did you mean "level"?'),
        ("[tune]\nminimize = 'level'", "[tune.space] is empty"),
        ("[tune]\nminimize = 'level'\nspace.gain.log = [2, 1]", "from a low value"),
        ("[tune]\nminimize = 'level'\nspace.spread.linear = [-1, 1]", "at least 0"),
        ("[walk", "is not valid TOML"),
    ],
)
def test_a_bad_study_file_is_refused_with_its_name_and_the_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=f"study.toml.*{re.escape(message)}"):
        Study.from_file(toys.study_file(tmp_path, text))


def test_ranges_hit_their_round_values_exactly():
    sweep = {
        "gain": {"log": [0.001, 10], "num": 25},
        "spread": {"linear": [0, 1], "num": 11},
        "steps": {"log": [1, 8], "num": 4},
    }
    found = toys.study(sweep=sweep).sweep
    np.testing.assert_allclose(found["gain"], np.logspace(-3, 1, 25), rtol=1e-12)
    assert found["gain"][::6] == (0.001, 0.01, 0.1, 1, 10)
    assert found["spread"] == tuple(tenth / 10 for tenth in range(11))
    assert found["steps"] == (1, 2, 4, 8)


def test_numpy_values_and_whole_numbers_take_the_declared_type():
    study = toys.study(np.int64(5), sweep={"gain": np.arange(2)}, steps=np.int32(3), offset=2)
    assert repr([study.members, study.sweep["gain"], study.parameters["offset"]]) == (
        "[5, (0.0, 1.0), 2.0]"
    )


def test_fixing_a_swept_name_drops_its_dimension():
    study = toys.study(sweep={"gain": [1, 2], "steps": [3, 4]}).replace(parameters={"gain": 5})
    assert list(study.sweep) == ["steps"]
    assert study.parameters["gain"] == 5


def test_a_point_needs_only_the_swept_names_that_affect_it():
    study = toys.study(sweep={"gain": [1, 2]}, steps=9)
    assert study.point("path")["walk"].steps == 9
    with pytest.raises(InputError, match="--set gain="):
        study.point("reading")


def test_a_study_cannot_be_changed_behind_its_checks():
    study = toys.study()
    with pytest.raises(AttributeError, match="replace"):
        study.members = -1
    with pytest.raises(TypeError):
        study.parameters["steps"] = -1


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("gain=.5", 0.5),
        ("gain = 2", 2.0),
        ("offset=auto", "auto"),
        ("inverted=True", True),
        ("name=12", "12"),
        ('name="a b"', "a b"),
        ("name==a", "=a"),
    ],
)
def test_a_setting_is_read_as_its_parameters_type(setting, value):
    (found,) = parse_settings([setting], toys.model.sections).values()
    assert repr(found) == repr(value)


def test_the_tune_table_is_read():
    space = {"gain": {"log": [1, 2]}, "steps": {"linear": [1, 9]}, "name": ["a", "b"]}
    study = toys.study().replace(tune={"maximize": "level", "trials": 5, "space": space})
    expected = {"gain": Range(1.0, 2.0, True), "steps": Range(1, 9, False), "name": ("a", "b")}
    table = resolved(study).tuning
    assert (table.objectives, table.space, table.trials) == ({"level": "maximize"}, expected, 5)


def test_a_study_survives_pickling_and_writing_out(tmp_path):
    study = toys.study(sweep={"gain": [1e-7, 2]}, keep=["path"], name='a "b"\n[c]')
    text = study_text(study.replace(title="x\ny = 1"), tmp_path)
    (tmp_path / "copy.toml").write_text(text)
    for copy in (pickle.loads(pickle.dumps(study)), Study.from_file(tmp_path / "copy.toml")):
        assert (copy.parameters, copy.sweep, copy.keep) == (
            study.parameters,
            study.sweep,
            ("path",),
        )
    assert tomllib.loads(text)["walk"] == {"steps": 4, "spread": 1, "pause_s": 0}
