"""The model of the store beside this file. The store holds its hash, so it must never change."""

from mcstudy import Mean, Model, Output, Section, parameter, stage


class Die(Section):
    scale: float = parameter(1.0, "Largest value", units="m")


@stage({"X": Output("first draw", units="m"), "x": Output("second draw", units="m")}, seconds=1e-3)
def roll(scale, rng):
    first, second = scale * rng.random(2)
    return {"X": first, "x": second}


model = Model("die", sections={"die": Die}, stages=[roll], metrics={"mean": Mean("X")})
