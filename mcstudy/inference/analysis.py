"""A crystal's spectra, structure and velocities, as labelled data. In pixels and frames."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mcstudy.common.errors import InputError
from mcstudy.footage.settings import Settings
from mcstudy.inference.fitting import spectra, structure, velocities
from mcstudy.inference.fitting.detections import (
    MeasuredTracks,
    cut_at_jumps,
    median_spacing,
    without_outliers,
)
from mcstudy.inference.fitting.segments import Segment, find_segments
from mcstudy.inference.quantities import SiScale
from mcstudy.inference.source import Source
from mcstudy.physics import waves
from mcstudy.physics.units import PairForce
from mcstudy.report.canvas import NotDrawn

_SNAPSHOTS, _FEWEST_STEPS = 32, 8


def _described(dims: Any, values: Any, meaning: str, units: str = "1") -> tuple[Any, ...]:
    return dims, values, {"long_name": meaning, "units": units}


class Analysis:
    """Each method raises `NotDrawn` if the tracks cannot give its result."""

    def __init__(self, source: Source) -> None:
        self.source, self.unit = source, source.unit
        self.spacing = median_spacing(source.tracks)

    @cached_property
    def segments(self) -> list[Segment]:
        return find_segments(self.source.tracks, self.spacing) if self.spacing > 0 else []

    @cached_property
    def _lasting(self) -> MeasuredTracks:
        """The tracks without false detections, which seldom continue."""
        return self.source.tracks.without_short(4)

    def _track_sets(self, *, in_image: bool, filled: bool = True) -> list[MeasuredTracks]:
        """Return the segments' tracks, if the particles mostly keep their places."""
        frames = len(np.unique(self.source.tracks.frame))
        if 2 * sum(len(each.path) for each in self.segments) < frames:
            return [self._lasting]
        return [each.tracks(in_image=in_image, filled=filled) for each in self.segments]

    def _need_neighbours(self) -> None:
        if not self.spacing > 0:
            raise NotDrawn("No frame shows two particles apart.")

    def phonon_spectra(self, fit: xr.Dataset | None) -> xr.Dataset:
        self._need_neighbours()
        sets, stride = self._track_sets(in_image=False), self.source.stride
        if np.ptp(max(sets, key=lambda each: len(each.frame)).frame) < _FEWEST_STEPS:
            raise NotDrawn(f"A spectrum needs more than {_FEWEST_STEPS} frames.")
        found, units = spectra.phonon_spectra(sets), f"{self.unit}2/frame"
        dims, power = ("frequency", "wavenumber"), found.power / stride
        data = {
            "longitudinal": _described(dims, power[0], "Power of the current along k", units),
            "transverse": _described(dims, power[1], "Power of the current across k", units),
            "spacing": _described((), found.spacing, "Spacing of the particles used", self.unit),
            "top_frequency": _described((), found.top / stride, "Top of the band", "rad/frame"),
        }
        if fit is not None and fit.attrs["model_fits"]:
            curves = _dispersion(fit, found.spacing, found.wavenumber)
            for name, curve in zip(("longitudinal", "transverse"), curves, strict=True):
                meaning = f"Frequency of {name} waves in a lattice of the fitted plasma"
                data[f"{name}_fit"] = _described("wavenumber", curve, meaning, "rad/frame")
        coordinates = {
            "frequency": _described(dims[0], found.frequency / stride, "ω", "rad/frame"),
            "wavenumber": _described(dims[1], found.wavenumber, "k", f"rad/{self.unit}"),
        }
        return xr.Dataset(data, coordinates)

    def pair_correlation(self) -> xr.Dataset:
        self._need_neighbours()
        sets = self._track_sets(in_image=True)
        each = -(-_SNAPSHOTS // len(sets))
        frames = [p for tracks in sets for _, p in tracks.snapshots(each) if len(p) > 1]
        if not frames:
            raise NotDrawn("No frame shows two particles that are followed.")
        spacing = float(np.median([structure.lattice_spacing(points) for points in frames[:4]]))
        r, g = structure.pair_correlation(frames[:: len(frames) // _SNAPSHOTS or 1], spacing)
        data = {
            "g": _described("r", g, "Density around a particle, over the mean"),
            "spacing": _described((), spacing, "Spacing of a lattice as dense", self.unit),
        }
        return xr.Dataset(data, {"r": _described("r", r, "Distance", self.unit)})

    def bond_order(self, frame: int | None) -> xr.Dataset:
        self._need_neighbours()
        first, stride = self.source.first, self.source.stride
        frames = first + stride * np.unique(self._lasting.frame)
        frame = int(frames[len(frames) // 2]) if frame is None else frame
        if frame not in frames:
            raise InputError(
                f"frame = {frame} has no tracks. They run from {frames[0]} to {frames[-1]}."
            )
        step = (frame - first) // stride
        sets = (*self._track_sets(in_image=True), self._lasting)
        points = next(p for each in sets if len(p := each.place[each.frame == step]))
        order, dim = structure.bond_order(points), "particle"
        data = {
            "x": _described(dim, points.real, "Position, across", self.unit),
            "y": _described(dim, points.imag, "Position, down", self.unit),
            "psi6": _described(dim, abs(order.psi6), "Size of ψ6"),
            "angle": _described(dim, np.angle(order.psi6) / 6, "Direction of the bonds", "rad"),
            "neighbours": _described(dim, order.neighbours, "Number of neighbours"),
            "rim": _described(dim, order.rim, "It lies on the rim of the view"),
            "defect": _described(dim, (order.neighbours != 6) & ~order.rim, "It has not six"),
        }
        return xr.Dataset(data, {"frame": frame})

    def velocity_distribution(self, scale: SiScale | None) -> xr.Dataset:
        """The ``scale`` has the time of a step. ``attrs["warnings"]`` may hold one."""
        sets = self._track_sets(in_image=False, filled=False)
        numbers = np.cumsum([0, *(each.particle.max() + 1 for each in sets)])
        sets = [p._replace(particle=p.particle + n) for p, n in zip(sets, numbers, strict=False)]
        tracks = MeasuredTracks(*map(np.concatenate, zip(*sets, strict=True)))
        tracks = cut_at_jumps(tracks, 2 * self.spacing if self.spacing > 0 else math.inf)
        found, stride = velocities.velocities(without_outliers(tracks)), self.source.stride
        speed, inverse = f"{self.unit}/frame", f"frame/{self.unit}"
        variance = np.array([found.variance, found.variance_std])
        data = {
            "density": _described("velocity", found.density * stride, "Without noise", inverse),
            "measured": _described("velocity", found.measured * stride, "Of steps", inverse),
            "lag": _described((), found.lag * stride, "Length of those steps", "frame"),
            "noise": _described((), found.noise, "Error of a position, per axis", self.unit),
            **with_std("variance", variance / stride**2, "Of velocity", f"({speed})2"),
        }
        if scale is not None:
            kelvin = variance * scale.factor("temperature_k")
            data |= with_std("kinetic_temperature_k", kelvin, "Kinetic temperature", "K")
        velocity = _described("velocity", found.velocity / stride, "Along an axis", speed)
        warnings = [found.warning] if found.warning else []
        return xr.Dataset(data, {"velocity": velocity}, {"warnings": warnings})


def with_std(name: str, pair: Any, meaning: str, units: str = "1") -> dict[str, Any]:
    return {
        name: _described((), pair[0], meaning, units),
        f"{name}_std": _described((), pair[1], f"Error of {name}", units),
    }


def checked_fit(fit: Any) -> xr.Dataset:
    if not isinstance(fit, xr.Dataset) or "model_fits" not in fit.attrs:
        raise InputError("fit must be the dataset that mcstudy.infer returns.")
    return fit


def _dispersion(fit: xr.Dataset, spacing: float, wavenumber: np.ndarray) -> np.ndarray:
    scale = SiScale(fit.attrs["pixel_size_m"], 1 / fit.attrs["frame_rate_hz"], fit.attrs["mass_kg"])
    names = "charge_e", "debye_length_m", "confinement_hz"
    strength, length, trap = scale.in_pixels({n: float(fit[n].fillna(0)) for n in names}).values()
    squares = waves.dispersion(PairForce(strength / length**2, length, 0.0), spacing, wavenumber)
    return np.sqrt(np.maximum(squares + trap, 0))


def scale_of(settings: Settings, source: Source) -> SiScale | None:
    if settings.plasma is None:
        return None
    time = source.stride / settings.camera.frame_rate_hz
    return SiScale(settings.camera.pixel_size_m, time, settings.plasma.mass_kg)
