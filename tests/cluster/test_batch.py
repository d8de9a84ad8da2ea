"""What the commands of a batch system print, and what is read from it."""

import os
import pwd

import pytest

from mcstudy.cluster.queues.batch import BatchSystem, JobId
from mcstudy.cluster.queues.description import ClusterFile

BANNER = "Welcome to Cluster2\nProject 77 has\n5000 hours left\n"


@pytest.fixture
def system_with(tmp_path, monkeypatch):
    """Return a batch system, all of whose commands run one shell line."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(name, line):
        for command in "sbatch", "qsub", "bsub", "squeue":
            (tmp_path / command).write_text(f"#!/bin/sh\n{line}\n")
            (tmp_path / command).chmod(0o755)
        return BatchSystem(ClusterFile(system=name), tmp_path)

    return make


@pytest.mark.parametrize(
    ("name", "answer", "cluster"),
    [
        ("slurm", "Submitted batch job 123", ""),
        ("slurm", "Submitted batch job 123 on cluster east", "east"),
        ("slurm", "123;east", "east"),
        ("pbs", "123.server1", ""),
        ("sge", 'Your job 123 ("mcstudy") has been submitted', ""),
        ("sge", "123", ""),
        ("lsf", "Job <123> is submitted to queue <q8>.", ""),
    ],
)
def test_a_sites_banner_is_not_taken_for_the_jobs_number(system_with, name, answer, cluster):
    system = system_with(name, f"echo '{BANNER}{answer}\n{BANNER}'")
    assert system.submit("") == JobId("123", cluster)


def test_an_answer_without_a_job_is_quoted(system_with):
    with pytest.raises(OSError, match='5000 hours left", names no job'):
        system_with("slurm", f"echo '{BANNER}'").submit("")


def test_the_jobs_listed_are_those_of_whoever_runs_the_driver(system_with, monkeypatch):
    monkeypatch.setenv("LOGNAME", "someone-else")
    user = pwd.getpwuid(os.getuid()).pw_name
    system = system_with("slurm", f'case "$*" in *"-u {user}") echo 123;; esac')
    assert system.listed([JobId("123")]) == {JobId("123"): None}
