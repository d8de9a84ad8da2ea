"""The task pool: it keeps each thread busy, and sees that every task that it takes ends."""

import itertools
import queue
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.broadcast import ask_workers
from mcstudy.cluster.preflight import UnfitWorker, WorkerGuard
from mcstudy.common.errors import RunError
from mcstudy.common.progress import duration_text
from mcstudy.pool.context import Isolation
from mcstudy.pool.job import JobPlugin, UnknownJob
from mcstudy.pool.roster import SLOW, Roster
from mcstudy.pool.session import LOST, PATIENCE_S, SILENCE_S, Session, reconnect
from mcstudy.pool.shared_files import SharedFiles
from mcstudy.pool.task_timer import TaskTimer
from mcstudy.pool.tasks import Calls, Outcome, Task, Work, run_task
from mcstudy.store.files import StoreError

_POLL_S = 0.1
_MOST_LOSSES = 4
_SHORT_TASK_S = 2.0  # A thread has a second such task at hand, while much is left.
_MUCH_PER_THREAD = 4
_LEAST_OVERDUE_S = 3.0
_NARROW_S = 10.0
_GIL_HELD_S = 60.0


@dataclass(eq=False)
class _Attempt:
    """A task on a worker. It ``started`` when a thread there was free, as far as is known."""

    task: Task
    worker: str
    future: Future
    started: float | None = None


class TaskPool:
    """Runs work within `open_pool`.

    A task goes to another worker if its own dies or is set aside. Once nothing waits, idle workers
    get copies of the tasks that slow or silent ones hold.

    Attributes:
        on_fault: Called when a worker cannot use the store. It may raise, if the store is at fault.
    """

    def __init__(
        self,
        client: Client,
        job: JobPlugin,
        guard: WorkerGuard,
        timer: TaskTimer,
        policy: Isolation,
    ) -> None:
        self.job, self.timer, self.roster = job.name, timer, Roster()
        self.on_fault: Callable[[], None] = lambda: None
        self.shared_files = SharedFiles()
        self._plugin, self._guard, self._policy = job, guard, policy
        self._given, self._address = client, str(client.scheduler.address)
        self._session = Session(client, job, timer.on_event)
        self._numbers = itertools.count()
        self._attempts: dict[futures.Future, _Attempt] = {}
        self._on: dict[str, list[_Attempt]] = defaultdict(list)
        self._ended: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
        self._open: dict[Task, int] = {}  # The present work's, with how many attempts each has.
        self._again: deque[Task] = deque()
        self._probes: set[Task] = set()
        self._lost_at: float | None = None  # If no task has ended since.
        self._awaited_since: float | None = None

    def run(self, work: Work) -> None:
        start = time.monotonic()
        while not work.is_done:
            if self._is_in_touch():
                self._drop_departed(work)
                self._submit(work)
                if time.monotonic() - start > _NARROW_S:
                    self._tell_if_narrow(work)
            with suppress(queue.Empty):
                self._collect(self._ended.get(timeout=_POLL_S), work)
                while True:
                    self._collect(self._ended.get_nowait(), work)
        self._open.clear()
        self._again.clear()

    def map(self, calls: Iterable[Callable[[Isolation], Any]], purpose: str) -> list[Any]:
        self.run(work := Calls(calls, purpose))
        return work.results

    def is_busy(self, worker: str) -> bool:
        return len(self._on[worker]) >= self.roster.threads.get(worker, 0)

    def may_retry(self, worker: str, failed_on: Collection[str]) -> bool:
        """Keep what a machine may have failed for another, unless a needless task holds each up."""
        return worker not in failed_on or all(
            self.is_busy(name) and not any(each.task in self._open for each in self._on[name])
            for name in self.roster.threads
            if name not in failed_on
        )

    def rest(self) -> None:
        """Ask for no workers until there is work again."""
        self._session.demand = 0, None

    def close(self, farewell: Callable[[], Any] | None) -> None:
        client = self._session.client
        if client.status == "running" and self._session.silent_s < SILENCE_S:
            with suppress(OSError, futures.CancelledError):
                if self._attempts:
                    client.cancel([each.future for each in self._attempts.values()])
                if farewell is not None:
                    ask_workers(client, farewell)
        self._session.close()
        if client is not self._given:
            client.close()

    def _is_in_touch(self) -> bool:
        """Tasks that are sent to a silent scheduler would pile up, and end the connection."""
        if self._session.client.status != "running":
            self._rejoin()
        if (silent_s := self._session.silent_s) <= SILENCE_S:
            self._awaited_since = None
        elif self._awaited_since is None:  # It may be the driver that was suspended.
            self._awaited_since = time.monotonic()
        elif (waited_s := time.monotonic() - self._awaited_since) > PATIENCE_S:
            raise RunError(f"No answer from the scheduler in {duration_text(waited_s)}. {LOST}")
        elif waited_s > 1:
            self._say_awaited()
        return silent_s < SILENCE_S / 2

    def _say_awaited(self) -> None:
        self.timer.progress.say(
            f"Waiting up to {duration_text(PATIENCE_S)} for the scheduler at {self._address}."
        )

    def _rejoin(self) -> None:
        """Start afresh on a new connection. The scheduler forgets the tasks of the old one."""
        self._lost_at, client = self._lost_at or time.monotonic(), self._session.client
        self._session.close(tidy=False)
        for fetch in list(self._attempts):
            self._repeat(self._remove(fetch))
        if client is not self._given:
            client.close()
        if self._given.cluster is None:
            self._say_awaited()
            client = reconnect(self._given, self._address, self._lost_at + PATIENCE_S)
        elif client.status != "running" or time.monotonic() > self._lost_at + SILENCE_S:
            raise RunError(LOST)
        try:
            self._session = Session(client, self._plugin, self.timer.on_event)
        except (OSError, futures.CancelledError):
            raise RunError(LOST) from None

    def _drop_departed(self, work: Work) -> None:
        if (states := self._session.workers) is not self.roster.states or not self.roster.threads:
            self.roster.update(states)
            for fetch, attempt in list(self._attempts.items()):
                if attempt.worker not in states and not fetch.done():
                    self._lose(self._remove(fetch), work)

    def _submit(self, work: Work) -> None:
        roster = self.roster
        for worker in roster.due_for_probe():
            self._probes.add(probe := Task(self._guard.probe_store))
            self._start(probe, worker)
        count, size = work.waiting()
        unfinished, seconds = (
            count + len(self._open),
            self.timer.seconds(size + sum(t.size for t in self._open)),
        )
        self._session.demand = unfinished, seconds and seconds / max(unfinished, 1)
        free = (name for name, threads in roster.threads.items() if len(self._on[name]) < threads)
        idle = [
            k
            for k in sorted(free, key=lambda k: roster.slowness(k) or 1)
            if not self._fill(k, work, 1)
        ]
        if idle:
            self._back_up(idle)
        elif (usual := self.timer.task_s) and usual < _SHORT_TASK_S:
            much = _MUCH_PER_THREAD * roster.width
            for worker, threads in roster.threads.items():
                if len(self._on[worker]) < 2 * threads and work.waiting()[0] > much:
                    self._fill(worker, work, 2)

    def _fill(self, worker: str, work: Work, depth: int) -> bool:
        """Give a worker so many tasks for each thread. Tell whether there were enough."""
        while len(self._on[worker]) < depth * self.roster.threads[worker]:
            if (task := self._again.popleft() if self._again else work.take(worker)) is None:
                return False
            self._open[task] = 0
            self._start(task, worker)
        return True

    def _back_up(self, idle: list[str]) -> None:
        idle = [name for name in idle if (self.roster.slowness(name) or 1) < SLOW] or idle
        for attempt in list(self._attempts.values()):
            others = (name for name in idle if name != attempt.worker)
            if (
                self._open.get(attempt.task) == 1
                and self._is_overdue(attempt)
                and (worker := next(others, None))
            ):
                idle.remove(worker)
                state, members = self.roster.states[attempt.worker], attempt.task.members
                if members and state.silent_s > _LEAST_OVERDUE_S / 2 and attempt.started:
                    self.timer.report_silent(members[0], members[-1], state.silent_s)
                self._start(attempt.task, worker, isolated=state.silent_s > SILENCE_S)

    def _is_overdue(self, attempt: _Attempt) -> bool:
        """A worker that has been quick is only held up by a slow member, as a copy would be."""
        if (state := self.roster.states.get(attempt.worker)) is None:
            return False
        first = self._on[attempt.worker][0]
        usual, elapsed = (
            self.timer.measured(first.task.size),
            time.monotonic() - (first.started or 0),
        )
        if state.silent_s > _GIL_HELD_S:  # Another's scheduler would soon end it, and the next.
            self._policy = replace(self._policy, isolated=True)
        if state.silent_s > SILENCE_S:
            return self.timer.is_overdue(state.silent_s, first.task.size)
        if usual is None:
            return False
        slowness, is_late = (
            self.roster.slowness(attempt.worker),
            elapsed > max(SLOW * usual, _LEAST_OVERDUE_S),
        )
        if attempt.started is None or slowness is None or attempt.worker not in self.roster.threads:
            return is_late
        return slowness > SLOW and (
            is_late or slowness * usual - elapsed > max(SLOW * usual, _POLL_S)
        )

    def _tell_if_narrow(self, work: Work) -> None:
        if work.width and work.width < self.roster.width:
            self.timer.progress.say(
                f"This study can keep only {work.width:,} worker(s) busy. {work.advice}"
            )

    def _start(self, task: Task, worker: str, *, isolated: bool = False) -> None:
        """A member may be why a worker was lost, so its stages then get a process of their own."""
        policy = replace(self._policy, isolated=True) if isolated or task.losses else self._policy
        call = partial(run_task, self.job, self._guard, task.call, policy)
        future, fetch = self._session.submit(call, (self.job, next(self._numbers)), worker)
        self._attempts[fetch] = attempt = _Attempt(task, worker, future)
        self._on[worker].append(attempt)
        self._mark_started(worker)
        if task in self._open:
            self._open[task] += 1
        fetch.add_done_callback(self._ended.put)

    def _mark_started(self, worker: str) -> None:
        for attempt in self._on[worker][: self.roster.threads.get(worker, 1)]:
            attempt.started = attempt.started or time.monotonic()

    def _remove(self, fetch: futures.Future) -> _Attempt:
        attempt = self._attempts.pop(fetch)
        self._on[attempt.worker].remove(attempt)
        self._mark_started(attempt.worker)
        if attempt.task in self._open:
            self._open[attempt.task] -= 1
        attempt.future.release()
        return attempt

    def _repeat(self, attempt: _Attempt) -> None:
        if attempt.task in self._probes:
            self._probes.remove(attempt.task)
            self.roster.probe_later(attempt.worker)
        elif self._open.get(attempt.task) == 0:
            self._again.append(attempt.task)

    def _lose(self, attempt: _Attempt, work: Work) -> None:
        """Batch jobs end all the time, so a task is given up only after several losses."""
        task = attempt.task
        task.losses += attempt.started is not None
        if task.losses > _MOST_LOSSES and self._open.get(task) == 0:
            del self._open[task]
            work.abandon(task)
        self._repeat(attempt)

    def _collect(self, fetch: futures.Future, work: Work) -> None:
        if fetch not in self._attempts:
            return
        attempt = self._remove(fetch)
        task, worker = attempt.task, attempt.worker
        try:
            outcome: Outcome = fetch.result()
        except KilledWorker:
            self.roster.threads.pop(worker, None)
            self._lose(attempt, work)
        except (StoreError, UnfitWorker) as error:
            self.on_fault()
            self.roster.set_aside(worker, self._guard.reason(error))
            self._repeat(attempt)
        except (futures.CancelledError, OSError, UnknownJob):
            self._repeat(attempt)
            self._rejoin()
        else:
            self._lost_at = None
            if outcome.crashed:  # Others will too, and each would cost a worker its tasks.
                self._policy = replace(self._policy, isolated=True)
            if task in self._probes:
                self._probes.remove(task)
                return self.roster.take_back(worker)
            self.shared_files.add((worker, outcome.thread), outcome.rewrites)
            self.roster.note(worker, self.timer.add(outcome.seconds, task.size))
            if self._open.pop(task, None) is not None:
                self._withdraw(task)
                work.finish(task, outcome, worker)

    def _withdraw(self, task: Task) -> None:
        """Drop the copies that have not started. One that has keeps its thread until it ends."""
        for fetch, attempt in list(self._attempts.items()):
            if attempt.task is task and attempt.started is None:
                self._remove(fetch)


@contextmanager
def open_pool(
    client: Client,
    payload: bytes,
    guard: WorkerGuard,
    timer: TaskTimer,
    timeout: float | None,
    farewell: Callable[[str], Any] | None = None,
) -> Iterator[TaskPool]:
    """Send the workers a packed study. Afterwards each calls ``farewell`` with the job's name."""
    pool = TaskPool(client, JobPlugin(payload), guard, timer, Isolation(timeout=timeout))
    try:
        yield pool
    finally:
        pool.close(farewell and partial(farewell, pool.job))
