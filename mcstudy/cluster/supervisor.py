"""The process that runs one machine's workers, replaces dead ones, and ends with the driver.

It loads the libraries once and, on Linux, forks the workers from itself: a worker then costs
milliseconds to start, and a node of many cores reads a shared file system only once.
"""

import argparse
import gc
import json
import multiprocessing
import signal
import sys
import tempfile
from collections.abc import Iterable, Sequence
from functools import partial
from importlib import import_module
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from mcstudy.cluster.network import route_to
from mcstudy.engine.isolation.processes import adopt
from mcstudy.store.claim import process_start

LIBRARIES = (
    "mcstudy.running.timing",
    "mcstudy.running.worker",
    "mcstudy.cluster.preflight",
    "mcstudy.cluster.serving",
    "numpy.ma",
)
_WATCH_INTERVAL_S = 0.2
_REACH_TIMEOUT_S = 60
_MOST_AWAITED = 60  # Windows can wait on no more. The others are looked at after each interval.


def main(arguments: Sequence[str] = ()) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    load(LIBRARIES)
    # A local driver starts this process before it knows the arguments, and sends them later.
    # That also keeps its key out of the list of processes.
    if arguments := arguments or json.loads(sys.stdin.readline() or "[]"):
        options = _parse(arguments)
        load(options.load)
        with tempfile.TemporaryDirectory(
            prefix=options.scratch, ignore_cleanup_errors=True
        ) as scratch:
            _supervise(options, scratch)


def load(modules: Iterable[str]) -> None:
    """Import for good. Collecting would slow that, and later copy the pages that workers share."""
    gc.disable()
    try:
        for module in modules:
            import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scheduler", help="the scheduler's address")
    parser.add_argument("--workers", type=int, required=True)
    parser.add_argument("--name", default="local", help="how the workers' names begin")
    parser.add_argument("--key", help="the TLS certificate and its key, or their file")
    parser.add_argument("--driver", type=int, help="the driver's process id, if it runs here")
    parser.add_argument(
        "--scratch", default="mcstudy-workers-", help="how its folder's name begins"
    )
    parser.add_argument("--load", action="append", default=[], help="a module for all workers")
    return parser.parse_args(arguments)


def _supervise(options: argparse.Namespace, scratch: str) -> None:
    from mcstudy.cluster.serving import CANNOT_START, serve

    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[BaseProcess] = []
    try:
        while options.driver is None or process_start(options.driver) is not None:
            if any(worker.exitcode == CANNOT_START for worker in workers):
                sys.exit(1)
            workers = [worker for worker in workers if worker.is_alive()]
            if missing := options.workers - len(workers):
                work = partial(serve, options.scheduler, name=options.name, key=options.key)
                place = {"host": _own_host(options), "scratch": scratch}
                for _ in range(missing):
                    workers.append(context.Process(target=work, kwargs=place))
                    workers[-1].start()
                    adopt(workers[-1].pid or 0)
            wait([worker.sentinel for worker in workers[:_MOST_AWAITED]], _WATCH_INTERVAL_S)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        for child in multiprocessing.active_children():
            child.kill()
        for child in multiprocessing.active_children():
            child.join()


def _own_host(options: argparse.Namespace) -> str:
    """Return the address for workers to listen on, or exit if the scheduler has gone."""
    try:
        return route_to(options.scheduler, timeout_s=_REACH_TIMEOUT_S)
    except OSError as error:
        if options.driver is not None:
            sys.exit()
        sys.exit(
            f"No scheduler answers at {options.scheduler} ({error}). Either the run has ended, or "
            'this node cannot reach the driver there: set "interface" in the cluster file.'
        )


if __name__ == "__main__":
    main(sys.argv[1:])
