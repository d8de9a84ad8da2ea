"""Talking to a batch system: dask-jobqueue writes the directives and submits, we add the rest."""

import asyncio
import getpass
import math
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from mcstudy.cluster.description import Description
from mcstudy.cluster.local import ONE_THREAD, SUPERVISOR
from mcstudy.common.errors import InputError

_COMMAND_TIMEOUT_S = 120


@dataclass(frozen=True)
class _Dialect:
    cluster_class: str
    account_keyword: str
    log_directives: tuple[str, ...]
    list_command: str


_DIALECTS = {
    "slurm": _Dialect("SLURMCluster", "account", ("-o {}/%j.log",), "squeue -a -h -o %i -u"),
    "pbs": _Dialect("PBSCluster", "account", ("-j oe", "-o {}/"), "qstat -u"),
    "sge": _Dialect("SGECluster", "project", ("-S /bin/bash", "-o {}/"), "qstat -u"),
    "lsf": _Dialect("LSFCluster", "project", ("-o {}/%J.log",), "bjobs -u"),
}


class BatchSystem:
    """Scripts, submits and lists the jobs of one run, whose logs go to `folder`."""

    def __init__(self, description: Description, folder: Path) -> None:
        self.description = description
        self.folder = folder
        self._dialect = _DIALECTS[description.system]
        self._job_class = getattr(_import_jobqueue(), self._dialect.cluster_class).job_cls
        self.submit_command: str = self._job_class.submit_command
        self.cancel_command: str = self._job_class.cancel_command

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
            job.job_header,
            "",
            f"cd {shlex.quote(os.getcwd())} || exit",
            *description.setup,
            "export PYTHONUNBUFFERED=1 " + " ".join(map("=".join, ONE_THREAD.items())),
            f"exec {shlex.join(command)}",
        ]
        return "\n".join(lines) + "\n"

    def submit(self, script: str) -> str:
        """Return a new job's id. An OSError holds what the batch system said in refusing it."""
        job = self._new_job()
        job.job_script = lambda: script
        try:
            asyncio.run(asyncio.wait_for(job.start(), _COMMAND_TIMEOUT_S))
        except TimeoutError:
            raise OSError(f"no answer in {_COMMAND_TIMEOUT_S} s") from None
        except (RuntimeError, ValueError) as error:
            said = str(error).rpartition("stderr:")[2].strip() or str(error)
            raise OSError(" ".join(said.split())) from None
        return str(job.job_id)

    def listed(self) -> set[str] | None:
        """Return the ids of the user's waiting and running jobs, or None if that is unknown."""
        try:
            command = [*self._dialect.list_command.split(), getpass.getuser()]
            answer = subprocess.run(
                command, capture_output=True, errors="replace", timeout=_COMMAND_TIMEOUT_S
            )
        except (OSError, KeyError, subprocess.TimeoutExpired):
            return None
        if answer.returncode and "No unfinished job" not in answer.stderr:  # LSF's empty list.
            return None
        return set(re.findall(r"^\s*(\d+)", answer.stdout, flags=re.MULTILINE))

    def log_of(self, job_id: str) -> Path | None:
        logs = (path for path in self.folder.glob("*") if job_id in re.findall(r"\d+", path.name))
        return next(logs, None)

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
