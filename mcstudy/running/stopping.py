"""How many members each point needs by itself, and what stopping it there does to an estimate."""

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.model.metrics import Metric, Proportion

MARGIN = 1.05
MOST_GROWTH = 10
LEAST_MEMBERS = 100  # With 30, a skewed output stops early by luck, and errs by half its error.
_SAFE_GROWTH = 1.5
_STEPS_PER_OCTAVE = 8  # Points that stop together are computed together.
_MOST_BIAS = 0.25  # standard errors


def members_wanted(counts: Array, excess: Array, is_unreliable: Array, floor: Array) -> Array:
    """Return the members that each point should have next.

    A large need is known only roughly, so a point goes half the way and is then judged again.

    Args:
        counts: Those that it has.
        excess: Its standard error over the target, or 0 if it has none.
        is_unreliable: Its members are too few for that error to hold.
        floor: The fewest that it should have in any case.
    """
    need = np.where(excess > 1, MARGIN * np.minimum(excess, MOST_GROWTH) ** 2, 1)
    growth = np.minimum(need, np.clip(need / 2, _SAFE_GROWTH, MOST_GROWTH))
    wanted = counts * np.maximum(growth, 2 * is_unreliable)
    step = 2 ** np.maximum(np.floor(np.log2(wanted / _STEPS_PER_OCTAVE)), 0)
    wanted = np.where(wanted > counts, np.ceil(wanted / step) * step, counts)
    return np.maximum(wanted, np.minimum(floor, MOST_GROWTH * counts)).astype(np.int64)


def bias_warning(name: str, metric: Metric, share: float) -> str:
    """Return a sentence if a target that is a share of a metric biases it noticeably.

    An estimate that is large by chance meets such a target early. To first order, that moves it by
    twice the share in standard errors, of which the skew of a rare proportion takes half back.
    """
    slope = 1 if isinstance(metric, Proportion) else 2
    if slope * share <= _MOST_BIAS:
        return ""
    return (
        f"Stopping each point at {100 * share:.3g}% can move {name} away from zero by "
        f"{slope * share:.2g} standard errors. Ask for {100 * _MOST_BIAS / slope:.3g}% or less."
    )
