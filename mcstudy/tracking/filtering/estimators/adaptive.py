"""The filter that learns its modes of motion from the tracks, and the choice of a filter."""

from mcstudy.model.model import Section, parameter
from mcstudy.tracking.filtering.estimator import Estimator, Filtering, Noises
from mcstudy.tracking.filtering.estimators.kalman import EKF, KALMAN
from mcstudy.tracking.method import Context


class MotionModes(Section):
    motion: str = parameter("auto", "The adaptive filter's modes, as an earlier result gives them")


class Adaptive(Estimator):
    name = "adaptive"
    runner = "motion"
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


class Automatic(Adaptive):
    """`fit_filter` chooses: among the filters with forces if there is a plasma, else the others."""

    name = "auto"

    def pilot(self, settings: Filtering, context: Context) -> Filtering:
        if context.plasma is None or settings.motion != "auto":
            return super().pilot(settings, context)
        return EKF.pilot(settings.changed(estimator=EKF.name), context)


METHODS = ADAPTIVE, AUTO = Adaptive(), Automatic()
