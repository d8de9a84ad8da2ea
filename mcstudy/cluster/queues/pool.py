"""Keeping the wanted number of batch jobs alive, and giving up when they cannot start."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mcstudy.cluster.queues.batch import BatchSystem
from mcstudy.cluster.queues.dialects import JobId
from mcstudy.cluster.queues.janitor import Commands, cancel
from mcstudy.cluster.queues.pending import PendingReason
from mcstudy.cluster.scheduler import OwnScheduler
from mcstudy.common.errors import InputError, RunError

_TICK_S = 0.5
_LONGEST_PAUSE_S = 60
_SILENCE_S = 120
_MOST_FAILED_STARTS = 3
_MOST_REFUSALS = 12
_SETTLED_S = 5  # Slurm takes a moment to find why a job waits.

_log = logging.getLogger("mcstudy.cluster")


@dataclass
class _BatchJob:
    id: JobId
    last_seen: float | None = None
    waiting: PendingReason | None = None
    waiting_since: float = 0.0


class _Backoff:
    """Spaces out requests to a batch system, which many users share."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._pause_s, self._next = 1.0, 0.0

    def due(self) -> bool:
        if time.monotonic() < self._next:
            return False
        self._next = time.monotonic() + self._pause_s
        self._pause_s = min(1.5 * self._pause_s, _LONGEST_PAUSE_S)
        return True


class JobPool(threading.Thread):
    """Submits jobs, and replaces those that end. `on_change` is told how to cancel them all.

    Dask's adaptive scaling would do neither for a job that ends before its workers join.
    """

    def __init__(
        self,
        system: BatchSystem,
        scheduler: OwnScheduler,
        on_change: Callable[[Commands], None],
    ) -> None:
        super().__init__(daemon=True)
        self._system, self._scheduler, self._on_change = system, scheduler, on_change
        self._jobs: dict[str, _BatchJob] = {}
        self._names = (f"job-{number}" for number in itertools.count(1))
        self._listing, self._submitting = _Backoff(), _Backoff()
        self._stopping = threading.Event()
        self._working: set[str] = set()
        self._has_worked = False
        self._last_refusal = self._last_listing_error = ""
        self._reasons_said: set[str] = set()
        self._failed_starts = self._refusals = 0
        scheduler.note_arrivals()

    def stop(self) -> None:
        self._stopping.set()
        self.join()

    def run(self) -> None:
        try:
            self._top_up()
            while not self._stopping.wait(_TICK_S):
                self._note_workers()
                self._review()
                self._top_up()
        except Exception as failure:
            self._scheduler.give_up(failure)

    def _note_workers(self) -> None:
        arrivals = self._scheduler.arrivals
        arrived = self._jobs_of(arrivals.get() for _ in range(arrivals.qsize()))
        working = self._jobs_of(self._scheduler.worker_names())
        if arrived:
            self._has_worked, self._failed_starts = True, 0
        if (self._working | arrived) - working:
            self._listing.reset()
            self._submitting.reset()
        for name in working | arrived:
            self._jobs[name].last_seen, self._jobs[name].waiting = time.monotonic(), None
        self._working = working

    def _jobs_of(self, workers: Iterable[str]) -> set[str]:
        return {name.partition("/")[0] for name in workers} & self._jobs.keys()

    def _review(self) -> None:
        idle = self._jobs.keys() - self._working
        if not idle or not self._listing.due():
            return
        listed = self._listed([self._jobs[name].id for name in idle])
        self._note_workers()
        for name in sorted(idle - self._working):
            job = self._jobs[name]
            waiting = listed.get(job.id)
            silent = job.last_seen is not None and time.monotonic() - job.last_seen > _SILENCE_S
            if silent or job.id not in listed or (waiting and waiting.failed):
                cancel(self._system.cancelling([job.id]), self._system.env)
                del self._jobs[name]
                self._announce_change()
                self._note_end(job, waiting)
            else:
                self._note_waiting(job, waiting)

    def _listed(self, jobs: list[JobId]) -> dict[JobId, PendingReason | None]:
        try:
            return self._system.listed(jobs)
        except OSError as error:
            if str(error) != self._last_listing_error:
                _log.warning("The jobs cannot be listed, so all are taken to be alive: %s", error)
            self._last_listing_error = str(error)
            return dict.fromkeys(jobs)

    def _note_waiting(self, job: _BatchJob, waiting: PendingReason | None) -> None:
        if waiting != job.waiting:
            job.waiting, job.waiting_since = waiting, time.monotonic()
        if waiting is None or time.monotonic() - job.waiting_since < _SETTLED_S:
            return
        if all(each.waiting and each.waiting.fix for each in self._jobs.values()):
            raise self._error(
                f"Job {job.id} can never start: Slurm says {waiting.reason}. {waiting.fix}"
            )
        if waiting.reason not in self._reasons_said:
            self._reasons_said.add(waiting.reason)
            _log.info("Jobs are pending: %s.", waiting)

    def _note_end(self, job: _BatchJob, waiting: PendingReason | None) -> None:
        if job.last_seen is not None:
            _log.info("Job %s has ended. Submitting another.", job.id)
            return
        self._failed_starts += 1
        if waiting and waiting.failed:
            message = f"Job {job.id} could not be started: {waiting}."
        else:
            message = (
                f"Job {job.id} ended before its workers joined. {self._system.log_tail(job.id)}"
            )
        if self._failed_starts >= _MOST_FAILED_STARTS and not self._working:
            raise self._error(message)
        if self._has_worked:
            _log.warning(message)

    def _top_up(self) -> None:
        if len(self._jobs) == self._system.description.jobs or not self._submitting.due():
            return
        while len(self._jobs) < self._system.description.jobs and not self._stopping.is_set():
            name = next(self._names)
            try:
                job_id = self._system.submit(self._system.script(self._scheduler.address, name))
            except OSError as refusal:
                self._note_refusal(f"{self._system.submit_command} refused a job: {refusal}")
                return
            self._jobs[name] = _BatchJob(job_id)
            self._announce_change()

    def _note_refusal(self, message: str) -> None:
        """Carry on with fewer jobs, since sites limit their number, and sit out a short outage."""
        self._refusals = 1 if self._jobs else self._refusals + 1
        if not self._jobs and (not self._has_worked or self._refusals > _MOST_REFUSALS):
            raise self._error(message)
        if message != self._last_refusal:
            _log.warning("%s Going on with %d, and trying again.", message, len(self._jobs))
        self._last_refusal = message

    def _announce_change(self) -> None:
        self._on_change(self._system.cancelling([job.id for job in self._jobs.values()]))

    def _error(self, message: str) -> Exception:
        return RunError(message) if self._has_worked else InputError(message)
