"""Why Slurm keeps a job waiting, and whether waiting can help."""

import re
from dataclasses import dataclass

# The first pattern that matches a reason explains it.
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
    "JobHeld.*": "they are held until someone releases them",
    "Partition(Down|Inactive)": "the queue is closed",
    "ReqNodeNotAvail.*|Nodes required.*": "the nodes are down or reserved",
    "(QOS|Assoc).*": "a limit of the account is reached",
}


@dataclass(frozen=True)
class PendingReason:
    """A pending job's `reason` as squeue gives it, and the `queues` in which it may start."""

    reason: str
    queues: str

    @property
    def fix(self) -> str | None:
        """What to change, if the job can never start. A reason holds for only one of its queues."""
        return None if "," in self.queues else _look_up(self.reason, _NEVER)

    def __str__(self) -> str:
        meaning = _look_up(self.reason, _FOR_NOW)
        return f"{meaning} ({self.reason})" if meaning else self.reason


def _look_up(reason: str, table: dict[str, str]) -> str | None:
    return next((text for pattern, text in table.items() if re.fullmatch(pattern, reason)), None)
