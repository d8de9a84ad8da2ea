"""Talking to a batch system: dask-jobqueue writes the directives and submits, we add the rest."""

import asyncio
import math
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import psutil

from mcstudy.cluster.local import ONE_THREAD, SUPERVISOR
from mcstudy.cluster.queues.description import ClusterFile
from mcstudy.cluster.queues.janitor import Commands
from mcstudy.cluster.queues.pending import PendingReason
from mcstudy.common.errors import InputError

_COMMAND_TIMEOUT_S = 120
_BARE_NUMBER = r"(?m)^\s*(\d+)(?:[.;\[]\S*)?\s*$"  # Also of Slurm's --parsable and SGE's -terse.
_PREFERENCES = ("SQUEUE_", "SCANCEL_")  # They would hide jobs from those commands.


class JobId(NamedTuple):
    """A job's number, which holds only on its `cluster`. That is empty for the site's usual one."""

    number: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


@dataclass(frozen=True)
class _Dialect:
    cluster_class: str
    account_keyword: str
    log_directives: tuple[str, ...]
    list_command: str
    submitted: str  # Finds the job's number among whatever else a site prints.


_DIALECTS = {
    "slurm": _Dialect(
        "SLURMCluster",
        "account",
        ("-o {}/%j.log",),
        "squeue -a -h -o %i|%T|%P|%r -u",
        r"Submitted batch job (\d+)",
    ),
    "pbs": _Dialect("PBSCluster", "account", ("-j oe", "-o {}/"), "qstat -u", _BARE_NUMBER),
    "sge": _Dialect(
        "SGECluster", "project", ("-S /bin/bash", "-o {}/"), "qstat -u", r"Your job\S* (\d+)"
    ),
    "lsf": _Dialect("LSFCluster", "project", ("-o {}/%J.log",), "bjobs -u", r"Job <(\d+)>"),
}


class BatchSystem:
    """Scripts, submits and lists the jobs of one run, whose logs go to `folder`."""

    def __init__(self, description: ClusterFile, folder: Path) -> None:
        self.description = description
        self.folder = folder
        self._dialect = _DIALECTS[description.system]
        self._job_class = getattr(_import_jobqueue(), self._dialect.cluster_class).job_cls
        self.submit_command: str = self._job_class.submit_command
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(_PREFERENCES)}

    @property
    def key(self) -> Path | None:
        """Where the run's TLS key belongs, if it uses one."""
        return self.folder.absolute() / "key.pem" if self.description.tls else None

    def script(self, scheduler: str, name: str) -> str:
        """Return the script of a job. Only the `setup` lines are the user's to run as shell."""
        job, description = self._new_job(), self.description
        python = os.path.expanduser(description.python or sys.executable)
        command = [python, "-P", "-m", SUPERVISOR, scheduler, "--name", name]
        command += ["--workers", str(description.cores)]
        if self.key:
            command += ["--key", str(self.key)]
        lines = [
            job.shebang,
            self._header(job),
            "",
            f"cd {shlex.quote(os.getcwd())} || exit",
            *description.setup,
            "export PYTHONUNBUFFERED=1 " + " ".join(map("=".join, ONE_THREAD.items())),
            f"exec {shlex.join(command)}",
        ]
        return "\n".join(lines) + "\n"

    def submit(self, script: str) -> JobId:
        """Return a new job's id. An OSError holds what the batch system said in refusing it."""
        job = self._new_job()
        job.job_script = lambda: script
        try:
            with job.job_file() as file:
                answer = asyncio.run(asyncio.wait_for(job._submit_job(file), _COMMAND_TIMEOUT_S))
        except TimeoutError:
            raise OSError(f"no answer in {_COMMAND_TIMEOUT_S} s") from None
        except (RuntimeError, ValueError) as error:
            said = str(error).rpartition("stderr:")[2].strip() or str(error)
            raise OSError(" ".join(said.split())) from None
        numbers = re.findall(self._dialect.submitted, answer) or re.findall(_BARE_NUMBER, answer)
        if not numbers:
            raise OSError(f'its answer, "{" ".join(answer.split())}", names no job')
        number = numbers[-1]
        # Slurm names the cluster if it was given a choice, by a directive or the environment.
        cluster = re.search(rf"\b{re.escape(number)}(?: on cluster |;)(\S+)", answer)
        return JobId(number, cluster[1] if cluster else "")

    def listed(self, jobs: Collection[JobId]) -> dict[JobId, PendingReason | None] | None:
        """Return the user's live jobs on the clusters of `jobs`, or None if they are unknown.

        Each comes with why it waits, if it does and the batch system tells.
        """
        live: dict[JobId, PendingReason | None] = {}
        for cluster in {job.cluster for job in jobs}:
            if (listing := self._listing(cluster)) is None:
                return None
            for number, rest in re.findall(r"^[ \t]*(\d+)(.*)", listing, flags=re.MULTILINE):
                pending = re.fullmatch(r"\|PENDING\|(.*?)\|(?!None$)(.+)", rest.strip())
                live[JobId(number, cluster)] = pending and PendingReason(pending[2], pending[1])
        return live

    def cancelling(self, jobs: Collection[JobId]) -> Commands:
        """Return the commands that cancel some jobs. They are to run in ``env``."""
        return [
            [self._job_class.cancel_command, *_on(cluster)]
            + [job.number for job in jobs if job.cluster == cluster]
            for cluster in {job.cluster for job in jobs}
        ]

    def log_of(self, job: JobId) -> Path | None:
        logs = self.folder.glob("*")
        return next((log for log in logs if job.number in re.findall(r"\d+", log.name)), None)

    def _listing(self, cluster: str) -> str | None:
        user = psutil.Process().username()  # USER and LOGNAME may be another's, as after su.
        try:
            answer = subprocess.run(
                [*self._dialect.list_command.split(), user, *_on(cluster)],
                env=self.env,
                capture_output=True,
                errors="replace",
                timeout=_COMMAND_TIMEOUT_S,
            )
        except (OSError, subprocess.TimeoutExpired):
            return None
        if answer.returncode and "No unfinished job" not in answer.stderr:  # LSF's empty list.
            return None
        return answer.stdout

    def _header(self, job: Any) -> str:
        if self.description.memory_per_unit:  # Slurm takes only one kind of request for memory.
            return re.sub(r"(?m)^#SBATCH --mem=.*\n", "", job.job_header, count=1)
        return str(job.job_header)

    def _new_job(self) -> Any:
        description = self.description
        logs = [directive.format(self.folder) for directive in self._dialect.log_directives]
        return self._job_class(
            name="mcstudy",
            job_name="mcstudy",
            cores=description.cores,
            processes=description.cores,
            memory=description.memory_bytes,
            walltime=self._walltime(),
            queue=description.queue,
            job_extra_directives=[*logs, *description.directives],
            **{self._dialect.account_keyword: description.account},
        )

    def _walltime(self) -> str:
        seconds = int(self.description.walltime.total_seconds())
        if self.description.system == "lsf":
            return "{:02}:{:02}".format(*divmod(math.ceil(seconds / 60), 60))
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _import_jobqueue() -> Any:
    try:
        with patch("signal.signal"):  # On import it would make Ctrl-C exit as if all were well.
            import dask_jobqueue
    except ImportError:
        raise InputError(
            'A cluster file needs dask-jobqueue. Install mcstudy with its "cluster" extra: '
            'pip install ".[cluster]" in its source folder.'
        ) from None
    return dask_jobqueue
