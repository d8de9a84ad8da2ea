"""The simplest kind of estimator: one function of all of a recording's measurements."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mcstudy.tracking.filtering.estimator import Estimator, Filtering
from mcstudy.tracking.filtering.estimators.kalman import EKF, KALMAN
from mcstudy.tracking.method import Context

if TYPE_CHECKING:
    import numpy as np


class WholeTrackEstimator(Estimator):
    """A subclass needs only a ``name`` and `estimate`. Users' estimators are of this kind."""

    runner = "whole_tracks"
    live, shared = False, ()

    def estimate(
        self, measured: np.ndarray, forces: Any, settings: Filtering, context: Context
    ) -> Mapping[str, np.ndarray]:
        """Take and return what a user's estimator does."""
        raise NotImplementedError

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        return 5e4 * particles

    def numbers_held(self, settings: Filtering, particles: int) -> float:
        return 60 * particles

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        """The fit must not move the process noise, which would change what ``sigma_q`` means."""
        form = self.pilot(settings, context).process_noise
        unread = {k: 1.0 for k in Estimator.fitted if k not in self.parameters}
        name = (EKF if self.uses_forces else KALMAN).name
        return settings.changed(estimator=name, process_noise=form, **unread)
