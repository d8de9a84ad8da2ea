"""Every figure of the report, as a function that returns a matplotlib figure.

``results`` is a store, or a dataset opened from one, or a selection of that. The figures are not
known to pyplot: show one as the last line of a notebook's cell, or save it with ``savefig``.
"""

from mcstudy.dust.figures.accuracy import (
    consistency,
    rms_against_sigma_q,
    rms_over_time,
    subpixel_maps,
    trajectory,
)
from mcstudy.dust.figures.camera import neighbour_ratio, sample_frames
from mcstudy.dust.figures.driven import kinetic_energy, mach_cone, velocity_map
from mcstudy.dust.figures.landscape import noise_landscape
from mcstudy.report.sweep_figures import distribution, metric, sensitivity
from mcstudy.report.tuning_figures import tuning_history, tuning_slice
from mcstudy.report.tuning_results import tuning_feasible, tuning_front, tuning_optima

__all__ = [
    "consistency",
    "distribution",
    "kinetic_energy",
    "mach_cone",
    "metric",
    "neighbour_ratio",
    "noise_landscape",
    "rms_against_sigma_q",
    "rms_over_time",
    "sample_frames",
    "sensitivity",
    "subpixel_maps",
    "trajectory",
    "tuning_feasible",
    "tuning_front",
    "tuning_history",
    "tuning_optima",
    "tuning_slice",
    "velocity_map",
]
