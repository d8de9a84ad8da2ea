"""The tracker's parameters, each declared once."""

import math
from typing import Literal

from mcstudy.model.model import Section, parameter

Auto = Literal["auto"]
Centroid = Literal["threshold", "moment", "moment-baseline", "moment-filtered", "quadratic"]
Estimator = Literal["ekf", "ekf-tracked", "ekf-joint", "imm", "kalman", "ptv"]

RAW_CENTROIDS = ("threshold", "moment", "moment-baseline")
FILTERED_CENTROIDS = ("moment-filtered", "quadratic")
TRACKED_ESTIMATORS = ("ekf-tracked", "imm")


class Locate(Section):
    """How spots are found in a frame."""

    centroid: Centroid = parameter("moment", "How a blob's position is taken")
    threshold: float = parameter(
        40.0, "A blob's pixels lie strictly above this", units="counts", ge=0
    )
    min_area_px: int = parameter(1, "Fewest pixels in a blob", units="px", ge=1, le=10**9)
    smooth_sigma_px: float = parameter(
        1.5, 'Narrow blur of "moment-filtered" and "quadratic"', units="px", ge=0, le=100
    )
    background_sigma_px: float = parameter(
        5.0, "Their wide blur, which is subtracted", units="px", gt=0, le=500
    )
    filtered_threshold: float = parameter(
        20.0, "Their threshold, on the band-passed image", units="counts", gt=0
    )


class Link(Section):
    """How detections become tracks."""

    gate_px: float = parameter(
        3.0, "Farthest that a detection may lie from a track's prediction", units="px", gt=0, le=1e5
    )
    memory_frames: int = parameter(3, "Frames in a row that a track may miss", ge=0, le=100)


class Filter(Section):
    """How tracks are filtered."""

    estimator: Estimator = parameter("ekf", "The filter")
    sigma_q: float = parameter(
        0.1,
        "Process noise: per frame on position, per frame² on acceleration",
        units="px",
        ge=0,
        le=1e6,
    )
    sigma_r: float = parameter(
        math.sqrt(0.1), "Measurement noise per axis", units="px", ge=1e-6, le=1e6
    )
    process_noise: Literal["auto", "position", "acceleration"] = parameter(
        "auto",
        'Where sigma_q acts; "auto" is acceleration for "kalman" or "langevin", else position',
    )
    neighbour_cutoff: float | Auto = parameter(
        "auto",
        "Range of the filter's pair forces, by mean position; \"auto\" is the simulation's",
        units="spacings",
        ge=0,
    )
    targets: int | Literal["all"] = parameter(
        1, "How many particles, from particle 0 up, are estimated and scored", ge=1
    )
    force_scale: float = parameter(
        1.0, "Multiplies all the filter's forces, so that their balance survives", ge=0
    )
    charge_error: float = parameter(
        0.0,
        "Relative error of the charge that the filter believes in; 0.01 is 1% too high",
        ge=-1,
        le=1e3,
    )
    debye_length_error: float = parameter(0.0, "That of its screening length", gt=-1, le=1e3)
    confinement_error: float = parameter(0.0, "That of its trap frequency", ge=-1, le=1e3)
    centre_error_px: float = parameter(
        0.0, "Error of its trap centre, along x", units="px", ge=-1e6, le=1e6
    )
    prediction: Literal["auto", "paper", "verlet"] = parameter(
        "auto",
        'The step of a filter with forces; "verlet" is of second order and has drag; "auto" is '
        '"verlet" for "imm", else "paper"',
    )
    push_sigma: float = parameter(
        0.2,
        'Unknown acceleration per axis in the pushed mode of "imm"',
        units="px/frame2",
        ge=0,
        le=1e6,
    )
    push_on_chance: float = parameter(
        1e-4, "Chance per frame that a push begins", ge=1e-12, le=0.999
    )
    push_off_chance: float = parameter(0.1, "Chance per frame that it ends", ge=1e-12, le=0.999)
    smooth: bool = parameter(False, "Add a Rauch-Tung-Striebel backward pass")


def count_targets(targets: int | str, particles: int) -> int:
    return particles if targets == "all" else int(targets)


def noise_is_on_position(settings: Filter, dynamics: str) -> bool:
    if settings.process_noise == "auto":
        return settings.estimator != "kalman" and dynamics != "langevin"
    return settings.process_noise == "position"


def steps_by_verlet(settings: Filter) -> bool:
    if settings.prediction == "auto":
        return settings.estimator == "imm"
    return settings.prediction == "verlet" and settings.estimator != "kalman"
