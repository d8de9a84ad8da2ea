"""What runs on a worker: whole chunks, from the first stage to the store."""

import logging
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import WorkerPlugin

from mcstudy.study.errors import RunError
from mcstudy.study.layout import Layout
from mcstudy.study.progress import Relay
from mcstudy.study.store.files import Files, open_files
from mcstudy.study.store.receipts import Receipt

COMPILE_LOG = "mcstudy.compile"

_jobs: dict[str, "Job"] = {}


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
    """Carries a study to each worker once, also to those that join later.

    Args:
        name: Identifies the run.
        cargo: The pickled study, its chunking and its store's URL. It is opened by the first task,
            so that what goes wrong with it reaches the driver.
    """

    def __init__(self, name: str, cargo: bytes) -> None:
        self.name = name
        self.cargo = cargo

    def setup(self, worker: Any) -> None:
        self._lock = threading.Lock()
        self._opened: tuple[Layout, Files] | None = None
        self._relay = Relay(lambda text: worker.log_event(self.name, text))
        logging.getLogger(COMPILE_LOG).setLevel(logging.INFO)
        logging.getLogger(COMPILE_LOG).addHandler(self._relay)
        _jobs[self.name] = self

    def teardown(self, worker: Any) -> None:
        logging.getLogger(COMPILE_LOG).removeHandler(self._relay)
        _jobs.pop(self.name, None)

    def open(self) -> tuple[Layout, Files]:
        with self._lock:
            if self._opened is None:
                study, chunking, url = pickle.loads(self.cargo)
                self._opened = Layout(study, chunking), open_files(url)
            return self._opened


def run_chunks(
    job: str, guard: Callable[[], None], claim: str, chunks: Sequence[int], members: int
) -> list[Done]:
    """The task. It stops early if its run has ended."""
    guard()
    finished = []
    for chunk in chunks:
        if (carried := _jobs.get(job)) is None:
            raise RunError("A worker was given a task of a run that it does not know.")
        layout, files = carried.open()
        start = time.perf_counter()
        contents, receipt = layout.compute(chunk, layout.chunking.members_of(chunk, members))
        if receipt.members == layout.chunking.chunk:
            # Without the claim, the folder may since have been made the store of another study.
            if not files.exists(claim):
                raise RunError(f"{files.name} was removed, or taken over by another run.")
            files.write(contents)
            contents = {}
        finished.append(Done(chunk, receipt, time.perf_counter() - start, contents))
    return finished
