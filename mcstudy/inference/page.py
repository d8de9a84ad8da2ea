"""The page of a measurement: the fit, and the figures by which to judge it."""

import math

import numpy as np
import xarray as xr

from mcstudy.dust.figures import crystal
from mcstudy.inference.analysis import Analysis
from mcstudy.inference.diagnostics import coupling
from mcstudy.inference.quantities import QUANTITIES
from mcstudy.report.parts import Page, PageSection, Table, counted
from mcstudy.results.tables import with_error


def page_text(fit: xr.Dataset, analysis: Analysis, velocities: xr.Dataset) -> str:
    """``fit`` has no plasma if there was no study."""
    plasma = fit if "charge_e" in fit else None
    sections = [] if plasma is None else [_fit_section(plasma)]
    sections += [_waves(analysis, plasma), _structure(analysis), _thermal(velocities, plasma)]
    title = "The particles' order and motion" if plasma is None else "The plasma, from the tracks"
    return Page(
        title, lead(fit, analysis), fit.attrs["warnings"], sections, "standard error"
    ).html()


def lead(fit: xr.Dataset, analysis: Analysis) -> str:
    frame = analysis.source.tracks.frame
    text = f"{counted(len(frame), 'detection')} in {counted(len(np.unique(frame)), 'frame')}."
    if "charge_e" not in fit:
        return f"{text} No study gave a mass and a scale, so no plasma is fitted."
    return f"{text} {summary(fit)}".strip()


def summary(fit: xr.Dataset) -> str:
    facts = fit.attrs
    if "view" not in facts:
        return ""
    crystal = f"a whole crystal of {facts['particles']:,} particles"
    if facts["view"] == "part":
        crystal = f"the inner {facts['particles_scored']:,} of {facts['particles']:,} particles in "
        crystal += "part of a crystal"
    dynamics = facts["dynamics"].capitalize()
    return f"The fit is of {crystal}, over {facts['frames']:,} frames, with {dynamics} dynamics."


def _estimate(data: xr.Dataset, name: str) -> str:
    value, error = float(data[name]), float(data[f"{name}_std"])
    if math.isfinite(value) and math.isinf(error):
        return f"{value:.2g} ± ∞"
    return f"{value:.6g}" if error == 0 else with_error(value, error)


def fit_rows(fit: xr.Dataset) -> list[list[str]]:
    """Return the name, the value, the units and the status of each parameter in use."""
    states = zip(QUANTITIES.items(), fit.status.values, strict=True)
    return [[n, _estimate(fit, n), q.units, state] for (n, q), state in states if state != "unused"]


def thermal_rows(data: xr.Dataset) -> list[list[str]]:
    """Return the name, the value and the units of what a fit, or the velocities, say of heat."""
    data = data.assign(coupling(data)) if "charge_e" in data else data
    names = "variance", "kinetic_temperature_k", "gamma", "kappa", "gamma_ws", "kappa_ws"
    units = {name: data[name].attrs["units"] for name in names if name in data}
    return [[name, _estimate(data, name), "" if u == "1" else u] for name, u in units.items()]


def _fit_section(fit: xr.Dataset) -> PageSection:
    facts = fit.attrs
    text = (
        f"The errors take as exact a mass of {facts['mass_kg']:g} kg, pixels of "
        f"{facts['pixel_size_m']:g} m and {facts['frame_rate_hz']:g} frames a second. The charge "
        "goes as the root of the mass, and the temperatures as the mass."
    )
    rows = [[*row, QUANTITIES[row[0]].meaning] for row in fit_rows(fit)]
    tables = [Table("Parameters", ["name", "value", "units", "status", "meaning"], rows)]
    if names := [name for name in QUANTITIES if fit.correlation.loc[name, name] > 0]:
        matrix = fit.correlation.loc[names, names].values
        rows = [[n, *(f"{c:+.2f}" for c in row)] for n, row in zip(names, matrix, strict=True)]
        tables.append(Table("Correlations", ["", *names], rows, folded=True))
    return PageSection("The fit", text, tables)


def _waves(analysis: Analysis, fit: xr.Dataset | None) -> PageSection:
    caption = "The power of the currents along the lattice's rows, in the middle of the view."
    if fit is not None and fit.attrs["model_fits"]:
        caption += " The lines are the fitted plasma's waves in an endless lattice of that spacing."
    section = PageSection("Waves")
    section.draw("Phonon spectra", caption, lambda: crystal.spectra(analysis.phonon_spectra(fit)))
    return section


def _structure(analysis: Analysis) -> PageSection:
    section = PageSection("Structure")
    section.draw(
        "Pair correlation",
        "The density around a particle over the mean density, corrected for the rim.",
        lambda: crystal.pair_correlation(analysis.pair_correlation()),
    )
    section.draw(
        "Order and defects",
        "|ψ6| is 1 amid a perfect hexagon. A defect has other than six neighbours.",
        lambda: crystal.bond_order(analysis.bond_order(None)),
    )
    return section


def _thermal(velocities: xr.Dataset, fit: xr.Dataset | None) -> PageSection:
    text, rows = "The variance is that of velocity along one axis.", thermal_rows(velocities)[:1]
    if fit is not None:
        rows += thermal_rows(fit)
        text += (
            " The kinetic temperature is what the particles had while they were filmed. Γ = "
            "Q²/(4πε₀ a kT) takes that, and κ = a/λ. The length a is the lattice's spacing"
            + (f", {float(fit.spacing_m):.4g} m" if np.isfinite(fit.spacing_m) else "")
            + ", or for _ws the Wigner-Seitz radius."
        )
    section = PageSection(
        "Heat and coupling", text, [Table("Values", ["name", "value", "units"], rows)]
    )
    caption = "Both axes together, without any rotation or drift of the whole."
    section.draw("Velocities", caption, lambda: crystal.velocities(velocities))
    return section
