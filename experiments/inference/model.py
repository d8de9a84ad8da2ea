"""The fit on trial: the dust model's own recordings, given to `mcstudy.infer`."""

import math
import warnings

import numpy as np
import xarray as xr

import mcstudy
from mcstudy import RMS, Mean, Model, Output, Proportion, Section, parameter, stage

DUST = mcstudy.Study().model
FILMING = [each for each in DUST.stages if {"truth", "measured"} & each.outputs.keys()]
FITTED = {
    "charge": "charge_e",
    "debye_length": "debye_length_m",
    "damping": "damping_per_s",
    "temperature": "temperature_k",
}


class Fit(Section):
    guess: float = parameter(2.0, "The first guess's charge over the truth; and 1/λ likewise", gt=0)
    in_view: int = parameter(0, "Use only so many particles in the middle; 0 is all", ge=0)


def outputs_of(name):
    return {
        f"{name}_error": Output(f"Relative error of the fitted {name}", allow_nan=True),
        f"{name}_stated": Output("Its stated standard error, likewise", allow_nan=True),
        f"{name}_covered": Output("The 95% interval holds the truth"),
    }


@stage(
    {
        **{key: output for name in FITTED for key, output in outputs_of(name).items()},
        "misfit": Output("The fit says that the model does not fit"),
        "warned": Output("The fit warns of that, or of anything else"),
    }
)
def fit_plasma(measured, trap_centre, plasma, camera, fit):
    distances = np.hypot(*(np.nanmean(measured, axis=0) - trap_centre).T)
    seen = measured[:, np.argsort(distances)[: fit.in_view or None]]
    tracks = xr.Dataset(
        {axis: (("frame", "particle"), seen[..., n]) for n, axis in enumerate("xy")}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = mcstudy.infer(
            tracks,
            study=mcstudy.Study(),
            charge_e=plasma.charge_e * fit.guess,
            debye_length_m=plasma.debye_length_m / fit.guess,
            dynamics="langevin",
            mass_kg=plasma.mass_kg,
            pixel_size_m=camera.pixel_size_m,
            frame_rate_hz=camera.frame_rate_hz,
        )
    results = {"misfit": not found.model_fits, "warned": bool(found.warnings)}
    for name, variable in FITTED.items():
        truth = getattr(plasma, variable)
        error, stated = float(found[variable]) / truth - 1, float(found[f"{variable}_std"]) / truth
        given = math.isfinite(stated)
        results[f"{name}_error"] = error if given else math.nan
        results[f"{name}_stated"] = stated if given else math.nan
        results[f"{name}_covered"] = not given or abs(error) < 1.96 * stated
    return results


def metrics_of(name):
    return {
        f"{name}_rms": RMS(f"{name}_error", f"RMS relative error of the {name}"),
        f"{name}_bias": Mean(f"{name}_error", f"Relative bias of the {name}"),
        f"{name}_std": Mean(f"{name}_stated", "Mean of its stated relative error"),
        f"{name}_coverage": Proportion(f"{name}_covered", "Share of 95% intervals that hold it"),
    }


model = Model(
    "inference",
    sections={
        **{n: DUST.sections[n] for n in ("plasma", "drive", "camera", "optics", "locate", "link")},
        "fit": Fit,
    },
    stages=[*FILMING, fit_plasma],
    metrics={
        "share_warned": Proportion("warned", "Share of fits with a warning"),
        "share_misfit": Proportion("misfit", "Share of fits that reject the model"),
        **{key: metric for name in FITTED for key, metric in metrics_of(name).items()},
    },
    dims={name: DUST.dims[name] for name in ("frame", "particle", "axis")},
    checks=DUST.checks[:2],
)
