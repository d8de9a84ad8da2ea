"""Print each peer's cost by stage, in µs per member-frame, and its errors in pixels."""

import argparse
from importlib import import_module

import numpy as np

from benchmarks.peers.driver import BLOCK, STAGES, run
from benchmarks.peers.study import FRAMES

MEMBERS = {"plain": 4, "vectorised": BLOCK, "fastest": BLOCK}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", choices=MEMBERS, action="append")
    parser.add_argument("--members", type=int)
    options = parser.parse_args()
    columns = (*STAGES, "total", "TM", "MM", "TM+EKF", "MM+EKF")
    print(" " * 10, *(f"{column:>8}" for column in columns))
    for name in options.peer or MEMBERS:
        members = options.members or MEMBERS[name]
        result = run(import_module(f"benchmarks.peers.{name}"), members, seed=2010)
        costs = [1e6 * result.seconds[stage] / (members * FRAMES) for stage in STAGES]
        mse = [*result.measured_mse.mean(axis=0), *result.estimate_mse.mean(axis=0).min(axis=1)]
        cells = [f"{cost:8.2f}" for cost in (*costs, sum(costs))]
        print(f"{name:10}", *cells, *(f"{rms:8.4f}" for rms in np.sqrt(mse)))


if __name__ == "__main__":
    main()
