"""The package as users get it: built, installed far from the checkout, and run."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
_UNSET = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
OUTSIDE = {key: value for key, value in os.environ.items() if key not in _UNSET}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=OUTSIDE, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    name = f"python{version}"
    for python in [*sorted(pyenv.glob(f"versions/{version}.*/bin/{name}")), shutil.which(name)]:
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    pytest.skip(f"Python {version} is not installed")


@pytest.mark.slow
@pytest.mark.parametrize(("version", "source"), [("3.11", "git"), ("3.13", "wheel")])
def test_the_installed_package_reproduces_the_paper(version, source, tmp_path):
    run(find_python(version), "-m", "venv", "env", cwd=tmp_path)
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("dist/*.whl")
    run(tmp_path / "env/bin/pip", "install", "--no-compile", requirement, cwd=tmp_path)
    mcstudy = tmp_path / "env/bin/mcstudy"
    run(mcstudy, "init", "s.toml", cwd=tmp_path)
    run(mcstudy, "run", "s.toml", "--out", "s.zarr", cwd=tmp_path)
    run(mcstudy, "report", "s.zarr", "--out", "s.html", cwd=tmp_path)
    rows = csv.DictReader(run(mcstudy, "summary", "s.zarr", "--csv", cwd=tmp_path).splitlines())
    assert min(float(row["estimate_rms"]) for row in rows) == pytest.approx(0.058, rel=0.03)
