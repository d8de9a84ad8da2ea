"""Kinds of motion with known truth. Each call draws its own sizes, directions and frequencies.

A scene is a pair of arrays (frame, particle): positions and velocities, as x + iy, with NaN outside
the view. Its unit of length is the particles' spacing, and ``speed`` scales its motion.
"""

import numpy as np
from scipy.spatial import KDTree

SIDE = 12  # Of the view, in spacings.
_SUBSTEPS = 4


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def heading(rng):
    return np.exp(2j * np.pi * rng.random())


def lattice(rng, disorder=0.03):
    row, column = np.mgrid[: round(SIDE / 0.866), :SIDE].reshape(2, -1)
    sites = column + row % 2 / 2 + 0.866j * row
    return (sites - sites.mean() + disorder * normal(rng, len(sites))) * heading(rng)


def gas(rng, length=SIDE):
    """Return random places, of which no two are closer than a camera could tell apart."""
    count = round(1.2 * SIDE * length)
    places = rng.uniform(-0.5, 0.5, (count, 2)) * [length, SIDE]
    close = KDTree(places).query_pairs(0.3, output_type="ndarray")
    return np.delete(places, close[:, 1], axis=0) @ [1, 1j]


def langevin(rng, frames, start, force, drag, thermal_speed):
    """Integrate by the BAOAB splitting. The first 30 frames are left out."""
    step, kept = 1 / _SUBSTEPS, np.exp(-drag / _SUBSTEPS)
    z, v, push, states = start, thermal_speed * normal(rng, len(start)), force(start), []
    for _ in range((frames + 30) * _SUBSTEPS):
        v = v + step / 2 * push
        kicked = kept * v + thermal_speed * np.sqrt(1 - kept**2) * normal(rng, len(z))
        z = z + step / 2 * (v + kicked)
        push = force(z)
        v = kicked + step / 2 * push
        states.append((z, v))
    return np.array(states[30 * _SUBSTEPS :: _SUBSTEPS]).transpose(1, 0, 2)


def sampled(path, frames):
    """Return a smooth function of time at each frame, with its derivative."""
    time = np.arange(frames)[:, None]
    return np.array([path(time), (path(time + 1e-4) - path(time - 1e-4)) / 2e-4])


def crystal(rng, frames, speed):
    """Thermal motion in a lattice of springs, which has a whole band of frequencies."""
    sites, stiffness = lattice(rng), between(rng, 0.08, 0.4) ** 2
    one, other = KDTree(np.c_[sites.real, sites.imag]).query_pairs(1.3, output_type="ndarray").T
    along = (sites[other] - sites[one]) / abs(sites[other] - sites[one])

    def force(z):
        shift, total = z - sites, np.zeros_like(z)
        pull = ((shift[other] - shift[one]) / along).real * along
        np.add.at(total, one, pull)
        np.add.at(total, other, -pull)
        return stiffness * (total - 0.1 * shift)

    thermal_speed = speed * between(rng, 0.015, 0.035) * stiffness**0.5
    return langevin(rng, frames, sites, force, between(rng, 0.005, 0.1), thermal_speed)


def jiggle(rng, frames, count, size):
    """Return small, independent oscillations round the origin."""
    rate = between(rng, 0.1, 0.4)
    start = size * normal(rng, count)
    return langevin(rng, frames, start, lambda z: -(rate**2) * z, 0.05, size * rate)


def waves(rng, frames, speed):
    """One to three plane waves, along or across their way, in a crystal that turns slowly."""
    sites, turning = lattice(rng), rng.normal(0, 3e-4)
    motion = sampled(lambda t: sites * np.exp(1j * turning * t), frames)
    for _ in range(rng.integers(1, 4)):
        way, rate = heading(rng), 2 * np.pi / between(rng, 9, 40)
        phase = rng.uniform(0.3, 1.5) * (sites / way).real + rng.uniform(0, 7)
        swing = speed * between(rng, 0.015, 0.05) * way * rng.choice([1, 1j])
        angle = rate * np.arange(frames)[:, None] - phase
        motion += swing * np.array([np.sin(angle), rate * np.cos(angle)])
    return motion


def hot_spot(rng, frames, speed):
    """A few particles circle in a cold crystal, less widely the farther they are from a spot."""
    cold = crystal(rng, frames, 0.3)
    distance = abs(cold[0, 0] - 2 * normal(rng, 1))
    radius = speed * between(rng, 0.07, 0.12) * np.exp(-((distance / rng.uniform(1, 2)) ** 2))
    rate, swell = 2 * np.pi / between(rng, 9, 25), rng.uniform(0.02, 0.08)

    def path(t):
        return (
            radius
            * (1 + 0.3 * np.sin(swell * t + distance))
            * np.exp(1j * rate * t + 2j * distance)
        )

    return cold + sampled(path, frames)


def liquid(rng, frames, speed):
    """Soft discs that collide in a round vessel."""
    thermal_speed = speed * between(rng, 0.015, 0.04)

    def force(z):
        one, other = KDTree(np.c_[z.real, z.imag]).query_pairs(1.1, output_type="ndarray").T
        apart, total = z[one] - z[other], -z / abs(z) * np.maximum(abs(z) - 0.55 * SIDE, 0)
        push = apart / abs(apart) * (1.1 - abs(apart))
        np.add.at(total, one, push)
        np.add.at(total, other, -push)
        return 50 * thermal_speed**2 * total

    sites = lattice(rng, 0.1)
    start = sites[abs(sites) < 0.55 * SIDE]
    return langevin(rng, frames, start, force, between(rng, 0.02, 0.2), thermal_speed)


def vortex(rng, frames, speed):
    """A Lamb-Oseen vortex."""
    arms, core = lattice(rng, rng.uniform(0.02, 0.2)), rng.uniform(2.5, 6)
    profile = (1 - np.exp(-((abs(arms) / core) ** 2))) / abs(arms)
    rate = speed * between(rng, 0.1, 0.25) * profile / profile.max() / abs(arms)
    whirl = sampled(lambda t: arms * np.exp(1j * rate * t), frames)
    return whirl + jiggle(rng, frames, len(arms), 0.01)


def through_view(rng, motion):
    """Hide what lies outside the view, and turn the scene to any heading."""
    inside = abs(motion[0].real) < SIDE / 2
    return np.where(inside, motion, np.nan)[:, :, inside.any(axis=0)] * heading(rng)


def shear(rng, frames, speed):
    """Two streams that pass each other."""
    most = speed * between(rng, 0.1, 0.25)
    start = gas(rng, SIDE + 2 * most * frames)
    velocity = most * np.tanh(start.imag / rng.uniform(1.5, 5))
    flow = sampled(lambda t: start + velocity * t, frames)
    return through_view(rng, flow + jiggle(rng, frames, len(start), 0.02))


def stream(rng, frames, speed):
    """A gas that moves by spacings a frame. In half of the scenes it is at rest at first."""
    most, onset = (
        speed * between(rng, 0.7, 1.4),
        rng.choice([-50, rng.uniform(frames / 8, frames / 2)]),
    )
    start = gas(rng, SIDE + 1.3 * most * frames) - 0.65 * most * frames
    bow = rng.uniform(0, 0.2) * (2 * start.imag / SIDE) ** 2
    velocity = most * (1 - bow + between(rng, 0.005, 0.03) * normal(rng, len(start)))
    rise = between(rng, 0.5, 4)

    def path(t):
        pushed = np.logaddexp(0, (t - onset) / rise) - np.logaddexp(0, -onset / rise)
        return start + velocity * rise * pushed

    return through_view(rng, sampled(path, frames))


def shock(rng, frames, speed):
    """A front crosses a cold crystal, pushes each particle on, and leaves it ringing."""
    cold, way = crystal(rng, frames, 0.3), heading(rng)
    pace, rise = rng.uniform(0.25, 0.5), rng.uniform(1, 3)
    arrival = frames * rng.uniform(0.4, 0.6) + (cold[0, 0] / way).real / pace
    most = min(speed * between(rng, 0.04, 0.08), 0.4 * pace / rise**0.5)
    ringing = rng.uniform(0, 0.3)

    def path(t):
        late = (t - arrival) / rise
        passed = (1 + np.tanh(late)) / 2
        wake = ringing * np.sin(late) * np.exp(-np.logaddexp(0, late) / 8)
        return way * 2 * most * rise * passed * (1 + wake)

    return cold + sampled(path, frames)


def colloid(rng, frames, speed):
    """Brownian motion. It has no velocity but its drift, which is therefore the truth."""
    start, drift = gas(rng), 0.01 * speed * normal(rng, 1)
    motion = sampled(lambda t: start + drift * t, frames)
    motion[0] += speed * between(rng, 0.015, 0.04) * normal(rng, frames, len(start)).cumsum(axis=0)
    return motion


SCENES = {
    each.__name__: each
    for each in (crystal, waves, hot_spot, liquid, vortex, shear, stream, shock, colloid)
}
