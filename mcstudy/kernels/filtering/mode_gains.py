"""The Kalman gains of a crystal's normal modes, frame by frame.

A mode is a damped oscillator with the state (position, velocity, steady force). Its gains do not
depend on the measurements, only on the share of the particles that each frame shows.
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

DAMPING, KICKS, JUMPS, WANDER, NOISE = range(5)
"""The rows of ``rates``: the drag; the variances that a frame adds to velocity, to position and to
the steady force; and that of a measurement."""

_PARTS = 32  # of a frame, in which the step of a mode is integrated
_QQ, _QV, _QB, _VV, _VB, _BB = range(6)


@kernel
def mode_gains(squares: Array, rates: Array, start: Array, shares: Array, weights: Array) -> Array:
    """Return (frame, row, mode, lane).

    ``squares`` (mode, lane) are the squared angular frequencies, and ``start`` (3, mode, lane) the
    first variances. ``weights`` average over the modes. A missed particle counts as an innovation
    of zero, and the others count for it. That mixes the modes' errors, as further noise would.
    """
    align_stack()
    modes = len(squares)
    out = np.zeros((len(shares), 6, modes, LANES))
    moves, added = np.empty((modes, 6, LANES)), np.empty((modes, 3, LANES))
    p = np.zeros((modes, 6, LANES))
    for k in range(modes):
        _one_frame(load(squares, (k, 0)), rates, moves[k], added[k])
        p[k, _QQ], p[k, _VV], p[k, _BB] = start[0, k], start[1, k], start[2, k]
    for t in range(len(shares)):
        mean = splat(0.0)
        for k in range(modes):
            if t:
                _predict(p[k], moves[k], added[k], load(rates, (WANDER, 0)))
            mean += weights[k] * load(p, (k, _QQ, 0))
        if shares[t] > 0:
            noise = (load(rates, (NOISE, 0)) + (1 - shares[t]) * mean) / shares[t]
            for k in range(modes):
                _update(p[k], noise, out[t], k)
    return out


@step
def _one_frame(square: Lanes, rates: Array, move: Array, added: Array) -> None:
    """Find how a frame moves a state, as the rows q and v of a matrix, and what noise it adds."""
    damping, h = load(rates, (DAMPING, 0)), 1.0 / _PARTS
    kicks, jumps = h * load(rates, (KICKS, 0)), h * load(rates, (JUMPS, 0))
    zero, one = splat(0.0), splat(1.0)
    from_q, from_v, from_b = (one, zero), (zero, one), (zero, zero)
    qq, qv, vv = zero, zero, zero
    for half in range(2 * _PARTS):
        from_q = _swing(from_q, square, damping, 0.0, h / 2)
        from_v = _swing(from_v, square, damping, 0.0, h / 2)
        from_b = _swing(from_b, square, damping, 1.0, h / 2)
        if half % 2 == 0:
            qq += kicks * from_v[0] * from_v[0] + jumps * from_q[0] * from_q[0]
            qv += kicks * from_v[0] * from_v[1] + jumps * from_q[0] * from_q[1]
            vv += kicks * from_v[1] * from_v[1] + jumps * from_q[1] * from_q[1]
    for row, value in enumerate((from_q[0], from_v[0], from_b[0], from_q[1], from_v[1], from_b[1])):
        store(move, (row, 0), value)
    for row, value in enumerate((qq, qv, vv)):
        store(added, (row, 0), value)


@formula
def _swing(
    state: tuple[Lanes, Lanes], square: Lanes, damping: Lanes, force: float, h: float
) -> tuple[Lanes, Lanes]:
    """Take a step of the trapezoidal rule, which is stable for any drag."""
    q, v = state
    drag = h / 2 * (damping + h / 2 * square)
    after = (v * (1.0 - drag) + h * (force - square * q)) / (1.0 + drag)
    return q + h / 2 * (v + after), after


@formula
def _predict(p: Array, move: Array, added: Array, wander: Lanes) -> None:
    qq, qv, qb = load(p, (_QQ, 0)), load(p, (_QV, 0)), load(p, (_QB, 0))
    vv, vb, bb = load(p, (_VV, 0)), load(p, (_VB, 0)), load(p, (_BB, 0))
    a, b, c = load(move, (0, 0)), load(move, (1, 0)), load(move, (2, 0))
    d, e, f = load(move, (3, 0)), load(move, (4, 0)), load(move, (5, 0))
    q_q, q_v, q_b = a * qq + b * qv + c * qb, a * qv + b * vv + c * vb, a * qb + b * vb + c * bb
    v_q, v_v, v_b = d * qq + e * qv + f * qb, d * qv + e * vv + f * vb, d * qb + e * vb + f * bb
    store(p, (_QQ, 0), a * q_q + b * q_v + c * q_b + load(added, (0, 0)))
    store(p, (_QV, 0), d * q_q + e * q_v + f * q_b + load(added, (1, 0)))
    store(p, (_VV, 0), d * v_q + e * v_v + f * v_b + load(added, (2, 0)))
    store(p, (_QB, 0), q_b)
    store(p, (_VB, 0), v_b)
    store(p, (_BB, 0), bb + wander)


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
