"""Filling the new store of a model that declares no time, whose chunks still need a size.

Slow members time themselves: each worker gets one at a time, and their results wait until the size
is known. Quick ones, and batched stages, need a trial of growing batches.
"""

import math
import time
from functools import partial
from typing import Any

from mcstudy.pool.tasks import Outcome, Task
from mcstudy.running.filling import Filling
from mcstudy.running.sizing import QUICK_S, fit_chunks, least_part
from mcstudy.running.timing import LONG_S, timing_trial
from mcstudy.running.worker import WorkItem
from mcstudy.store.chunking import Timing

_LONGEST_WAIT_S = 60.0  # For a trial; and a first member that takes longer has not merely compiled.
_MOST_TRIES = 4  # Then the time of a member that fails has to do.


class FirstFilling(Filling):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_sized, self._singles = False, 0
        self._held: list[tuple[Task, Outcome, str]] = []
        self._warm, self._warm_results = set[str](), 0
        self._member_s = math.inf  # The least so far.
        self._wants_trial = least_part(self.store) > 1
        self._trial: tuple[Task, float] | None = None

    def take(self, worker: str) -> Task | None:
        if self._trial and time.monotonic() - self._trial[1] > _LONGEST_WAIT_S:
            self._size(None)
        if self._is_sized:
            return super().take(worker)
        groups = self.backlog.point_groups
        member, group = divmod(self._singles, len(groups))
        if self._wants_trial and not self._trial:
            self._trial = Task(partial(timing_trial, self.spec())), time.monotonic()
            return self._trial[0]
        if self._trial or member == self.store.members:
            return None
        self._singles += 1
        repeat_s = QUICK_S if self._singles == 1 else 0.0
        return self.task([WorkItem(0, range(member, member + 1), groups[group], False, repeat_s)])

    def finish(self, task: Task, outcome: Outcome, worker: str) -> None:
        if self._trial and task is self._trial[0]:
            return self._size(outcome.result)
        if self._is_sized:
            return super().finish(task, outcome, worker)
        self._held.append((task, outcome, worker))
        has_passed = any(not part.failed.all() for _, k in outcome.result for part in k.parts)
        self._warm_results += worker in self._warm
        is_telling = worker in self._warm and (has_passed or self._warm_results >= _MOST_TRIES)
        self._warm.add(worker)
        self._member_s = min(self._member_s, outcome.seconds / task.size)
        self._wants_trial |= self._member_s < LONG_S
        is_last = self._singles == self.store.members * len(self.backlog.point_groups)
        is_sure = is_last or outcome.seconds > _LONGEST_WAIT_S or is_telling
        if is_sure and not self._wants_trial:
            self._size(Timing(self._member_s))

    def abandon(self, task: Task) -> None:
        self._size(None)
        if not self._trial or task is not self._trial[0]:
            super().abandon(task)

    def _size(self, timing: Timing | None) -> None:
        """Fit the chunks to a timing, or keep the guess. Then enter the members that waited."""
        if self._is_sized:
            return
        self._is_sized, store, groups = True, self.store, len(self.backlog.point_groups)
        if timing is not None:
            self.pool.timer.expect(timing.member_s)
            fit_chunks(store, timing)
            store.check_room(store.members)
            store.grow()
        firsts = [len(range(group, self._singles, groups)) for group in range(groups)]
        self.backlog.wait_for([*store.unfinished()], firsts)
        for each in self._held:
            self.finish(*each)
