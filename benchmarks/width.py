"""How busy workers stay. Members only sleep, so two cores can hold 64 workers.

Efficiency is the ideal time, with every worker busy from start to end, over the real one.
"""

import argparse
import asyncio
import heapq
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import dask
from distributed import Client, Worker

import mcstudy
from mcstudy.cluster.network import LOOPBACK
from mcstudy.cluster.scheduler import LEAN_SETTINGS, own_scheduler, silence

MODEL = """
import time
from distributed import get_worker
from mcstudy import Mean, Model, Output, Section, parameter, stage

class Pace(Section):
    median_s: float = parameter(1.0, "A member's time")
    spread: float = parameter(0.0, "The standard deviation of its logarithm")
    slowness: float = parameter(1.0, "Of the first worker")
    knob: float = parameter(0.0, "What is tuned")

@stage({{"x": Output("")}}, seconds={seconds})
def sleep(rng, median_s, spread, slowness, knob):
    seconds = median_s * rng.lognormal(0, spread)
    time.sleep(seconds * (slowness if get_worker().name == 0 else 1))
    return {{"x": seconds + (knob - 0.3) ** 2}}

model = Model("sleep", sections={{"pace": Pace}}, stages=[sleep], metrics={{"m": Mean("x")}})
"""


def serve(address: str, count: int) -> None:
    """Run so many workers in this process."""

    async def work() -> None:
        options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "memory_limit": 0}
        started = [await Worker(address, nthreads=1, name=k, **options) for k in range(count)]
        await started[0].finished()

    with silence(), dask.config.set(LEAN_SETTINGS):
        asyncio.run(work())


@contextmanager
def workers(count: int) -> Iterator[Client]:
    with own_scheduler(key=None) as scheduler:
        process = get_context("spawn").Process(target=serve, args=(scheduler.address, count))
        process.start()
        try:
            scheduler.client.wait_for_workers(count)
            yield scheduler.client
        finally:
            process.kill()


def study_in(folder: Path, members: int, declared: bool, **pace: float) -> mcstudy.Study:
    (path := folder / "sleep.py").write_text(
        MODEL.format(seconds=pace["median_s"] if declared else None)
    )
    return mcstudy.Study(f"{path}:model", members=members, parameters=pace)


def timed_run(client: Client, members: int, declared: bool, **pace: float) -> tuple[float, list]:
    """Return the time of a run, and that of each of its members."""
    with tempfile.TemporaryDirectory() as name:
        study, start = study_in(Path(name), members, declared, **pace), time.perf_counter()
        data = mcstudy.run(study, f"{name}/store", client=client, progress=False)
        return time.perf_counter() - start, list(data.x.values - 0.09)


def even(client: Client, members: int, median_s: float, declared: bool) -> str:
    real, times = timed_run(client, members, declared, median_s=median_s)
    return f"{real:5.1f} s, efficiency {sum(times) / 64 / real:.2f} (aim 0.85)"


def in_order(times: list[float], count: int) -> float:
    """Return the time with no overhead, if each member goes to the first worker that is free."""
    ends = [0.0] * count
    for each in times:
        heapq.heapreplace(ends, ends[0] + each)
    return max(ends)


def lognormal(client: Client, spread: float) -> str:
    real, times = timed_run(client, 1000, True, median_s=1.0, spread=spread)
    bound = max(*times, sum(times) / 64)
    return (
        f"{real:5.1f} s, {real / bound:.2f}x the longest member or the ideal (aim 1.3; "
        f"{in_order(times, 64) / bound:.2f}x with no overhead)"
    )


def timed_tune(client: Client, member_s: float, trials: int, slowness: float = 1.0) -> float:
    table = {
        "minimize": "m",
        "trials": trials,
        "holdout": 16,
        "space": {"knob": {"linear": [0, 1]}},
    }
    with tempfile.TemporaryDirectory() as name:
        study = study_in(Path(name), 16, True, median_s=member_s, slowness=slowness)
        start = time.perf_counter()
        mcstudy.tune(study.replace(tune=table), f"{name}/tuned", client=client, progress=False)
        return time.perf_counter() - start


def tuning(client: Client) -> str:
    real = timed_tune(client, 1.0, 64)
    return f"{real:5.1f} s, efficiency {(64 + 1) * 16 / 64 / real:.2f} (aim 0.7)"


def one_slow(measure: Callable[..., float]) -> str:
    usual, slowed = measure(slowness=1.0), measure(slowness=10.0)
    return f"{slowed:5.1f} s, {slowed / usual:.2f}x the time with none (aim 1.5)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="measure what has this in its name")
    only = parser.parse_args().only
    wide = {
        "1,000 of 1 s": partial(even, members=1000, median_s=1.0, declared=True),
        "1,000 of 1 s, no seconds": partial(even, members=1000, median_s=1.0, declared=False),
        "64 of 20 s": partial(even, members=64, median_s=20.0, declared=True),
        "64 of 20 s, no seconds": partial(even, members=64, median_s=20.0, declared=False),
        "lognormal, spread 0.5": partial(lognormal, spread=0.5),
        "lognormal, spread 1": partial(lognormal, spread=1.0),
        "tune, 16 members": tuning,
    }
    narrow = {
        "run, one slow worker": lambda client: one_slow(
            lambda **pace: timed_run(client, 400, True, median_s=0.25, **pace)[0]
        ),
        "tune, one slow worker": lambda client: one_slow(partial(timed_tune, client, 0.1, 48)),
    }
    for count, cases in ((64, wide), (8, narrow)):
        if chosen := [name for name in cases if only in name]:
            with workers(count) as client:
                timed_run(client, count, True, median_s=0.01)  # Loads what a first run imports.
                for name in chosen:
                    print(f"{count:2} workers, {name:<28}{cases[name](client)}", flush=True)


if __name__ == "__main__":
    main()
