"""Which edits of a model's files count as a change of its logic."""

import pytest

from mcstudy import Mean, Model, Output, Study, stage
from mcstudy.model.code.logic import STAGES
from mcstudy.study.study import resolved

MODEL = '''
"""A model."""
import numpy as np
import mcstudy as mc
from mcstudy import Mean, Output, Section, parameter, stage
import helper
from plots import picture

SCALE = 2.0
CUT = 3
TABLE = np.random.default_rng(1).random(3)
METRICS = {"m": Mean("x")}

class Knobs(Section):
    """Knobs."""
    a: float = parameter(1.0, "A knob", units="m", ge=0)

def shift(value):
    return value + helper.offset()

def spare():
    return 1

def spread(results):
    return np.std(results.x) * 3 * CUT

@stage({"x": Output("An output", units="m")}, seconds=0.1)
def draw(a, rng):
    spread = SCALE * a
    return {"x": shift(rng.normal(0, spread)) + TABLE[0]}

model = mc.Model("m", sections={"knobs": Knobs}, stages=[draw], metrics=METRICS,
                 starter={"figures": [spread, picture, helper.sketch]})

if __name__ == "__main__":
    print("script")
'''
FILES = {
    "model.py": MODEL,
    "helper.py": "def offset(): return 5\ndef sketch(results): return 6\ndef hook(): return 7\n",
    "plots.py": "import json\nSIZE = 8\ndef picture(results): return SIZE\n",
}


def logic_after(folder, *edits):
    files = dict(FILES)
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        (name,) = (name for name, text in files.items() if old in text)
        files[name] = files[name].replace(old, new, 1)
    for name, text in files.items():
        (folder / name).write_text(text)
    return resolved(Study(f"{folder / 'model.py'}:model")).code.logic()[STAGES]


@pytest.mark.parametrize(
    "edit",
    [
        ("SCALE = 2.0", "# A comment.\nSCALE = (\n    2.00  # Another.\n)"),
        ('"""A model."""', ""),
        ('"""Knobs."""', "'Dials.'"),
        ("def draw(a, rng):", 'def draw(a: float, rng) -> dict:\n    """Draw."""'),
        ('"A knob", units="m", ge=0', 'meaning="A dial", units="km"'),
        ('"An output", units="m")}, seconds=0.1', '"A result")}'),
        ('{"m": Mean("x")}', '{"r": mc.RMS("x", "Its root")}'),
        ("metrics=METRICS", 'objective="n", metrics={"n": Mean("x")} | METRICS'),
        ("import Mean, Output,", "import RMS, Output, Mean,"),
        ("import numpy as np\nimport mcstudy as mc", "import mcstudy as mc, numpy as np, os"),
        ("SCALE = 2.0", "import matplotlib\nmatplotlib.use('agg')\nSCALE = 2.0"),
        ("results.x) * 3", "results.x) * 4"),
        ("[spread, picture, helper.sketch]", "[picture, helper.sketch, lambda results: 0]"),
        ("SIZE = 8", "SIZE = 9"),
        ("SCALE = 2.0", "SCALE = 2.0\nUNUSED = 3"),
        ("class Knobs", "METRICS['r'] = mc.RMS('x')\nclass Knobs"),
        ("class Knobs", "for n in 'YZ': METRICS[n.lower()] = Mean('x')\nclass Knobs"),
        ("return 6", "return 60"),
        ("return 7", "return 70"),
        ('"An output",', '"An output", repeatable=False,'),
        ("return 1", "return 10"),
        ('"script"', '"program"'),
    ],
    ids=lambda edit: edit[1][:30],
)
def test_prose_layout_metrics_and_figures_are_no_logic(tmp_path, edit):
    assert logic_after(tmp_path, *edit) == logic_after(tmp_path)


@pytest.mark.parametrize(
    "edit",
    [
        ("SCALE = 2.0", "SCALE = 2.5"),
        ("SCALE = 2.0", "SCALE = 2"),
        ("SCALE = 2.0", "SCALE = 2.0\nSCALE += 1"),
        ("default_rng(1)", "default_rng(2)"),
        ("value + helper", "value - helper"),
        ("rng.normal(0,", "rng.normal(False,"),
        ("return 5", "return 50"),
        ('"An output",', '"An output", allow_nan=True,'),
    ],
    ids=lambda edit: edit[1][:30],
)
def test_whatever_can_reach_a_member_is_logic(tmp_path, edit):
    assert logic_after(tmp_path, *edit) != logic_after(tmp_path)


@pytest.mark.parametrize(
    ("use", "edit"),
    [
        ("globals()['spare']()", ("return 1", "return 10")),
        ("getattr(helper, 'hook')()", ("return 7", "return 70")),
        ("picture(0)", ("SIZE = 8", "SIZE = 9")),
        ("helper.sketch(0)", ("return 6", "return 60")),
    ],
)
def test_what_a_stage_uses_is_logic_although_a_figure_uses_it_too(tmp_path, use, edit):
    using = ("helper.offset()", use)
    assert logic_after(tmp_path, *using, *edit) != logic_after(tmp_path, *using)


def logic_of_object(source, meaning="x"):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    stages = [stage({"x": Output(meaning)})(namespace["draw"])]
    return resolved(
        Study(Model("m", sections={}, stages=stages, metrics={"m": Mean("x")}))
    ).code.logic()


def test_a_model_in_a_notebook_is_known_by_its_instructions():
    plain = "def draw(rng):\n if rng.random() > 0.5: return {'x': rng.normal(loc=1)}\n return {}"
    spread = plain.replace(":\n", ":\n 'Draw.'\n", 1).replace("5: ", "5:\n  # Half.\n  ")
    assert logic_of_object(plain) == logic_of_object(spread, "another meaning")
    for old, new in [("0.5", "0.6"), ("loc", "scale"), (">", "<"), ("normal", "laplace")]:
        assert logic_of_object(plain) != logic_of_object(plain.replace(old, new))


@pytest.mark.parametrize(
    "making",
    [
        "import pandas as pd; held = pd.Series([0, {}])",
        "from pathlib import Path; held = Path('table-{}.csv')",
        "class Held: pass\nheld = Held(); held.a = {}",
    ],
)
def test_the_data_in_its_objects_is_logic(making):
    one, same, other = (
        logic_of_object(making.format(number) + "\ndef draw(): return held") for number in (1, 1, 2)
    )
    assert one == same != other
