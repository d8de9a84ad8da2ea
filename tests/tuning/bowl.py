"""A quick model to tune: shots at a mark, whose mean squared miss is least at a known point."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from mcstudy import RMS, Mean, Model, Output, Proportion, Section, parameter, stage


class Source(Section):
    spread: float = parameter(1.0, "Spread of the shots", units="m", gt=0)
    duds: int = parameter(0, "So many members of each ten fail, whatever the aim")
    log: str = parameter("", "A file in which to list the members that are drawn")


class Aim(Section):
    x: float = parameter(0.0, "Best at 2", units="m")
    y: float = parameter(1.0, "Best at 0.1", gt=0)
    steps: int = parameter(5, "Best at 5", ge=0)
    sight: Literal["iron", "laser", "none"] = parameter("laser", "Best with a laser")
    steady: bool = parameter(True, "Best if true")
    beyond: Literal["fine", "refuse", "drop", "nan", "raise", "die"] = parameter(
        "fine", "What happens where x is above the limit"
    )
    limit: float = parameter(3.0, "The limit")
    trap: str = parameter("", "A file that kills the one worker that removes it")
    pause_s: float = parameter(0.0, "Time that a batch takes")


@stage({"shot": Output("Shot", units="m")}, batched=True, seconds=0.25 / 64)
def draw(source, streams):
    if source.log:
        with Path(source.log).open("a") as file:
            file.writelines(f"{member}\n" for member in streams.members)
    failed = dict.fromkeys(np.flatnonzero(streams.members % 10 < source.duds), "a dud")
    shots = [rng.normal(0, source.spread) for rng in streams.generators()]
    return {"shot": np.array(shots), "failed": failed}


@stage(
    {"miss": Output("Squared miss", units="m2", allow_nan=True), "hit": Output("Hits")},
    batched=True,
)
def score(shot, aim):
    time.sleep(aim.pause_s)
    miss = shot**2 + (aim.x - 2) ** 2 + np.log10(aim.y / 0.1) ** 2 + (aim.steps - 5) ** 2 / 10
    miss += (aim.sight != "laser") + (not aim.steady)
    trouble = aim.beyond if aim.x > aim.limit else "fine"
    if trouble == "raise":
        raise ArithmeticError("the sight broke")
    if trouble == "die":
        os._exit(1)
    if aim.trap and aim.x > aim.limit:
        with suppress(FileNotFoundError):
            os.unlink(aim.trap)
            os._exit(1)
    hard = abs(shot) > 0.5
    return {
        "miss": np.where(hard & (trouble == "nan"), np.nan, miss),
        "hit": miss < 1,
        "failed": dict.fromkeys(np.flatnonzero(hard & (trouble == "drop")), "too hard"),
    }


def within_limit(x, beyond, limit):
    if beyond == "refuse" and x > limit:
        raise ValueError("x is beyond the limit.")


model = Model(
    "bowl",
    sections={"source": Source, "aim": Aim},
    stages=[draw, score],
    metrics={
        "loss": Mean("miss"),
        "error": RMS("miss", squared=True),
        "hits": Proportion("hit"),
        "scatter": RMS("shot"),
    },
    checks=[within_limit],
)
