"""Velocities as the steps between a track's measurements."""

import numpy as np

from mcstudy.kernels.filtering.scored_runs import score_raw
from mcstudy.kernels.filtering.track_filter import AGE, RESULTS, VARIANCES, VX, VY, Rows, X, Y
from mcstudy.tracking.filtering.batch import MemberBatch
from mcstudy.tracking.filtering.rows import joined, subset
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.linking.tables import earlier_rows


def filter_table(
    tuned: TrackFilter, new: Rows, past: Rows | None, smooth: bool
) -> tuple[np.ndarray, Rows]:
    """Return the results of the ``new`` rows, and the rows that later ones may continue."""
    rows, sigma_r = joined([past, new]) if past else new, tuned.settings.sigma_r
    results, earlier = np.full((RESULTS, len(rows.tick)), np.nan), earlier_rows(rows.number)
    elapsed = np.where(earlier < 0, np.nan, rows.tick - rows.tick[earlier])
    results[[X, Y]], results[AGE] = rows.measured.T, 0
    results[VX : VY + 1] = (rows.measured - rows.measured[earlier]).T / elapsed
    results[VARIANCES : VARIANCES + 2] = sigma_r**2
    results[VARIANCES + 2 : VARIANCES + 4] = 2 * (sigma_r / elapsed) ** 2
    return results[:, -len(new.tick) :], subset(rows, rows.tick >= rows.tick[-1] - tuned.memory)


def filter_members(batch: MemberBatch, filters: list[TrackFilter]) -> None:
    score_raw([(batch.slots, batch.scorer)], batch.measured, hold=True)
