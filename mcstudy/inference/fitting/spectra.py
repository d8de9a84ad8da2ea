"""Phonon spectra: the power of longitudinal and transverse currents. In pixels and frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from mcstudy.inference.fitting.detections import MeasuredTracks
from mcstudy.inference.fitting.structure import bond_order, lattice_spacing
from mcstudy.physics.lattice import Array

_WAVENUMBERS, _LAST_PHASE = 36, 4 * np.pi / 3  # The zone's corner, in radians per spacing.
_LONGEST_WINDOW, _MOST_STEPS = 512, 1_000_000
_FEWEST_INNER, _MOST_INNER = 100, 600


class Spectra(NamedTuple):
    wavenumber: Array
    frequency: Array  # angular
    power: Array  # (longitudinal or transverse, frequency, wavenumber)
    spacing: float
    top: float  # The frequency below which nearly all that is not noise lies.


def phonon_spectra(segments: Sequence[MeasuredTracks]) -> Spectra:
    """Average over the three directions of the lattice's rows, and over segments of the recording.

    A trapped crystal thins outwards, so only its inner half is used.
    """
    segments = sorted(map(_inner, segments), key=lambda each: -len(each.frame))
    window = min(int(np.ptp(segments[0].frame)), _LONGEST_WINDOW)
    spacing = lattice_spacing(_middle_frame(segments[0]))
    wavenumber = np.arange(1, _WAVENUMBERS + 1) * _LAST_PHASE / _WAVENUMBERS / spacing
    power, steps = np.zeros((2, window // 2 + 1, _WAVENUMBERS)), 0
    for segment in segments:
        if steps < _MOST_STEPS and np.ptp(segment.frame) >= window / 2:
            power += len(segment.frame) * _power(segment, wavenumber[0], window)
            steps += len(segment.frame)
    frequency = 2 * np.pi * np.fft.rfftfreq(window)
    power /= steps
    return Spectra(wavenumber, frequency, power, spacing, _top(frequency, power.mean((0, 2))))


def _middle_frame(tracks: MeasuredTracks) -> np.ndarray:
    counts = np.bincount(time := tracks.frame - tracks.frame.min())
    full = np.flatnonzero(counts >= np.median(counts[counts > 0]))
    return tracks.place[time == full[len(full) // 2]]


def _inner(tracks: MeasuredTracks) -> MeasuredTracks:
    points = _middle_frame(tracks)
    count = int(np.clip(len(points) // 2, _FEWEST_INNER, _MOST_INNER))
    if count >= len(points):
        return tracks
    radius = np.sort(abs(points - points.mean()))[count]
    rows = np.maximum(np.bincount(tracks.particle), 1)
    distance = np.bincount(tracks.particle, abs(tracks.place - points.mean())) / rows
    return tracks.where(distance[tracks.particle] <= radius)


def _power(tracks: MeasuredTracks, first_wavenumber: float, window: int) -> Array:
    order = bond_order(_middle_frame(tracks))
    rows = np.angle(np.nansum(order.psi6)) / 6
    step = np.flatnonzero(tracks.linked() & (np.diff(tracks.frame) == 1))
    step = step[np.argsort(tracks.frame[step], kind="stable")][:_MOST_STEPS]
    if not len(step):
        return np.zeros((2, window // 2 + 1, _WAVENUMBERS))
    time, starts = np.unique(tracks.frame[step] - tracks.frame.min(), return_index=True)
    velocity = tracks.place[step + 1] - tracks.place[step]
    place = tracks.place[step] + velocity / 2
    currents = np.zeros((3, 2, _WAVENUMBERS, time[-1] + 1), complex)
    for direction, heading in enumerate(np.exp(-1j * (rows + np.pi / 3 * np.arange(3)))):
        wave, along = np.exp(-1j * first_wavenumber * (place * heading).real), velocity * heading
        terms = np.array([along.real, along.imag], complex)
        for k in range(_WAVENUMBERS):
            terms *= wave
            currents[direction, :, k][:, time] = np.add.reduceat(terms, starts, axis=1)
    length = min(window, currents.shape[-1])
    taper = {"window": ("tukey", 0.5), "nperseg": length, "noverlap": 3 * length // 4}
    both = signal.welch(currents, nfft=window, return_onesided=False, **taper)[1].mean(0)
    positive = np.arange(window // 2 + 1)
    folded = (both[..., positive] + both[..., -positive]) / (2 * np.pi)
    return folded.transpose(0, 2, 1) * len(time) / len(step)


def _top(frequency: Array, power: Array) -> float:
    """White noise in positions gives steps a power that rises as sin²(ω/2)."""
    shape = np.sin(frequency / 2) ** 2
    high = frequency >= 0.7 * frequency[-1]
    excess = np.maximum(power - 1.5 * shape * np.mean(power[high] / shape[high]), 0).cumsum()
    last = np.searchsorted(excess, 0.98 * excess[-1]) if excess[-1] > 0 else len(excess) - 1
    return float(frequency[min(max(last, 4), len(frequency) - 1)])
