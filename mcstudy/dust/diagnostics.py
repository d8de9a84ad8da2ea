"""Diagnostics of the dust model: from a store's sums, and from the physics alone."""

import math
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from mcstudy.common.errors import InputError
from mcstudy.model.parameters import build_section, find, parameters_of, show
from mcstudy.physics.lattice import Array
from mcstudy.physics.parameters import Optics, Plasma
from mcstudy.physics.units import TAILS, PairForce
from mcstudy.results.samples import Samples
from mcstudy.results.statistics import Moments
from mcstudy.store.files import Location
from mcstudy.study.study import Study

WINDOW = 0.95
"""The chance that a consistent filter lies inside one frame's two-sided window."""

PASSING_SHARE = 0.8
"""Frames are correlated, so a consistent filter's share inside strays well below `WINDOW`."""

WIDEST_SPACING = 700.0
"""In screening lengths. Beyond this the force between neighbours underflows."""

_ROUNDING_VARIANCE = 1 / 12


def rms_by_frame(results: xr.Dataset | Location) -> xr.Dataset:
    """Return ``measured_rms`` and ``estimate_rms`` in each frame, with their standard errors.

    The member is the independent unit. Where only some of a member's targets are missed, the
    standard error errs on the large side.

    Args:
        results: A store of the dust model, or a dataset opened from one, or a selection of that.
    """
    samples = Samples(results)
    variables = {}
    for name, adjective in (("measured", "measured"), ("estimate", "estimated")):
        count, errors, squares = (
            _total(samples, f"{name}_{kind}_by_frame") for kind in ("count", "sse", "sse2")
        )
        count = count.where(count > 0)
        members = count.clip(max=_members_behind(samples, f"{name}_mse"))
        deviations = (squares - errors**2 / members).clip(min=0)
        mean_error = np.sqrt(deviations * members / (members - 1).where(members > 1)) / count
        rms = (errors / count) ** 0.5
        mcse = mean_error / (2 * rms.where(rms != 0, np.inf))
        variables[f"{name}_rms"] = _described(rms, f"RMS error of the {adjective} position", "px")
        variables[f"{name}_rms_mcse"] = _described(mcse, f"standard error of {name}_rms", "px")
    return xr.Dataset(variables)


def consistency(results: xr.Dataset | Location) -> xr.Dataset:
    """Test in each frame whether the filter's covariance matches its errors.

    For ``nees`` and for ``nis`` the result holds the ensemble mean by frame, the two-sided 95%
    chi-squared window (``_low``, ``_high``), the share of scored frames ``_inside`` it, and a
    ``_verdict``. That is "consistent" if the share is at least 80%. Otherwise the mean over
    those frames decides: "overconfident" above the window, "underconfident" below it, and
    "consistent on average" inside it. It is "untested" without a covariance or without members.

    The window has two degrees of freedom for each target of each member. A member's targets are
    only nearly independent, so with several of them it is somewhat too narrow.

    Args:
        results: A store of the dust model, or a dataset opened from one, or a selection of that.
    """
    samples = Samples(results)
    variables: dict[str, xr.DataArray] = {}
    for name, counted in (("nees", "estimate"), ("nis", "nis")):
        count = _total(samples, f"{counted}_count_by_frame")
        mean = _total(samples, f"{name}_sum_by_frame") / count.where(count > 0)
        low, high = (_mean_quantile(count, (1 + side * WINDOW) / 2) for side in (-1, 1))
        scored = mean.notnull() & (mean["frame"] >= _burn_in(samples))
        inside = ((low <= mean) & (mean <= high)).where(scored).mean("frame")
        level, floor, ceiling = (each.where(scored).mean("frame") for each in (mean, low, high))
        verdict = np.select(
            [inside.isnull(), inside >= PASSING_SHARE, level > ceiling, level < floor],
            ["untested", "consistent", "overconfident", "underconfident"],
            "consistent on average",
        )
        variables |= {
            name: _described(mean, f"mean {name.upper()}"),
            f"{name}_low": _described(low, f"lower end of the {name.upper()} window"),
            f"{name}_high": _described(high, f"upper end of the {name.upper()} window"),
            f"{name}_inside": _described(inside, "share of the scored frames inside the window"),
            f"{name}_verdict": _described(inside.copy(data=verdict), f"{name.upper()} verdict"),
        }
    return xr.Dataset(variables)


def subpixel_maps(results: xr.Dataset | Location) -> xr.Dataset:
    """Return where in their pixel the ``truth``, the ``measured`` and the ``estimate`` lie.

    Each is a density over ``bin_y`` and ``bin_x``, and is 1 everywhere if no place is preferred.

    Args:
        results: A store of the dust model, or a dataset opened from one, or a selection of that.
    """
    samples = Samples(results)
    maps = {}
    for name in ("truth", "measured", "estimate"):
        counts = _total(samples, f"{name}_subpixel").sum("group")
        mean = counts.mean(["bin_y", "bin_x"])
        maps[name] = _described(counts / mean.where(mean > 0), f"sub-pixel density of {name}")
    return xr.Dataset(maps)


def neighbour_ratio(theta: ArrayLike, *, spacing: float = 1.0, force_law: str = "yukawa") -> Array:
    """Return f(θ), the slope of the pair force at θ spacings relative to that at one.

    It is the weight of an error in a farther particle's position, against a nearest neighbour's.

    Args:
        theta: The farther particle's distance, in spacings. Next-nearest neighbours are at √3.
        spacing: The distance to a nearest neighbour, in screening lengths.
        force_law: As in ``[plasma]``.
    """
    distance = np.asarray(theta, float)
    if not (distance > 0).all():
        raise InputError(f"theta = {show(theta)} must be above 0.")
    if not 0 < spacing <= WIDEST_SPACING:
        raise InputError(
            f"spacing = {show(spacing)} must be above 0 and at most {WIDEST_SPACING:g} "
            "screening lengths."
        )
    law = find(parameters_of({"plasma": Plasma}), "force_law", "").check(force_law, "")
    pair = PairForce(1.0, 1.0, TAILS[law])
    return np.abs(pair.stiffness(distance * spacing) / pair.stiffness(spacing))


def cramer_rao_bound(study: Study | None = None, /, **optics: float) -> float:
    """Return the least radial RMS error, in pixels, of an unbiased position from one frame.

    It is that of a lone, still spot, averaged over its place in the pixel. Saturation counts.
    Rounding and shot noise count as Gaussian noise of their variance, which holds unless pixels
    have under about half a count of noise or only a few photons.

    Args:
        study: Gives the optics. Without one they are the defaults.
        optics: Parameters of ``[optics]`` to change, such as ``psf_sigma_px=0.75``.
    """
    chosen = _chosen_optics(study, optics)
    reach = math.ceil(6 * chosen.psf_sigma_px) + 1
    edges = np.arange(-reach, reach + 2) - 0.5
    places = 6 if chosen.psf_sigma_px < 5 else 1  # A wide spot hardly feels the pixels.
    # By symmetry, places in one quarter of a pixel stand for all, and x stands for y.
    z = (edges - (np.arange(places)[:, None] + 0.5) / (2 * places)) / chosen.psf_sigma_px
    shares, slopes = np.diff(special.ndtr(z)), -np.diff(_density(z)) / chosen.psf_sigma_px
    variances = []
    for i, j in np.ndindex(places, places):
        light = chosen.background + chosen.flux * np.outer(shares[j], shares[i])
        weight = chosen.flux**2 * _pixel_information(light, chosen)
        by_x, by_y = np.outer(shares[j], slopes[i]), np.outer(slopes[j], shares[i])
        xx, xy, yy = (np.sum(weight * each) for each in (by_x**2, by_x * by_y, by_y**2))
        variances.append((xx + yy) / (xx * yy - xy**2) if xx * yy > xy**2 else math.inf)
    return math.sqrt(np.mean(variances))


def _chosen_optics(study: Study | None, changes: dict[str, Any]) -> Optics:
    known = parameters_of({"optics": Optics})
    values = {name: find(known, name, "[optics]: ").check(v, "") for name, v in changes.items()}
    if study is not None:
        if not isinstance(study, Study) or study.model.sections.get("optics") is not Optics:
            raise InputError('Give a Study of the model "dust", or parameters of [optics] by name.')
        for name in known.keys() - study.parameters.keys() - values.keys():
            raise InputError(f"The study sweeps {name}. Choose a value, with {name}=...")
        values = study.parameters | values
    return cast(Optics, build_section("optics", Optics, values))


def _pixel_information(light: Array, optics: Optics) -> Array:
    """Return the Fisher information about its light in a pixel that clips at both ends."""
    variance = optics.read_noise**2 + optics.shot_noise_gain * light + _ROUNDING_VARIANCE
    kept = np.ones_like(light)
    for margin in (light - 0.5, 2**optics.bit_depth - 1.5 - light):
        z = np.clip(margin / np.sqrt(variance), -30, 30)
        clipped = special.ndtr(-z)
        kept -= clipped + z * _density(z) - _density(z) ** 2 / clipped
    return kept.clip(min=0) / variance


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _total(samples: Samples, output: str) -> xr.DataArray:
    """Add up a summed output over the finished chunks. It is NaN where none has a value."""
    if output not in samples.dataset:
        raise InputError(f'{samples.name} has no "{output}". Give results of the model "dust".')
    stored = samples.dataset[output]
    swept = samples.sweep_dims(output)
    dims = [*swept, *(dim for dim in stored.dims if dim not in (*swept, "chunk"))]
    total: Any = 0.0
    known: Any = False
    for slab in samples.sums(output):
        total = total + np.nansum(slab, axis=-1, dtype=np.float64)
        known = known | ~np.isnan(slab).all(axis=-1)
    coords = {
        name: (coord.dims, coord.values, coord.attrs)
        for name, coord in stored.coords.items()
        if "chunk" not in coord.dims
    }
    return xr.DataArray(np.where(known, total, np.nan), coords, dims)


def _members_behind(samples: Samples, output: str) -> xr.DataArray:
    return xr.DataArray(Moments(samples.slabs(output)).count, dims=samples.sweep_dims(output))


def _mean_quantile(count: xr.DataArray, share: float) -> xr.DataArray:
    """Return a quantile of the mean of so many chi-squared values of two degrees of freedom."""
    counts, place = np.unique(count.where(count > 0), return_inverse=True)
    return count.copy(data=(2 * special.gammaincinv(counts, share) / counts)[place])


def _burn_in(samples: Samples) -> Any:
    if "burn_in_frames" in samples.dataset.coords:
        return samples.dataset["burn_in_frames"].compute()
    if "burn_in_frames" not in samples.manifest.parameters:
        raise InputError(f"{samples.name} has lost its burn_in_frames. Select without drop=True.")
    return samples.manifest.parameters["burn_in_frames"]


def _described(array: Any, meaning: str, units: str = "1") -> xr.DataArray:
    return array.assign_attrs(long_name=meaning, units=units)
