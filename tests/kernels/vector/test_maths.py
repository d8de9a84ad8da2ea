import numba
import numpy as np
import pytest
from scipy import special

from mcstudy.kernels.vector import maths
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import load, store
from mcstudy.kernels.vector.matrix import entries, halves, matrix


@formula
def exp(x):
    return maths.exp_of_product(x, 1.0)


def apply(function, values):
    @numba.njit
    def over_lanes(values, out):
        for i in range(0, len(values), 16):
            store(out, i, function(load(values, i)))

    out = np.empty_like(values)
    over_lanes(values, out)
    return out


@pytest.mark.parametrize(
    ("function", "exact", "values", "rtol", "atol"),
    [
        (exp, np.exp, np.linspace(-60, 10, 16000), 2e-14, 0),
        (maths.log, np.log, np.geomspace(1e-300, 1e300, 16000), 1e-15, 1e-16),
        (maths.inverse_sqrt, lambda x: x**-0.5, np.geomspace(1e-30, 1e30, 16000), 1e-15, 0),
        (maths.exp32, np.exp, np.linspace(-16, 0, 16000, dtype="f4"), 2e-6, 0),
        (maths.log32, np.log, np.geomspace(1e-10, 1, 16000, dtype="f4"), 3e-7, 0),
        (maths.erf32, special.erf, np.linspace(-30, 30, 16000, dtype="f4"), 0, 6e-7),
    ],
)
def test_functions_match_the_c_library(function, exact, values, rtol, atol):
    np.testing.assert_allclose(apply(function, values), exact(values.astype(float)), rtol, atol)


def test_log_of_what_has_none_is_nan():
    values = np.array([0.0, -1.0, np.inf, np.nan] * 4)
    assert np.isnan(apply(maths.log, values)).all()


def test_matrix_algebra_matches_numpy():
    @numba.njit
    def compute(x, out):
        a = matrix(((load(x, (0, 0)), load(x, (1, 0))), (load(x, (2, 0)), 3.0)))
        _, lower = halves(matrix(((a, a.T), (a @ a, 2.0 * a))).T)
        for k, value in enumerate(entries(load(x, (0, 0)) * lower @ lower.T - a)):
            store(out, (k, 0), value)

    x, out = np.random.default_rng(0).normal(size=(3, 16)), np.empty((4, 16))
    compute(x, out)
    for lane in range(16):
        a = np.append(x[:, lane], 3).reshape(2, 2)
        lower = np.block([[a, a.T], [a @ a, 2 * a]]).T[2:]
        np.testing.assert_allclose(out[:, lane], (x[0, lane] * lower @ lower.T - a).ravel(), 1e-12)
