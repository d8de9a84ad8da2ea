"""The life of one worker process."""

import asyncio
import ctypes
import os
import signal
import sys
from contextlib import suppress

import dask
import distributed.versions
from distributed import Worker

from mcstudy.cluster.network import WithoutHttp, security_from
from mcstudy.cluster.scheduler import LEAN_SETTINGS, silence

CANNOT_START = 78
_JOIN_TIMEOUT_S = 120
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _ClosedWorker(WithoutHttp, Worker):
    pass


def keep_freed_memory() -> None:
    """Have glibc reuse a chunk's arrays for the next. Faulting them in anew costs 4% of a run."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def serve(scheduler: str, *, name: str, host: str, key: str | None, scratch: str) -> None:
    """Run tasks in one thread until the scheduler goes, and then end the process."""

    async def work() -> int:
        try:
            worker = await _ClosedWorker(
                scheduler,
                name=f"{name}/{os.getpid()}",
                nthreads=1,
                host=host,
                protocol="tls" if key else "tcp",
                security=security_from(key),
                local_directory=scratch,
                memory_limit=0,  # Tasks return only receipts, so there is nothing to spill.
                death_timeout=_JOIN_TIMEOUT_S,
            )
        except Exception as error:
            print(f"A worker could not start: {error.__cause__ or error!r}", file=sys.stderr)
            return CANNOT_START
        await worker.finished()
        return 0

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    keep_freed_memory()
    distributed.versions.optional_packages.clear()  # Dask would load pandas to ask its version.
    with dask.config.set(LEAN_SETTINGS), silence():
        os._exit(asyncio.Runner().run(work()))  # Without waiting for a task that is still running.
