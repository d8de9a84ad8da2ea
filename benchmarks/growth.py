"""What it costs to check stored members when a store grows, and that no experiment is refused.

python -m benchmarks.growth
"""

import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from distributed import Client

import mcstudy
from mcstudy import Study
from mcstudy.pool.tasks import Outcome, Task
from mcstudy.running.checking import Checking
from mcstudy.running.filling import Filling
from mcstudy.store.history import Comparison

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def grow(study: Study, sizes: list[int], client: Client, **options: Any) -> Counter[str]:
    """Return the CPU time that the last run spent to check and to fill, and what it checked."""
    spent = Counter[str]()
    check, fill = Checking.finish, Filling.finish

    def checked(work: Checking, task: Task, outcome: Outcome, worker: str) -> None:
        if isinstance(outcome.result[0], Comparison):
            spent.update({"check": outcome.seconds, "members": outcome.result[0].members})
        check(work, task, outcome, worker)

    def filled(work: Filling, task: Task, outcome: Outcome, worker: str) -> None:
        spent.update({"fill": outcome.seconds})
        fill(work, task, outcome, worker)

    with (
        tempfile.TemporaryDirectory() as store,
        patch.object(Checking, "finish", checked),
        patch.object(Filling, "finish", filled),
        patch("mcstudy.pool.tasks.time", SimpleNamespace(perf_counter=time.thread_time)),
    ):
        for members in sizes:
            spent.clear()
            mcstudy.run(
                study.replace(members=members), store, client=client, progress=False, **options
            )
    return spent


def main() -> None:
    warnings.simplefilter("ignore", mcstudy.ResultWarning)
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        **loopback,
    ) as client:
        spent = grow(Study.from_file(EXPERIMENTS / "paper.toml"), [1000, 11_000], client)
        print(
            f"The paper's study, from 1,000 to 11,000: {spent['members']} members are checked in "
            f"{spent['check']:.2f} s, or {spent['check'] / spent['fill']:.1%} of the rest",
            flush=True,
        )
        for path in sorted(EXPERIMENTS.rglob("*.toml")):
            study = Study.from_file(path)
            sweep = {k: v | {"num": 2} if "sample" in v else v for k, v in study.sweep.items()}
            spent = grow(study.replace(sweep=sweep), [2, 3], client, chunk_size=2)
            print(
                f"{path.relative_to(EXPERIMENTS)} grows, with {spent['members']} checked",
                flush=True,
            )


if __name__ == "__main__":
    main()
