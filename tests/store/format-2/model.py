"""The model of the stores beside this file. They hold its hash, so it must never change."""

import warnings

from mcstudy import Mean, Model, Output, Quantile, Ratio, Section, parameter, stage


class Die(Section):
    faces: list[float] = parameter([1.0, 1.0], "Weight of each draw")
    scale: float = parameter(1.0, "Largest value", units="m")
    shift: float = parameter(0.0, "Least value", units="m")


@stage(
    {
        "pair": Output("two draws", units="m", dims=("draw",)),
        "first": Output("first draw", units="m"),
        "size": Output("one more than the second draw", units="m"),
    }
)
def roll(die, rng):
    draws = rng.random(2)
    if draws[1] < 0.1:
        raise ValueError("the die fell off the table")
    if draws[1] > 0.9:
        warnings.warn("the die stood on its edge", stacklevel=1)
    pair = die.shift + die.scale * draws * die.faces
    return {"pair": pair, "first": pair[0], "size": 1 + pair[1]}


model = Model(
    "die",
    sections={"die": Die},
    stages=[roll],
    metrics={
        "mean": Mean("first"),
        "median": Quantile("first", q=0.5),
        "share": Ratio("first", "size"),
        "means": Mean("pair"),
    },
    dims={"draw": ["a", "b"]},
)
