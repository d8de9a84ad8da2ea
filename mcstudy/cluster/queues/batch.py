"""Talking to a batch system: dask-jobqueue writes the directives, and we add the rest."""

import math
import os
import re
import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any
from unittest.mock import patch

from mcstudy.cluster.local import SUPERVISOR, thread_settings
from mcstudy.cluster.queues.description import ClusterFile
from mcstudy.cluster.queues.dialects import DIALECTS, JobId, environment, run_command
from mcstudy.cluster.queues.janitor import Commands
from mcstudy.cluster.queues.pending import PendingReason
from mcstudy.common.errors import InputError

_BARE_NUMBER = r"(?m)^\s*(\d+)(?:[.;\[]\S*)?\s*$"  # Also of Slurm's --parsable and SGE's -terse.
_PBS_SERVER = r"(?m)^#PBS .*-q *\S*(@\S+)"
_LSF_REPORT = r"(?s)(-+\s+)?Sender: LSF System.*?The output \(if any\)[^\n]*"
_LOG_LINES = 3


class BatchSystem:
    """Scripts, submits and lists the jobs of one run, whose logs go to `folder`."""

    def __init__(self, description: ClusterFile, folder: Path) -> None:
        self.description = description
        self.folder = folder
        self._dialect = DIALECTS[description.system]
        self._job_class = getattr(_import_jobqueue(), self._dialect.cluster_class).job_cls
        self.submit_command: str = self._job_class.submit_command
        self.env = environment()

    @property
    def key(self) -> Path | None:
        """Where the run's TLS key belongs, if it uses one."""
        return self.folder.absolute() / "key.pem" if self.description.tls else None

    def script(self, scheduler: str, name: str) -> str:
        """Return the script of a job. Only the `setup` lines are the user's to run as shell."""
        job, description = self._new_job(), self.description
        python = os.path.expanduser(description.python or sys.executable)
        command = [python, "-P", "-m", SUPERVISOR, scheduler, "--name", name]
        command += ["--workers", str(description.workers)]
        if self.key:
            command += ["--key", str(self.key)]
        threads = thread_settings(description.threads)
        lines = [
            job.shebang,
            self._header(job),
            "",
            f"cd {shlex.quote(os.getcwd())} || exit",
            *description.setup,
            "export PYTHONUNBUFFERED=1 " + " ".join(map("=".join, threads.items())),
            f"exec {shlex.join(command)}",
        ]
        return "\n".join(lines) + "\n"

    def submit(self, script: str) -> JobId:
        """Return a new job's id. An OSError holds what the batch system said in refusing it."""
        job = self._new_job()
        job.job_script = lambda: script
        if getattr(job, "use_stdin", False):
            ran = run_command(self.submit_command, stdin=script)
        else:
            with job.job_file() as file:
                ran = run_command(self.submit_command, file)
        answer, said = ran.stdout, " ".join(f"{ran.stdout} {ran.stderr}".split())
        if ran.returncode:
            raise OSError(said or f"it ended with status {ran.returncode}")
        names = re.findall(self._dialect.submitted, answer) or re.findall(_BARE_NUMBER, answer)
        if not names:
            raise OSError(f'its answer, "{said}", names no job')
        name = names[-1]
        if name.isdigit() and (servers := re.findall(_PBS_SERVER, script)):
            name += servers[-1]  # Torque can be set to leave the server out.
        # Slurm names the cluster if it was given a choice, by a directive or the environment.
        cluster = re.search(rf"\b{re.escape(name)}(?: on cluster |;)(\S+)", answer)
        return JobId(name, cluster[1] if cluster else "")

    def listed(self, jobs: Collection[JobId]) -> dict[JobId, PendingReason | None]:
        """Return those of `jobs` that are live, or raise an OSError if that is unknown.

        Each comes with why it waits, if it does and the batch system tells.
        """
        live: dict[JobId, PendingReason | None] = {}
        for group in _by_cluster(jobs):
            listing = self._dialect.listing(group)
            live |= {job: listing[job.number] for job in group if job.number in listing}
        return live

    def cancelling(self, jobs: Collection[JobId]) -> Commands:
        """Return the commands that cancel some jobs. They are to run in ``env``."""
        return [
            [self._job_class.cancel_command, *group[0].options, *(job.name for job in group)]
            for group in _by_cluster(jobs)
        ]

    def log_tail(self, job: JobId) -> str:
        """Say how a job's log ends."""
        logs = self.folder.glob("*")
        log = next((log for log in logs if job.number in re.findall(r"\d+", log.name)), None)
        if log is None:
            return f"It left no log in {self.folder}, a folder that the nodes must share."
        text = log.read_text(errors="replace").strip()
        own = re.sub(_LSF_REPORT, "", text).strip()  # The report may follow the job's last words.
        lines = (own or text).splitlines()[-_LOG_LINES:]
        return "\n  ".join([f"Its log, {log}, ends:", *lines]) if lines else f"{log} is empty."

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


def _by_cluster(jobs: Collection[JobId]) -> list[list[JobId]]:
    return [[job for job in jobs if job.cluster == name] for name in {job.cluster for job in jobs}]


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
