import numpy as np
import pytest
from numba import njit
from scipy.optimize import linear_sum_assignment

from mcstudy.kernels.linking.assign import GATE, NONE, WEIGHT, assign, make_search


@njit
def _assign(forecast, x, y, search, match):
    assign(forecast, len(forecast), x, y, len(x), search, match)


def matches(forecast, points):
    match = np.empty(len(forecast), np.int64)
    _assign(forecast, *points.T.copy(), make_search(len(points)), match)
    return match


def gains(forecast, points):
    squares = ((forecast[:, None, :2] - points) ** 2).sum(axis=-1)
    return forecast[:, WEIGHT, None] * (1 - squares / forecast[:, GATE, None] ** 2)


def scene(rng, tracks, detections, gate):
    side = np.sqrt(max(tracks, detections, 1))
    columns = rng.uniform(0, side, (tracks, 2)), gate * rng.uniform(0.5, 1.5, tracks)
    return np.c_[*columns, rng.uniform(0.2, 4, tracks)], rng.uniform(0, side, (detections, 2))


def assert_optimal(forecast, points):
    match, gain = matches(forecast, points), gains(forecast, points)
    linked = np.flatnonzero(match != NONE)
    assert len(set(match[linked])) == len(linked)
    assert (gain[linked, match[linked]] > 0).all()
    best = gain.clip(0)[linear_sum_assignment(gain.clip(0), maximize=True)].sum()
    assert gain[linked, match[linked]].sum() == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("gate", [0.3, 1, 3, 100])
def test_the_total_gain_equals_scipys(gate):
    rng = np.random.default_rng(2)
    for most in [10] * 200 + [40] * 100 + [300] * 10:
        assert_optimal(*scene(rng, *rng.integers(0, most, 2), gate))


def test_ties_and_points_on_one_line_or_one_spot_are_assigned_optimally():
    rng = np.random.default_rng(3)
    for squash in [(1, 1), (1, 0), (0, 1), (0, 0)] * 20:
        forecast, points = scene(rng, 40, 35, 1)
        forecast[:, :2] = forecast[:, :2].round() * squash
        forecast[:, GATE], forecast[:, WEIGHT] = 2.5, 1
        assert_optimal(forecast, points.round() * squash)


def test_a_dense_field_gives_the_same_pairs_in_any_order():
    rng = np.random.default_rng(4)
    forecast, points = scene(rng, 10_000, 10_000, 2)
    match = matches(forecast, points)
    tracks, detections = rng.permutation(10_000), rng.permutation(10_000)
    shuffled = matches(forecast[tracks], points[detections])
    assert np.median(match) != NONE
    np.testing.assert_array_equal(np.append(detections, NONE)[shuffled], match[tracks])
