"""A quick model with one of everything: a random walk, and a sensor that reads where it ends."""

import os
import time
from typing import Literal

import numpy as np

from mcstudy import RMS, Mean, Model, Output, Proportion, Section, Study, parameter, stage
from mcstudy.model.metrics import Nonuniformity

CHUNK = 16
GROUPS, BINS = 2, 5


class Walk(Section):
    steps: int = parameter(4, "Steps", ge=1)
    spread: float = parameter(1.0, "Size of a step", units="m", ge=0)
    pause_s: float = parameter(0.0, "Time that a batch takes", units="s", ge=0)


class Sensor(Section):
    gain: float = parameter(1.0, "Gain")
    offset: float | Literal["auto"] = parameter("auto", "Offset", ge=0)
    name: str = parameter("plain", "A label")
    inverted: bool = parameter(False, "Turn the sign")
    trouble: Literal["none", "raise", "nan", "declared", "exit", "hang"] = parameter(
        "none", "A failure"
    )
    every: int = parameter(7, "Every so many members meet the trouble, from the last", ge=1)


@stage(
    {"path": Output("Position", units="m", dims=("step",)), "end": Output("End", units="m")},
    batched=True,
    seconds=0.25 / CHUNK,
)
def wander(walk, streams):
    time.sleep(walk.pause_s)
    steps = [rng.normal(0, walk.spread, walk.steps) for rng in streams.generators()]
    path = np.cumsum(steps, axis=1)
    return {"path": path, "end": path[:, -1]}


@stage(
    {
        "reading": Output("Reading", units="V"),
        "reading_sum": Output("Sum of the readings", summed=True),
        "digits": Output(
            "Histogram of the readings' fractions", dims=("group", "bin"), summed=True
        ),
    },
    batched=True,
    together=("sensor",),
)
def sense(end, sensor, streams):
    for each in sensor:
        reading = end * each.gain * (-1 if each.inverted else 1)
        reading += 0 if each.offset == "auto" else each.offset
        troubled = (streams.members % each.every == each.every - 1) & (each.trouble != "none")
        if troubled.any() and each.trouble == "raise":
            raise ArithmeticError("the sensor broke")
        if troubled.any() and each.trouble == "exit":
            os._exit(1)
        if troubled.any() and each.trouble == "hang":
            time.sleep(1000)
        counted = ~troubled if each.trouble == "declared" else np.ones_like(troubled)
        digits = np.zeros((GROUPS, BINS))
        bins = (reading % 1 * BINS).astype(int)
        np.add.at(digits, (streams.members[counted] % GROUPS, bins[counted]), 1)
        reading[troubled] = np.nan
        yield {
            "reading": reading,
            "reading_sum": reading[counted].sum(),
            "digits": digits,
            "failed": dict.fromkeys(np.flatnonzero(~counted), "the sensor is blind"),
        }


@stage({"alarm": Output("Alarms")})
def judge(reading, rng):
    return {"alarm": reading + rng.normal() > 0}


model = Model(
    "walk",
    sections={"walk": Walk, "sensor": Sensor},
    stages=[wander, sense, judge],
    metrics={
        "distance": RMS("end"),
        "level": Mean("reading"),
        "signal": RMS("reading"),
        "alarms": Proportion("alarm"),
        "locking": Nonuniformity("digits"),
    },
    dims={"step": lambda steps: steps, "group": GROUPS, "bin": BINS},
    objective="signal",
)


def study(members=40, *, sweep=None, keep=(), seed=1, **parameters):
    options = {"members": members, "sweep": sweep, "keep": keep, "seed": seed}
    return Study(f"{__file__}:model", parameters=parameters, **options)


def study_file(folder, text="", members=40):
    path = folder / "study.toml"
    path.write_text(f"model = '{__file__}:model'\nmembers = {members}\n{text}")
    return path


def study_from(folder, body, *, members=64, output='Output("x")', metric="Mean", top="", more=""):
    """Make a study of a model whose one stage, draw(), has a body. ``more`` goes to `Model`."""
    signature, _, body = body.partition(":")
    options = ", batched=True" * ("streams" in signature)
    (folder / "m.py").write_text(
        "import os, random, time, warnings\nimport numpy as np\nfrom mcstudy import "
        f"Mean, Model, Output, Proportion, stage\n{top}\n"
        f'@stage({{"x": {output}}}{options})\ndef draw({signature}):\n {body.strip()}\n'
        f'model = Model("m", sections={{}}, stages=[draw], metrics={{"m": {metric}("x")}}, {more})'
    )
    return Study(f"{folder / 'm.py'}:model", members=members)


def files_of(store):
    """Return the content of each file of a store, by its path there."""
    paths = (path for path in store.rglob("*") if path.is_file())
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in paths}
