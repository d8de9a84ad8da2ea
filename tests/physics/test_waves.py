import numpy as np
import pytest
from scipy import constants, optimize

from mcstudy.dust.model import simulate
from mcstudy.kernels.motion.dynamics import Integrator, Paths, integrate, make_state
from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.kernels.motion.slots import crystal_slots
from mcstudy.model.streams import Streams
from mcstudy.physics.kernel_arguments import force_law, frozen
from mcstudy.physics.lattice import lattice_sites
from mcstudy.physics.parameters import Camera, Drive, Plasma
from mcstudy.physics.units import forcing_of, to_pixels
from mcstudy.physics.waves import NoCone, cone_frame, fit_cone, sound_speed

# The unit of the sound speeds, √(k₀Q² / ma), in px/frame at the defaults.
UNIT = 16000 * constants.e / np.sqrt(4 * np.pi * constants.epsilon_0 * 5e-13 * 1e-3) / 5e-5 / 200


def frequencies(kappa, k):
    """Of a hexagonal Yukawa lattice, per frame, for k spacings⁻¹ along x: along, then across."""
    x, y = lattice_sites(10_000)[:, 1:]
    r = np.hypot(x, y)
    s = kappa * r
    weight = np.exp(-s) / r**3 * (1 - np.cos(k * x))
    sums = [np.sum(weight * ((3 + 3 * s + s**2) * (n / r) ** 2 - 1 - s)) for n in (x, y)]
    return UNIT / 20 * np.sqrt(sums)


@pytest.mark.parametrize(("kappa", "speed"), [(0.5, 3.6321), (1, 2.4358), (2, 1.5169), (3, 1.0536)])
def test_the_speed_of_sound_is_the_slope_of_the_dispersion(kappa, speed):
    found = sound_speed(to_pixels(Plasma(debye_length_m=1e-3 / kappa), Camera()), 20.0)
    assert found == pytest.approx(speed * UNIT, rel=1e-4)
    assert found == pytest.approx(frequencies(kappa, 1e-3)[0] * 20 / 1e-3, rel=1e-4)


def ringing(kappa, k, axis):
    """Return the frequency of a standing wave, in the middle of a lattice with no trap."""
    count, frames = 2000, 30
    plasma = Plasma(particles=count, debye_length_m=1e-3 / kappa, force_cutoff=12.5 / kappa)
    law, sites = (
        force_law(to_pixels(plasma, Camera()))._replace(trap=0.0),
        20 * lattice_sites(count),
    )
    motion, slots = (
        Integrator(2, 0.0, 0.0, 0.0, 0.0, 0.0, np.uint64(0)),
        crystal_slots(frozen(np.arange(1)), 0, count),
    )
    middles = []
    for size in 1e-4, -1e-4:  # The difference leaves out the lattice's own swelling.
        start, paths = sites.copy(), Paths(*np.empty((2, 1, frames, count, 2)))
        start[axis] += size * np.cos(k * sites[0] / 20)
        integrate(law, make_grid(count), motion, slots, make_state(start, 0 * start), paths, None)
        middles.append(paths.position[0, :, 0, axis] / size / 2)
    guess = np.arccos(middles[0][1] + middles[1][1])
    (rate,), _ = optimize.curve_fit(
        lambda t, w: np.cos(w * t), np.arange(frames), sum(middles), guess
    )
    return rate


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "along", "across"), [(1, 2.4358, 0.4945), (2, 1.5169, 0.4436)])
def test_simulated_waves_have_the_lattices_sound_speeds_and_dispersion(kappa, along, across):
    for axis, speed in enumerate([along, across]):
        assert ringing(kappa, 0.05, axis) * 20 / 0.05 == pytest.approx(speed * UNIT, rel=5e-3)
        for k in 1.2, 2.6:
            assert ringing(kappa, k, axis) == pytest.approx(frequencies(kappa, k)[axis], rel=5e-3)


def source(speed, **changes):
    settings = {
        "drive_m_s2": 0.08,
        "drive_x_m": -np.sign(speed).item() * 0.022,
        "drive_width_m": 0.0015,
    }
    settings |= {"drive_start_s": 0.0, "drive_duration_s": 9.0} | changes
    return Drive(drive_kind="moving", drive_speed_m_s=speed, **settings)


def drawn_wake(speed, angle, noise=0.0):
    """A still lattice, with a ridge at this angle and a stronger one inside it."""
    physics, forcing = to_pixels(Plasma(), Camera()), forcing_of(source(speed), Camera())
    position = np.broadcast_to(20 * lattice_sites(3000).T, (150, 3000, 2))
    x, y = np.moveaxis(position, -1, 0)
    behind = np.sign(speed) * (forcing.x_at(np.arange(150))[:, None] - x)
    ridges = [(1, angle, 0), (2, angle - 12, 150)]
    outwards = sum(
        height * np.exp(-(((behind - lag - abs(y) / np.tan(np.radians(slant))) / 40) ** 2))
        for height, slant, lag in ridges
    )
    outwards = outwards + np.random.default_rng(0).normal(0, noise, x.shape)
    return physics, forcing, position, np.stack([0 * x, np.sign(y) * outwards], -1)


@pytest.mark.parametrize(("speed", "angle"), [(0.05, 37.0), (-0.06, 28.0)])
def test_the_fit_finds_the_leading_ridge_and_not_the_strongest(speed, angle):
    cone = fit_cone(*drawn_wake(speed, angle, noise=0.1))
    assert cone.angle == pytest.approx(angle, abs=0.3)
    assert np.sin(np.radians(cone.expected)) == pytest.approx(
        2.4358 * UNIT / abs(100 * speed), 1e-4
    )


def test_a_wake_that_gives_no_angle_says_why():
    physics, forcing, position, velocity = drawn_wake(0.05, 37.0)
    for reason, arguments in [
        ("slower than sound", (physics, forcing._replace(speed=2.5), position, velocity)),
        ("too short", (physics, forcing, position[:30], velocity[:30])),
        ("needs a crystal", (physics, forcing, position[:, :3], velocity[:, :3])),
        ("no straight ridge", drawn_wake(0.05, 37.0, noise=30.0)),
        ("no straight ridge", (physics, forcing, position, np.nan * velocity)),
    ]:
        with pytest.raises(NoCone, match=reason):
            fit_cone(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "mach"), [(0.044, 1.5), (-0.059, 2), (0.088, 3)])
def test_a_moving_source_leaves_the_mach_angle(speed, mach):
    cold = {"dynamics": "langevin", "initial_jitter_m": 0.0, "initial_temperature_k": 600.0}
    plasma, drive = Plasma(particles=3000, **cold), source(speed)
    camera = Camera(frames=int(8 / abs(speed)))
    motion = simulate(plasma, camera, Streams(1, np.arange(1), "simulate"), drive)
    position, forcing = motion["truth"][0] - motion["trap_centre"], forcing_of(drive, camera)
    cone = fit_cone(to_pixels(plasma, camera), forcing, position, motion["truth_velocity"][0])
    assert cone_frame(forcing, position) < camera.frames - 1
    assert cone.mach == pytest.approx(mach, rel=0.04)
    assert abs(cone.angle - cone.expected) < 2
