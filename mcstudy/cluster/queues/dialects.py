"""How each batch system names its jobs, and how it tells what has become of them."""

import os
import re
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import psutil

from mcstudy.cluster.queues.pending import HELD, PendingReason, slurm_reason

_COMMAND_TIMEOUT_S = 120
_PREFERENCES = ("SQUEUE_", "SCANCEL_")  # They would hide jobs from those commands.

Listing = dict[str, PendingReason | None]  # Live jobs by number, with why each waits, if known.


class JobId(NamedTuple):
    """A job's `name` as commands take it. It holds only on its `cluster`, if Slurm named one."""

    name: str
    cluster: str = ""

    @property
    def number(self) -> str:
        return re.split(r"\D", self.name)[0]

    @property
    def options(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []

    def __str__(self) -> str:
        return f"{self.name} on {self.cluster}" if self.cluster else self.name


class Dialect(NamedTuple):
    cluster_class: str
    account_keyword: str
    log_directives: tuple[str, ...]
    submitted: str  # Finds the job's name among whatever else a site prints.
    listing: Callable[[Sequence[JobId]], Listing]  # For jobs of one cluster. It may list more.


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_PREFERENCES)}


def run_command(*command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
    """Run one of a batch system's commands. An OSError means that it gave no answer."""
    try:
        return subprocess.run(
            command,
            input=stdin,
            env=environment(),
            capture_output=True,
            errors="replace",
            timeout=_COMMAND_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"no answer in {_COMMAND_TIMEOUT_S} s") from None


def _ask(*command: str, harmless: str | None = None) -> str:
    """Return a query's output. It may fail only with errors that all match `harmless`."""
    answer = run_command(*command)
    errors = answer.stderr.strip().splitlines()
    is_harmless = harmless and errors and all(re.search(harmless, line) for line in errors)
    if answer.returncode and not is_harmless:  # Its output may hold a job's environment.
        raise OSError(" ".join(errors) or f"{command[0]} ended with status {answer.returncode}")
    return answer.stdout


def _user() -> str:
    return str(psutil.Process().username())  # USER and LOGNAME may be another's, as after su.


def _rows(table: str) -> list[tuple[str, str]]:
    """Return the number that starts each job's line, and the rest of that line."""
    return re.findall(r"(?m)^[ \t]*(\d+)(.*)", table)


def _slurm_listing(jobs: Sequence[JobId]) -> Listing:
    options = jobs[0].options

    @cache
    def explain(row: str) -> PendingReason | None:
        pending = re.fullmatch(r"\|PENDING\|(.*?)\|(\d+).*?\|(.*?)\|(.*?)\|(?!None$)(.+)", row)
        if pending is None:
            return None
        queue, nodes, account, qos, reason = pending.groups()
        may_pass = "," in queue  # A reason holds for only one of a job's queues.
        try:
            if reason == "PartitionNodeLimit":
                may_pass = may_pass or _queue_allows(queue, int(nodes), options)
            elif reason in ("InvalidAccount", "InvalidQOS"):
                may_pass = may_pass or _accounting_allows(account, qos, reason)
        except OSError:
            may_pass = True
        return slurm_reason(reason, may_pass=may_pass)

    table = _ask("squeue", "-a", "-h", "-o", "%i|%T|%P|%D|%a|%q|%r", "-u", _user(), *options)
    return {number: explain(row.strip()) for number, row in _rows(table)}


def _queue_allows(queue: str, nodes: int, options: list[str]) -> bool:
    """Tell whether a partition would take a job of some nodes, were all of its nodes up."""
    settings = _ask("scontrol", "-a", *options, "show", "partition", queue)
    return all(
        nodes >= int(limit) if name == "Min" else nodes <= int(limit)
        for name, limit in re.findall(r"\b(Min|Max|Total)Nodes=(\d+)\b", settings)
    )


def _accounting_allows(account: str, qos: str, reason: str) -> bool:
    """Ask the accounting database, whose copy in the controller may be missing or stale."""
    rows = _ask("sacctmgr", "-nP", "show", "associations", f"user={_user()}", "format=account,qos")
    own = [row.partition("|") for row in rows.split()]
    allowed = [names.split(",") for name, _, names in own if account in (name, "(null)")]
    return any(reason == "InvalidAccount" or qos in (*names, "(null)") for names in allowed)


def _pbs_listing(jobs: Sequence[JobId]) -> Listing:
    """Ask for jobs by name, which leads to their server even if they were routed to another."""
    names = [job.name for job in jobs]
    records = _ask("qstat", "-f", *names, harmless="Unknown Job Id|Job has finished")
    live: Listing = {}
    for number, record in re.findall(r"(?ms)^Job Id: *(\d+)(.*?)(?=^Job Id:|\Z)", records):
        fields = dict(re.findall(r"(?m)^ +(\w+) = (.*)", record.replace("\n\t", "")))
        state, comment = fields.get("job_state"), fields.get("comment")
        if state == "H":
            failed = "too many failed attempts" in (comment or "")
            live[number] = PendingReason(comment or state, None if failed else HELD, failed=failed)
        elif state not in ("C", "F"):  # Torque goes on listing a job that is complete.
            live[number] = None
    return live


def _grid_engine_listing(jobs: Sequence[JobId]) -> Listing:
    rows, live = dict(_rows(_ask("qstat", "-s", "a", "-u", _user()))), Listing()
    for number in rows.keys() & {job.number for job in jobs}:
        state = "".join(rows[number].split()[3:4])
        if "E" in state:
            with suppress(OSError):
                cause = re.search(r"(?m)^error reason\s+\d+:\s*(.+)", _ask("qstat", "-j", number))
                state += f", {cause[1]}" if cause else ""
            live[number] = PendingReason(state, failed=True)
        else:
            live[number] = PendingReason(state, HELD) if re.match("hR?[qw]", state) else None
    return live


def _lsf_listing(jobs: Sequence[JobId]) -> Listing:
    table = _ask("bjobs", "-w", "-u", _user(), harmless="No unfinished job")
    held = PendingReason("PSUSP", HELD)
    return {number: held if held.reason in row.split() else None for number, row in _rows(table)}


DIALECTS = {
    "slurm": Dialect(
        "SLURMCluster", "account", ("-o {}/%j.log",), r"Submitted batch job (\d+)", _slurm_listing
    ),
    "pbs": Dialect(
        "PBSCluster",
        "account",
        ("-j oe", "-o {}/"),
        r"(?m)^\s*(\d+(?:\[\])?\.\S+)\s*$",  # The number alone is another job on another server.
        _pbs_listing,
    ),
    "sge": Dialect(
        "SGECluster",
        "project",
        ("-S /bin/bash", "-o {}/"),
        r"Your job\S* (\d+)",
        _grid_engine_listing,
    ),
    "lsf": Dialect("LSFCluster", "project", ("-o {}/%J.log",), r"Job <(\d+)>", _lsf_listing),
}
