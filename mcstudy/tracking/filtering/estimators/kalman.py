"""A Kalman filter for each track: at constant velocity, or extended by the plasma's forces."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mcstudy.tracking.filtering.estimator import (
    AssumedForces,
    Estimator,
    Filtering,
    count_targets,
)

if TYPE_CHECKING:
    import numpy as np

    from mcstudy.kernels.filtering.track_filter import Rows
    from mcstudy.tracking.filtering.batch import MemberBatch
    from mcstudy.tracking.filtering.run import TrackFilter


class Kalman(Estimator):
    """``tracked`` forces come from the neighbours' estimates, and not from their measurements."""

    def __init__(self, name: str, *, forces: bool, tracked: bool = False) -> None:
        self.name, self.tracked = name, tracked
        self.sections += (AssumedForces,) * forces

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        filters = particles if self.tracked else count_targets(settings.targets, particles)
        return filters * (8 + 2 * neighbours * self.uses_forces)

    def switching(self, settings: Filtering) -> tuple[float, float, float] | None:
        """Return the fields of the kernels' `Switching`, if there is a second mode."""
        return None

    def filter_rows(
        self, tuned: TrackFilter, rows: Rows, state: Any, smooth: bool
    ) -> tuple[np.ndarray, Any]:
        from mcstudy.tracking.filtering.kalman import filter_table

        return filter_table(tuned, rows, state, smooth)

    def filter_batch(self, batch: MemberBatch, filters: list[TrackFilter]) -> bool:
        from mcstudy.tracking.filtering.kalman import filter_members

        filter_members(batch, filters)
        return True


METHODS = KALMAN, EKF, EKF_TRACKED = (
    Kalman("kalman", forces=False),
    Kalman("ekf", forces=True),
    Kalman("ekf-tracked", forces=True, tracked=True),
)
