"""A small process that cancels a run's jobs and deletes its key, however the driver ends.

The driver writes the ids of its live jobs as one line whenever they change. The pipe closes when
the run ends or the driver dies, even by kill -9, and the last line then says what to cancel.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CANCEL_TIMEOUT_S = 60


@contextmanager
def janitor(cancel_command: str, key: Path | None) -> Iterator[Callable[[Iterable[str]], None]]:
    """Start a janitor, and yield the function that tells it which jobs are live."""
    command = [sys.executable, "-I", __file__, cancel_command, str(key or "")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True) as own:

        def tell(job_ids: Iterable[str]) -> None:
            assert own.stdin
            with suppress(OSError, ValueError):  # Without it, jobs still end with the scheduler.
                own.stdin.write(" ".join(job_ids).encode() + b"\n")

        yield tell


def cancel(cancel_command: str, job_ids: list[str]) -> None:
    """Cancel jobs, of which some may have ended already."""
    if job_ids:
        with suppress(OSError, subprocess.TimeoutExpired):
            command = [cancel_command, *job_ids]
            subprocess.run(command, capture_output=True, timeout=_CANCEL_TIMEOUT_S)


def main(cancel_command: str, key: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A driver in a batch job gets it along with us.
    job_ids: list[str] = []
    for line in sys.stdin:
        if line.endswith("\n"):  # Half an id could be that of another job.
            job_ids = line.split()
    with suppress(OSError):
        os.remove(key)
    cancel(cancel_command, job_ids)


if __name__ == "__main__":
    main(*sys.argv[1:])
