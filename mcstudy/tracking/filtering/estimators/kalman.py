"""A Kalman filter for each track: at constant velocity, or extended by the plasma's forces."""

from mcstudy.tracking.filtering.estimator import AssumedForces, Estimator, Filtering, count_targets


class Kalman(Estimator):
    """``tracked`` forces come from the neighbours' estimates, and not from their measurements."""

    runner = "kalman"

    def __init__(self, name: str, *, forces: bool, tracked: bool = False) -> None:
        self.name, self.tracked = name, tracked
        self.sections += (AssumedForces,) * forces

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        filters = particles if self.tracked else count_targets(settings.targets, particles)
        return filters * (8 + 2 * neighbours * self.uses_forces)

    def switching(self, settings: Filtering) -> tuple[float, float, float] | None:
        """Return the fields of the kernels' `Switching`, if there is a second mode."""
        return None


METHODS = KALMAN, EKF, EKF_TRACKED = (
    Kalman("kalman", forces=False),
    Kalman("ekf", forces=True),
    Kalman("ekf-tracked", forces=True, tracked=True),
)
