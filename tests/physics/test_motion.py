import numpy as np
import pytest
from scipy import constants, stats
from scipy.integrate import solve_ivp

from mcstudy.dust.model import simulate
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.model.streams import Streams
from mcstudy.physics.crystal import starting_sites
from mcstudy.physics.kernel_arguments import force_law
from mcstudy.physics.lattice import lattice_sites
from mcstudy.physics.parameters import NO_DRIVE, Camera, Drive, Plasma
from mcstudy.physics.units import to_pixels
from tests.dust.twins import acceleration


def move(plasma, camera, members=1, drive=NO_DRIVE):
    return simulate(plasma, camera, Streams(3, np.arange(members), "simulate"), drive)


def driven(drive, time, q):
    """The drive's acceleration, in SI units."""
    age, duration, width = time - drive.drive_start_s, drive.drive_duration_s, drive.drive_width_m
    if drive.drive_kind == "none" or not 0 < age < duration:
        return 0
    if drive.drive_kind == "pulse":
        stripe = np.exp(-((q[:, :1] - drive.drive_x_m) ** 2) / (2 * width**2))
        return drive.drive_m_s2 * stripe * np.sin(np.pi * age / duration) * [1, 0]
    away = (q - [drive.drive_x_m + drive.drive_speed_m_s * age, 0]) / width
    risen = min(min(age, duration - age) * abs(drive.drive_speed_m_s) / (2 * width), 1)
    bell = np.exp((1 - np.sum(away**2, 1, keepdims=True)) / 2)
    return drive.drive_m_s2 * away * bell * np.sin(np.pi / 2 * risen)


def error_from_dop853(plasma, camera, drive=NO_DRIVE):
    """The largest difference in pixels from SciPy's solution of the equations in SI units."""
    motion = move(plasma, camera, drive=drive)
    path = (motion["truth"][0] - motion["trap_centre"][0]) * camera.pixel_size_m
    charge, length = plasma.charge_e * constants.e, plasma.debye_length_m
    strength = charge**2 / (4 * np.pi * constants.epsilon_0 * length**2 * plasma.mass_kg)
    tail = -0.5 if plasma.force_law == "attractive-tail" else 0
    law = ForceLaw(strength, length, tail, np.inf, (2 * np.pi * plasma.confinement_hz) ** 2, 0)
    drag = plasma.damping_per_s if plasma.dynamics == "langevin" else 0

    def slope(time, state):
        q, v = state.reshape(2, -1, 2)
        return np.ravel([v, acceleration(law, q, q) - drag * v + driven(drive, time, q)])

    times = np.arange(camera.frames) / camera.frame_rate_hz
    start = np.ravel([path[0], 0 * path[0]])
    exact = solve_ivp(slope, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-15).y
    return np.abs(exact.T.reshape(len(times), 2, -1, 2)[:, 0] - path).max() / camera.pixel_size_m


@pytest.mark.parametrize(
    ("plasma", "camera"),
    [
        ({}, {}),
        ({"force_law": "attractive-tail", "spacing_m": 1.4e-3, "confinement_hz": 1.0}, {}),
        ({"dynamics": "langevin", "temperature_k": 0.0, "damping_per_s": 8.0}, {"frames": 100}),
        (
            {"charge_e": 4e4, "debye_length_m": 6e-4, "particles": 12},
            {"frame_rate_hz": 60.0, "frames": 30},
        ),
        ({"confinement_hz": 5.0, "mass_kg": 2e-13}, {"pixel_size_m": 4e-5, "frames": 60}),
        ({"particles": 45, "force_cutoff": 100.0, "confinement_hz": 1.7}, {"frames": 30}),
    ],
)
def test_noise_free_paths_match_dop853(plasma, camera):
    plasma = Plasma(**{"diffusion_m2_s": 0.0, "confinement_hz": 2.354} | plasma)
    assert error_from_dop853(plasma, Camera(**camera)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("particles", [7, 45])
@pytest.mark.parametrize(
    "drive",
    [
        {"drive_kind": "pulse", "drive_m_s2": 0.5, "drive_x_m": -1e-3, "drive_duration_s": 0.07},
        {"drive_kind": "moving", "drive_m_s2": -0.4, "drive_x_m": 2e-3, "drive_speed_m_s": -0.05},
    ],
)
def test_driven_paths_match_dop853(particles, drive):
    still = {"diffusion_m2_s": 0.0, "confinement_hz": 2.0, "force_cutoff": 100.0}
    plasma = Plasma(particles=particles, **still)
    camera = Camera(frames=30, frame_rate_hz=160.0, pixel_size_m=4e-5)
    drive = Drive(drive_start_s=0.0213, drive_width_m=8e-4, **drive)
    assert (
        np.abs(move(plasma, camera, drive=drive)["truth"] - move(plasma, camera)["truth"]).max() > 1
    )
    assert error_from_dop853(plasma, camera, drive) < 1e-2


def test_starting_velocities_have_the_initial_temperature():
    motion = move(Plasma(initial_temperature_k=900.0), Camera(frames=2), 1000)
    speed = np.sqrt(constants.k * 900 / 5e-13) / 5e-5 / 200
    assert (
        stats.kstest(motion["truth_velocity"][:, 0].ravel(), stats.norm(0, speed).cdf).pvalue > 1e-4
    )


def test_the_integrator_converges_at_fourth_order():
    camera = Camera(frames=40, frame_rate_hz=100.0)
    errors = [
        error_from_dop853(Plasma(diffusion_m2_s=0.0, confinement_hz=2.4, steps_per_frame=n), camera)
        for n in (1, 2, 4)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.2)


def test_the_automatic_trap_balances_the_default_cell():
    assert np.sqrt(to_pixels(Plasma(), Camera()).trap) * 200 / (2 * np.pi) == pytest.approx(
        2.354, abs=5e-4
    )
    truth = move(Plasma(diffusion_m2_s=0.0, initial_jitter_m=0.0), Camera())["truth"]
    assert np.ptp(truth, axis=1).max() < 1e-9


@pytest.mark.parametrize("particles", [2, 10, 61, 300])
def test_the_automatic_trap_is_in_virial_balance(particles):
    physics = to_pixels(Plasma(particles=particles), Camera())
    sites = lattice_sites(particles).T * physics.spacing
    virial = np.sum(sites * acceleration(force_law(physics), sites, sites))
    assert abs(virial) < 1e-12 * physics.trap * np.sum(sites**2)


@pytest.mark.parametrize(
    ("settings", "diffusion"),
    [
        ({"diffusion_m2_s": 3e-9}, 3e-9),
        ({"diffusion_m2_s": 3e-9, "steps_per_frame": 3}, 3e-9),
        ({"diffusion_m2_s": "einstein", "damping_per_s": 4.0}, constants.k * 300 / (4 * 5e-13)),
    ],
)
def test_free_particles_spread_as_2dt(settings, diffusion):
    truth = move(Plasma(charge_e=0.0, **settings), Camera(frames=51), 2000)["truth"] * 5e-5
    for frame in 1, 10, 50:
        moved = truth[:, frame] - truth[:, 0]
        ratio = np.mean(moved**2) / (2 * diffusion * frame / 200)
        assert abs(ratio - 1) < 4 * np.sqrt(2 / moved.size)


@pytest.mark.parametrize(("damping", "temperature"), [(10.0, 300.0), (150.0, 2000.0)])
def test_langevin_motion_reaches_equipartition(damping, temperature):
    plasma = Plasma(
        dynamics="langevin", damping_per_s=damping, temperature_k=temperature, initial_jitter_m=0.0
    )
    motion, energy = move(plasma, Camera(frames=700), 256), constants.k * temperature
    kinetic = 5e-13 * (motion["truth_velocity"][:, 400:] * 5e-5 * 200) ** 2
    # The centre of mass feels only the trap.
    centre = (motion["truth"][:, 400:].mean(2) - motion["trap_centre"][:, None]) * 5e-5
    potential = 7 * 5e-13 * (2 * np.pi * 2.354 * centre) ** 2
    for doubled in kinetic, potential:
        by_member = doubled.reshape(256, -1).mean(1) / energy
        assert abs(by_member.mean() - 1) < 4 * stats.sem(by_member)


def test_members_start_at_rest_with_jitter_and_a_uniform_trap_offset():
    motion = move(Plasma(), Camera(frames=2, width_px=80), 3000)
    offset = motion["trap_centre"] - [39.5, 31.5]
    jitter = motion["truth"][:, 0] - motion["trap_centre"][:, None] - 20 * lattice_sites(7).T
    assert stats.kstest(offset.ravel(), stats.uniform(-0.5, 1).cdf).pvalue > 1e-4
    assert stats.kstest(jitter.ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-4
    assert not motion["truth_velocity"][:, 0].any()


@pytest.mark.parametrize("particles", [2, 19, 400])
def test_a_relaxed_crystal_stands_still(particles):
    plasma = Plasma(particles=particles, relax=True)
    physics = to_pixels(plasma, Camera())
    sites = starting_sites(plasma, physics).T
    left = acceleration(force_law(physics), sites, sites)
    assert np.sqrt(np.mean(np.sum(left**2, 1))) <= 2e-4 * physics.pair.force(physics.spacing)


def test_the_cut_off_changes_a_crystals_forces_as_documented():
    plasma = Plasma(particles=1000)
    physics = to_pixels(plasma, Camera())
    law, sites = force_law(physics), starting_sites(plasma, physics).T
    error = acceleration(law, sites, sites) - acceleration(
        law._replace(cutoff=np.inf), sites, sites
    )
    assert 0 < np.hypot(*error.T).max() < 3e-3 * physics.pair.force(physics.spacing)


def test_automatic_steps_allow_for_brownian_heating():
    assert not move(Plasma(diffusion_m2_s="einstein"), Camera(frames=2000), 32)["failed"]


def test_a_collision_that_the_step_cannot_follow_fails_its_member():
    plasma = Plasma(dynamics="langevin", temperature_k=1e8, damping_per_s=5.0, steps_per_frame=1)
    assert "steps_per_frame" in move(plasma, Camera(), 16)["failed"].popitem()[1]
    assert not move(Plasma(), Camera(), 16)["failed"]
