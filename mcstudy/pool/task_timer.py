"""What is usual for a run, and what takes far longer."""

import statistics
from collections import deque
from typing import Any

from mcstudy.common.progress import Progress, duration_text
from mcstudy.pool.context import SlowCall

_TIMEOUT_ADVICE = " With --timeout SECONDS such a member fails, and the rest go on."
_FAR_LONGER = 20
_UNTIMED_S = 300.0


class TaskTimer:
    """Times tasks, and names the members that take far longer than the rest while they run."""

    def __init__(self, progress: Progress, declared_s: float | None, timeout: float | None) -> None:
        self.progress, self._declared_s = progress, declared_s
        self._advice = "" if timeout else _TIMEOUT_ADVICE
        self._member_seconds: deque[float] = deque(maxlen=256)
        self.member_s: float | None = None  # Compiling, and slow members, do not move this median.
        self.task_s: float | None = None  # The usual time of a task like the last.

    def add(self, seconds: float, members: float) -> float | None:
        """Record a task, and return how many times the usual it took, if that was known."""
        if not members:
            return None
        usual = self.measured(members)
        self._member_seconds.append(seconds / members)
        self.member_s = statistics.median(self._member_seconds)
        self.task_s = self.member_s * members
        return seconds / usual if usual else None

    def expect(self, member_s: float) -> None:
        """Take a trial's time as if the model had declared it."""
        self._declared_s = member_s

    def forget(self) -> None:
        self._member_seconds.clear()
        self.member_s = self.task_s = None

    def measured(self, members: float) -> float | None:
        return self.member_s * members if self.member_s and members else None

    def seconds(self, members: float) -> float | None:
        """Return the usual time of so many members: as measured, or else as declared."""
        usual = self.member_s or self._declared_s
        return usual * members if usual else None

    def is_overdue(self, seconds: float, members: float) -> bool:
        """Tell whether a task of so many members should have ended long since."""
        return _is_far_longer(seconds, self.seconds(members))

    def report_silent(self, first: int, last: int, seconds: float) -> None:
        self.progress.say(
            f"The worker with members {first} to {last} has been silent for "
            f"{duration_text(seconds)}. Another worker tries them too."
        )

    def on_event(self, event: Any) -> None:
        """Pass on what a worker tells."""
        if not isinstance(event, dict):
            self.progress.say(str(event))
            return
        slow = SlowCall(**event["slow"])
        # A stage's last call may have been for a quicker variant, so it cannot be the only measure.
        usual = max(slow.usual_s or 0, self.seconds(1) or 0)
        members = slow.last - slow.first + 1
        if _is_far_longer(slow.seconds, usual and usual * members):
            who = (
                f"Members {slow.first} to {slow.last} have"
                if members > 1
                else f"Member {slow.first} has"
            )
            others = f", where a member usually takes {duration_text(usual)}" if usual else ""
            self.progress.say(
                f"{who} been in {slow.stage}() for {duration_text(slow.seconds)}{others}."
                + self._advice
            )


def _is_far_longer(seconds: float, usual: float | None) -> bool:
    return seconds > (_FAR_LONGER * usual if usual else _UNTIMED_S)
