"""Cores for each worker, for solvers that use several."""

import os

import pytest

import mcstudy
from mcstudy import InputError
from mcstudy.cluster.connect import ClusterChoice
from mcstudy.cluster.queues.jobs import describe_jobs
from tests.toys import study_from

ASKING = ": return {'x': float(os.popen('echo $OMP_NUM_THREADS').read())}"


@pytest.mark.slow
def test_a_program_on_a_local_worker_is_told_of_its_threads(tmp_path):
    study, before = study_from(tmp_path, ASKING, members=2), os.environ.copy()
    assert (mcstudy.run(study, tmp_path / "s", threads=3, workers=1, progress=False).x == 3).all()
    assert os.environ == before


def test_local_workers_share_out_the_cores(monkeypatch):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 10)
    assert [ClusterChoice(threads=n).local_workers() for n in (None, 4, 16)] == [10, 2, 1]


@pytest.mark.parametrize(("given", "threads"), [(None, 4), (8, 8)])
def test_a_job_has_its_cores_and_fewer_workers(tmp_path, given, threads):
    (file := tmp_path / "c.toml").write_text('system = "slurm"\njobs = 3\ncores = 16\nthreads = 4')
    script, workers = describe_jobs(file, given)
    assert "--cpus-per-task=16" in script and f"OMP_NUM_THREADS={threads} " in script
    assert f"--workers {16 // threads} " in script and workers == 3 * 16 // threads
    with pytest.raises(InputError, match="multiple of its 5 threads"):
        describe_jobs(file, 5)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"threads": 0}, "threads"),
        ({"threads": 1.5}, "threads"),
        ({"threads": 2, "scheduler": "tcp://127.0.0.1:1"}, "already running"),
    ],
)
def test_threads_that_cannot_be_given_are_refused(tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        mcstudy.run(study_from(tmp_path, ASKING), tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()
