"""What the commands of a batch system print, and what is read from it."""

import os
import pwd

import dask
import pytest

from mcstudy.cluster.queues.batch import BatchSystem
from mcstudy.cluster.queues.description import ClusterFile
from mcstudy.cluster.queues.dialects import JobId

BANNER = "Welcome to Cluster2\nProject 77 has\n5000 hours left\n"


@pytest.fixture
def system_with(tmp_path, monkeypatch):
    """Return a batch system, whose commands run one shell line, or one of their own."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(name, line="exit 1", **own):
        for command in "sbatch", "qsub", "bsub", "squeue", "qstat", "bjobs", "scontrol", "sacctmgr":
            (tmp_path / command).write_text(f"#!/bin/sh\n{own.get(command, line)}\n")
            (tmp_path / command).chmod(0o755)
        return BatchSystem(ClusterFile(system=name), tmp_path)

    return make


@pytest.mark.parametrize(
    ("name", "answer", "job"),
    [
        ("slurm", "Submitted batch job 123", JobId("123")),
        ("slurm", "Submitted batch job 123 on cluster east", JobId("123", "east")),
        ("slurm", "123;east", JobId("123", "east")),
        ("pbs", "123.server1", JobId("123.server1")),
        ("pbs", "123[].pbs-2.example.org", JobId("123[].pbs-2.example.org")),
        ("pbs", "123", JobId("123")),
        ("sge", 'Your job 123 ("mcstudy") has been submitted', JobId("123")),
        ("sge", "123", JobId("123")),
        ("lsf", "Job <123> is submitted to queue <q8>.", JobId("123")),
    ],
)
def test_a_sites_banner_is_not_taken_for_the_jobs_number(system_with, name, answer, job):
    system = system_with(name, f"echo '{BANNER}{answer}\n{BANNER}'")
    assert system.submit("") == job


@pytest.mark.parametrize(("answer", "name"), [("123.far", "123.far"), ("123", "123@far")])
def test_a_pbs_job_is_cancelled_on_its_own_server(system_with, answer, name):
    system = system_with("pbs", f"echo {answer}")
    assert system.cancelling([system.submit("#PBS -q short@far\n")]) == [["qdel", name]]


@pytest.mark.parametrize(("use_stdin", "source"), [(True, "-"), (False, '"$1"')])
def test_bsub_gets_the_script_and_all_of_its_refusal_is_kept(system_with, use_stdin, source):
    system = system_with("lsf", f"cat {source}; echo Job not submitted. >&2; exit 255")
    with (
        dask.config.set({"jobqueue.lsf.use-stdin": use_stdin}),
        pytest.raises(OSError, match=r"^the script Job not submitted\.$"),
    ):
        system.submit("the script")


@pytest.mark.parametrize("stream", [1, 2])
def test_an_answer_without_a_job_is_quoted(system_with, stream):
    with pytest.raises(OSError, match='5000 hours left", names no job'):
        system_with("slurm", f"echo '{BANNER}' >&{stream}").submit("")


def test_the_jobs_listed_are_those_of_whoever_runs_the_driver(system_with, monkeypatch):
    monkeypatch.setenv("LOGNAME", "someone-else")
    user = pwd.getpwuid(os.getuid()).pw_name
    system = system_with("slurm", f'case "$*" in *"-u {user}") echo 123;; esac')
    assert system.listed([JobId("123")]) == {JobId("123"): None}


FITS = "echo MaxNodes=UNLIMITED MinNodes=0 TotalNodes=8"


@pytest.mark.parametrize(
    ("queues", "reason", "site_says", "never_starts"),
    [
        ("short", "PartitionTimeLimit", "exit 1", True),
        ("short,long", "PartitionTimeLimit", "exit 1", False),
        ("short", "PartitionNodeLimit", FITS, False),
        ("short", "PartitionNodeLimit", FITS.replace("UNLIMITED", "1"), True),
        ("short", "PartitionNodeLimit", FITS.replace("0", "4"), True),
        ("short", "PartitionNodeLimit", FITS.replace("8", "1"), True),
        ("short", "PartitionNodeLimit", "exit 1", False),
        ("short", "InvalidAccount", "echo 'other|normal'; echo 'plasma|'", False),
        ("short", "InvalidAccount", "echo 'other|normal'", True),
        ("short", "InvalidAccount", "exit 1", False),
        ("short", "InvalidQOS", "echo 'plasma|long,normal'", False),
        ("short", "InvalidQOS", "echo 'plasma|long'; echo 'other|normal'", True),
    ],
)
def test_a_reason_with_two_meanings_is_final_only_if_slurm_confirms_it(
    system_with, queues, reason, site_says, never_starts
):
    row = f"echo '123|PENDING|{queues}|2|plasma|normal|{reason}'"
    (waiting,) = system_with("slurm", site_says, squeue=row).listed([JobId("123")]).values()
    assert waiting.reason == reason
    assert bool(waiting.fix) == never_starts


def test_pbs_jobs_are_live_unless_their_server_says_that_they_have_ended(system_with):
    records = (
        "Job Id: 1.far\n    job_state = Q\n\nJob Id: 2.far\n    job_state = C\n\n"
        "Job Id: 3.far\n    job_state = H\n    comment = job held, too many fai\n\tled attempts"
    )
    ended = "qstat: Unknown Job Id 4.far\nqstat: 5.far Job has finished, use -x or -H"
    jobs = [JobId(f"{number}.far") for number in range(1, 6)]
    line = f"echo '{records}'; echo '{ended}' >&2"
    listed = system_with("pbs", f"{line}; exit 35").listed(jobs)
    assert list(listed) == [jobs[0], jobs[2]]
    assert listed[jobs[2]].failed
    with pytest.raises(OSError, match="cannot connect") as raised:
        system_with("pbs", f"{line}; echo cannot connect >&2; exit 1").listed(jobs)
    assert "job_state" not in str(raised.value)


def test_lsfs_empty_list_is_no_error(system_with):
    system = system_with("lsf", "echo No unfinished job found >&2; exit 255")
    assert system.listed([JobId("123")]) == {}


REPORT = "Sender: LSF System <lsfadmin@node>\nExited with exit code 1.\nRun time : 1 sec.\n\n"


@pytest.mark.parametrize(
    "log",
    [
        f"{REPORT}The output (if any) follows:\n\nno python\n",
        f"no python\n\n{'-' * 60}\n{REPORT}The output (if any) is above this job summary.\n",
    ],
)
def test_lsfs_report_does_not_hide_a_jobs_last_words(system_with, tmp_path, log):
    (tmp_path / "123.log").write_text(log)
    assert system_with("lsf").log_tail(JobId("123")).endswith("ends:\n  no python")
