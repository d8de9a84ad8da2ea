"""The time and memory that a ``mcstudy`` command takes, with all the processes that it starts."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

_POLL_S = 0.02


@dataclass
class Cost:
    """What a command took. Memory is the peak of the driver, and that of any one process."""

    wall_s: float = 0
    cpu_s: float = 0
    driver_mb: float = 0
    largest_mb: float = 0

    def __str__(self) -> str:
        return f"{self.wall_s:8.1f}{self.cpu_s:8.1f}{self.driver_mb:11.0f}{self.largest_mb:12.0f}"


def measure(*arguments: object) -> Cost:
    """Run a command. It does not reap its workers, so each process is watched."""
    cost, seconds, start = Cost(), {}, time.perf_counter()
    command = [sys.executable, "-m", "mcstudy", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as errors:
        driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        while driver.poll() is None:
            with suppress(psutil.Error):
                for process in (driver, *driver.children(recursive=True)):
                    seconds[process] = sum(process.cpu_times()[:2])
                    size = process.memory_info().rss / 1e6
                    cost.largest_mb = max(cost.largest_mb, size)
                    cost.driver_mb = max(cost.driver_mb, size if process is driver else 0)
            time.sleep(_POLL_S)
        if driver.returncode:
            errors.seek(0)
            raise SystemExit(f"mcstudy {' '.join(command[3:])} failed:\n{errors.read()}")
    cost.wall_s, cost.cpu_s = time.perf_counter() - start, sum(seconds.values())
    return cost
