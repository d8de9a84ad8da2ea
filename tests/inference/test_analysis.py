"""Spectra, structure, velocities and coupling, against lattices and motions that are known."""

import numpy as np
import pytest
from scipy import constants

import mcstudy
from mcstudy.inference.fitting.forces import unit_force
from mcstudy.physics.lattice import lattice_sites
from mcstudy.physics.waves import dispersion
from tests.inference.recordings import GUESS, THERMAL, normal, simulated, table, truth

pytestmark = pytest.mark.filterwarnings("error")
LATTICE = 12 * (lattice_sites(301).T @ [1, 1j]) * np.exp(0.2j)


@pytest.mark.parametrize(("kappa", "speeds"), [(1, [2.4358, 0.4945]), (3, [1.0536, 0.3732])])
def test_long_waves_run_at_the_lattices_sound_speeds(kappa, speeds):
    squares = dispersion(unit_force(1 / kappa), 1.0, np.array([1e-3]))
    np.testing.assert_allclose(np.sqrt(squares[:, 0]) / 1e-3, speeds, rtol=3e-4)


@pytest.mark.parametrize(("name", "polarisation"), [("longitudinal", 1), ("transverse", 1j)])
def test_a_wave_shows_at_its_wavenumber_and_frequency(name, polarisation):
    phase = 0.15 * (LATTICE * np.exp(-0.2j)).real - 0.4 * np.arange(128)[:, None]
    tracks = table(LATTICE + 0.3 * polarisation * np.exp(0.2j) * np.cos(phase), 0.02)
    found = mcstudy.phonon_spectra(tracks)
    peak = found[name].isel(found[name].argmax(...))
    assert peak.wavenumber == pytest.approx(0.15, abs=0.01)
    assert peak.frequency == pytest.approx(0.4, abs=0.03)
    assert peak == found[["longitudinal", "transverse"]].to_dataarray().max()


def test_a_lattice_has_six_neighbours_and_a_gas_no_correlation():
    found = mcstudy.pair_correlation(table(np.tile(LATTICE, (30, 1)), 0.2))
    assert found.spacing == pytest.approx(12, rel=0.005) and found.g.sel(r=slice(0, 10)).max() == 0
    shell = found.sel(r=slice(0, 16))
    neighbours = (2 * np.pi * shell.r * shell.g).integrate("r") * 2 / (3**0.5 * 144)
    assert neighbours == pytest.approx(6, rel=0.05)
    rng = np.random.default_rng(0)
    gas = rng.uniform(0, 400, (400, 2)) @ [1, 0.5j] + 0.1 * normal(rng, (6, 400))
    assert mcstudy.pair_correlation(table(gas)).g.mean() == pytest.approx(1, abs=0.1)


def test_only_a_true_flaw_of_the_lattice_is_a_defect():
    places = np.tile(LATTICE, (30, 1))
    places[15, 3] = np.nan  # Only missed.
    found = mcstudy.bond_order(table(places, 0.05), frame=15)
    assert found.sizes["particle"] == 301 and not found.defect.any() and found.psi6.min() > 0.99
    np.testing.assert_allclose(found.angle, 0.2, atol=0.02)
    vacant = mcstudy.bond_order(table(places[:, 1:], 0.05))
    assert vacant.defect.any() and (np.hypot(vacant.x, vacant.y)[vacant.defect] < 13).all()
    with pytest.raises(mcstudy.InputError, match="from 0 to 29"):
        mcstudy.bond_order(table(places), frame=30)


def test_velocities_lose_their_noise_and_the_crystals_rotation():
    places, velocity = truth(37, **THERMAL), simulated(37, **THERMAL)[1]["truth_velocity"]
    places = (places - places.mean()) * np.exp(1e-3j * np.arange(401))[:, None]
    found = mcstudy.velocity_distribution(table(places, 0.04), study=GUESS)
    variance = np.mean(velocity**2)
    assert 25 * variance < 2 * 0.04**2
    assert found.variance == pytest.approx(variance, rel=0.15)
    assert found.noise == pytest.approx(0.04, rel=0.02)
    assert (found.density * found.velocity**2).integrate("velocity") == pytest.approx(
        variance, rel=0.15
    )
    kelvin = 5e-13 * found.variance * (5e-5 * 200) ** 2 / constants.k
    assert found.kinetic_temperature_k == pytest.approx(float(kelvin))


def test_drag_is_not_taken_for_brownian_jumps():
    plasma = {"damping_per_s": 20.0, "temperature_k": 10000.0, "initial_jitter_m": 0.0}
    variance = np.mean(simulated(37, **plasma)[1]["truth_velocity"] ** 2)
    found = mcstudy.velocity_distribution(table(truth(37, **plasma), 0.01))
    assert found.variance == pytest.approx(variance, rel=0.05)


def test_diffusing_particles_have_no_kinetic_temperature():
    walks = LATTICE + 0.1 * normal(np.random.default_rng(1), (80, 301)).cumsum(0)
    with pytest.warns(UserWarning, match="do not resolve the velocities"):
        assert np.isnan(mcstudy.velocity_distribution(table(walks, 0.05)).variance)


def test_the_coupling_and_the_curves_follow_from_the_fit():
    tracks = table(truth(), 0.04)
    fit = mcstudy.infer(tracks, study=GUESS)
    found = mcstudy.coupling(fit)
    energy = (16000 * constants.e) ** 2 / (4 * np.pi * constants.epsilon_0 * 1e-3)
    gamma = energy / (5e-13 * np.mean(simulated()[1]["truth_velocity"] ** 2) * 1e-4)
    assert abs(found.gamma - gamma) < 3 * found.gamma_std < gamma / 2
    assert abs(found.kappa - 1) < 3 * found.kappa_std < 0.25
    assert found.kappa_ws / found.kappa == pytest.approx(0.525, abs=1e-3)
    curves = mcstudy.phonon_spectra(tracks, fit=fit)
    squares = dispersion(unit_force(20.0), 20.0, curves.wavenumber.values) * 23.6 + 0.00547
    np.testing.assert_allclose(curves.longitudinal_fit, np.sqrt(squares[0]), rtol=0.05)
    with pytest.raises(mcstudy.InputError, match="infer returns"):
        mcstudy.coupling(curves)
