"""Measuring the plasma from a recording."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import warn
from mcstudy.footage.settings import SCALE, Settings, StudyLike
from mcstudy.inference import folder
from mcstudy.inference.analysis import Analysis, scale_of, with_std
from mcstudy.inference.fitting.misfit import NoFit
from mcstudy.inference.fitting.plasma_fit import FitSetup, PlasmaFit, fit_plasma
from mcstudy.inference.fitting.structure import lattice_spacing
from mcstudy.inference.quantities import SiScale, held_values, labelled
from mcstudy.inference.source import read_source, unstated_scale
from mcstudy.physics.parameters import Plasma
from mcstudy.tracking.parameters import Filter

Fixed = Iterable[str] | Mapping[str, float | None]


def infer(
    tracks: Any,
    *,
    study: StudyLike = None,
    fixed: Fixed = (),
    out: str | os.PathLike[str] | None = None,
    region: Any = None,
    mask: Any = None,
    frames: Any = None,
    dark: Any = None,
    columns: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Fit the plasma to the measured positions of its particles.

    Args:
        tracks: What `track` returns or writes; any table with ``frame``, ``particle``, ``x`` and
            ``y``; or footage or detections, which are tracked first.
        study: A `Study`, or its file. It gives ``mass_kg``, ``pixel_size_m`` and
            ``frame_rate_hz``, and a first guess at the rest.
        fixed: Names to hold at the study's values, or a dictionary of values.
        out: A folder for ``fit.json``, ``inferred.toml`` and ``report.html``.
        region, mask, frames, dark, columns: As for `track`.
        **settings: Those of `track` that locate and link, or that describe the plasma and the
            camera. ``unseen_force`` says whether the crystal goes on outside the view.

    Returns:
        ``charge_e``, ``debye_length_m``, ``confinement_hz``, ``trap_x_m``, ``trap_y_m``,
        ``damping_per_s``, ``temperature_k`` or ``diffusion_m2_s``, ``measurement_noise_m`` and
        ``kinetic_temperature_k``, each with its ``_std``; and each parameter's ``status`` and
        ``correlation``. If the model does not fit, ``attrs["model_fits"]`` is false and the errors
        are infinite. Each of ``attrs["warnings"]`` is also issued as a Python warning.
    """
    if study is None:
        raise InputError(
            "infer needs a study, for mass_kg, pixel_size_m and frame_rate_hz. phonon_spectra, "
            "pair_correlation, bond_order and velocity_distribution need none."
        )
    part = {"region": region, "mask": mask, "frames": frames, "dark": dark, "columns": columns}
    place = None if out is None else Path(out).expanduser()
    fit = measure(tracks, study, settings, fixed, part, place, Progress(shown=False))
    for warning in fit.attrs["warnings"]:
        warn(warning, stacklevel=2)
    return fit


def measure(
    given: Any,
    study: StudyLike,
    options: Mapping[str, Any],
    fixed: Fixed,
    part: Mapping[str, Any],
    out: Path | None,
    progress: Progress,
) -> xr.Dataset:
    """Do all that `infer` does but warn. Without a study, only the motion is measured."""
    settings = _settings(study, options)
    if settings.plasma is None and fixed:
        raise InputError("Only a fit has parameters to hold, and a fit needs --study FILE.")
    held = {} if settings.plasma is None else held_values(fixed, settings.plasma)
    if out is not None:
        folder.check_folder(out, (study, given))
    analysis = Analysis(source := read_source(given, settings, part, progress))
    scale = scale_of(settings, source)
    velocities = analysis.velocity_distribution(scale)
    if scale is None:
        fit = velocities[["variance", "variance_std", "noise"]].assign_attrs(warnings=[])
    else:
        fit = _fitted(analysis, settings, scale, held, progress)
        if not fit.attrs["model_fits"] or _heat_error(velocities) < _heat_error(fit):
            fit = fit.assign(velocities[["kinetic_temperature_k", "kinetic_temperature_k_std"]])
        else:  # The fitted plasma knows the velocities better than the steps alone tell them.
            velocities.attrs["warnings"] = []
    warnings = [*unstated_scale(settings), *source.warnings]
    fit.attrs["warnings"] = [*warnings, *fit.attrs["warnings"], *velocities.attrs["warnings"]]
    if out is not None:
        folder.write_folder(out, fit, analysis, velocities, study, options)
    return fit


def _heat_error(data: xr.Dataset) -> float:
    """Return the kinetic temperature's relative error, or infinity if the steps leave it unsure."""
    if "model_fits" not in data.attrs and data.attrs["warnings"]:
        return math.inf
    return float(data.kinetic_temperature_k_std / data.kinetic_temperature_k)


def _settings(study: StudyLike, options: Mapping[str, Any]) -> Settings:
    for name in options.keys() & Filter.model_fields.keys() - {"unseen_force"}:
        raise InputError(
            f"{name} is a setting of the filter, and the fit takes measured positions only. "
            "Leave it out; to hold a parameter, use --fix."
        )
    settings = Settings(study, options, any_camera=True)
    if study is None and settings.plasma is not None:
        raise InputError("A plasma is fitted only with --study FILE, which gives mass and scale.")
    if settings.plasma is not None and settings.plasma.force_law != "yukawa":
        raise InputError('Only force_law = "yukawa" can be fitted. Give --set force_law=yukawa.')
    return settings


def _fitted(
    analysis: Analysis,
    settings: Settings,
    scale: SiScale,
    held: Mapping[str, float],
    progress: Progress,
) -> xr.Dataset:
    assert settings.plasma is not None
    setup = _fit_setup(settings.plasma, settings.filter.unseen_force, scale, held)
    tracks, found = analysis.source.tracks, None
    try:
        found = fit_plasma(tracks, analysis.segments, setup, progress.say)
        faults = found.faults
    except NoFit as reason:
        faults = [str(reason)]
    fit = labelled(found, scale, held)
    view = None if found is None else max(found.views, key=lambda each: each.segment.path.size)
    spacing = math.nan if view is None else lattice_spacing(view.segment.sites) * scale.length
    fit["spacing_m"] = (), spacing, {"long_name": "Usual spacing in the view", "units": "m"}
    fit.attrs = {
        "model_fits": not faults,
        "warnings": _warnings(fit, found, faults),
        **{name: settings.values[name] for name in SCALE},
        "mass_kg": scale.mass,
    }
    if found is not None and view is not None:
        kelvin = np.multiply(found.kinetic, scale.factor("temperature_k"))
        fit = fit.assign(with_std("kinetic_temperature_k", kelvin, "Kinetic temperature", "K"))
        fit.attrs |= {
            "dynamics": "brownian" if found.brownian else "langevin",
            "view": "whole" if found.whole else "part",
            "particles": len(view.segment.sites),
            "particles_scored": int(view.scored.sum()),
            "frames": sum(len(each.segment.path) for each in found.views),
            **found.statistics,
        }
    return fit


def _fit_setup(plasma: Plasma, unseen: Any, scale: SiScale, held: Mapping[str, float]) -> FitSetup:
    guess = {
        name: getattr(plasma, name) for name in ("charge_e", "debye_length_m", "damping_per_s")
    }
    cutoff = plasma.force_cutoff
    try:
        return FitSetup(
            guess=scale.in_pixels(guess),
            held=scale.in_pixels(held),
            brownian=plasma.dynamics == "brownian",
            whole=None if unseen == "auto" else not unseen,
            particles=plasma.particles,
            cutoff=None if cutoff == "auto" else cutoff * plasma.spacing_m / scale.length,
        )
    except ArithmeticError:
        raise InputError(
            "The study's forces are too large or too small to compute at its camera's scale. "
            "Check that lengths are in metres and the mass in kilograms."
        ) from None


def _warnings(fit: xr.Dataset, found: PlasmaFit | None, faults: list[str]) -> list[str]:
    if found is None:
        return [f"The Yukawa model does not fit, so no plasma is given: {faults[0]}."]
    if faults:
        held = " A fixed value may be wrong." * bool((fit.status == "fixed").any())
        reasons = "; ".join(faults)
        return [f"The Yukawa model does not fit, so its values have no errors: {reasons}.{held}"]
    warnings = []
    if found.brownian and found.close_call:
        warnings.append(
            "These tracks cannot tell Brownian jumps from thermal kicks, so the study's dynamics "
            "were kept. For a temperature, give --set dynamics=langevin."
        )
    # Noise that the motion hides does no harm, and Brownian dynamics have no drag to find.
    harmless = {"measurement_noise_m", "damping_per_s" * found.brownian}
    lacking = fit.parameter.values[np.asarray(fit.status == "undetermined")]
    if not (names := [name for name in lacking if name not in harmless]):
        return warnings
    fix = "Film for longer, or hold what you know with --fix."
    if not found.whole and set(names) <= {"confinement_hz", "trap_x_m", "trap_y_m"}:
        fix = "In part of a crystal, the trap cannot be told from the unseen particles."
    return [f"These tracks cannot determine {', '.join(names)}. {fix}", *warnings]
