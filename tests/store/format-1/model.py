"""The model of the store beside this file. The store holds its hash, so it must never change."""

from mcstudy import Mean, Model, Output, Section, parameter, stage


class Die(Section):
    name: str = parameter("plain", "A label")
    scale: float = parameter(1.0, "Largest value", units="m")


@stage(
    {
        "pair": Output("two draws", units="m", dims=("draw",), dtype="float32"),
        "first": Output("first draw", units="m"),
        "total": Output("sum of the first draws", units="m", summed=True),
    },
    seconds=0.03,
)
def roll(die, rng):
    pair = die.scale * rng.random(2)
    if die.name == "loaded" and pair[1] < 0.25 * die.scale:
        raise ValueError("the die fell off the table")
    return {"pair": pair, "first": pair[0], "total": pair[0]}


model = Model(
    "die",
    sections={"die": Die},
    stages=[roll],
    metrics={"mean": Mean("first")},
    dims={"draw": ["a", "b"]},
)
