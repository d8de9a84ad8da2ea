"""The parameters of an outside force. Unlike `drive`, this module does not load Numba."""

from typing import Any, NamedTuple


class Forcing(NamedTuple):
    """In pixels and frames, from the trap's centre."""

    peak: float  # acceleration
    x: float  # at the start
    width: float
    speed: float
    start: float
    duration: float
    ramp: float  # It rises and falls as a quarter of a sine, each over this time.
    radial: bool  # It pushes away from a point. Otherwise it pushes a stripe along x.

    def x_at(self, frame: Any) -> Any:
        return self.x + self.speed * (frame - self.start)
