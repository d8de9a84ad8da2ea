"""Where a frame can pass a threshold: the bounds that let the rest of it stay undrawn."""

import math
from typing import NamedTuple

from mcstudy.kernels.camera.outliers import OUTLIER, OUTLYING_RADIUS
from mcstudy.kernels.camera.sensor import Sensor

_MOST_LONE_SPOTS = 64
_STRAY_LIGHT = 0.05  # counts, from all the spots but the nearest
_ROUNDING = 1e-5


class Bounds(NamedTuple):
    """Only an outlier passes the threshold where the light is ``dim`` or less.

    That is so beyond ``reach`` of each spot, if no two are closer than ``separation``.
    """

    threshold: float  # a whole number
    dim: float
    reach: float  # along either axis; infinite if the whole frame is best lit
    separation: float


def find_bounds(sensor: Sensor, gain: float | None, spots: int, threshold: float) -> Bounds | None:
    """Return None if the background itself is not dim."""
    whole = float(math.floor(min(threshold, sensor.full_scale)))
    dim = _dim_light(sensor, gain, (whole + 0.5) * (1 - _ROUNDING))
    if dim <= sensor.background:
        return None
    allowed = dim - sensor.background - _STRAY_LIGHT - _ROUNDING * sensor.flux
    if allowed <= 0 or spots > _MOST_LONE_SPOTS:
        return Bounds(whole, dim, math.inf, math.inf)
    peak = sensor.flux / (2 * math.pi * sensor.psf_sigma**2)
    fading = sensor.psf_sigma * math.sqrt(2 * math.log(max(peak * spots / _STRAY_LIGHT, 1)))
    return Bounds(whole, dim, _reach(sensor, allowed), 2 * (fading + math.sqrt(0.5)))


def _dim_light(sensor: Sensor, gain: float | None, level: float) -> float:
    """Return the light at which the greatest signal of a pixel that is no outlier is ``level``."""
    if gain is None:
        return level - OUTLIER * sensor.read_noise
    # By `most_poisson`, that signal is light + r · deviation + gain · (1 + r² / 6), where the
    # deviation's square is gain · light + read_noise². This is a quadratic in the deviation.
    r, variance = OUTLYING_RADIUS, sensor.read_noise**2
    margin = level - gain * (1 + r * r / 6)
    if margin <= 0:
        return -math.inf
    return margin - r * (math.sqrt((r * gain / 2) ** 2 + gain * margin + variance) - r * gain / 2)


def _reach(sensor: Sensor, allowed: float) -> float:
    """Return the distance along an axis beyond which a spot gives no pixel more than is allowed."""

    def share(distance: float) -> float:
        scale = math.sqrt(0.5) / sensor.psf_sigma
        return (math.erf((distance + 0.5) * scale) - math.erf((distance - 0.5) * scale)) / 2

    near, far = 0.0, 1 + 10 * sensor.psf_sigma
    while far - near > 1e-3:
        middle = (near + far) / 2
        bright = sensor.flux * share(0) * share(middle) > allowed
        near, far = (middle, far) if bright else (near, middle)
    return far
