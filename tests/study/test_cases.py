import pickle
import re

import numpy as np
import pytest
from scipy import stats

from mcstudy import InputError, Study
from mcstudy.study.designs import SAMPLES, unit_design
from mcstudy.study.starter import starter_text, study_text
from mcstudy.study.study import read_study, resolved
from tests import toys

DRAW = "[sweep.draw]\nsample = 'sobol'\nnum = 8\n[sweep.draw.inputs]\n"
BOTH = f"""
[sensor]
gain = 3
[sweep.setup."in focus"]
gain = 2
inverted = true
[sweep.setup.plain]
{DRAW}spread = {{ uniform = [1, 2] }}
steps = [2, 3]
"""


def drawn(num=512, sample="sobol", seed=1, **inputs):
    study = toys.study(seed=seed, sweep={"draw": {"sample": sample, "num": num, "inputs": inputs}})
    return resolved(study).axes[0].columns


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DRAW + "gain.gauss = [0, 1]", 'no distribution "gauss". Choose from: uniform,'),
        (DRAW + "gain.unifrom = [0, 1]", 'Did you mean "uniform"?'),
        (DRAW + "gain.uniform = [2, 1]", "uniform = [2, 1] must be [low, high], with low below"),
        (DRAW + "gain.loguniform = [0, 1]", "with low above 0"),
        (DRAW + "gain.normal = [0, 0]", "with sd above 0"),
        (DRAW + "gain.normal = [0, nan]", "as finite numbers"),
        (DRAW + "gain.normal = 3", "must be [mean, sd]"),
        (DRAW + "gain.triangular = [0, 2, 1]", "mode from low to high"),
        (DRAW + "gain.lognormal = [900, 1]", "too large for a number"),
        (DRAW + "gain = 3", "must be one distribution"),
        (DRAW + "gain = []", "must list from 1"),
        (DRAW + "gain = [1, 1]", "has a choice twice"),
        (DRAW + "gian = [1]", 'Did you mean "gain"?'),
        (DRAW + "spread.normal = [0, 1]", "must be a number of at least 0. Narrow the"),
        (DRAW + "steps.uniform = [1.5, 3]", "as whole numbers"),
        (DRAW + "inverted.uniform = [0, 1]", "must be true or false, so give it a list"),
        (DRAW, "draws nothing"),
        (DRAW.replace("sobol", "sobel") + "gain = [1]", 'Did you mean "sobol"?'),
        (DRAW.replace("sample = 'sobol'", "") + "gain = [1]", "needs sample. Choose from"),
        (DRAW.replace("num = 8", "") + "gain = [1]", "needs num"),
        (DRAW.replace("8", "0") + "gain = [1]", "num = 0 must be a whole number"),
        (DRAW.replace("sobol", "saltelli").replace("8", "40000") + "gain = [1]", "120,000 points"),
        ("[sweep.draw]\nsample = 'latin'\nnum = 2\ngain = [1]", '[sweep.draw] has no "gain"'),
        (f"[sweep]\ngain = [1]\n{DRAW}gain = [2]", 'gain is set by two dimensions, "gain" and "d'),
        ("[sweep.a.x]\ngain = 1\n[sweep.b.y]\ngain = 2", 'two dimensions, "a" and "b"'),
        ("[sweep.setup]\ngain = 1", "as in [sweep.setup.LABEL]"),
        ("[sweep.setup]\ngain = 1\n[sweep.setup.a]\ngain = 2", '"gain"] must be a table'),
        ("[[sweep.setup]]\ngain = 1", "as in [sweep.setup.LABEL]"),
        ("[sweep]\ngain.uniform = [0, 1]", "a distribution belongs under [sweep.draw.inputs]"),
        ("[sweep.setup.a]", "no case sets a parameter"),
        ("[sweep.setup.a]\nspread = -1", '[sweep.setup."a"] spread = -1 must be'),
        ("[sweep.setup.a]\nseed = 1", "a key at the top"),
        ("[sweep.setup.'']\ngain = 1", "must be text"),
        ("[sweep.method.a]\ngain = 1", "xarray's sel() reserves it"),
        ("[sweep.gain.a]\nspread = 1", "the model has a parameter of that name"),
        ("[sweep.level_mcse.a]\ngain = 1", "the model has a metric of that name"),
        ("[sweep.'a/b'.a]\ngain = 1", "a name is a letter"),
    ],
)
def test_bad_cases_are_refused_with_the_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=f"study.toml.*{re.escape(message)}"):
        Study.from_file(toys.study_file(tmp_path, text))


@pytest.mark.parametrize(
    ("distribution", "oracle"),
    [
        ({"uniform": [-1, 3]}, stats.uniform(-1, 4)),
        ({"loguniform": [0.01, 10]}, stats.loguniform(0.01, 10)),
        ({"normal": [5, 2]}, stats.norm(5, 2)),
        ({"lognormal": [1, 0.5]}, stats.lognorm(0.5, scale=np.e)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"triangular": [1, 1, 5]}, stats.triang(0, 1, 4)),
    ],
)
def test_values_are_the_quantiles_of_the_design(distribution, oracle):
    (shares,) = unit_design("random", 512, ["gain"], 1)
    np.testing.assert_allclose(
        drawn(sample="random", gain=distribution)["gain"], oracle.ppf(shares), 1e-10
    )


def test_whole_numbers_and_choices_are_equally_likely():
    found = drawn(600, "latin", steps={"uniform": [1, 6]}, name=["a", "b", "c"])
    assert [found["steps"].count(face) for face in range(1, 7)] == [100] * 6
    assert [found["name"].count(name) for name in "abc"] == [200] * 3


@pytest.mark.parametrize("sample", ["latin", "sobol"])
def test_each_stratum_has_one_case(sample):
    for seed in range(5):
        strata = np.sort((unit_design(sample, 64, list("abcde"), seed) * 64).astype(int))
        assert (strata == np.arange(64)).all()


@pytest.mark.parametrize("sample", SAMPLES)
def test_over_seeds_a_case_is_uniform_and_its_inputs_independent(sample):
    x, y = np.transpose([unit_design(sample, 4, ["x", "y"], seed)[:, 3] for seed in range(300)])
    assert min(stats.kstest(x, "uniform").pvalue, stats.pearsonr(x, y).pvalue) > 1e-3


def test_saltellis_cases_give_scipy_the_indices_of_ishigami():
    x = (2 * unit_design("saltelli", 1024, ["x1", "x2", "x3"], 0) - 1) * np.pi
    y = (np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2).reshape(5, 1, 1024)
    found = stats.sobol_indices(func={"f_A": y[0], "f_B": y[1], "f_AB": y[2:]}, n=1024)
    np.testing.assert_allclose(found.first_order, [0.3139, 0.4424, 0], atol=0.03)
    np.testing.assert_allclose(found.total_order, [0.5576, 0.4424, 0.2437], atol=0.03)


@pytest.mark.parametrize(
    ("sample", "values"),
    [
        ("random", [-1.13903041101, 0.4392954526945242]),
        ("latin", [-1.85446531771, 0.359823863173631]),
        ("sobol", [1.50812393463, 0.3454081063798343]),
        ("saltelli", [1.50812393463, 0.2772860478819338]),
    ],
)
def test_a_seed_keeps_its_draws_for_good(sample, values):
    found = drawn(4, sample, 2010, gain={"normal": [0, 1]}, spread={"uniform": [0, 1]})
    assert [found["gain"][-1], found["spread"][-1]] == values


def test_what_a_case_leaves_out_keeps_the_studys_value(tmp_path):
    study = Study.from_file(toys.study_file(tmp_path, BOTH))
    assert study.sweep["setup"]["plain"] == {"gain": 3, "inverted": False}
    assert study.parameters.keys().isdisjoint(["gain", "inverted", "spread", "steps"])
    other = study.replace(sweep={"setup": {"a": {"gain": 1}, "b": {}}})
    assert other.sweep["setup"]["b"] == {"gain": 3}


def test_set_chooses_a_case_or_fixes_a_parameter_and_leaves_the_other_draws(tmp_path):
    file = toys.study_file(tmp_path, BOTH)
    whole = read_study(file)
    one = read_study(file, ["setup=in focus", "draw=5", "gain=7", "spread=9"])
    assert not one.sweep
    expected = resolved(whole).axes[1].case(5) | {"inverted": True, "gain": 7, "spread": 9}
    assert expected.items() <= one.parameters.items()
    fewer = read_study(file, ["spread=9", "gain=7", "inverted=false"])
    assert list(fewer.sweep) == ["draw"]
    assert resolved(fewer).axes[0].columns == {"steps": resolved(whole).axes[1].columns["steps"]}
    for setting, message in [
        ("setup=focus", 'no case "focus". Did you mean "in focus"'),
        ("draw=8", "numbers from 0 to 7"),
        ("setpu=plain", 'Did you mean "setup"'),
    ]:
        with pytest.raises(InputError, match=message):
            read_study(file, [setting])
    with pytest.raises(InputError, match="--set 'setup=in focus' --set draw=0"):
        whole.point()


def test_fixing_an_input_of_saltellis_design_drops_its_block_and_keeps_the_numbers():
    inputs = {"gain": {"normal": [0, 1]}, "spread": {"uniform": [0, 1]}}
    study = toys.study(sweep={"draw": {"sample": "saltelli", "num": 2, "inputs": inputs}})
    (whole,), (rest,) = resolved(study).axes, resolved(study.replace(parameters={"gain": 1})).axes
    assert rest.labels == [0, 1, 2, 3, 6, 7]
    assert rest.columns == {"spread": [whole.columns["spread"][case] for case in rest.labels]}


def test_cases_survive_pickling_and_writing_out_and_follow_the_seed(tmp_path):
    study = Study.from_file(toys.study_file(tmp_path, BOTH))
    (tmp_path / "copy.toml").write_text(study_text(study, tmp_path))
    for copy in (pickle.loads(pickle.dumps(study)), Study.from_file(tmp_path / "copy.toml")):
        assert (resolved(copy).axes, resolved(copy).values["gain"]) == (resolved(study).axes, 3)
    again = toys.study(seed=5, sweep=study.sweep)
    assert resolved(study).axes != resolved(study.replace(seed=5)).axes == resolved(again).axes


def test_the_starters_examples_work_once_uncommented(tmp_path):
    head, _, examples = starter_text(resolved(toys.study()).code, tmp_path).partition(
        "# [sweep.setup"
    )
    examples = re.sub(r"^# (?!Or)", "", "[sweep.setup" + examples, flags=re.MULTILINE)
    examples = examples.replace("NAME = VALUE", "steps = 2").replace("NAME", "gain")
    (tmp_path / "new.toml").write_text(head + examples)
    assert list(Study.from_file(tmp_path / "new.toml").sweep) == ["setup", "draw"]
