"""The Kalman gains of a crystal's normal modes, frame by frame.

A mode is a damped oscillator with the state (position, velocity, steady force). Its gains do not
depend on the measurements, only on the ``coverage``: the fraction of particles seen in each frame.
"""

import numpy as np

from mcstudy.kernels.vector.aligned import Array
from mcstudy.kernels.vector.jit import formula, kernel, step
from mcstudy.kernels.vector.lanes import align_stack, load, splat, sqrt, store
from mcstudy.kernels.vector.maths import log
from mcstudy.kernels.vector.simd import LANES, Lanes

WHITEN, GAIN_Q, GAIN_V, GAIN_B, LOG_VARIANCE, VELOCITY_VARIANCE = range(6)
"""The rows of the result. ``WHITEN`` is one over the innovation's standard deviation, and
``LOG_VARIANCE`` is of the innovation too. The last is of the filtered velocity's error."""

DAMPING, Q_VELOCITY, Q_POSITION, Q_FORCE, NOISE = range(5)
"""The rows of ``rates``: the drag; the variances that a frame adds to velocity, to position and to
the steady force; and that of a measurement."""

_SUBSTEPS = 32  # of a frame, in which the step of a mode is integrated
_QQ, _QV, _QB, _VV, _VB, _BB = range(6)


@kernel
def mode_gains(
    squares: Array, rates: Array, start: Array, coverage: Array, weights: Array
) -> Array:
    """Return (frame, row, mode, lane).

    ``squares`` (mode, lane) are the squared angular frequencies, and ``start`` (3, mode, lane) the
    initial variances. ``weights`` average over the modes. A missed particle counts as an innovation
    of zero, and the others count for it. That mixes the modes' errors, as further noise would.
    """
    align_stack()
    modes = len(squares)
    out = np.zeros((len(coverage), 6, modes, LANES))
    transitions, process = np.empty((modes, 6, LANES)), np.empty((modes, 3, LANES))
    p = np.zeros((modes, 6, LANES))
    for k in range(modes):
        _discretise(load(squares, (k, 0)), rates, transitions[k], process[k])
        p[k, _QQ], p[k, _VV], p[k, _BB] = start[0, k], start[1, k], start[2, k]
    for t in range(len(coverage)):
        mean = splat(0.0)
        for k in range(modes):
            if t:
                _predict(p[k], transitions[k], process[k], load(rates, (Q_FORCE, 0)))
            mean += weights[k] * load(p, (k, _QQ, 0))
        if coverage[t] > 0:
            noise = (load(rates, (NOISE, 0)) + (1 - coverage[t]) * mean) / coverage[t]
            for k in range(modes):
                _update(p[k], noise, out[t], k)
    return out


@step
def _discretise(square: Lanes, rates: Array, transition: Array, process: Array) -> None:
    """Find the rows q and v of a frame's transition matrix, and its process noise."""
    damping, h = load(rates, (DAMPING, 0)), 1.0 / _SUBSTEPS
    q_velocity, q_position = h * load(rates, (Q_VELOCITY, 0)), h * load(rates, (Q_POSITION, 0))
    zero, one = splat(0.0), splat(1.0)
    from_q, from_v, from_b = (one, zero), (zero, one), (zero, zero)
    qq, qv, vv = zero, zero, zero
    for half in range(2 * _SUBSTEPS):
        from_q = _oscillator_step(from_q, square, damping, 0.0, h / 2)
        from_v = _oscillator_step(from_v, square, damping, 0.0, h / 2)
        from_b = _oscillator_step(from_b, square, damping, 1.0, h / 2)
        if half % 2 == 0:
            qq += q_velocity * from_v[0] * from_v[0] + q_position * from_q[0] * from_q[0]
            qv += q_velocity * from_v[0] * from_v[1] + q_position * from_q[0] * from_q[1]
            vv += q_velocity * from_v[1] * from_v[1] + q_position * from_q[1] * from_q[1]
    for row, value in enumerate((from_q[0], from_v[0], from_b[0], from_q[1], from_v[1], from_b[1])):
        store(transition, (row, 0), value)
    for row, value in enumerate((qq, qv, vv)):
        store(process, (row, 0), value)


@formula
def _oscillator_step(
    state: tuple[Lanes, Lanes], square: Lanes, damping: Lanes, force: float, h: float
) -> tuple[Lanes, Lanes]:
    """Take a step of the trapezoidal rule, which is stable for any drag."""
    q, v = state
    drag = h / 2 * (damping + h / 2 * square)
    after = (v * (1.0 - drag) + h * (force - square * q)) / (1.0 + drag)
    return q + h / 2 * (v + after), after


@formula
def _predict(p: Array, transition: Array, process: Array, q_force: Lanes) -> None:
    qq, qv, qb = load(p, (_QQ, 0)), load(p, (_QV, 0)), load(p, (_QB, 0))
    vv, vb, bb = load(p, (_VV, 0)), load(p, (_VB, 0)), load(p, (_BB, 0))
    a, b, c = load(transition, (0, 0)), load(transition, (1, 0)), load(transition, (2, 0))
    d, e, f = load(transition, (3, 0)), load(transition, (4, 0)), load(transition, (5, 0))
    q_q, q_v, q_b = a * qq + b * qv + c * qb, a * qv + b * vv + c * vb, a * qb + b * vb + c * bb
    v_q, v_v, v_b = d * qq + e * qv + f * qb, d * qv + e * vv + f * vb, d * qb + e * vb + f * bb
    store(p, (_QQ, 0), a * q_q + b * q_v + c * q_b + load(process, (0, 0)))
    store(p, (_QV, 0), d * q_q + e * q_v + f * q_b + load(process, (1, 0)))
    store(p, (_VV, 0), d * v_q + e * v_v + f * v_b + load(process, (2, 0)))
    store(p, (_QB, 0), q_b)
    store(p, (_VB, 0), v_b)
    store(p, (_BB, 0), bb + q_force)


@formula
def _update(p: Array, noise: Lanes, out: Array, k: int) -> None:
    qq, qv, qb = load(p, (_QQ, 0)), load(p, (_QV, 0)), load(p, (_QB, 0))
    inverse = 1.0 / (qq + noise)
    store(out, (WHITEN, k, 0), sqrt(inverse))
    store(out, (GAIN_Q, k, 0), qq * inverse)
    store(out, (GAIN_V, k, 0), qv * inverse)
    store(out, (GAIN_B, k, 0), qb * inverse)
    store(out, (LOG_VARIANCE, k, 0), log(qq + noise))
    store(p, (_QQ, 0), qq * noise * inverse)
    store(p, (_QV, 0), qv * noise * inverse)
    store(p, (_QB, 0), qb * noise * inverse)
    store(p, (_VV, 0), load(p, (_VV, 0)) - qv * qv * inverse)
    store(out, (VELOCITY_VARIANCE, k, 0), load(p, (_VV, 0)))
    store(p, (_VB, 0), load(p, (_VB, 0)) - qv * qb * inverse)
    store(p, (_BB, 0), load(p, (_BB, 0)) - qb * qb * inverse)
