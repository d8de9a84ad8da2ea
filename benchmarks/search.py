"""The default search beside Optuna's TPE and CMA-ES, and what its notes and its races are worth.

The peers get as many trials as ours has points, those of its diagnosis included.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import optuna
import pydantic

from benchmarks.in_process import solve_here
from benchmarks.processes import measure
from mcstudy import Mean, Model, Output, Section, Streams, Study, parameter, stage

SIZES, MEMBERS = (2, 4, 8), 8
GOOD, FAR = 0.01, 0.05  # Of a range, from the optimum in any parameter.
PEERS = {"TPE": optuna.samplers.TPESampler, "CMA-ES": optuna.samplers.CmaEsSampler}
EXPERIMENTS = Path(__file__).parents[1] / "experiments"
SHAPES = {  # Of the offset from the optimum, and of that offset turned and stretched.
    "quadratic": lambda x, z: (z**2).sum(),
    "saturating": lambda x, z: np.log1p(z**2).sum(),
    "Rosenbrock": lambda x, z: rosenbrock(1 + 0.4 * x),
    "Rastrigin": lambda x, z: (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(),
    "Ackley": lambda x, z: (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt((x**2).mean()))
        - np.exp(np.cos(2 * np.pi * x).mean())
    ),
}
BOWL = """
from mcstudy import Mean, Model, Output, Section, parameter, stage

class Place(Section):
    x: float = parameter(0.0, "x")
    y: float = parameter(0.0, "y")

@stage({"cost": Output("")}, batched=True, seconds=1e-7)
def bowl(x, y, streams):
    return {"cost": abs(x - 1 + streams.normal()) ** 1.5 + (y - x) ** 2}

model = Model("bowl", sections={"place": Place}, stages=[bowl], metrics={"m": Mean("cost")})
"""


def rosenbrock(x: np.ndarray) -> float:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def landscape(shape: str, size: int, seed: int) -> tuple[Callable, np.ndarray]:
    """Return a function on [-5, 5] whose least value is 0, and the place of that."""
    rng = np.random.default_rng([seed, size])
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.5, 2, size)
    optimum = np.full(size, 2.5) if shape == "Rosenbrock" else rng.uniform(-3, 3, size)
    return lambda x: float(SHAPES[shape](x - optimum, (x - optimum) @ axes)), optimum


def ours(function: Callable, size: int, seed: int, trials: int) -> tuple[np.ndarray, bool, int]:
    """Return the best point, whether it has a note, and the points computed."""
    names = [f"x{n}" for n in range(size)]
    fields = dict.fromkeys(names, (float, parameter(0.0, "")))
    section = pydantic.create_model("Place", __base__=Section, **fields)

    @stage({"cost": Output("")}, batched=True, seconds=1e-7)
    def cost(place: Section, streams: Streams) -> dict:
        return {"cost": function(np.array([*vars(place).values()])) + 0.01 * streams.normal()}

    model = Model("m", sections={"place": section}, stages=[cost], metrics={"m": Mean("cost")})
    table = {
        "minimize": "m",
        "trials": trials,
        "space": {name: {"linear": [-5, 5]} for name in names},
    }
    solved = solve_here(Study(model, members=MEMBERS, seed=seed, tune=table))
    found = solved.winner.diagnosis
    has_note = bool(found.better or found.ridge or found.tie)
    return np.array([*solved.winner.trial.params.values()]), has_note, solved.evaluations // MEMBERS


def peer(sampler: optuna.samplers.BaseSampler, function: Callable, size: int, trials: int) -> float:
    study = optuna.create_study(sampler=sampler)
    study.optimize(
        lambda trial: function(
            np.array([trial.suggest_float(f"x{n}", -5, 5) for n in range(size)])
        ),
        n_trials=trials,
    )
    return study.best_value


def quality(seeds: int, trials: int, with_peers: bool) -> None:
    print(f"Median excess over {seeds} seeds after {trials} trials, and the runs with a note")
    print(f"{'':14}{'points':>7}{'ours':>10}{'TPE':>10}{'CMA-ES':>10}{'good':>9}{'far':>9}")
    everything = []
    for shape, size in ((shape, size) for shape in SHAPES for size in SIZES):
        costs, runs = [], []
        for seed in range(seeds):
            function, optimum = landscape(shape, size, seed)
            best, has_note, points = ours(function, size, seed, trials)
            others = (
                peer(kind(seed=seed), function, size, points) if with_peers else np.nan
                for kind in PEERS.values()
            )
            costs.append([points, function(best), *others])
            runs.append((abs(best - optimum).max() / 10, has_note))
        points, *medians = np.median(costs, axis=0)
        print(
            f"{shape:<12}{size:2}{points:7.0f}",
            *(f"{each:9.2g}" for each in medians),
            noted(runs),
            flush=True,
        )
        everything += runs
    print(f"{'all':<51}", noted(everything))


def noted(runs: list[tuple[float, bool]]) -> str:
    groups = [[note for gap, note in runs if gap < GOOD], [note for gap, note in runs if gap > FAR]]
    return " ".join(f"{sum(group)}/{len(group)}".rjust(8) for group in groups)


def racing(seeds: int) -> None:
    study = Study.from_file(EXPERIMENTS / "tune.toml").replace(parameters={"frames": 151})
    print("Racing on the paper's filter, 100 trials of 1,000 members, diagnosis included")
    for seed in range(seeds):
        whole, raced = (
            solve_here(study.replace(seed=seed, tune=study.tune | {"trials": 100, "race": race}))
            for race in (False, True)
        )
        values = [each.winner.trial.metrics for each in (whole, raced)]
        gap = (values[1]["nll"] - values[0]["nll"]) / values[0]["nll_mcse"]
        share = raced.evaluations / whole.evaluations
        print(
            f"seed {seed}: {share:.2f} of the evaluations (aim 0.33), worse by {gap:.3f} errors",
            flush=True,
        )


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bowl.py").write_text(BOWL)
        (study := Path(folder, "study.toml")).write_text(
            'model = "bowl.py:model"\nmembers = 16\n[tune]\nminimize = "m"\n'
            "space.x = { linear = [-5, 5] }\nspace.y = { linear = [-5, 5] }\n"
        )
        few, many = (
            measure("tune", study, "--trials", n, "--out", f"{folder}/{n}").cpu_s
            for n in (500, 5000)
        )
    print(f"500 trials take {few:.1f} s of CPU, and 5,000 {many / few:.1f} times that (aim 12)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["quality", "notes", "racing", "growth"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--trials", type=int, default=96)
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    if options.only in (None, "quality", "notes"):
        quality(options.seeds, options.trials, with_peers=options.only != "notes")
    if options.only in (None, "racing"):
        racing(min(options.seeds, 5))
    if options.only in (None, "growth"):
        growth()


if __name__ == "__main__":
    main()
