"""The paper's study beside its peers: the answers, each stage, the whole, and the overheads."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np

import mcstudy
from benchmarks import stages
from benchmarks.peers import driver
from benchmarks.peers.driver import Result
from benchmarks.peers.study import FRAMES
from benchmarks.processes import measure
from mcstudy.cluster.connect import connect

PEER_MEMBERS = {"plain": 4, "vectorised": 128, "fastest": 256}
MEMBERS, LONG_RUN, ROUNDS = 1024, 10_000, 3
PEER_STAGES = {
    "simulate": ["simulate"],
    "render and locate": ["render", "locate"],
    "link": ["link"],
    "estimate and score": ["estimate", "score"],
}


def microseconds(seconds: float, members: int) -> float:
    return 1e6 * seconds / (members * FRAMES)


def costs(rounds: list[Result]) -> dict[str, float]:
    """Return each stage's least cost over the rounds, in µs per member-frame."""
    members = len(rounds[0].measured_mse)
    least = {name: min(r.seconds[name] for r in rounds) for name in rounds[0].seconds}
    return {name: microseconds(seconds, members) for name, seconds in least.items()}


def check_agreement(ours: Result, name: str, theirs: Result) -> None:
    """Compare all 52 mean squared errors. Ours has the members to tell their spread."""
    a, b = (np.c_[r.measured_mse, r.estimate_mse.reshape(-1, 50)] for r in (ours, theirs))
    worst = np.max(np.abs(a.mean(0) - b.mean(0)) / (a.std(0) * np.sqrt(1 / len(a) + 1 / len(b))))
    print(f"  {name:<12}{len(b):4} members, within {worst:.1f} standard errors")
    if not worst < 4:
        sys.exit(f"The answers of {name} and mcstudy differ.")


def compare_stages() -> dict[str, float]:
    """Print the table of stages, and return each peer's total."""
    rounds: dict[str, list[Result]] = {name: [] for name in ("mcstudy", *PEER_MEMBERS)}
    for seed in range(ROUNDS):  # In turns, so that a busy moment of the machine hits all alike.
        rounds["mcstudy"].append(stages.run(MEMBERS))
        for name, members in PEER_MEMBERS.items():
            rounds[name].append(
                driver.run(import_module(f"benchmarks.peers.{name}"), members, seed)
            )
    print("\nAgreement with mcstudy")
    for name in PEER_MEMBERS:
        check_agreement(rounds["mcstudy"][0], name, rounds[name][0])
    ours, peers = costs(rounds["mcstudy"]), {name: costs(rounds[name]) for name in PEER_MEMBERS}

    def row(label: str, own: float, parts: list[str]) -> None:
        theirs = [sum(peer[part] for part in parts) for peer in peers.values()]
        cells = "".join(
            f"{cost:11.2f}{cost / own:6.0f}x"
            if cost > 10 * own
            else f"{cost:11.2f}{cost / own:6.1f}x"
            for cost in theirs
            if parts
        )
        print(f"  {label:<26}{own:7.2f}{cells}")

    print(f"\n{'µs per member-frame':<28}mcstudy" + "".join(f"{name:>18}" for name in peers))
    for stage, own in ours.items():
        row(stage, own, PEER_STAGES.get(stage, []))
    row("all", sum(ours.values()), list(driver.STAGES))
    for stage, seconds in stages.whole_frame_seconds(64).items():
        row(f"{stage} every pixel, alone", microseconds(seconds, 64), [stage])
    return {name: sum(peer.values()) for name, peer in peers.items()}


def compare_commands(folder: Path, peers: dict[str, float]) -> None:
    """Time ``mcstudy run``, all its processes, against peers that pay for no start-up or store."""
    print(
        f"\n{'mcstudy run':<20}wall s   CPU s      µs  largest MB"
        + "".join(f"{name:>12}" for name in peers)
    )
    for members in 16, 1000, LONG_RUN:
        stores = (folder / f"{members}-{turn}.zarr" for turn in range(ROUNDS))
        runs = [
            measure("run", stages.PAPER, "--out", store, "--members", members) for store in stores
        ]
        cost = min(runs, key=lambda each: each.cpu_s)
        each = microseconds(cost.cpu_s, members)
        line = f"  {members:>7,} members{cost.wall_s:9.1f}{cost.cpu_s:8.1f}"
        if members > 16:
            line += f"{each:8.2f}{cost.largest_mb:12.0f}" + "".join(
                f"{p / each:11.1f}x" for p in peers.values()
            )
        print(line if members > 16 else f"{line}   (start-up and summary)")


def show_workers_share(folder: Path) -> None:
    study = mcstudy.Study.from_file(stages.PAPER)
    with connect() as client:
        mcstudy.run(study, folder / "warm.zarr", client=client, progress=False)
        client.run(stages.kernel_seconds)
        before = client.run(time.process_time)
        mcstudy.run(
            study.replace(members=LONG_RUN), folder / "long.zarr", client=client, progress=False
        )
        whole = sum(client.run(time.process_time).values()) - sum(before.values())
        kernels = sum(sum(each.values()) for each in client.run(stages.kernel_seconds).values())
    share = f"{1 - kernels / whole:.1%} of the workers' CPU time"
    print(f"\nDask, Zarr and Python take {share} in a run of {LONG_RUN:,} members")


def show_start(folder: Path) -> None:
    """The first finished chunk, of a few milliseconds' work, dates the start of computing."""
    for label in "A first run, which compiles,", "A later run":
        store, start = folder / f"{len(label)}.zarr", time.time()
        command = [
            sys.executable,
            "-m",
            "mcstudy",
            "run",
            stages.PAPER,
            "--out",
            store,
            "--members",
            "16",
        ]
        environment = os.environ | {"MCSTUDY_CACHE_DIR": str(folder / "cache")}
        subprocess.run(command, env=environment, check=True, capture_output=True)
        first = min(path.stat().st_mtime for path in (store / "status").rglob("0"))
        print(f"{label} has its first results after {first - start:.1f} s")


def show_avx2(ours: Result) -> None:
    if platform.machine() != "x86_64":
        return
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "benchmarks.stages"]
    done = subprocess.run(command, env=environment, check=True, capture_output=True)
    seconds, measured_mse, estimate_mse = json.loads(done.stdout)
    change = max(
        np.abs(measured_mse / ours.measured_mse - 1).max(),
        np.abs(estimate_mse / ours.estimate_mse - 1).max(),
    )
    cost = microseconds(sum(seconds.values()), MEMBERS)
    print(
        f"With AVX2 alone: {cost:.2f} µs, and no member's errors change by more than {change:.0e}"
    )
    if not change < 1e-9:
        sys.exit("The results depend on the instruction set.")


def main() -> None:
    print(
        f"{os.cpu_count()} cores, Python {platform.python_version()}. Ratios are peer over mcstudy."
    )
    peers = compare_stages()
    with tempfile.TemporaryDirectory() as name:
        compare_commands(Path(name), peers)
        show_workers_share(Path(name))
        show_start(Path(name))
    show_avx2(stages.run(MEMBERS))


if __name__ == "__main__":
    main()
