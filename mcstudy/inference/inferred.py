"""The study with the fitted plasma, as a file that `run`, `tune` and `track` take."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit
import xarray as xr
from scipy import optimize

from mcstudy.common.errors import InputError, printable
from mcstudy.footage.reading.column_names import PIXELS
from mcstudy.inference.source import Source
from mcstudy.physics.lattice import lattice_sites
from mcstudy.physics.parameters import Camera, Plasma
from mcstudy.physics.units import to_pixels
from mcstudy.study.axes import Axis
from mcstudy.study.fixing import fixing
from mcstudy.study.study import Study, resolved
from mcstudy.study.studyfile import read_arguments
from mcstudy.tracking.locating.centroids import LEVELS

_OF_ONE_RECORDING = {"invert", "repair", "flow_x_px", "flow_y_px", "unseen_force"}
_TUNED = {"sigma_q": {"log": [0.0001, 1.0]}, "sigma_r": {"log": [0.01, 1.0]}}
_SWELLING, _MARGIN_PX = 1.4, 16  # Around a lattice, which swells as it relaxes.


def inferred_study(
    study: Any, options: Mapping[str, Any], fit: xr.Dataset, source: Source
) -> tuple[str, list[str]]:
    """Return the file's text, and warnings."""
    arguments = resolved(study).arguments() if isinstance(study, Study) else read_arguments(study)
    wiring = arguments["model"].wiring
    declared = wiring.parameters
    kept = declared.keys() - _OF_ONE_RECORDING
    changes = {k: value for k, value in options.items() if k in kept and value != "auto"}
    if fit.attrs["model_fits"]:
        notes = ["The study with the plasma that was fitted. Its errors are in fit.json."]
        changes |= _plasma(fit, arguments["parameters"] | changes, notes)
    else:
        notes = ["The plasma here is only the first guess, since none could be fitted."]
    notes.append("To track a camera's footage with it, give --set centroid=auto.")
    if source.unit != PIXELS:
        notes.append(
            "pixel_size_m is the table's unit, for track. For run and tune, put in the camera's."
        )
    arguments = fixing(arguments, changes, wiring)
    values = dict(arguments["parameters"])
    sweep = {k: v.entry if isinstance(v, Axis) else v for k, v in arguments["sweep"].items()}
    if arguments.get("tune") is None:
        arguments["tune"] = {"minimize": "nll", "trials": 60, "space": _TUNED}
        if dropped := [name for name in sweep if name not in _TUNED]:
            notes.append(f"So that it can be tuned, it does not sweep {', '.join(dropped)}.")
            sweep = {name: sweep[name] for name in sweep if name in _TUNED}
            chosen = source.chosen.items()
            values |= {k: v for k, v in chosen if k in ("centroid", *LEVELS) and v != "auto"}
    arguments |= {"parameters": values, "sweep": sweep}
    warnings = _enlarge_image(arguments)
    code = arguments["model"]
    model = code.reference if code.path is None else f"{code.path}:{code.target.partition(':')[2]}"
    tables: dict[str, Any] = {"model": model}
    tables |= {k: arguments[k] for k in ("title", "members", "seed", "keep") if k in arguments}
    for name, parameter in declared.items():
        if name in values:
            tables.setdefault(parameter.section, {})[name] = values[name]
    tables |= {name: arguments[name] for name in ("sweep", "tune") if arguments[name]}
    notes += [f"Warning: {each}" for each in (*fit.attrs["warnings"], *warnings)]
    lines = (line for note in notes for line in textwrap.wrap(printable(note), 98))
    return "".join(f"# {line}\n" for line in lines) + tomlkit.dumps(tables), warnings


def _plasma(fit: xr.Dataset, given: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Values that are uncertain are written too, since only together do they give the forces."""
    values = {name: float(fit[name]) for name in Plasma.model_fields if name in fit}
    brownian, spacing = fit.attrs["dynamics"] == "brownian", values["spacing_m"]
    plasma: dict[str, Any] = {name: v for name, v in values.items() if math.isfinite(v) and v >= 0}
    if brownian or "temperature_k" not in plasma:
        plasma.pop("damping_per_s", None)
    if not brownian and "temperature_k" not in plasma:
        notes.append("damping_per_s and temperature_k are the first guess.")
    plasma["dynamics"], seen = fit.attrs["dynamics"], fit.attrs["particles"]
    if fit.attrs["view"] == "whole":
        plasma["particles"] = seen
        plasma["spacing_m"] = _balanced_spacing(plasma, spacing)
    else:
        if given.get("particles", 0) <= seen:
            plasma["particles"] = 2 * seen
            notes.append(f"Only {seen:,} particles were in view, and their number here is a guess.")
        if 0.8 < given.get("spacing_m", 0) / spacing < 1.4:
            plasma["spacing_m"] = given["spacing_m"]
        if fit.status.sel(parameter="confinement_hz") != "fixed":
            plasma["confinement_hz"] = "auto"
            notes.append("The trap is the one that balances this lattice.")
    changes = {k: float(f"{v:.8g}") if isinstance(v, float) else v for k, v in plasma.items()}
    if isinstance(cutoff := given.get("force_cutoff"), float | int):  # It counts spacings.
        changes["force_cutoff"] = (
            cutoff * given.get("spacing_m", Plasma().spacing_m) / plasma["spacing_m"]
        )
    if isinstance(targets := given.get("targets"), int):
        changes["targets"] = min(targets, changes.get("particles", targets))
    return changes


def _balanced_spacing(plasma: Mapping[str, Any], seen: float) -> float:
    """Return the spacing of the lattice that the trap balances. A simulation starts from that."""
    camera = Camera(pixel_size_m=seen / 20)
    trap = (math.tau * plasma["confinement_hz"] / camera.frame_rate_hz) ** 2

    def excess(share: float) -> float:
        trial = Plasma(**{**plasma, "spacing_m": share * seen, "confinement_hz": "auto"})
        return to_pixels(trial, camera).trap - trap

    if excess(0.5) * excess(2.0) >= 0:
        return seen
    return seen * optimize.brentq(excess, 0.5, 2.0, xtol=1e-7)


def _enlarge_image(arguments: dict[str, Any]) -> list[str]:
    """Enlarge the image if the simulated crystal needs it. Warn if it still cannot be run."""
    values = arguments["parameters"]
    full = Plasma().model_dump() | Camera().model_dump() | values
    reach = (
        np.abs(lattice_sites(full["particles"])).max(1) * full["spacing_m"] / full["pixel_size_m"]
    )
    needed = zip(("width_px", "height_px"), 2 * _SWELLING * reach + _MARGIN_PX, strict=True)
    larger = {name: int(min(size, 16384)) for name, size in needed if size > full[name]}
    for change in {}, larger:
        try:
            Study(**arguments | {"parameters": values | change})
        except InputError as error:
            reason = str(error)
        else:
            values |= change
            return []
    return [f"inferred.toml serves for track, but cannot be simulated as it is: {reason}"]
