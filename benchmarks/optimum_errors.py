"""The stated error of a tuned value beside its true spread over many seeds."""

import argparse
import math

import numpy as np

from benchmarks.in_process import solve_here
from mcstudy import Study
from tests.tuning.archery import model_of

LINE = {"x": {"linear": [-5, 5]}}
PLANE = LINE | {"y": LINE["x"]}
WINDS = {"wind": [-1, 0, 2]}
PROBLEMS = {  # The members, the sweep, and the [tune] table.
    "coupled": (64, {}, {"minimize": "coupled", "space": PLANE}),
    "an RMS": (64, {}, {"minimize": "rms", "space": PLANE}),
    "a log range": (64, {}, {"minimize": "ratio", "space": {"gain": {"log": [0.01, 100]}}}),
    "a race": (1000, {}, {"minimize": "coupled", "space": PLANE, "race": True, "trials": 96}),
    "a curved bound": (
        64,
        {},
        {"minimize": "sum", "space": PLANE, "subject_to": {"radius": [0, 4]}},
    ),
    "a bounded proportion": (
        1000,
        {},
        {"minimize": "sum", "space": LINE, "subject_to": {"wide": [-math.inf, 0.6]}},
    ),
    "at worst": (64, WINDS, {"minimize": "square", "space": PLANE, "over": {"wind": "worst"}}),
    "a mean distance": (400, {}, {"minimize": "distance", "space": LINE}),
    "a quantile": (2000, {}, {"minimize": "p80", "space": LINE}),
    "a proportion": (2000, {}, {"minimize": "wide", "space": LINE}),
}


def study_of(problem: tuple, trials: int) -> Study:
    members, sweep, table = problem
    model = model_of(table["minimize"], *table.get("subject_to", ()))
    return Study(model, members=members, sweep=sweep, tune={"trials": trials} | table)


def spread_and_error(
    problem: tuple, seeds: int, trials: int = 48
) -> dict[str, tuple[float, float]]:
    """Return both for each tuned parameter. An error that is null makes the second NaN."""
    study = study_of(problem, trials)
    winners = [solve_here(study.replace(seed=seed)).winner for seed in range(seeds)]
    return {
        name: (
            np.std([each.trial.params[name] for each in winners], ddof=1),
            np.sqrt(np.mean([each.diagnosis.errors.get(name, np.nan) ** 2 for each in winners])),
        )
        for name in study.tune["space"]
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="measure what has this in its name")
    only = parser.parse_args().only
    print("The stated error over the spread of 200 optima (aim 0.75 to 1.25)")
    for name in (each for each in PROBLEMS if only in each):
        found = spread_and_error(PROBLEMS[name], 200).values()
        print(f"{name:<22}", *(f"{error / spread:.2f}" for spread, error in found), flush=True)


if __name__ == "__main__":
    main()
