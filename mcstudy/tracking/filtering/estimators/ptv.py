"""No filter: the measured positions, and the step from the measurement before."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from mcstudy.tracking.filtering.estimator import (
    Estimator,
    Filtering,
)
from mcstudy.tracking.filtering.estimators.kalman import KALMAN
from mcstudy.tracking.method import Context

if TYPE_CHECKING:
    import numpy as np

    from mcstudy.kernels.filtering.track_filter import Rows
    from mcstudy.tracking.filtering.batch import MemberBatch
    from mcstudy.tracking.filtering.run import TrackFilter


class Differences(Estimator):
    """Its noises only decide the errors that it states, which a study does not score."""

    name = "ptv"

    def identity(self, settings: Filtering, context: Context) -> Hashable:
        return ()

    def needs_fit(self, settings: Filtering) -> bool:
        return False

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        return settings.changed(estimator=KALMAN.name)

    def filter_rows(
        self, tuned: TrackFilter, rows: Rows, state: Any, smooth: bool
    ) -> tuple[np.ndarray, Any]:
        from mcstudy.tracking.filtering.differences import difference_table

        return difference_table(tuned, rows, state)

    def filter_batch(self, batch: MemberBatch, filters: list[TrackFilter]) -> bool:
        from mcstudy.kernels.filtering.scored_runs import score_raw

        score_raw([(batch.slots, batch.scorer)], batch.measured, hold=True)
        return False


METHODS = (PTV,) = (Differences(),)
