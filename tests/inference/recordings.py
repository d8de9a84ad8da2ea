"""Recordings with a known plasma: the dust model's own, and those of a plain simulation."""

from functools import cache

import numpy as np
import pandas as pd

import mcstudy
from mcstudy.dust.observe import observe_batch
from mcstudy.model.streams import Streams
from mcstudy.physics.motion import simulate_batch
from mcstudy.physics.units import to_pixels

THERMAL = {"initial_jitter_m": 0.0, "initial_temperature_k": 600.0}
GUESS = mcstudy.Study(parameters={"charge_e": 32000.0, "debye_length_m": 5e-4})


def study_of(particles=7, **parameters):
    size = int(29 * particles**0.5 + 30)
    usual = {"dynamics": "langevin", "centroid": "quadratic", "width_px": size, "height_px": size}
    return mcstudy.Study(seed=13, parameters=usual | {"particles": particles} | parameters)


@cache
def simulated(particles=7, members=1, **parameters):
    point = study_of(particles, **parameters).point()
    streams = Streams(13, np.arange(members), "simulate")
    return point, simulate_batch(point["plasma"], point["camera"], streams)


def truth(particles=7, **parameters):
    """Return complex positions, as (frame, particle)."""
    return simulated(particles, **parameters)[1]["truth"][0] @ [1, 1j]


def filmed(particles=7, members=1, **parameters):
    """Return the positions measured in rendered frames, as (member, frame, particle)."""
    point, motion = simulated(particles, members, **parameters)
    setup = point["plasma"], point["camera"], point["optics"]
    variants, streams = (
        [(point["locate"], point["link"], None)],
        Streams(13, np.arange(members), "observe"),
    )
    (seen,) = observe_batch(motion["truth"], motion["truth_velocity"], setup, variants, streams)
    return seen["measured"] @ [1, 1j]


def true_values(particles=7, **parameters):
    point = study_of(particles, **parameters).point()
    plasma, camera = point["plasma"], point["camera"]
    names = "charge_e", "debye_length_m", "damping_per_s", "temperature_k"
    trap = to_pixels(plasma, camera).trap ** 0.5 * camera.frame_rate_hz / (2 * np.pi)
    return {name: getattr(plasma, name) for name in names} | {"confinement_hz": trap}


def normal(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def table(places, noise=0.0, ids=None):
    places = places + noise * normal(np.random.default_rng(1), places.shape)
    frame, particle = seen = np.nonzero(np.isfinite(places))
    columns = {"frame": frame, "particle": particle if ids is None else ids[seen]}
    return pd.DataFrame(columns | {"x": places[seen].real, "y": places[seen].imag})


def plainly_simulated(particles, *, charges=1.0, spin=0.0, squeeze=1.0, frames=300):
    """Return the default Langevin plasma's positions, by leapfrog steps in NumPy.

    ``charges`` are relative, the gas turns by ``spin`` radians a frame, and the trap's stiffness
    along y is ``squeeze`` times that along x.
    """
    point = study_of(particles).point()
    physics, rng = to_pixels(point["plasma"], point["camera"]), np.random.default_rng(2)
    z = truth(particles, frames=2, burn_in_frames=0, **THERMAL)[0]
    z, charges = z - z.mean(), np.ones(particles) * charges
    v, h, places = 1j * spin * z, 0.5, []
    for step in range(-1500, 2 * frames):
        damping = 0.05 if step < 0 else physics.damping  # It settles first.
        apart = z[:, None] - z + 1e4 * np.eye(particles)
        forces = charges * (apart / abs(apart) * physics.pair.force(abs(apart)) @ charges)
        v = v + h * (forces - physics.trap * (z.real + 1j * squeeze * z.imag))
        if step >= 0 and step % 2 == 0:
            places.append(z)
        z, fading = z + h / 2 * v, np.exp(-damping * h)
        kicks = np.sqrt(physics.thermal_variance * (1 - fading**2)) * normal(rng, z.shape)
        v = 1j * spin * z + fading * (v - 1j * spin * z) + kicks
        z = z + h / 2 * v
    return np.array(places) + 100 + 100j


def assert_within_errors(fit, values, errors=3.5):
    """Among all tests, some hundred values are checked so. Chance fails one in two thousand."""
    assert fit.model_fits, fit.warnings
    for name, value in values.items():
        assert abs(fit[name] - value) < errors * fit[f"{name}_std"] < np.inf, name
