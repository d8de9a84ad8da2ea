"""The process that runs the local workers, replaces dead ones, and ends them with the driver.

It loads the libraries once and, on Linux, forks the workers from itself: a worker then costs
milliseconds to start, however many there are. It has the driver's process id as its argument, and
reads the scheduler's address and the number of workers from standard input.
"""

import asyncio
import gc
import multiprocessing
import os
import signal
import sys
import tempfile
from importlib import import_module
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

import dask
import distributed.versions
import psutil
from distributed import Security, Worker

from mcstudy.study.cluster.scheduler import HTTP_ADDRESS, LEAN_SETTINGS, LOOPBACK, silence

_PRELOAD = ("zarr",)
_WATCH_INTERVAL_S = 0.2
_CANNOT_START = 78


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    driver = int(sys.argv[1])
    for module in _PRELOAD:
        import_module(module)
    gc.freeze()  # Collections would otherwise copy every page that the workers share.
    if order := sys.stdin.readline():
        address, count = order.split()
        with tempfile.TemporaryDirectory(prefix="mcstudy-workers-") as scratch:
            _supervise(driver, address, int(count), scratch)


def _supervise(driver: int, address: str, count: int, scratch: str) -> None:
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[BaseProcess] = []
    try:
        while _is_alive(driver):
            if any(worker.exitcode == _CANNOT_START for worker in workers):
                sys.exit(1)
            workers = [worker for worker in workers if worker.is_alive()]
            while len(workers) < count:
                workers.append(context.Process(target=_work, args=(address, scratch)))
                workers[-1].start()
            wait([worker.sentinel for worker in workers], timeout=_WATCH_INTERVAL_S)
    finally:
        for child in multiprocessing.active_children():
            child.kill()
        for child in multiprocessing.active_children():
            child.join()


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _work(address: str, scratch: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    distributed.versions.optional_packages.clear()  # Dask would load pandas to ask its version.
    with dask.config.set(LEAN_SETTINGS), silence():
        asyncio.run(_serve(address, scratch))


async def _serve(address: str, scratch: str) -> None:
    try:
        worker = await Worker(
            address,
            nthreads=1,
            host=LOOPBACK,
            protocol="tcp",
            security=Security(require_encryption=False),
            dashboard_address=HTTP_ADDRESS,
            local_directory=scratch,
            memory_limit=0,  # Tasks return only receipts, so there is nothing to spill.
        )
    except Exception as error:
        print(f"A worker could not start: {error.__cause__ or error}", file=sys.stderr)
        os._exit(_CANNOT_START)
    await worker.finished()
    os._exit(0)  # Without waiting for a task that is still running.


if __name__ == "__main__":
    main()
