"""The one criterion that chooses between models of motion: Schwarz's, the Bayesian one."""

import math
from typing import SupportsFloat


def penalty(parameters: SupportsFloat, count: float) -> float:
    """Return the log-likelihood that further parameters must gain, on so many innovations."""
    return float(parameters) / 2 * math.log(max(count, 2))
