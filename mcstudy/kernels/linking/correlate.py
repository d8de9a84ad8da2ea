"""The cross-correlation of two sets of points, which are complex numbers x + iy."""

import numpy as np
from numpy import uint64 as u

from mcstudy.kernels.vector.jit import kernel


@kernel
def count_steps(
    origins: np.ndarray, tiles: np.ndarray, points: np.ndarray, width: float, counts: np.ndarray
) -> None:
    """Add the step from each origin to every point to ``counts`` (the origin's tile, y, x).

    Bin k of an odd number is centred on (k − the middle one) · ``width``. A step is shared among
    the nine nearest bins by a quadratic spline, so a peak's height hardly depends on its place.
    The points must be sorted by y.
    """
    middle = counts.shape[1] // 2
    reach, heights, scale = (middle - 0.51) * width, points.imag.copy(), 1 / width
    for k in range(len(origins)):
        tile, origin = counts[tiles[k]], origins[k]
        for index in range(np.searchsorted(heights, origin.imag - reach), len(points)):
            step = points[u(index)] - origin
            if step.imag > reach:
                break
            if abs(step.real) <= reach and step.imag >= -reach:
                x, y = step.real * scale + middle, step.imag * scale + middle
                column, row = int(x + 0.5), int(y + 0.5)
                dx, dy = x - column, y - row
                across = (0.5 - dx) ** 2 / 2, 0.75 - dx * dx, (0.5 + dx) ** 2 / 2
                down = (0.5 - dy) ** 2 / 2, 0.75 - dy * dy, (0.5 + dy) ** 2 / 2
                for i in range(3):
                    for j in range(3):
                        tile[u(row + i - 1), u(column + j - 1)] += down[i] * across[j]
