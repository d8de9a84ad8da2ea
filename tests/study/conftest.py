import itertools
import warnings

import pytest

import mcstudy


@pytest.fixture
def run(client, tmp_path):
    """Run a study into a new store, or a given one, and return it loaded. Failures do not warn."""
    numbers = itertools.count()

    def run_quietly(study, store=None, **options):
        store = store or tmp_path / f"{next(numbers)}.zarr"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* members failed")
            lazy = mcstudy.run(study, store, client=client, progress=False, **options)
        return lazy.load(scheduler="synchronous")

    return run_quietly
