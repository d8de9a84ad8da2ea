"""Where a track is expected next: a blend of sixteen small Kalman filters, one in each lane.

Each takes the flow's step, plus some share of the track's last departure from it. They differ in
that share, in how much of a departure is only noise, and in whether they trust the local flow or
just its mean. Those that have lately done best, for this track and for all, count most. So bound,
Brownian and free particles are each forecast in their own way, even side by side.
"""

from typing import NamedTuple

import numpy as np

from mcstudy.kernels.linking.flow import FADING, MEAN_X, MEAN_Y, Flow, flow_at
from mcstudy.kernels.vector.jit import formula
from mcstudy.kernels.vector.lanes import at_most, constant, lane, load, store, total
from mcstudy.kernels.vector.maths import exp_of_product, log
from mcstudy.kernels.vector.simd import LANES, Lanes

# For each filter: whether it follows the local flow; the share of a departure that lasts a frame;
# and the variance of a new departure, over that of a measurement.
_MEAN = (0, 0.02), (0, 0.5), (0, 3), (0, 50), (0.7, 1), (0.999, 0.01), (0.98, 1), (0.99, 50)
_LOCAL = (0, 0.05), (0, 1), (0, 20), (0.7, 3), (0.99, 0.02), (0.98, 0.3), (0.98, 3), (0.99, 50)
_KINDS = np.c_[np.arange(LANES) >= len(_MEAN), [*_MEAN, *_LOCAL]]
_local, _lasting, _kick = (constant(column.copy()) for column in _KINDS.T)
# A track's rows: position, last step, their covariance, and the fading sum of its squared errors.
_X, _Y, _VX, _VY, _PP, _PV, _VV, _ERRORS, FILTER_ROWS = range(9)
# The rows of a record, which are fading sums over all tracks: the weight; the squared errors, in
# units of each filter's variance and of the flow's error; and the logarithm of that variance.
_WEIGHT, _SCALE, _LOG_VARIANCE = range(3)

AXIS_VARIANCE = 2 / np.pi  # Of a round Gaussian whose mean radius is 1.
_OWN_FADING = 0.85
_OTHERS = 15.0  # As how many of a track's own steps the record counts.


class Expected(NamedTuple):
    x: Lanes
    y: Lanes
    vx: Lanes
    vy: Lanes
    pp: Lanes
    pv: Lanes
    vv: Lanes


def make_record(persistent: bool) -> np.ndarray:
    """Start with all filters alike, or with a lead for those in which departures last."""
    variance = 2 + 1.5 * _KINDS[:, 2]
    lead = np.where(persistent & (_KINDS[:, 1] > 0.9) & (_KINDS[:, 2] > 1), 0.2, 1.0)
    return 5 * np.array([np.ones(LANES), lead * AXIS_VARIANCE / variance, np.log(variance)])


@formula
def start(own: np.ndarray, x: float, y: float) -> None:
    for row, value in enumerate((x, y, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0)):
        store(own, (row, 0), value)
    store(own, (_VV, 0), _kick() / (1.0 - _lasting() * _lasting()))


@formula
def move_by(own: np.ndarray, dx: float, dy: float, dvx: float, dvy: float) -> None:
    for row, change in enumerate((dx, dy, dvx, dvy)):
        store(own, (row, 0), load(own, (row, 0)) + change)


@formula
def expect(own: np.ndarray, flow: Flow, last: complex, step: complex, frames: int) -> Expected:
    """Predict some frames on from the ``last`` place. The ``step`` that led there may be NaN."""
    x, y = load(own, (_X, 0)), load(own, (_Y, 0))
    pp, pv, vv = load(own, (_PP, 0)), load(own, (_PV, 0)), load(own, (_VV, 0))
    vx, vy, lasting = load(own, (_VX, 0)), load(own, (_VY, 0)), _lasting()
    was_x, was_y = vx, vy
    if step == step:
        was_x, was_y, _ = _followed(flow, last - step)
    for _ in range(frames):
        now_x, now_y, carried = _followed(flow, last)
        vx, vy = now_x + lasting * (vx - was_x), now_y + lasting * (vy - was_y)
        x, y, was_x, was_y, last = x + vx, y + vy, now_x, now_y, last + carried
        vv = lasting * lasting * vv + _kick()
        pp, pv = pp + 2.0 * lasting * pv + vv, lasting * pv + vv
    return Expected(x, y, vx, vy, pp, pv, vv)


@formula
def standing(record: np.ndarray) -> tuple[Lanes, Lanes]:
    """Return each filter's scale, and its usual variance in units of that."""
    weight = load(record, (_WEIGHT, 0))
    usual = exp_of_product(load(record, (_LOG_VARIANCE, 0)) / weight, 1.0)
    return load(record, (_SCALE, 0)) / weight + 1e-9, usual


@formula
def blend(
    own: np.ndarray, steps: float, expected: Expected, scale: Lanes, usual: Lanes
) -> tuple[float, float, float]:
    """Return the forecast, and its variance per axis. ``steps`` is the track's fading count."""
    scale = (load(own, (_ERRORS, 0)) + _OTHERS * scale) * (1 / (steps + _OTHERS))
    merit = 1.0 / (scale * usual)
    weight = merit * (1 / total(merit))
    for _ in range(5):
        weight = weight * weight
    weight = weight * (1 / total(weight))
    x, y = total(weight * expected.x), total(weight * expected.y)
    dx, dy = expected.x - x, expected.y - y
    return x, y, total(weight * (scale * (expected.pp + 1.0) + 0.25 * (dx * dx + dy * dy)))


@formula
def with_flow(expected: Expected) -> tuple[float, float]:
    """Return the forecast of a track that has taken no step: where the local flow takes it."""
    return lane(expected.x, LANES - 1), lane(expected.y, LANES - 1)


@formula
def correct(own: np.ndarray, expected: Expected, x: float, y: float) -> Lanes:
    """Take in a detection, and return the squared errors, per axis and over their variances."""
    dx, dy, weight = x - expected.x, y - expected.y, 1.0 / (expected.pp + 1.0)
    place, step = expected.pp * weight, expected.pv * weight
    errors = 0.5 * weight * (dx * dx + dy * dy)
    after = (
        expected.x + place * dx,
        expected.y + place * dy,
        expected.vx + step * dx,
        expected.vy + step * dy,
        place,
        step,
        expected.vv - step * expected.pv,
        _OWN_FADING * load(own, (_ERRORS, 0)) + errors,
    )
    for row, value in enumerate(after):
        store(own, (row, 0), value)
    return errors


@formula
def counted(steps: float) -> float:
    """Return a track's fading count of steps after one more."""
    return _OWN_FADING * steps + 1


@formula
def note(record: np.ndarray, expected: Expected, errors: Lanes, scale: Lanes) -> None:
    """Add one track's errors, in units of the flow's, to the record."""
    terms = 1.0 + 0.0 * scale, at_most(errors, 8.0 * scale), log(expected.pp + 1.0)
    for row, term in enumerate(terms):
        store(record, (row, 0), load(record, (row, 0)) + term)


@formula
def fade(record: np.ndarray) -> None:
    """A few tracks teach little in one frame, so a light record is kept whole."""
    if lane(load(record, (_WEIGHT, 0)), 0) > 20:
        for row in range(len(record)):
            store(record, (row, 0), FADING * load(record, (row, 0)))


@formula
def _followed(flow: Flow, place: complex) -> tuple[Lanes, Lanes, complex]:
    """Return the step that each filter takes for the flow's, and the local one."""
    vx, vy, _ = flow_at(flow, place.real, place.imag)
    mean_x, mean_y = flow.box[MEAN_X], flow.box[MEAN_Y]
    return mean_x + _local() * (vx - mean_x), mean_y + _local() * (vy - mean_y), complex(vx, vy)
