import pytest

import mcstudy


@pytest.fixture(scope="session")
def stored(client, tmp_path_factory):
    """Run a study, and return its store's path."""

    def run(study):
        store = tmp_path_factory.mktemp("report") / "store.zarr"
        mcstudy.run(study, store, client=client, progress=False)
        return store

    return run


@pytest.fixture(scope="session")
def paper(stored):
    """The paper's study in small."""
    sweep = {"centroid": ["threshold", "moment"], "sigma_q": [0.001, 0.01, 0.1, 1, 10]}
    return stored(mcstudy.Study(members=32, seed=3, parameters={"frames": 120}, sweep=sweep))
