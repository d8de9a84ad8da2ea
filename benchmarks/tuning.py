"""A hundred trials beside one run of the paper's sweep, in CPU time of the whole process tree."""

import tempfile
from pathlib import Path

from benchmarks.processes import measure

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
TRIALS, REPEATS, TARGET = 100, 3, 3.0


def main() -> None:
    paper = ("run", EXPERIMENTS / "paper.toml")
    tuning = ("tune", EXPERIMENTS / "tune.toml", "--trials", TRIALS)
    with tempfile.TemporaryDirectory() as folder:
        measure(*paper, "--members", 16, "--out", f"{folder}/compiled")
        pairs = [
            [measure(*each, "--out", f"{folder}/{each[0]}{n}").cpu_s for each in (paper, tuning)]
            for n in range(REPEATS)
        ]
    sweep, trials = map(min, zip(*pairs, strict=True))
    print(f"CPU seconds, start-up included; the least of {REPEATS} runs")
    print(f"{'the paper sweep':<20}{sweep:6.2f}")
    print(f"{f'{TRIALS} trials':<20}{trials:6.2f}")
    print(f"{'ratio':<20}{trials / sweep:6.2f}  (target: at most {TARGET:g})")


if __name__ == "__main__":
    main()
