"""The filter that learns its modes of motion from the tracks, and the choice of a filter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mcstudy.model.model import Section, parameter
from mcstudy.tracking.filtering.estimator import (
    Estimator,
    Filtering,
    Noises,
)
from mcstudy.tracking.filtering.estimators.kalman import EKF, KALMAN
from mcstudy.tracking.method import Context

if TYPE_CHECKING:
    import numpy as np

    from mcstudy.kernels.filtering.track_filter import Rows
    from mcstudy.tracking.filtering.run import TrackFilter


class MotionModes(Section):
    motion: str = parameter("auto", "The adaptive filter's modes, as an earlier result gives them")


class Adaptive(Estimator):
    name = "adaptive"
    sections = (Noises, MotionModes)

    def check(self, settings: Filtering, particles: int) -> None:
        if settings.motion != "auto":
            from mcstudy.tracking.filtering.motion import read_motion

            read_motion(settings.motion)

    def needs_fit(self, settings: Filtering) -> bool:
        return True

    def pilot(self, settings: Filtering, context: Context) -> Filtering:
        has_modes = settings.motion != "auto"
        name = (ADAPTIVE if has_modes else KALMAN).name
        return super().pilot(settings.changed(estimator=name), context)

    def filter_rows(
        self, tuned: TrackFilter, rows: Rows, state: Any, smooth: bool
    ) -> tuple[np.ndarray, Any]:
        from mcstudy.tracking.filtering.motion import kernel_modes, run_modes

        settings = tuned.settings
        modes = kernel_modes(settings.motion, settings.sigma_q, settings.sigma_r)
        return run_modes(modes, rows, state, smooth)


class Automatic(Adaptive):
    """`fit_filter` chooses: among the filters with forces if there is a plasma, else the others."""

    name = "auto"

    def pilot(self, settings: Filtering, context: Context) -> Filtering:
        if context.plasma is None or settings.motion != "auto":
            return super().pilot(settings, context)
        return EKF.pilot(settings.changed(estimator=EKF.name), context)


METHODS = ADAPTIVE, AUTO = Adaptive(), Automatic()
