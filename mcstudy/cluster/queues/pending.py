"""Why a job waits, and whether waiting can help."""

import re
from dataclasses import dataclass

HELD = "they are held until someone releases them"

# The first pattern that matches one of Slurm's reasons explains it.
_NEVER = {
    "PartitionTimeLimit|.*MaxWallDurationPerJob.*": 'Shorten "walltime", or change "queue".',
    "MaxMemPerLimit|.*MaxMem.*Per(Job|Node).*": 'Ask for less "memory".',
    "InvalidAccount|AccountNotAllowed": 'Choose another "account" or "queue".',
    "InvalidQOS|QOSNotAllowed|BadConstraints|DependencyNeverSatisfied": 'Fix "directives".',
    "PartitionConfig|PartitionNodeLimit|QOSMin.*|(QOS|Assoc)Max.*Per(Job|Node).*": (
        'Ask for "cores", "memory", "walltime" and "directives" that the queue allows.'
    ),
}
_FOR_NOW = {
    "Priority": "other jobs come first",
    "Resources": "no node has room yet",
    "BeginTime": "they may not start yet",
    "JobHeld.*": HELD,
    "Partition(Down|Inactive)": "the queue is closed",
    "PartitionNodeLimit": "the queue's nodes are down, or too few of them suit a job",
    "Invalid(Account|QOS)": "Slurm does not know the account or QOS, or has not loaded it yet",
    "ReqNodeNotAvail.*|Nodes required.*": "the nodes are down or reserved",
    "(QOS|Assoc).*": "a limit of the account is reached",
}


@dataclass(frozen=True)
class PendingReason:
    """Why a job is listed but does not run. `reason` is in the batch system's words."""

    reason: str
    meaning: str | None = None
    fix: str | None = None  # What to change, if no job like this one can ever start.
    failed: bool = False  # The system has given up on starting it, though another may start.

    def __str__(self) -> str:
        return f"{self.meaning} ({self.reason})" if self.meaning else self.reason


def slurm_reason(reason: str, *, may_pass: bool = False) -> PendingReason:
    """Explain a reason that squeue gives. One that `may_pass` is never taken as final."""
    return PendingReason(
        reason,
        _look_up(reason, _FOR_NOW),
        None if may_pass else _look_up(reason, _NEVER),
        failed=bool(re.fullmatch(".*failed.requeued.held|JobHoldMaxRequeue", reason)),
    )


def _look_up(reason: str, table: dict[str, str]) -> str | None:
    return next((text for pattern, text in table.items() if re.fullmatch(pattern, reason)), None)
