import numpy as np
import pytest

from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.kernels.motion.pairs import ForceLaw
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.motion.yukawa import linearised_forces, whole_field
from tests.dust.twins import acceleration


def crystal_pushes(law, points):
    position = np.zeros((2, whole_lanes(len(points))))
    position[:, : len(points)] = points.T
    found = linearised_forces(whole_field(law, 0 * position), make_grid(len(points)), position)
    return found[:, : len(points)].T


def cell_pushes(law, points):
    position = np.repeat(points.T, 16, axis=1).copy()
    return linearised_forces(whole_field(law, 0 * position), None, position)[:, ::16].T


@pytest.mark.parametrize("layout", [cell_pushes, crystal_pushes])
@pytest.mark.parametrize("seed", range(12))
def test_forces_equal_the_direct_sum(layout, seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 200))
    points = rng.uniform(-1, 1, (count, 2)) * 10 ** rng.uniform(0, 2.5, 2) + rng.normal(0, 100, 2)
    cutoff = rng.choice([np.inf, 3.0, 40.0])
    law = ForceLaw(0.06, rng.uniform(5, 40), rng.choice([0, -0.5]), cutoff, 0.005, count)
    expected = acceleration(law, points, points)
    np.testing.assert_allclose(layout(law, points)[:, :2], expected, 1e-11, 1e-12)


@pytest.mark.parametrize("layout", [cell_pushes, crystal_pushes])
@pytest.mark.parametrize("tail", [0.0, -0.5])
def test_the_jacobian_matches_finite_differences(layout, tail):
    points = np.random.default_rng(1).uniform(0, 100, (9, 2))
    law = ForceLaw(0.06, 17.0, tail, np.inf, 0.005, len(points))
    by_x, by_y = (
        (acceleration(law, points + step, points) - acceleration(law, points - step, points)) / 2e-4
        for step in 1e-4 * np.eye(2)
    )
    np.testing.assert_allclose(layout(law, points)[:, 2:], np.c_[by_x, by_y[:, 1]], 1e-6, 1e-10)


@pytest.mark.parametrize("layout", [cell_pushes, crystal_pushes])
def test_a_neighbour_that_is_nan_exerts_no_force(layout):
    points = np.random.default_rng(2).uniform(0, 100, (6, 2))
    law = ForceLaw(0.06, 20.0, 0.0, 90.0, 0.005, 6)
    expected = layout(law._replace(particles=5), points[:5])
    points[5, 0] = np.nan
    np.testing.assert_allclose(layout(law, points)[:5], expected, 1e-13)


def test_forces_equal_those_of_lammps():
    pytest.importorskip("lammps", reason="LAMMPS is not installed")
    from benchmarks.forces import jittered_crystal, lammps_forces

    points = jittered_crystal(1000)
    law = ForceLaw(0.7, 1.3, 0.0, 8.0, 0.0, len(points))
    expected, _ = lammps_forces(law, points, steps=0)
    np.testing.assert_allclose(crystal_pushes(law, points)[:, :2], expected, 0, 1e-12)
