"""The simplest kind of estimator: one function of all of a recording's measurements."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from mcstudy.tracking.filtering.estimator import Estimator, Filtering
from mcstudy.tracking.filtering.estimators.kalman import EKF, KALMAN
from mcstudy.tracking.method import Context

if TYPE_CHECKING:
    import numpy as np


class WholeTrackEstimator(Estimator):
    """A subclass needs only a ``name`` and `estimate`. Users' estimators are of this kind."""

    runner = "whole_tracks"
    live, shared, has_covariance = False, (), None

    def estimate(
        self, measured: np.ndarray, forces: Any, settings: Filtering, context: Context
    ) -> Mapping[str, np.ndarray]:
        """Take and return what a user's estimator does."""
        raise NotImplementedError

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        return 5e4 * particles

    def numbers_held(self, settings: Filtering, particles: int) -> float:
        return 60 * particles

    def identity(self, settings: Filtering, context: Context) -> Hashable:
        asked = repr([context.values[name] for name in self.asks])
        return super().identity(settings, context), settings.process_noise, asked

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        """The fit must not move the process noise, which would change what ``sigma_q`` means."""
        form = self.pilot(settings, context).process_noise
        # A noise that it does not read is fitted along with one that it does, or else is spared.
        is_open = any(getattr(settings, name) == "auto" for name in self.fitted)
        unread = {k: "auto" if is_open else 1.0 for k in Estimator.fitted if k not in self.fitted}
        name = (EKF if self.uses_forces else KALMAN).name
        return settings.changed(estimator=name, process_noise=form, **unread)
