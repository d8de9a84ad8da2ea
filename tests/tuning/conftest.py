import itertools
import warnings
from pathlib import Path

import optuna
import pytest
import tomlkit
import xarray as xr

import mcstudy

MODEL = f"{Path(__file__).with_name('bowl.py')}:model"
ARCHERY = f"{Path(__file__).with_name('archery.py')}:model"
SPACE = {"x": {"linear": [-5, 5]}, "y": {"log": [0.001, 10]}}


def tune_table(space, options):
    objective = {} if "maximize" in options else {"minimize": "loss"}
    return objective | {"trials": 24, "space": space} | options


@pytest.fixture
def bowl():
    """Make a study of the bowl. Keywords are keys of its ``[tune]`` table."""

    def make(space=SPACE, parameters=None, members=40, **options):
        table = tune_table(space, options)
        return mcstudy.Study(MODEL, members=members, parameters=parameters, tune=table)

    return make


@pytest.fixture
def bowl_file(tmp_path):
    """Write a study file of the bowl."""

    def write(space=SPACE, tables=None, **options):
        path = tmp_path / "study.toml"
        study = {"model": MODEL, "members": 40, **(tables or {})}
        path.write_text(tomlkit.dumps(study | {"tune": tune_table(space, options)}))
        return path

    return write


@pytest.fixture
def tune(client, tmp_path):
    """Tune into a new folder, or a given one. Return best.json's content and the trials."""
    numbers = itertools.count()

    def tune_quietly(study, folder=None, **options):
        folder = folder or tmp_path / str(next(numbers))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            best = mcstudy.tune(study, folder, client=client, progress=False, **options)
        return best, xr.open_zarr(folder / "trials.zarr", chunks=None).load()

    return tune_quietly


@pytest.fixture
def archery():
    """Make a study of the archery model. Further keywords are keys of its ``[tune]`` table."""

    def make(space, *, members=64, sweep=None, parameters=None, **options):
        table = {"trials": 40, "space": space} | options
        return mcstudy.Study(
            ARCHERY, members=members, sweep=sweep, parameters=parameters, tune=table
        )

    return make


@pytest.fixture
def scatter(run):
    """Return the members' u and v, on which the archery model's optima depend."""

    def draw(members=64):
        data = run(mcstudy.Study(ARCHERY, members=members))
        return data.u.values, data.v.values

    return draw


def opened(folder, name):
    return xr.open_zarr(folder / f"{name}.zarr", chunks=None).load()


def optuna_studies(folder):
    backend = optuna.storages.journal.JournalFileBackend(str(folder / "optuna.journal"))
    storage = optuna.storages.JournalStorage(backend)
    names = optuna.get_all_study_names(storage)
    return {name: optuna.load_study(study_name=name, storage=storage) for name in names}
