"""The chunks of a model that declares no time. Its clock is made up, so nothing here is timed."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import mcstudy
from mcstudy import Streams
from mcstudy.running import first_filling, timing
from mcstudy.store.chunking import Timing
from mcstudy.store.layout import Layout
from tests import toys
from tests.toys import study_from

BODIES = {
    "plain": "rng: return {'x': rng.random()}",
    "batched": "streams: return {'x': streams.normal()}",
}


@pytest.mark.parametrize(
    ("kind", "members", "member_s", "call_s", "extra_s", "chunk", "most_s"),
    [
        ("plain", 10**6, 1e-6, 0, {}, 16384, 0.1),
        ("plain", 100, 1e-6, 0, {0: 30}, 16384, 31),
        ("plain", 10**6, 1e-6, 0, {1: 0.1}, 16384, 0.2),
        ("plain", 1000, 1e-4, 0, {}, 2048, 0.1),
        ("plain", 1000, 0.005, 0, {}, 32, 0.2),
        ("plain", 1000, 0.1, 0, {0: 5}, 2, 5.4),
        ("plain", 1, 2, 0, {}, 1, 4),
        ("plain", 10**5, 2, 0, {}, 32, 4),
        ("batched", 10**6, 1e-6, 0, {0: 3}, 16384, 3.1),
        ("batched", 1000, 1e-3, 0, {}, 256, 0.3),
        ("batched", 100, 2, 0, {}, 1, 10),
        ("batched", 100, 2, 0, {0: 1.5}, 1, 13.5),
        ("batched", 10**4, 1e-3, 0.1, {}, 256, 1.5),
        ("batched", 10**4, 1e-6, 0.1, {}, 8192, 1.5),
        ("batched", 10**4, 1e-3, 5, {}, 256, 16),
    ],
)
def test_chunks_fit_the_members_and_not_the_first_call_or_a_calls_own_time(
    tmp_path, monkeypatch, kind, members, member_s, call_s, extra_s, chunk, most_s
):
    spent = []

    def compute(some):
        assert 0 <= some.start < some.stop <= members
        spent.append(call_s + member_s * len(some) + extra_s.get(len(spent), 0))
        return SimpleNamespace(failed=np.zeros(1, bool))

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))
    layout = Layout(study_from(tmp_path, BODIES[kind], members=members))
    assert layout.sized(None, timing.time_members(layout, compute)).chunking.chunk == chunk
    assert sum(spent) <= most_s


@pytest.mark.parametrize(("failing", "found"), [(3, True), (1000, False)])
def test_members_that_fail_are_not_timed(tmp_path, failing, found):
    def compute(some):
        return SimpleNamespace(failed=np.array(some) < failing)

    layout = Layout(study_from(tmp_path, BODIES["plain"]))
    assert (timing.time_members(layout, compute) is not None) == found


def test_a_store_is_timed_once_and_keeps_its_numbers(run, tmp_path, monkeypatch):
    monkeypatch.setattr(first_filling, "timing_trial", lambda *given: Timing(0.04))
    study = study_from(tmp_path, BODIES["batched"], members=20)
    run(study, tmp_path / "s", timed=True)
    monkeypatch.setattr(first_filling, "timing_trial", lambda *given: 1 / 0)
    grown = run(study.replace(members=50), tmp_path / "s", timed=True)
    assert (
        grown.members_per_chunk == 8
        and run(study, chunk_size=256, timed=True).members_per_chunk == 256
    )
    np.testing.assert_array_equal(grown.x, Streams(0, np.arange(50), "draw").normal())
    assert run(study, reuse=tmp_path / "s", timed=True).members_per_chunk == 8


def test_a_store_that_was_stopped_before_any_result_is_still_timed(run, tmp_path, monkeypatch):
    def stopped(*given):
        raise KeyboardInterrupt

    study = study_from(tmp_path, BODIES["batched"])
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(first_filling.FirstFilling, "finish", stopped)
        run(study, tmp_path / "s", timed=True)
    monkeypatch.setattr(first_filling, "timing_trial", lambda *given: Timing(1.0))
    assert run(study, tmp_path / "s", timed=True).members_per_chunk == 1


def test_sums_never_depend_on_the_clock():
    model = toys.model
    untimed = replace(model, stages=[replace(each, seconds=None) for each in model.stages])
    assert not Layout(mcstudy.Study(untimed)).can_be_timed


@pytest.mark.slow
def test_workers_time_a_slow_model(run, tmp_path):
    study = study_from(tmp_path, "rng: time.sleep(0.2); return {'x': rng.random()}", members=4)
    assert run(study, timed=True).members_per_chunk == 1


@pytest.mark.slow
def test_a_worker_that_dies_in_the_trial_loses_nothing(tmp_path):
    once = f"try: os.mkdir({str(tmp_path / 'once')!r}); os._exit(3)\n except OSError: pass"
    study = study_from(tmp_path, f"rng: {once}\n return {{'x': rng.random()}}")
    found = mcstudy.run(study, tmp_path / "s", workers=2, progress=False)
    expected = [rng.random() for rng in Streams(0, np.arange(64), "draw").generators()]
    np.testing.assert_array_equal(found.x, expected)


NUMBA = """
import numba
@numba.njit(nogil=True)
def total(x):
    return x.sum(axis=1) * {factor}
"""


@pytest.mark.slow
def test_a_users_numba_function_runs_anywhere_resumes_and_is_watched(client, tmp_path):
    def command(members, *options, factor=2, note=""):
        top = NUMBA.format(factor=factor) + note
        study_from(tmp_path, "streams: return {'x': total(streams.normal(3))}", top=top)
        (tmp_path / "s.toml").write_text(f"model = 'm.py:model'\nmembers = {members}")
        words = [sys.executable, "-m", "mcstudy", "run", tmp_path / "s.toml", "--out", store]
        return subprocess.run([*words, *options], capture_output=True, text=True)

    store = tmp_path / "s"
    for done in (
        command(50, "--workers", "2"),
        command(100, "--scheduler", client.scheduler.address),
        command(150, "--workers", "1", "--timeout", "60", note="# A comment."),
    ):
        assert done.returncode == 0 and "Warning" not in done.stdout, done.stderr
    refused = command(200, factor=3)
    assert refused.returncode == 2 and "m.py" in refused.stderr
    expected = 2 * Streams(0, np.arange(150), "draw").normal(3).sum(axis=1).mean()
    assert float(mcstudy.summarize(store).m) == pytest.approx(expected, abs=1e-14)
