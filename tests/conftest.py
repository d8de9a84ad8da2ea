import itertools
import warnings
from contextlib import nullcontext
from typing import NamedTuple
from unittest.mock import patch

import dask
import pytest

import mcstudy
from mcstudy.cli.app import main
from tests.loopback import THREADS

# As on mcstudy's own clusters. On Python 3.11, Dask's profiler can deadlock with a collection.
dask.config.set({"distributed.worker.profile.enabled": False})


class Ending(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def client():
    """A client whose two worker threads live in this process."""
    from distributed import Client

    with Client(
        n_workers=1,
        threads_per_worker=2,
        scheduler_kwargs={"dashboard": False},
        set_as_default=False,
        **THREADS,
    ) as started:
        yield started


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def invoke(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Ending(ending.value.code or 0, *capsys.readouterr())

    return invoke


@pytest.fixture
def run(client, tmp_path):
    """Run a study into a new store, or a given one, and return it loaded. Failures do not warn.

    Only with ``timed`` does the clock size any chunks, so that stores can be compared whole.
    """
    numbers = itertools.count()

    def run_quietly(study, store=None, *, timed=False, **options):
        store = store or tmp_path / f"{next(numbers)}.zarr"
        untimed = (
            nullcontext()
            if timed
            else patch("mcstudy.running.run.needs_timing", return_value=False)
        )
        with warnings.catch_warnings(), untimed:
            warnings.filterwarnings("ignore", ".* members failed")
            lazy = mcstudy.run(study, store, client=client, progress=False, **options)
        return lazy.load(scheduler="synchronous")

    return run_quietly
