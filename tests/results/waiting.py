"""Exponential waiting times, with a metric of every kind."""

import numpy as np

import mcstudy
from mcstudy import Mean, Output, Proportion, Quantile, Ratio, StandardDeviation, parameter, stage


class Queue(mcstudy.Section):
    scale: float = parameter(1.0, "Mean wait", units="s", gt=0)
    limit: float = parameter(3.0, "Wait that counts as late", units="s")
    stops: int = parameter(2, "Stops on the way", ge=1)


@stage({"unit": Output("wait at a scale of 1"), "load": Output("load", units="kg")}, seconds=1e-4)
def arrive(rng):
    return {"unit": rng.exponential(), "load": rng.uniform(1, 2)}


@stage(
    {
        "wait": Output("wait", units="s"),
        "late": Output("late arrivals"),
        "miss": Output("miss of the limit", units="s"),
        "times": Output("time at each stop", units="s", dims=("stop",)),
    },
    batched=True,
)
def serve(unit, scale, limit, stops):
    wait = unit * scale
    times = wait[:, None] * np.arange(1, stops + 1)
    return {"wait": wait, "late": wait > limit, "miss": abs(wait - limit), "times": times}


model = mcstudy.Model(
    "queue",
    sections={"queue": Queue},
    stages=[arrive, serve],
    dims={"stop": lambda stops: stops},
    metrics={
        "spread": StandardDeviation("wait"),
        "p90": Quantile("wait", 0.9),
        "flow": Ratio("load", "wait"),
        "lateness": Proportion("late"),
        "usual_miss": Quantile("miss", 0.5),
        "arrival": Mean("times"),
        "pace": Ratio("times", "load"),
    },
)


def study(members=200, *, sweep=None, tune=None, **parameters):
    options = {"members": members, "sweep": sweep, "tune": tune, "parameters": parameters}
    return mcstudy.Study(f"{__file__}:model", seed=1, **options)
