import os
import pickle
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import mcstudy
from mcstudy import InputError, Mean, Model, Output, Study, stage

MODEL = """
from pathlib import Path
from mcstudy import Mean, Model, Output, stage
import helper
from parts import inner

TABLE = float((Path(__file__).parent / "table.txt").read_text())

@stage({"x": Output("x")})
def add():
    import late
    return {"x": helper.VALUE + inner.VALUE + late.VALUE + TABLE}

model = Model("sum", sections={}, stages=[add], metrics={"m": Mean("x")}, sources=["table.txt"])
"""
FILES = {
    "model.py": MODEL,
    "helper.py": "VALUE = 1",
    "late.py": "VALUE = 20",
    "parts/__init__.py": "",
    "parts/inner.py": "from .deep import VALUE",
    "parts/deep.py": "VALUE = 300",
    "table.txt": "4000",
    "unused.py": "VALUE = 5",
}


def write(folder, **changes):
    for name, text in (FILES | changes).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return Study(f"{folder / 'model.py'}:model", members=2)


def python(code, folder):
    (folder / "script.py").write_text(textwrap.dedent(code))
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_model_and_its_siblings_reach_a_process_that_lacks_the_files(tmp_path):
    (tmp_path / "payload").write_bytes(pickle.dumps(write(tmp_path / "home")))
    shutil.rmtree(tmp_path / "home")
    code = """
        import pickle
        from mcstudy.study.study import resolved
        study = pickle.load(open("payload", "rb"))
        with resolved(study).code.active():
            print(study.model.stages[0]())
    """
    assert python(code, tmp_path) == "{'x': 4321.0}"


@pytest.mark.parametrize("name", ["model.py", "helper.py", "late.py", "parts/deep.py", "table.txt"])
def test_changed_code_is_refused_by_name_and_used_in_a_new_store(run, tmp_path, name):
    assert run(write(tmp_path), tmp_path / "s").x[0] == 4321
    edit = FILES[name].replace("+ TABLE", "- TABLE") if name == "model.py" else FILES[name] + "0"
    changed = write(tmp_path, **{name: edit})
    with pytest.raises(InputError, match=f"code has changed, in {name}"):
        run(changed, tmp_path / "s")
    assert run(changed).x[0] != 4321


def test_a_moved_model_resumes_whatever_else_its_folder_holds(run, tmp_path):
    run(write(tmp_path / "a"), tmp_path / "s")
    moved = write(tmp_path / "b", **{"unused.py": "", "model.py": MODEL.replace("\n", "\r\n")})
    assert run(moved.replace(members=3), tmp_path / "s").x.values.tolist() == [4321] * 3


def test_a_run_uses_the_code_as_it_was_when_the_study_was_read(run, tmp_path):
    study = write(tmp_path)
    (tmp_path / "late.py").write_text("VALUE = 0")
    assert run(study).x[0] == 4321


def test_loading_a_model_leaves_the_users_own_modules_alone(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "helper", os)
    write(tmp_path, **{"numpy.py": "raise ValueError", "helper.py": "import numpy\nVALUE = 1"})
    assert sys.modules["helper"] is os


def test_reading_a_store_runs_none_of_its_code(run, tmp_path):
    marker = tmp_path / "imported"
    run(
        write(tmp_path, **{"helper.py": f"VALUE = 1; open({str(marker)!r}, 'w').close()"}),
        tmp_path / "s",
    )
    marker.unlink()
    assert (mcstudy.summarize(tmp_path / "s").m, mcstudy.status(tmp_path / "s").done) == (4321, 2)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("reference", "text", "message"),
    [
        ("m.py", "", 'Did you mean "m.py:model"'),
        ("absent.py:model", "", "there is no file"),
        ("absent_module:model", "", "No module named 'absent_module'"),
        ("m.py:model", "\n1 / 0", r"\(m.py, line 2\): ZeroDivisionError"),
        ("m.py:model", "import mcstudy; mcstudy.Study('m.py:model')", "reads its own study"),
        ("m.py:model", "def (", "SyntaxError"),
        ("m.py:model", "raise SystemExit", "SystemExit"),
        ("m.py:model", "model = 3", 'no mcstudy.Model named "model"'),
        ("m:model", "model = 3", 'no mcstudy.Model named "model"'),
    ],
)
def test_a_model_that_cannot_be_loaded_says_why(tmp_path, monkeypatch, reference, text, message):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(text)
    with pytest.raises(InputError, match=message):
        Study(reference)


def scaled_by(factor, table):
    def scale(value):
        return value * factor + table.sum()

    draw = stage({"x": Output("x")})(lambda rng: {"x": scale(rng.random())})
    return Study(Model("scaled", sections={}, stages=[draw], metrics={"m": Mean("x")}), members=2)


@pytest.mark.parametrize(("factor", "table"), [(3, np.zeros(5000)), (2, np.eye(1, 5000, 2500)[0])])
def test_a_model_object_is_known_by_the_code_and_data_that_it_reaches(run, tmp_path, factor, table):
    run(scaled_by(2, np.zeros(5000)), tmp_path / "s")
    assert run(scaled_by(2, np.zeros(5000)).replace(members=3), tmp_path / "s").x.size == 3
    with pytest.raises(InputError, match=r"code has changed, in scale\(\)"):
        run(scaled_by(factor, table), tmp_path / "s")


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_its_own_model_on_worker_processes(tmp_path):
    write(tmp_path)
    code = """
        import functools, os, mcstudy, helper

        @functools.cache
        def one(depth):
            return one(depth - 1) if depth else helper.VALUE

        class Knobs(mcstudy.Section):
            base: int = mcstudy.parameter(300, "Base", ge=0)

        @mcstudy.stage({"x": mcstudy.Output("x"), "pid": mcstudy.Output("process")})
        def add(knobs):
            import late
            return {"x": knobs.base + one(2) + late.VALUE, "pid": os.getpid()}

        model = mcstudy.Model("sum", sections={"knobs": Knobs}, stages=[add], metrics={})
        study = mcstudy.Study(model, members=2)
        os.remove("helper.py"), os.remove("late.py")
        data = mcstudy.run(study, "s.zarr", workers=1)
        print(data.x.values, data.pid.values[0] == os.getpid())
    """
    assert python(code, tmp_path) == "[321. 321.] False"


def test_the_example_model_agrees_with_black_and_scholes(run):
    study = Study.from_file(Path(__file__).parents[3] / "experiments/own_model/study.toml")
    found = mcstudy.summarize(run(study.replace(members=4000)))
    sigma, strike = found.volatility, found.strike
    drift = 0.05 - sigma**2 / 2
    d2 = (np.log(100 / strike) + drift) / sigma
    in_money = d2.copy(data=norm.cdf(d2))
    price = 100 * d2.copy(data=norm.cdf(d2 + sigma)) - strike * np.exp(-0.05) * in_money
    for name, exact in {
        "price": price,
        "in_money": in_money,
        "move": np.hypot(drift, sigma),
    }.items():
        assert (abs(found[name] - exact) < 4 * found[f"{name}_mcse"]).all()
