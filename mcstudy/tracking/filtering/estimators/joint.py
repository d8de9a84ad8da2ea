"""One extended Kalman filter for all the particles of a small cell, with cross-covariances."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcstudy.tracking.filtering.estimator import AssumedForces, Estimator, Filtering, Noises
from mcstudy.tracking.filtering.estimators.kalman import EKF_TRACKED
from mcstudy.tracking.method import Context

if TYPE_CHECKING:
    from mcstudy.kernels.filtering.track_filter import Rows

LARGEST_JOINT_CELL = 19


class JointKalman(Estimator):
    name = "ekf-joint"
    runner = "joint"
    sections = (Noises, AssumedForces)
    live = False

    def check(self, settings: Filtering, particles: int) -> None:
        if particles > LARGEST_JOINT_CELL:
            raise ValueError(
                f'estimator = "{self.name}" takes at most {LARGEST_JOINT_CELL} particles, not '
                f'{particles}. Use "{EKF_TRACKED.name}".'
            )

    def nanoseconds(self, settings: Filtering, particles: int, neighbours: float) -> float:
        return 300 + 12.0 * particles**3

    def numbers_held(self, settings: Filtering, particles: int) -> float:
        return 20 * particles + settings.smooth * particles * (particles + 8)

    def stand_in(self, settings: Filtering, context: Context) -> Filtering:
        return settings.changed(estimator=EKF_TRACKED.name)

    def objection(self, rows: Rows, memory: int) -> str | None:
        """A track that has ended would go on pushing the others."""
        tracks = np.unique(rows.number)
        lasting = np.unique(rows.number[rows.tick >= rows.tick[-1] - memory])
        if len(lasting) == len(tracks) <= LARGEST_JOINT_CELL and np.isfinite(rows.steady).all():
            return None
        return (
            f"takes at most {LARGEST_JOINT_CELL} tracks, which last to the end, and here "
            f"{len(lasting):,} of {len(tracks):,} do"
        )


METHODS = (JOINT,) = (JointKalman(),)
