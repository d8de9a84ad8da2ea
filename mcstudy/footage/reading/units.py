"""Tables in other units than pixels. The tracker works on a scaled copy, of the usual size."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.footage.reading.column_names import METRES, PIXELS
from mcstudy.footage.settings import Settings

# In pixels: the least, the usual and the most. Spacings come first, then a lone particle's steps.
_SPACING_PX, _STEP_PX = (2.0, 20.0, 8192.0), (3e-3, 1.0, 300.0)
_CROWD, _CROWD_SPACING_PX = 16, 200.0  # So many particles in a frame lie no farther apart.
_LEAST_NOISE_PX = 1e-6
_SAMPLED_FRAMES, _SAMPLED_POINTS = 16, 200
_RESULTS = ("x", "y", "vx", "vy", "x_std", "y_std", "vx_std", "vy_std")


class Unit(NamedTuple):
    """The unit of a table's positions."""

    name: str = ""  # As the table states it, if it does.
    scale: float = 1.0  # The tracker's pixels in one unit.

    @property
    def label(self) -> str:
        return self.name or (PIXELS if self.scale == 1 else "table units")

    def scaled(self, settings: Settings) -> Settings:
        """Return the settings in the tracker's pixels. Users give lengths in the table's unit."""
        if settings.plasma is not None:
            self._check_pixel_size(settings.camera.pixel_size_m)
        sigma_r, least = settings.filter.sigma_r, _LEAST_NOISE_PX / self.scale
        if sigma_r != "auto" and sigma_r < least and "sigma_r" not in settings.inherited:
            raise InputError(f"sigma_r = {sigma_r:g} must be at least {least:.3g} {self.label}.")
        if self.scale == 1:
            return settings
        size = settings.camera.pixel_size_m / self.scale
        values = _lengths_times(settings, settings.values, self.scale)
        values |= _lengths_times(settings, settings.inherited, settings.study_pixel_m / size)
        return settings.changed(**values, pixel_size_m=size)

    def restored(
        self, tracks: pd.DataFrame, detections: Mapping[str, Any], settings: Settings
    ) -> pd.DataFrame:
        """Take tracks of the scaled detections, row for row, back to the table's unit."""
        if self.scale != 1:
            for name in _RESULTS:
                tracks[name] = tracks[name] / self.scale
            tracks["x_measured"], tracks["y_measured"] = detections["x"], detections["y"]
            chosen = tracks.attrs["settings"]
            chosen |= _lengths_times(settings, chosen, 1 / self.scale)
        return tracks

    def _check_pixel_size(self, size_m: float) -> None:
        if self.name in METRES:
            if math.isclose(size_m, METRES[self.name], rel_tol=1e-6):
                return
            what, size = f"are in {self.name}", f"{METRES[self.name]:g}"
        elif self.scale != 1 and not 1e-7 < size_m / self.scale < 1e-3:
            what, size = "do not look like pixels", "METRES, the length of their unit"
        else:
            return
        warn(
            f"The table's positions {what}, but the study takes them for pixels of {size_m:g} m, "
            f"so its forces are wrong. Give --set pixel_size_m={size}."
        )


def _lengths_times(settings: Settings, values: Mapping[str, Any], factor: float) -> dict[str, Any]:
    """Return those values that are numbers of pixels, or of pixels a frame, times a factor."""
    return {
        name: float(f"{values[name] * factor:.9g}")
        for name, parameter in settings.parameters.items()
        if parameter.units.split("/")[0] == "px" and isinstance(values.get(name), float)
    }


def find_unit(name: str, frame: np.ndarray, x: np.ndarray, y: np.ndarray) -> Unit:
    """Choose the scale for detections in the order of their frames. Pixels keep a scale of 1."""
    starts = np.flatnonzero(np.diff(frame, prepend=frame[:1] - 1))
    ends = np.append(starts[1:], len(frame))
    spacings, steps = [], []
    for place in range(0, len(starts), len(starts) // _SAMPLED_FRAMES + 1):
        rows = slice(starts[place], ends[place])
        points = np.unique(x[rows] + 1j * y[rows])[:, None].view(float)
        if len(points) > 1:
            some = points[:: len(points) // _SAMPLED_POINTS + 1]
            tree = KDTree(points, balanced_tree=False)
            spacings.append(np.median(tree.query(some, [min(4, len(points))])[0]))
        elif (after := ends[place]) < len(frame):
            steps.append(math.dist(points[0], (x[after], y[after])))
    size = float(np.median(spacings or steps or [0]))
    least, usual, most = _SPACING_PX if spacings else _STEP_PX
    if len(frame) >= _CROWD * len(starts):
        most = _CROWD_SPACING_PX
    if size < 1e-100 or (name not in METRES and (name or least <= size <= most)):
        return Unit(name)
    return Unit(name, float(f"{usual / size:.3g}"))
