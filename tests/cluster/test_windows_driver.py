"""A driver under Wine, with a scheduler and a worker on Linux. .ci/wine runs this."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import Streams

PYTHON = os.environ.get("MCSTUDY_TEST_WINE")
pytestmark = pytest.mark.skipif(not PYTHON, reason="it needs .ci/wine")

MODEL = """
import sys
from pathlib import Path
from mcstudy import Mean, Model, Output, stage
from scale import FACTOR

TABLE = Path(__file__).parent / "tables" / "offset.txt"

@stage({"x": Output("x")})
def draw(rng):
    assert sys.platform == "linux"
    return {"x": FACTOR * rng.random() + float(TABLE.read_text())}

model = Model("m", sections={}, stages=[draw], metrics={"m": Mean("x")}, sources=[TABLE])
"""
DRIVER = """
import sys
from pathlib import Path
import mcstudy
from mcstudy import InputError, Mean, Model, Output, RunError, Study, stage

scheduler, shared = sys.argv[1:]
PART = Path("a", "b")

@stage({"x": Output("x")})
def draw(rng):
    assert sys.platform == "linux" and PART.parts == ("a", "b")
    return {"x": rng.random()}

given = Model("m", sections={}, stages=[draw], metrics={"m": Mean("x")}, sources=["scale.py"])
options = {"scheduler": scheduler, "progress": False}
mcstudy.run(Study("m.py:model", members=8), f"{shared}/file", timeout=60, **options)
mcstudy.run(Study(given, members=8), f"{shared}/object", **options)
try:
    mcstudy.run(Study(given, members=8), "folder", **options)
except (InputError, RunError) as error:
    print(error)
"""


def test_models_travel_and_a_store_on_a_drive_is_refused(dask_cluster, tmp_path):
    (home := tmp_path / "driver's").joinpath("tables").mkdir(parents=True)
    files = {
        "m.py": MODEL,
        "run.py": DRIVER,
        "scale.py": "FACTOR = 2\n",
        "tables/offset.txt": "5\n",
    }
    for name, text in files.items():
        (home / name).write_text(text, newline="\r\n")
    address, add_worker = dask_cluster()
    add_worker()
    # Unlike a path, which gains a drive, this URL names the same folder on both sides.
    driver = subprocess.run(
        ["wine", PYTHON, "run.py", address, f"local://{tmp_path}"],
        cwd=home,
        env=os.environ | {"PYTHONPATH": f"Z:{Path(mcstudy.__file__).parents[1]}"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert driver.returncode == 0, driver.stderr
    drawn = np.array([rng.random() for rng in Streams(0, np.arange(8), "draw").generators()])
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "file", chunks=None).x, 2 * drawn + 5)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "object", chunks=None).x, drawn)
    assert "is a path on Windows" in driver.stdout
