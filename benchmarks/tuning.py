"""A hundred trials beside one run of the paper's sweep, in CPU time of the whole process tree."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
TRIALS, REPEATS, TARGET = 100, 3, 3.0
_MAIN = "from mcstudy.cli.app import main; main()"
_POLL_S = 0.01


def tree_seconds(*arguments: object) -> float:
    """Return the CPU time of a command and of all that it starts.

    Workers are not reaped by the command, so its own account lacks them: each process is watched.
    """
    command = [sys.executable, "-c", _MAIN, *map(str, arguments)]
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    seconds: dict[psutil.Process, float] = {}
    while driver.poll() is None:
        with suppress(psutil.Error):
            for process in (driver, *driver.children(recursive=True)):
                seconds[process] = sum(process.cpu_times()[:2])
        time.sleep(_POLL_S)
    if driver.returncode:
        raise SystemExit(f"mcstudy {' '.join(command[3:])} failed with status {driver.returncode}.")
    return sum(seconds.values())


def main() -> None:
    paper = ("run", EXPERIMENTS / "paper.toml")
    tuning = ("tune", EXPERIMENTS / "tune.toml", "--trials", TRIALS)
    with tempfile.TemporaryDirectory() as folder:
        tree_seconds(*paper, "--members", 16, "--out", f"{folder}/compiled")
        pairs = [
            [tree_seconds(*each, "--out", f"{folder}/{each[0]}{n}") for each in (paper, tuning)]
            for n in range(REPEATS)
        ]
    sweep, trials = map(min, zip(*pairs, strict=True))
    print(f"CPU seconds, start-up included; the least of {REPEATS} runs")
    print(f"{'the paper sweep':<20}{sweep:6.2f}")
    print(f"{f'{TRIALS} trials':<20}{trials:6.2f}")
    print(f"{'ratio':<20}{trials / sweep:6.2f}  (target: at most {TARGET:g})")


if __name__ == "__main__":
    main()
