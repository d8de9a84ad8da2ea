"""No filter: the measured positions, and the step from the measurement before."""

from collections.abc import Hashable

from mcstudy.tracking.filtering.estimator import Estimator, Filtering
from mcstudy.tracking.filtering.estimators.kalman import KALMAN
from mcstudy.tracking.method import Context


class Differences(Estimator):
    """Its noises only decide the errors that it states, which a study does not score."""

    name, runner = "ptv", "differences"
    has_covariance = False

    def identity(self, settings: Filtering, context: Context) -> Hashable:
        return ()

    def needs_fit(self, settings: Filtering) -> bool:
        return False

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        return settings.changed(estimator=KALMAN.name)


METHODS = (PTV,) = (Differences(),)
