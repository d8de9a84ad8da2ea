"""What passes between stages: members with their arrays, their faults, and warnings."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

FATAL = ("it passed the timeout", "it ended its process", "it crashed its", "its process was")
"""How the reasons begin for which a member's process ends."""


@dataclass(frozen=True)
class Fault:
    """Why a member failed, with the traceback if it raised.

    Attributes:
        transient: The machine may be to blame, so that another try may succeed.
        contract: The stage returned something other than it declares.
    """

    reason: str
    trace: str = ""
    transient: bool = False
    contract: bool = False


class StageWarning(NamedTuple):
    """A warning that a stage raised, or with ``on_result`` mcstudy's own about its results."""

    stage: str
    text: str
    on_result: bool = False


@dataclass(frozen=True)
class Batch:
    """Some members, by their numbers, and a row for each of them in each array but a sum.

    Attributes:
        faults: For a stage's result, the members that it failed. They have no rows.
    """

    members: NDArray[np.int64]
    arrays: dict[str, Array]
    faults: dict[int, Fault] = field(default_factory=dict)

    def take(self, rows: Any) -> "Batch":
        """Return some rows of a batch that holds no sums."""
        return Batch(self.members[rows], {name: a[rows] for name, a in self.arrays.items()})
