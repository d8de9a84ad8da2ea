"""The dust model's parameters, each declared once."""

import math
from typing import Literal

from mcstudy.model.model import Section, parameter

Auto = Literal["auto"]
Centroid = Literal["threshold", "moment", "moment-baseline", "moment-filtered", "quadratic"]
Estimator = Literal["ekf", "ekf-tracked", "ekf-joint", "imm", "kalman", "ptv"]

RAW_CENTROIDS = ("threshold", "moment", "moment-baseline")
FILTERED_CENTROIDS = ("moment-filtered", "quadratic")
TRACKED_ESTIMATORS = ("ekf-tracked", "imm")


class Plasma(Section):
    """The dust, its forces and its noise."""

    particles: int = parameter(
        7, "Particles in a hexagonal patch, numbered from the centre outwards", ge=1, le=200_000
    )
    mass_kg: float = parameter(5e-13, "Mass of a particle", units="kg", gt=0)
    charge_e: float = parameter(16000.0, "Size of a particle's charge", units="e", ge=0)
    debye_length_m: float = parameter(1e-3, "Screening length", units="m", gt=0)
    spacing_m: float = parameter(1e-3, "Spacing of the starting lattice", units="m", gt=0)
    force_law: Literal["yukawa", "attractive-tail"] = parameter(
        "yukawa", 'Pair force; "attractive-tail" turns attractive beyond 2.73 screening lengths'
    )
    force_cutoff: float | Auto = parameter(
        "auto",
        'Range of the pair force; "auto" is unlimited up to 37 particles, and beyond that drops '
        "forces under 1e-4 of a nearest neighbour's",
        units="spacings",
        gt=0,
    )
    confinement_hz: float | Auto = parameter(
        "auto", 'Trap frequency; "auto" balances the starting lattice', units="Hz", ge=0
    )
    relax: bool | Auto = parameter(
        "auto", 'Settle the lattice into the trap before filming; "auto" does beyond 7 particles'
    )
    initial_jitter_m: float = parameter(
        2.5e-5, "Gaussian offset of each particle from its site, per axis", units="m", ge=0
    )
    initial_temperature_k: float = parameter(
        0.0,
        "Of the starting velocities; a crystal soon shares half of it with its bonds",
        units="K",
        ge=0,
    )
    dynamics: Literal["brownian", "langevin"] = parameter(
        "brownian", "Noise on position without drag, or drag and thermal kicks on velocity"
    )
    diffusion_m2_s: float | Literal["einstein"] = parameter(
        1e-10, 'Brownian diffusion; "einstein" is kT / (damping * mass)', units="m2/s", ge=0
    )
    temperature_k: float = parameter(300.0, 'For "langevin" and "einstein"', units="K", ge=0)
    damping_per_s: float = parameter(1.0, 'For "langevin" and "einstein"', units="1/s", ge=0)
    steps_per_frame: int | Auto = parameter(
        "auto", 'RK4 steps per frame; "auto" follows the stiffness', ge=1, le=10_000
    )


class Drive(Section):
    """An outside force that the filter is not told of."""

    drive_kind: Literal["none", "pulse", "moving"] = parameter(
        "none", 'A "pulse" pushes a stripe along x; a "moving" source repels as it travels along x'
    )
    drive_m_s2: float = parameter(
        1.0, "Its greatest acceleration; negative reverses it", units="m/s2", ge=-1e9, le=1e9
    )
    drive_x_m: float = parameter(
        -0.0165, "Where it starts, from the trap's centre", units="m", ge=-1e3, le=1e3
    )
    drive_width_m: float = parameter(0.003, "Its Gaussian width", units="m", ge=1e-9, le=1e3)
    drive_start_s: float = parameter(0.5, "When it starts", units="s", ge=0)
    drive_duration_s: float = parameter(0.1, "How long it lasts", units="s", ge=1e-9, le=1e9)
    drive_speed_m_s: float = parameter(
        0.06, 'Velocity of a "moving" source along x', units="m/s", ge=-1e6, le=1e6
    )


NO_DRIVE = Drive()


class Camera(Section):
    """The recording's length, rate and size."""

    frames: int = parameter(401, "Frames in a recording", ge=2, le=1_000_000)
    frame_rate_hz: float = parameter(200.0, "Frames per second", units="Hz", gt=0)
    pixel_size_m: float = parameter(5e-5, "Size of a pixel, in the plasma", units="m", gt=0)
    width_px: int = parameter(64, "Image width", units="px", ge=4, le=16384)
    height_px: int = parameter(64, "Image height", units="px", ge=4, le=16384)


class Optics(Section):
    """How a particle becomes counts."""

    psf_sigma_px: float = parameter(
        1.5, "Gaussian width of a spot; 0.75 is in focus", units="px", ge=0.05, le=100
    )
    flux: float = parameter(1700.0, "Light of a whole spot", units="counts", ge=0, le=1e9)
    background: float = parameter(10.0, "Light in an empty pixel", units="counts", ge=0, le=65535)
    read_noise: float = parameter(5.0, "Gaussian noise per pixel", units="counts", ge=0, le=65535)
    bit_depth: int = parameter(8, "Bits per pixel", ge=1, le=16)
    shot_noise_gain: float = parameter(
        0.0, "Counts per photon, for Poisson noise; 0 is none", units="counts", ge=0, le=65535
    )
    exposure_fraction: float = parameter(
        0.0, "Share of a frame for which the shutter is open; 0 is no motion blur", ge=0, le=1
    )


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


class Score(Section):
    """How estimates are scored."""

    burn_in_frames: int = parameter(50, "Frames at the start that are not scored", ge=0)
