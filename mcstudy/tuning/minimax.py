"""The least of the greatest of some smooth costs, within a box and some limits."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from mcstudy.results.statistics import Array

_DIFFERENCE = 1e-4


def minimax(rows: Callable[[Array], Array], costs: int, start: Array, box: Array) -> Array:
    """Return the best point near a start. All should be of a size near 1.

    Args:
        rows: Takes (point, axis) to (point, row). The first rows are ``costs``, and the others
            must not be above 0.
        box: The lower and the upper corner.
    """
    size = len(start)
    steps = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    @lru_cache(1)
    def slack(point: bytes) -> tuple[Array, Array]:
        """The last unknown is a ceiling on the costs, which is pushed down."""
        x = np.frombuffer(point)
        found = rows(x[:-1] + steps)
        slopes = (found[1 : size + 1] - found[size + 1 :]).T / (2 * _DIFFERENCE)
        is_cost = np.arange(found.shape[1]) < costs
        return is_cost * x[-1] - found[0], np.column_stack([-slopes, is_cost])

    limits = {
        "type": "ineq",
        "fun": lambda x: slack(x.tobytes())[0],
        "jac": lambda x: slack(x.tobytes())[1],
    }
    found = minimize(
        lambda x: x[-1],
        np.append(start, rows(start[None])[0, :costs].max()),
        jac=lambda _: np.eye(size + 1)[-1],
        method="SLSQP",
        bounds=[*box.T, (None, None)],
        constraints=limits,
        options={"maxiter": 60, "ftol": 1e-12},
    ).x[:-1]
    return found.clip(*box) if np.isfinite(found).all() else start
