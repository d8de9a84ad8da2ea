"""The driver's loop: a bounded number of tasks in flight, each sized to the work."""

import itertools
import queue
import secrets
import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial

from distributed import Client, Future, KilledWorker

from mcstudy.cluster.preflight import check_workers
from mcstudy.common.errors import RunError
from mcstudy.common.progress import Progress
from mcstudy.running.sizing import chunks_per_task
from mcstudy.running.worker import Done, Job, Order, Sweeper, check_chunk, run_chunks
from mcstudy.store.history import Check
from mcstudy.store.metadata import FIRST
from mcstudy.store.writing import Store

_TASKS_PER_THREAD = 2
_RECOUNT_S = 2.0
_PATIENCE_S = 60
_HOPELESS_MEMBERS = 64
_HOPELESS_CHUNKS = 3
_KILLINGS_PER_CHUNK = 2
_CHECKED_CHUNKS = 4
_WHOLE_CHECK_S = 300


@contextmanager
def carrying(client: Client, cargo: bytes, progress: Progress) -> Iterator[str]:
    """Have some cargo on every worker within a ``with`` block, and yield the name of its `Job`."""
    job = Job(f"mcstudy-{secrets.token_hex(8)}", cargo)
    client.subscribe_topic(job.name, lambda event: progress.say(str(event[1])))
    client.register_plugin(Sweeper(job.name, client.id))
    client.register_plugin(job)
    try:
        yield job.name
    finally:
        if client.status == "running":
            with suppress(OSError, CancelledError):
                client.unsubscribe_topic(job.name)
                client.unregister_worker_plugin(job.name)
                client.unregister_scheduler_plugin(job.name)


@contextmanager
def dispatcher(
    client: Client, store: Store, study: bytes, progress: Progress
) -> Iterator["Dispatcher"]:
    """Check the workers, and send them the pickled study. Leave nothing on the cluster."""
    guard = check_workers(client, store.files.url, FIRST)
    with carrying(client, study, progress) as job:
        order = Order(job, guard, store.layout.chunking, store.files.url, store.claim.key)
        sender = Dispatcher(client, store, order, progress)
        try:
            yield sender
        finally:
            if sender.in_flight and client.status == "running":
                with suppress(OSError, CancelledError):
                    client.cancel(list(sender.in_flight))


class Dispatcher:
    """Fills a store through a cluster."""

    def __init__(self, client: Client, store: Store, order: Order, progress: Progress) -> None:
        self.in_flight: dict[Future, list[int]] = {}
        self._client = client
        self._store = store
        self._order = order
        self._progress = progress
        self._numbers = itertools.count()
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._threads, self._recount_at = 1, 0.0
        self._chunk_seconds: deque[float] = deque(maxlen=256)
        self._retries: deque[int] = deque()
        self._killings: Counter[int] = Counter()
        self._abandoned: list[int] = []

    def fill(self) -> None:
        """Compute every unfinished chunk."""
        store = self._store
        waiting, start = deque(store.unfinished()), time.monotonic()
        with self._progress.counting(store.finished, store.members, "members") as advance:
            while waiting or self._retries or self.in_flight:
                self._submit(waiting)
                for done in self._collect():
                    advance(done.receipt.members - store.held.get(done.chunk, 0))
                    self._record(done)
                if time.monotonic() - start > _PATIENCE_S and not self._chunk_seconds:
                    self._advise()
        if self._abandoned:
            raise self._deadly()

    def compute_again(self) -> Check:
        """Compare a few stored chunks with the present code's, or all if the change needs it."""
        held, passage = self._store.held, self._store.passage
        chunks = self._store.comparable()
        checked = chunks[:: -(-len(chunks) // _CHECKED_CHUNKS)]
        self._progress.say(f"Computing stored members again, since {passage.change.phrases()[0]}.")
        differing, seconds = self._check(checked)
        affordable = seconds / len(checked) * len(chunks) < _WHOLE_CHECK_S
        if passage.needs_all and affordable and not differing:
            differing, checked = self._check(sorted({*chunks} - {*checked}))[0], chunks
        return Check(sum(held[chunk] for chunk in checked), differing, checked == chunks)

    def _check(self, chunks: list[int]) -> tuple[list[str], float]:
        tasks = (partial(check_chunk, self._order, c, self._store.held[c]) for c in chunks)
        for task in tasks:
            key = (self._order.job, next(self._numbers))
            self.in_flight[self._client.submit(task, key=key)] = []
        try:
            found = self._client.gather(list(self.in_flight))
        except (KilledWorker, CancelledError):
            raise RunError("Workers were lost while stored members were checked.") from None
        self.in_flight.clear()
        names = dict.fromkeys(name for names, _ in found for name in names)
        return list(names), sum(seconds for _, seconds in found)

    def _submit(self, waiting: deque[int]) -> None:
        if time.monotonic() >= self._recount_at:
            if self._client.status != "running":
                raise RunError("The connection to the scheduler was lost.")
            self._threads = max(1, sum(self._client.nthreads().values()))
            self._recount_at = time.monotonic() + _RECOUNT_S
        timed = self._chunk_seconds
        seconds = sum(timed) / len(timed) if timed and self._store.has_results else None
        # Dask blames a death on every task that a worker holds, so suspects run without company.
        most = self._threads if self._killings else _TASKS_PER_THREAD * self._threads + 1
        while (waiting or self._retries) and len(self.in_flight) < most:
            count = chunks_per_task(seconds, len(waiting), self._threads)
            source, count = (self._retries, 1) if self._retries else (waiting, count)
            chunks = [source.popleft() for _ in range(count)]
            key = (self._order.job, next(self._numbers))
            arguments = (self._order, tuple(chunks), self._store.members)
            future = self._client.submit(partial(run_chunks, *arguments), key=key)
            self.in_flight[future] = chunks
            future.add_done_callback(self._ended.put)

    def _collect(self) -> Iterator[Done]:
        """Wait a while for tasks to end, and yield the chunks of those that have."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=_RECOUNT_S))
            while True:
                ended.append(self._ended.get_nowait())
        sound = [future for future in ended if future.status == "finished"]
        results = {}
        with suppress(KilledWorker, CancelledError):  # Lost since; each is asked again below.
            results = dict(zip(sound, self._client.gather(sound) if sound else [], strict=True))
        for future in ended:
            chunks = self.in_flight.pop(future)
            try:
                yield from results.get(future) or future.result()
            except KilledWorker:
                self._retry(chunks)
            except CancelledError:
                raise RunError("The scheduler was lost, or has cancelled the run.") from None

    def _record(self, done: Done) -> None:
        store = self._store
        if done.unwritten:
            store.write(done.unwritten)
        else:
            self._chunk_seconds.append(done.seconds)
        self._killings.pop(done.chunk, None)
        store.enter(done.chunk, done.receipt)
        if not store.has_results and _HOPELESS_MEMBERS <= store.finished < store.members:
            raise self._hopeless()

    def _retry(self, chunks: list[int]) -> None:
        """Try chunks one by one. Batch jobs end all the time, so one death proves little."""
        for chunk in chunks:
            self._killings[chunk] += len(chunks) == 1
            if self._killings[chunk] < _KILLINGS_PER_CHUNK:
                self._retries.append(chunk)
            else:
                self._abandoned.append(chunk)
                del self._killings[chunk]
        if len(self._abandoned) >= _HOPELESS_CHUNKS and not self._store.has_results:
            raise self._deadly()

    def _advise(self) -> None:
        """Say what to do about a chunk that takes long only because its size was a guess."""
        layout = self._store.layout
        if layout.chunking.chunk > layout.plan.multiple() and layout.plan.seconds() is None:
            self._progress.say(
                f"The first chunk of {layout.chunking.chunk} members is taking long. With "
                "stage(..., seconds=TIME_OF_ONE_MEMBER), a model gets smaller chunks, which keep "
                "more workers busy and lose less when a job ends."
            )

    def _hopeless(self) -> RunError:
        failed, failure = self._store.finished, self._store.failure
        assert failure is not None
        return RunError(
            f"Stopped, since all {failed} members so far have failed. {failure} "
            f"`mcstudy replay STUDY --member {failure.member}` shows where."
        )

    def _deadly(self) -> RunError:
        chunking, members = self._store.layout.chunking, self._store.members
        spans = [chunking.members_of(chunk, members) for chunk in sorted(self._abandoned)[:5]]
        listed = ", ".join(f"{span[0]} to {span[-1]}" for span in spans)
        return RunError(
            f"Workers died again and again on members {listed}, which are left pending. The model "
            "may crash, run out of memory, or outlast the wall time. Finished work is kept."
        )
