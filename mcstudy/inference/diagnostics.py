"""The public functions behind the page's figures. Only the coupling needs a plasma."""

import math
import operator
from typing import Any

import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Progress
from mcstudy.common.warnings import warn
from mcstudy.footage.settings import Settings, StudyLike
from mcstudy.inference.analysis import Analysis, checked_fit, scale_of, with_std
from mcstudy.inference.source import read_source, unstated_scale
from mcstudy.physics.units import BOLTZMANN, COULOMB, ELEMENTARY_CHARGE


def _analysis(tracks: Any, settings: Settings | None = None) -> Analysis:
    source = read_source(tracks, settings or Settings(None, {}), {}, Progress(shown=False))
    for warning in source.warnings:
        warn(warning, stacklevel=3)
    return Analysis(source)


def phonon_spectra(tracks: Any, *, fit: xr.Dataset | None = None) -> xr.Dataset:
    """Return the power of ``longitudinal`` and ``transverse`` waves along the lattice's rows.

    Both lie over ``frequency`` and ``wavenumber``, in radians per frame and per pixel. ``tracks``
    are as for `infer`. With its ``fit``, ``longitudinal_fit`` and ``transverse_fit`` are the
    dispersion curves of that plasma, if the model fits.
    """
    return _analysis(tracks).phonon_spectra(None if fit is None else checked_fit(fit))


def pair_correlation(tracks: Any) -> xr.Dataset:
    """Return ``g`` along ``r``, in pixels and corrected for the rim, and the ``spacing``."""
    return _analysis(tracks).pair_correlation()


def bond_order(tracks: Any, *, frame: int | None = None) -> xr.Dataset:
    """Return ``psi6``, ``neighbours`` and ``defect`` for each particle of a frame.

    By default that is the middle frame. A particle on the ``rim`` is never a defect.
    """
    try:
        frame = None if frame is None else operator.index(frame)
    except TypeError:
        raise InputError(f"frame = {frame!r} must be a whole number.") from None
    return _analysis(tracks).bond_order(frame)


def velocity_distribution(tracks: Any, *, study: StudyLike = None) -> xr.Dataset:
    """Return the ``density`` and the ``variance`` of velocity along an axis, without the noise.

    They are in pixels and frames. With a study's mass and scale, ``kinetic_temperature_k`` too.
    """
    settings = Settings(study, {}, any_camera=True)
    analysis = _analysis(tracks, settings)
    found = analysis.velocity_distribution(scale_of(settings, analysis.source))
    found.attrs["warnings"] = [*unstated_scale(settings), *found.attrs["warnings"]]
    for warning in found.attrs["warnings"]:
        warn(warning, stacklevel=2)
    return found


def coupling(fit: xr.Dataset) -> xr.Dataset:
    """Return Γ = Q²/(4πε₀ a kT) and κ = a/λ for the result of `infer`, each with its ``_std``.

    T is the kinetic temperature. For ``gamma`` and ``kappa``, a is the lattice's spacing, and for
    ``gamma_ws`` and ``kappa_ws`` the Wigner-Seitz radius.
    """
    names = "charge_e", "debye_length_m", "kinetic_temperature_k"
    charge, length, kelvin = (float(checked_fit(fit)[name]) for name in names)
    of_charge, of_length, of_kelvin = (float(fit[f"{n}_std"] / fit[n]) for n in names)
    if not fit.attrs["model_fits"]:  # Even what was held may be wrong.
        of_charge = of_length = math.inf
    data: dict[str, Any] = {}
    for suffix, share in ("", 1.0), ("_ws", math.sqrt(math.sqrt(3) / math.tau)):
        a = share * float(fit.spacing_m)
        gamma = COULOMB * (charge * ELEMENTARY_CHARGE) ** 2 / (a * BOLTZMANN * kelvin)
        error = gamma * math.hypot(2 * of_charge, of_kelvin)
        data |= with_std(f"gamma{suffix}", (gamma, error), "Coupling")
        data |= with_std(f"kappa{suffix}", (a / length, a / length * of_length), "Screening")
    return xr.Dataset(data)
