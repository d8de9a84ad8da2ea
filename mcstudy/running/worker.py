"""What runs on a worker: whole chunks, from the first stage to the store."""

import logging
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from mcstudy.common.errors import RunError
from mcstudy.common.progress import Relay
from mcstudy.store.agreement import differing
from mcstudy.store.files import Files, open_files
from mcstudy.store.layout import Chunking, Layout
from mcstudy.store.receipts import Receipt

_COMPILE_LOG = logging.getLogger("mcstudy.compile")
_opening = threading.Lock()


@dataclass(frozen=True)
class Done:
    """A finished chunk, as the driver hears of it.

    Attributes:
        unwritten: The files of a chunk that is not full. A later run may fill it, and a worker may
            write long after its driver has died. So only the driver, which holds the claim, writes
            these. Every writer of a full chunk writes the same bytes.
    """

    chunk: int
    receipt: Receipt
    seconds: float
    unwritten: dict[str, bytes]


class Job(WorkerPlugin):
    """Carries a run's cargo to each worker once, also to those that join later.

    It stays pickled until the first task, so that what goes wrong with it reaches the driver.
    Notices of compiling go back as events under the job's name.
    """

    def __init__(self, name: str, cargo: bytes) -> None:
        self.name = name
        self.cargo = cargo

    def setup(self, worker: Any) -> None:
        self._relay = Relay(lambda text: worker.log_event(self.name, text))
        _COMPILE_LOG.setLevel(logging.INFO)
        _COMPILE_LOG.addHandler(self._relay)

    def teardown(self, worker: Any) -> None:
        _COMPILE_LOG.removeHandler(self._relay)


class Sweeper(SchedulerPlugin):
    """Takes a job off a cluster that outlives the job's driver, even one that is killed."""

    def __init__(self, job: str, client: str) -> None:
        self.name = job
        self._client = client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)


@dataclass(frozen=True)
class Order:
    """What all the tasks of a run have in common. ``claim`` is the key of its driver's claim."""

    job: str
    guard: Callable[[], None]
    chunking: Chunking
    url: str
    claim: str


def cargo_of(job: str) -> bytes:
    """Return the cargo of a job, within a task. Once its run has ended, that stops the task."""
    plugin = get_worker().plugins.get(job)
    if not isinstance(plugin, Job):
        raise RunError("A worker was given a task of a run that it does not know.")
    return plugin.cargo


def run_chunks(order: Order, chunks: Sequence[int], members: int) -> list[Done]:
    """The task: compute some chunks of an ensemble of so many members."""
    order.guard()
    files = open_files(order.url)
    try:
        return [_run_chunk(order, files, chunk, members) for chunk in chunks]
    except MemoryError:
        raise RunError("A worker ran out of memory. Give it more, or keep fewer arrays.") from None


def check_chunk(order: Order, chunk: int, members: int) -> tuple[list[str], float]:
    """The task: compute a stored chunk again. Return the outputs that differ, and its time.

    An output that differs again at once, as a timing does, is no sign of a change.
    """
    order.guard()
    with _opening:
        layout = _layout(cargo_of(order.job), order.chunking)
    keys = [array.key(chunk) for array in layout.arrays]
    contents = open_files(order.url).read_many(keys)
    stored = {key: content or b"" for key, content in zip(keys, contents, strict=True)}
    first = chunk * order.chunking.chunk
    start = time.perf_counter()
    fresh, _ = layout.compute(chunk, range(first, first + members))
    seconds = time.perf_counter() - start
    if names := differing(layout.arrays, chunk, stored, fresh):
        again, _ = layout.compute(chunk, range(first, first + members))
        unsteady = differing(layout.arrays, chunk, fresh, again)
        names = [name for name in names if name not in unsteady]
    return names, seconds


def _run_chunk(order: Order, files: Files, chunk: int, members: int) -> Done:
    with _opening:
        layout = _layout(cargo_of(order.job), order.chunking)
    start = time.perf_counter()
    contents, receipt = layout.compute(chunk, order.chunking.members_of(chunk, members))
    if receipt.members == order.chunking.chunk:
        # Without the claim, the folder may since have been made the store of another study.
        if not files.exists(order.claim):
            raise RunError(f"{files.name} was removed, or taken over by another run.")
        files.write(contents)
        contents = {}
    brief = replace(receipt, checksums={})  # The driver has no use for them, and little time.
    return Done(chunk, brief, time.perf_counter() - start, contents)


@lru_cache(maxsize=2)
def _layout(cargo: bytes, chunking: Chunking) -> Layout:
    return Layout(pickle.loads(cargo), chunking)
