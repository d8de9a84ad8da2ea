"""The whole camera frames of one member's motion."""

from collections.abc import Iterator

import numpy as np

from mcstudy.kernels.camera.render import draw_frames, make_canvas
from mcstudy.kernels.camera.sensor import Sensor, Shot
from mcstudy.physics.kernel_arguments import frozen

_PIXELS_AT_ONCE = 2**17


class MemberFilm:
    """Draws a few frames at a time. ``position`` and ``velocity`` are (frame, particle, axis)."""

    def __init__(
        self,
        sensor: Sensor,
        gain: float | None,
        member: int,
        position: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        self._sensor, self._gain, self._member = sensor, gain, member
        self._position, self._velocity = frozen(position), frozen(velocity)
        self._canvas = make_canvas(sensor, position.shape[1])
        self.pixels = sensor.height * sensor.width

    def __len__(self) -> int:
        return len(self._position)

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        sensor, stop = self._sensor, len(self) if stop is None else stop
        count = max(_PIXELS_AT_ONCE // self.pixels, 1)
        for first in range(start, stop, count):
            some = slice(first, min(first + count, stop))
            position, shot = self._position[some], Shot(self._member, first)
            frames = np.empty((len(position), sensor.height, sensor.width), np.uint16)
            draw_frames(
                sensor, self._gain, self._canvas, shot, position, self._velocity[some], frames
            )
            yield from frames.astype(np.uint8 if sensor.full_scale < 256 else np.uint16, copy=False)
