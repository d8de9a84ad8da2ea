import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import mcstudy
from mcstudy.dust import observe
from mcstudy.physics import motion
from mcstudy.tracking.filtering import kalman
from tests.dust.twins import outputs

SCRIPT = """
import logging, os, resource
if room := os.environ.get("ROOM"):  # No file can grow past it, as on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room), int(room)))
logging.basicConfig(level=logging.WARNING)
logging.getLogger("mcstudy").setLevel(logging.INFO)
from mcstudy.kernels.caller import answer
print(answer())
"""


@pytest.fixture
def answer(tmp_path):
    """Run a kernel whose callee, in another file, returns a value. Also say if it compiled."""
    kernels = tmp_path / "mcstudy" / "kernels"
    (kernels / "vector").mkdir(parents=True)
    (kernels.parent / "__init__.py").touch()
    shutil.copy(Path(mcstudy.__file__).parent / "kernels/vector/jit.py", kernels / "vector")
    (kernels / "caller.py").write_text(
        "from mcstudy.kernels.vector.jit import kernel\nfrom mcstudy.kernels.callee import value\n"
        "@kernel\ndef answer(): return value()\n"
    )

    def run(value, **environment):
        source = (
            f"from mcstudy.kernels.vector.jit import step\n@step\ndef value(): return {value}\n"
        )
        (kernels / "callee.py").write_text(source)
        settings = os.environ | {"MCSTUDY_CACHE_DIR": str(tmp_path / "cache")} | environment
        command = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "Compiling" in done.stderr

    return run


def test_a_kernel_compiles_once_and_again_when_a_callee_changes(answer):
    assert [answer(1), answer(1), answer(2)] == [(1, True), (1, False), (2, True)]


@pytest.mark.slow
def test_a_damaged_cache_is_rebuilt(answer, tmp_path):
    answer(1)
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(b"")
    assert [answer(1), answer(1)] == [(1, True), (1, False)]


@pytest.mark.slow
def test_an_unusable_cache_folder_gives_way_to_the_next(answer, tmp_path):
    (tmp_path / "file").touch()
    blocked = {
        "MCSTUDY_CACHE_DIR": str(tmp_path / "file"),
        "XDG_CACHE_HOME": str(tmp_path / "next"),
    }
    assert [answer(1, **blocked), answer(1, **blocked)] == [(1, True), (1, False)]


@pytest.mark.parametrize("room", ["0", "4096"], ids=["full", "nearly full"])
def test_a_node_with_no_room_anywhere_compiles_and_runs(answer, tmp_path, room):
    places = {name: str(tmp_path) for name in ("XDG_CACHE_HOME", "TMPDIR")}
    assert answer(1, ROOM=room, **places) == (1, True)
    assert not list(tmp_path.rglob("*caller.answer*"))


@pytest.mark.slow
def test_a_cache_that_fails_later_on_never_gives_stale_code(answer, tmp_path):
    answer(1), answer(2)
    for folder in list((tmp_path / "cache/mcstudy").iterdir()):
        shutil.rmtree(folder)
        folder.touch()
    assert [answer(1), answer(2)] == [(1, True), (2, True)]


@pytest.mark.slow
def test_processors_of_two_kinds_share_no_file(answer, tmp_path):
    other = {"NUMBA_CPU_NAME": "generic"}
    answers = [answer(1), answer(1, **other), answer(1), answer(1, **other)]
    assert answers == [(1, True), (1, True), (1, False), (1, False)]
    assert len({file.parent for file in (tmp_path / "cache").rglob("*.nbc")}) == 2


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
@pytest.mark.parametrize(
    ("module", "name"), [(motion, "integrate"), (observe, "detect"), (kalman, "run_filters")]
)
def test_hot_loops_multiply_in_vector_registers(module, name, monkeypatch):
    cached = getattr(module, name)
    fresh = numba.jit(**cached.targetoptions)(cached.py_func)  # Cached code cannot be inspected.
    monkeypatch.setattr(module, name, fresh)
    outputs(frames=60)
    (assembly,) = fresh.inspect_asm().values()
    wide = re.findall(r"\bv(?:mul|fn?m(?:add|sub)\d+)p[sd]\b.*%[yz]mm", assembly)
    scalar = re.findall(r"\bv(?:mul|fn?m(?:add|sub)\d+)s[sd]\b", assembly)
    assert len(wide) > max(100, len(scalar))
