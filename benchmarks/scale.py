"""How time, memory and files grow with members, points and workers, and what a driver can feed."""

import argparse
import math
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mcstudy
from benchmarks.processes import Cost, measure
from mcstudy.cluster.connect import connect
from mcstudy.running import filling
from mcstudy.running.sizing import members_per_task
from mcstudy.store.layout import Layout

PAPER = Path(__file__).parents[1] / "experiments" / "paper.toml"
SHORT = "[camera]\nframes = 21\n[score]\nburn_in_frames = 5\n"
WORKERS_AIMED_AT = 1000


def show(label: str, cost: Cost) -> Cost:
    print(f"{label:<40}{cost}", flush=True)
    return cost


def more_members(folder: Path, members: int) -> None:
    (study := folder / "short.toml").write_text(SHORT)
    costs = []
    for count in (members // 10, members):
        store = folder / f"short-{count}"
        run = measure("run", study, "--members", count, "--out", store)
        show(f"run, {count:,} short members", run)
        costs.append((run, show(f"summary, {count:,} short members", measure("summary", store))))
    for name, small, large in zip(("run", "summary"), *costs, strict=True):
        print(
            f"  10x the members, {name}: {large.wall_s / small.wall_s:.1f}x the time (aim 11), "
            f"{large.largest_mb / small.largest_mb:.2f}x the memory (aim 1.2)"
        )
    files = sum(path.is_file() for path in store.rglob("*"))
    print(f"  files per million short members: {files * 1e6 / members:,.0f}")


def many_points(folder: Path, points: int) -> None:
    side = math.isqrt(points)
    axes = (f"{name} = {{ log = [0.01, 1], num = {side} }}\n" for name in ("sigma_q", "sigma_r"))
    (study := folder / "grid.toml").write_text("members = 256\n[sweep]\n" + "".join(axes))
    show(f"run, {side**2:,} points, 256 members", measure("run", study, "--out", folder / "grid"))


def more_workers(folder: Path, members: int) -> None:
    costs = []
    for workers in (1, 2):
        store = folder / f"paper-{workers}"
        cost = measure("run", PAPER, "--members", members, "--workers", workers, "--out", store)
        costs.append(show(f"run, {members:,} paper members, {workers} worker(s)", cost))
    print(f"  two workers: {costs[0].wall_s / costs[1].wall_s:.2f}x as fast as one (aim 1.8)")
    study = mcstudy.Study.from_file(PAPER)
    layouts = {n: Layout(study.replace(members=n)).sized(None) for n in (members, 10**6)}
    here, million = (layouts[n].chunking.count(n) for n in (members, 10**6))
    files = sum(path.is_file() for path in store.rglob("*") if path.name != "zarr.json")
    per_million = files // here * million
    print(f"  files per million paper members: {per_million:,}")


def driver_load(folder: Path, tasks: int) -> None:
    """Time this process, which is driver and scheduler, on tasks that do next to nothing."""
    paper = Layout(mcstudy.Study.from_file(PAPER))
    names = [f"output_{number}" for number in range(len(paper.arrays) - 1)]

    @mcstudy.stage({name: mcstudy.Output(name) for name in names}, batched=True, seconds=1)
    def idle(streams: mcstudy.Streams) -> dict[str, np.ndarray]:
        return dict.fromkeys(names, np.zeros(len(streams.members)))

    model = mcstudy.Model("idle", sections={}, stages=[idle], metrics={})
    with connect(workers=2) as client:

        def seconds(tasks: int, chunks: int) -> float:
            study = mcstudy.Study(model, members=tasks * chunks)
            start = time.process_time()
            with patch.object(filling, "members_per_task", lambda *_: chunks):
                mcstudy.run(study, tempfile.mkdtemp(dir=folder), client=client, progress=False)
            return time.process_time() - start

        seconds(1, 1)
        fixed = seconds(1, 1)
        chunk_s = paper.plan.seconds() * paper.chunking.chunk
        size = paper.chunking.chunk
        chunks = members_per_task(chunk_s / size, 10**9, WORKERS_AIMED_AT, size) // size
        small = (seconds(tasks, 1) - fixed) / tasks
        few = max(1, tasks // 20)
        large = (seconds(few, chunks) - fixed) / few
    print(f"Driver CPU per task: {small * 1e3:.1f} ms for 1 chunk, {large * 1e3:.1f} for {chunks}.")
    share = WORKERS_AIMED_AT * large / (chunks * chunk_s)
    print(
        f"  {WORKERS_AIMED_AT:,} workers get paper tasks of {chunks * chunk_s:.0f} s, "
        f"and take {share:.0%} of the driver's core."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    shrink = parser.parse_args().shrink
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure("run", PAPER, "--members", 16, "--out", folder / "compiled")
        print(f"{'':<40}  wall s   CPU s  driver MB  largest MB")
        more_members(folder, 1_000_000 // shrink)
        many_points(folder, 10_000 // shrink)
        more_workers(folder, 100_000 // shrink)
        driver_load(folder, 1000 // min(shrink, 5))


if __name__ == "__main__":
    main()
