"""The fitted quantities in SI units: holding them fixed, and labelling a fit. See `Values`."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError, suggest
from mcstudy.inference.fitting.plasma_fit import PlasmaFit
from mcstudy.physics.parameters import Camera, Plasma
from mcstudy.physics.units import BOLTZMANN, COULOMB, ELEMENTARY_CHARGE, to_pixels


class Quantity(NamedTuple):
    """It is ``factor * parameter ** power``, with a factor that `SiScale` gives."""

    meaning: str
    units: str
    parameter: str
    power: float = 1.0


QUANTITIES = {
    "charge_e": Quantity("Size of a particle's charge", "e", "strength", 0.5),
    "debye_length_m": Quantity("Screening length", "m", "debye_length"),
    "confinement_hz": Quantity("Trap frequency", "Hz", "trap", 0.5),
    "trap_x_m": Quantity("The trap's centre, across the image", "m", "centre_x"),
    "trap_y_m": Quantity("The trap's centre, down the image", "m", "centre_y"),
    "damping_per_s": Quantity("Drag rate", "1/s", "damping"),
    "temperature_k": Quantity("Temperature that the kicks and the drag lead to", "K", "thermal"),
    "diffusion_m2_s": Quantity("Brownian diffusion", "m2/s", "q_position"),
    "measurement_noise_m": Quantity("Random error of a position, per axis", "m", "noise"),
}
_CENTRE = "trap_x_m", "trap_y_m"
_MOST_RELATIVE_ERROR = 0.4  # Of a parameter. Beyond it, two errors reach nearly to zero.


class SiScale(NamedTuple):
    """What a pixel, a step of the recording and a particle are in SI units."""

    length: float
    time: float
    mass: float

    def factor(self, name: str) -> float:
        length, time, mass = self
        return {
            "charge_e": math.sqrt(mass * length**3 / COULOMB) / time / ELEMENTARY_CHARGE,
            "confinement_hz": 1 / (2 * math.pi * time),
            "damping_per_s": 1 / time,
            "temperature_k": mass * (length / time) ** 2 / BOLTZMANN,
            "diffusion_m2_s": length**2 / time / 2,
        }.get(name, length)

    def in_pixels(self, values: Mapping[str, float]) -> dict[str, float]:
        return {
            QUANTITIES[name].parameter: (value / self.factor(name)) ** (1 / QUANTITIES[name].power)
            for name, value in values.items()
        }


def held_values(fixed: Any, plasma: Plasma) -> dict[str, float]:
    """Check what is to be held. A name without a value is held at the study's."""
    if isinstance(fixed, str):
        fixed = [fixed]
    if not isinstance(fixed, Iterable):
        raise InputError('fixed must be names such as ["charge_e"], or a dictionary of values.')
    held = {}
    for name, value in fixed.items() if isinstance(fixed, Mapping) else ((n, None) for n in fixed):
        if not isinstance(name, str) or name not in QUANTITIES:
            raise InputError(f'"{name}" cannot be held fixed. {suggest(str(name), QUANTITIES)}')
        held[name] = _checked(name, _from_study(name, plasma) if value is None else value)
    if {"temperature_k", "diffusion_m2_s"} <= held.keys():
        raise InputError(
            "temperature_k belongs to Langevin's dynamics and diffusion_m2_s to Brownian ones. "
            "Hold only one of them."
        )
    if "temperature_k" in held and held.get("damping_per_s") == 0:
        raise InputError("temperature_k cannot be held with damping_per_s = 0: it needs a drag.")
    return held


def _from_study(name: str, plasma: Plasma) -> float:
    value = getattr(plasma, name, None)
    if value == "auto":
        camera = Camera()
        return math.sqrt(max(to_pixels(plasma, camera).trap, 0)) * camera.frame_rate_hz / math.tau
    if not isinstance(value, float):
        raise InputError(f"The study has no number for {name}. Hold it with --fix {name}=VALUE.")
    return value


def _checked(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not -1e30 < float(value) < 1e30:
        raise InputError(f"{name} cannot be held at {value!r}. Give a finite number.")
    may_vanish = name in ("damping_per_s", "confinement_hz")
    if name not in _CENTRE and not (float(value) > 1e-30 or (value == 0 and may_vanish)):
        least = "0 or more" if may_vanish else "above 0"
        raise InputError(f"{name} cannot be held at {value!r}. Give a number {least}.")
    return float(value)


def labelled(fit: PlasmaFit | None, scale: SiScale, held: Mapping[str, float]) -> xr.Dataset:
    """Return each quantity with its error and status, and their correlations.

    Where the model does not fit, every error is infinite.
    """
    names = list(QUANTITIES)
    values, covariance = np.full(len(names), math.nan), np.full((len(names),) * 2, math.nan)
    if fit is not None:
        pairs = [_with_gradient(fit, scale, name) for name in names]
        values, jacobian = (np.array(each) for each in zip(*pairs, strict=True))
        if not fit.faults:
            covariance = jacobian @ fit.covariance @ jacobian.T
    errors = np.nan_to_num(np.sqrt(covariance.diagonal()), nan=math.inf, posinf=math.inf)
    variables: dict[str, Any] = {}
    states, part = [], fit is not None and not fit.whole
    for name, value, error in zip(names, values, errors, strict=True):
        if name in held:
            value, error, state = held[name], 0.0, "fixed"
        elif fit is not None and name == ("temperature_k" if fit.brownian else "diffusion_m2_s"):
            value, error, state = math.nan, math.nan, "unused"
        elif math.isnan(value) or math.isinf(error):
            error, state = math.inf, "undetermined"
        else:
            if name == "temperature_k":  # A ratio's error is longer on its upper side.
                error = value * math.expm1(min(error / value, 10))
            if name == "debye_length_m" and part:  # Two errors reach as far up as two of κ do.
                error /= max(1 - 2 * error / value, 0.2)
            limit = _MOST_RELATIVE_ERROR * QUANTITIES[name].power * value
            precise = name in _CENTRE or error < limit
            mimicked = part and name == "confinement_hz"  # by the unseen particles
            state = "fitted" if precise and not mimicked else "undetermined"
        meaning, units = QUANTITIES[name][:2]
        variables[name] = (), value, {"long_name": meaning, "units": units}
        variables[f"{name}_std"] = (), error, {"long_name": f"Error of {name}", "units": units}
        states.append(state)
    with np.errstate(all="ignore"):
        correlation = covariance / np.outer(errors, errors)
    variables["status"] = "parameter", np.array(states, object)
    variables["correlation"] = ("parameter", "other"), correlation
    return xr.Dataset(variables, dict.fromkeys(("parameter", "other"), np.array(names, object)))


def _with_gradient(fit: PlasmaFit, scale: SiScale, name: str) -> tuple[float, np.ndarray]:
    """Return a quantity, and its derivatives by the free parameters in their units."""
    _, _, parameter, power = QUANTITIES[name]
    plasma, powers, factor = fit.plasma, {parameter: power}, scale.factor(name)
    if parameter == "thermal" and "thermal" not in plasma:
        powers, factor = {"q_velocity": 1, "damping": -1}, factor / 2
    linear = powers == {parameter: 1}
    absent = name in _CENTRE and not fit.whole
    if absent or not (linear or all(plasma[each] > 0 for each in powers)):
        return math.nan, np.full(len(fit.parameters), math.nan)
    value = factor * math.prod(plasma[each] ** exponent for each, exponent in powers.items())
    gradient = np.zeros(len(fit.parameters))
    for index, (each, free) in enumerate(fit.parameters.items()):
        if each in powers:
            derivative = factor if linear else powers[each] * value / plasma[each]
            gradient[index] = derivative * free.derivative(plasma[each])
    return value, gradient
