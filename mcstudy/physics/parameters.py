"""The parameters of the plasma and the camera, each declared once."""

from typing import Literal

from mcstudy.model.model import Section, parameter

Auto = Literal["auto"]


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
