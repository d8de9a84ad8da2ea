"""A model whose optima are known in closed form. Its noises u and v are standard normal."""

from typing import Literal

import numpy as np

from mcstudy import RMS, Mean, Model, Output, Proportion, Quantile, Section, parameter, stage


class Knobs(Section):
    x: float = parameter(0.0, "Aim across", units="m")
    y: float = parameter(0.0, "Aim up", units="m")
    wind: float = parameter(0.0, "Moves the mark across", units="m")
    gain: float = parameter(1.0, "A factor", gt=0)
    damping: float = parameter(1.0, "Another", gt=0)
    bow: Literal["simple", "fancy"] = parameter("simple", "Only a fancy one reads y")


@stage({"u": Output("u"), "v": Output("v")}, batched=True, seconds=1e-7)
def scatter(streams):
    return {"u": streams.normal(), "v": streams.normal()}


FORMULAS = {
    # The least mean is 2, at x = 1 + wind and y = -1.
    "square": lambda k, u, v: (k.x - 1 - k.wind - u) ** 2 + (k.y + 1 - v) ** 2,
    "other": lambda k, u, v: (k.x + 1 - u) ** 2 + (k.y + 1 - v) ** 2,
    "coupled": lambda k, u, v: (k.x + k.y - u) ** 2 + np.cosh(0.5 * (k.x - k.y) - 0.3 * v),
    "distance": lambda k, u, v: abs(k.x - 1 - u),
    "wide": lambda k, u, v: abs(k.x - 1 - u) > 1,
    "sum": lambda k, u, v: k.x + k.y + u,
    "radius": lambda k, u, v: (k.x + 0.3 * v) ** 2 + k.y**2,
    "ratio": lambda k, u, v: (np.log(k.gain / k.damping) - 1 - u) ** 2,
    "scale": lambda k, u, v: k.gain * (1 + 0.1 * v),
    "product": lambda k, u, v: (k.gain * k.damping - 2 - u) ** 2,
    "choice": lambda k, u, v: (
        0.01 * u
        + (1 + 0.1 * (k.x - 1) ** 2 if k.bow == "simple" else 0.5 + (k.x + 1) ** 2 + (k.y - 2) ** 2)
    ),
    "fragile": lambda k, u, v: np.where((k.x < 3) & (u > 2.8), np.nan, k.x**2),
    # An aim below 0.5 costs 300 once in 200 shots, so 0.5 is best.
    "mishap": lambda k, u, v: k.x**2 + 300.0 * (k.x < 0.5) * (u > 2.576),
}


@stage({f"{name}_": Output(name, allow_nan=True) for name in FORMULAS}, batched=True, seconds=1e-7)
def shoot(knobs, u, v, wanted):
    return {f"{k}_": each(knobs, u, v) for k, each in FORMULAS.items() if f"{k}_" in wanted}


def model_of(*names):
    """A model with only some metrics is quicker."""
    metrics = {name: Mean(f"{name}_") for name in FORMULAS} | {
        "wide": Proportion("wide_"),
        "rms": RMS("square_", squared=True),
        "p80": Quantile("distance_", 0.8),
    }
    metrics = {name: metrics[name] for name in names}
    return Model("archery", sections={"knobs": Knobs}, stages=[scatter, shoot], metrics=metrics)


model = model_of("square", "other", "sum", "choice")
