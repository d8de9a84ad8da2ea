"""A study's members as estimators take them, and the scoring of results outside a kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcstudy.kernels.filtering.ekf import NOT_STARTED, X_VARIANCE
from mcstudy.kernels.filtering.score import Scorer
from mcstudy.kernels.filtering.scored_runs import make_history, score_history
from mcstudy.kernels.filtering.track_filter import (
    NIS,
    STATE_RESULTS,
    VARIANCES,
    VX,
    VY,
    XY_COVARIANCE,
    X,
    Y,
)
from mcstudy.kernels.motion.slots import Slots
from mcstudy.kernels.motion.yukawa import Field


class MemberBatch(NamedTuple):
    """One layout of a batch: up to sixteen cells, or one crystal."""

    field: Field
    slots: Slots
    measured: np.ndarray  # (member, frame, particle, axis)
    scorer: Scorer
    members: np.ndarray


def score_results(
    batch: MemberBatch, variant: int, results_of: Callable[[int], np.ndarray]
) -> None:
    """Score the results (result, frame, particle) of the member in each row of the batch."""
    slots, scorer = batch.slots, batch.scorer
    size = scorer.position.shape[1]
    history = make_history(batch.measured.shape[1], size)
    history.states[:, X_VARIANCE] = NOT_STARTED
    for row in np.unique(slots.row[slots.real]).tolist():
        results = results_of(row)
        (own,) = np.nonzero(slots.real[:size] & (slots.row[:size] == row))
        seen = np.isfinite(batch.measured[row][:, slots.particle[own]]).all(axis=-1)
        results = _carried_on(results[..., slots.particle[own]], seen, scorer.reference.burn_in)
        for result, entry in STATE_RESULTS:
            history.states[:, entry, own] = results[result]
        history.nis[:, own] = results[NIS]
    score_history(slots, history, scorer, variant)


def _carried_on(results: np.ndarray, seen: np.ndarray, burn_in: int) -> np.ndarray:
    """Give every estimator the same frames to score: each from a particle's first measurement on.

    At a miss without an estimate, the last one goes on at its velocity. A scored measurement
    without an estimate fails its member, and so does a covariance that is marked as infinite.
    """
    frame, counts = np.arange(len(seen))[:, None], np.cumsum(seen, axis=0)
    given = np.isfinite(results[[X, Y]]).all(axis=0)
    last = np.maximum.accumulate(np.where(given | (seen & (frame >= burn_in)), frame, -1), axis=0)
    carried, elapsed = np.take_along_axis(results, last[None], axis=1), frame - last
    velocity, variances = carried[VX : VY + 1], carried[VARIANCES : VARIANCES + 4]
    velocity[np.isnan(velocity) & (np.take_along_axis(counts, last, axis=0) == 1)] = 0.0
    velocity[:, np.isinf(carried[XY_COVARIANCE])] = np.nan
    with np.errstate(all="ignore"):
        carried[[X, Y]] += np.where(elapsed > 0, elapsed * velocity, 0)
        variances[:2] += elapsed**2 * np.nan_to_num(variances[2:])
    carried[NIS, ~seen] = np.nan
    waiting = (last < 0) | (counts == 0)
    carried[:, waiting], carried[VARIANCES, waiting] = np.nan, NOT_STARTED
    return carried
