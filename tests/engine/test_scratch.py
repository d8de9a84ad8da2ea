"""Stages that work with files: their scratch folders, and files that workers share."""

from pathlib import Path

import numpy as np
import pytest

import mcstudy
from mcstudy import InputError, Model, Output, Section, Study, parameter, stage
from tests.toys import study_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOLVER = Path(__file__).parents[2] / "experiments/solver/study.toml"
TOP = """import pathlib, subprocess, threading
HERE = pathlib.Path(__file__).parent
def use(folder):
    assert not any(folder.iterdir())
    (folder / "deep").mkdir()
    (folder / "deep/input.txt").write_text("1")
    (folder / "deep").chmod(0o500)
    with open(HERE / "folders", "a") as log:
        print(folder, file=log)
def through(path, value):
    path.write_text(repr(value))
    time.sleep(0.005)
    return {"x": float(path.read_text() or 0)}
def kept(path):
    if not path.exists():
        (own := path.with_name(str(threading.get_ident()))).write_text("1")
        own.replace(path)
    time.sleep(0.005)
    return float(path.read_text())
"""


def folders(tmp_path):
    return [Path(line) for line in (tmp_path / "folders").read_text().splitlines()]


@pytest.mark.parametrize(
    "body",
    [
        "rng, scratch: use(scratch); assert (x := rng.random()) > 0.3; return {'x': x}",
        "streams, scratch: use(scratch); return {'x': streams.normal()}",
    ],
)
def test_each_call_gets_an_empty_folder_which_is_removed(run, tmp_path, body):
    data = run(study_from(tmp_path, body, members=16, top=TOP), chunk_size=8)
    used = folders(tmp_path)
    assert data.x.notnull().sum() > 8 and len(set(used)) == len(used) > 1
    assert not any(folder.exists() for folder in used)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["subprocess.run(['sleep', '100'], cwd=scratch)", "os._exit(3)"])
def test_it_is_removed_after_a_timeout_or_a_crash(run, tmp_path, ending):
    study = study_from(tmp_path, f"scratch: use(scratch); {ending}", members=1, top=TOP)
    assert run(study, timeout=1).status == 2
    assert folders(tmp_path) and not any(each.parent.exists() for each in folders(tmp_path))


def test_replay_keeps_it_on_request(cli, tmp_path):
    study_from(tmp_path, "scratch: use(scratch); raise ValueError('diverged')", top=TOP)
    (file := tmp_path / "m.toml").write_text('model = "m.py:model"')
    command = "replay", file, "--member", 3, "--scratch", tmp_path / "kept", "--out"
    assert cli(*command, tmp_path / "a").code == 1
    assert (tmp_path / "kept/draw/deep/input.txt").read_text() == "1"
    refused = cli(*command, tmp_path / "b")
    assert refused.code == 2 and "holds files, and is left as it is" in refused.err
    with pytest.raises(InputError, match="No stage of the model takes scratch"):
        mcstudy.replay(study_from(tmp_path, ": pass"), tmp_path / "c", member=0, scratch=tmp_path)


def test_a_models_own_name_goes_first(tmp_path):
    class Surface(Section):
        scratch: float = parameter(2.0, "Depth of the scratch")

    def replayed(function, name, **sections):
        model = Model(
            "m", sections=sections, stages=[stage({"x": Output("x")})(function)], metrics={}
        )
        return mcstudy.replay(Study(model), tmp_path / name, member=0).x

    assert replayed(lambda scratch: {"x": scratch}, "a", surface=Surface) == 2
    assert replayed(lambda scratch=3: {"x": scratch}, "b") == 3


@pytest.mark.parametrize(
    ("body", "options"),
    [
        ("return through(HERE / 'input.txt', rng.random())", {}),
        pytest.param(
            "return through(HERE / 'input.txt', rng.random())",
            {"timeout": 60},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "os.system(f'sleep 0.01; echo 1 > {HERE}/input.txt'); "
            "return {'x': len((HERE / 'input.txt').read_text()) + rng.random()}",
            {},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_file_that_workers_share_is_named(run, tmp_path, body, options):
    study = study_from(tmp_path, f"rng: {body}", members=32, top=TOP)
    with pytest.warns(UserWarning) as caught:
        run(study, tmp_path / "s", chunk_size=4, **options)
        caught.clear()
        mcstudy.summarize(tmp_path / "s")
    said = f"draw() uses the file {tmp_path / 'input.txt'} on several workers"
    assert any(said in str(each.message) and "scratch" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "body",
    [
        "rng, scratch: return through(scratch / 'input.txt', rng.random())",
        "rng: return through(HERE / f'input-{threading.get_ident()}.txt', rng.random())",
        "rng: (HERE / 'last').write_text('1'); return {'x': kept(HERE / 'cache') * rng.random()}",
    ],
)
@pytest.mark.slow
def test_files_that_cannot_mix_members_up_give_no_warning(run, tmp_path, body):
    assert (
        len(np.unique(run(study_from(tmp_path, body, members=32, top=TOP), chunk_size=4).x)) == 32
    )


@pytest.mark.slow
def test_the_example_solver_gives_the_exact_means_of_layers(run):
    study = Study.from_file(SOLVER).replace(members=6, parameters={"spread": 1.0})
    found = run(study).permeability
    generators = mcstudy.Streams(study.seed, np.arange(6), "flow").generators()
    layers = np.array([rng.lognormal(0, 1, 32) for rng in generators])
    np.testing.assert_allclose(found.sel(layers="along"), layers.mean(axis=1), 1e-8)
    np.testing.assert_allclose(found.sel(layers="across"), 1 / (1 / layers).mean(axis=1), 1e-8)
