"""Running an estimator that takes whole tracks as one array, in a study or on footage."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError, RunError
from mcstudy.common.warnings import warn
from mcstudy.kernels.filtering import track_filter as result
from mcstudy.kernels.filtering.track_filter import RESULTS, VARIANCES, Rows
from mcstudy.kernels.motion.neighbours import make_grid
from mcstudy.kernels.motion.slots import whole_lanes
from mcstudy.kernels.motion.yukawa import Field, linearised_forces, whole_field
from mcstudy.kernels.vector.aligned import aligned
from mcstudy.physics.kernel_arguments import grid_for
from mcstudy.tracking.filtering.batch import MemberBatch, score_results
from mcstudy.tracking.filtering.rows import by_particle
from mcstudy.tracking.filtering.run import TrackFilter

_MOST_CELLS = 10_000_000  # Frames times tracks: 2 GB of results.


def filter_table(
    tuned: TrackFilter, rows: Rows, state: None, smooth: bool
) -> tuple[np.ndarray, None]:
    frames, tracks = int(rows.tick[-1]) + 1, len(np.unique(rows.number))
    if frames * tracks > _MOST_CELLS:
        raise InputError(
            f"{tuned.estimator.label} takes at most {_MOST_CELLS:,} frames × tracks, and there are "
            f"{frames:,} × {tracks:,}. Choose fewer with --frames or --region."
        )
    (measured, steady, track), size, forces = by_particle(rows), whole_lanes(tracks), None
    if tuned.estimator.uses_forces:
        field = whole_field(tuned.law._replace(particles=size), aligned((2, size)))
        field.steady[:, :tracks] = steady.T
        forces = _forces(field, make_grid(size), np.arange(tracks))
    estimates = tuned.settings.method.estimate(
        measured.copy(), forces, tuned.settings, tuned.context
    )
    results = _as_results(estimates)
    if flaw := _flaw(results, measured):
        warn(f"In some rows {tuned.estimator.label} gave {flaw}.")
    return results[:, rows.tick, track], None


def filter_members(batch: MemberBatch, filters: list[TrackFilter]) -> None:
    (tuned,), slots, grid = filters, batch.slots, grid_for(batch.field.law.particles)

    def results_of(row: int) -> np.ndarray:
        forces = _forces(batch.field, grid, np.flatnonzero(slots.real & (slots.row == row)))
        context = tuned.context._replace(member=int(batch.members[row]))
        measured, reference = batch.measured[row], batch.scorer.reference
        estimates = tuned.settings.method.estimate(measured.copy(), forces, tuned.settings, context)
        results, targets = _as_results(estimates), slice(reference.targets)
        if flaw := _flaw(results[..., targets], measured[:, targets], reference.burn_in):
            raise RunError(f"{tuned.estimator.label} gave {flaw}")
        return results

    score_results(batch, 0, results_of)


def _forces(field: Field, grid: Any, slots: np.ndarray) -> Callable[[Any], np.ndarray]:
    """A track too short to show its steady force is taken to be in balance."""
    position, unknown = aligned(field.steady.shape, np.nan), np.isnan(field.steady[0, slots])

    def forces(positions: Any) -> np.ndarray:
        if np.shape(positions) != (len(slots), 2):
            raise ValueError(
                f"forces() takes the positions of all particles, in the shape {(len(slots), 2)} "
                f"and not {np.shape(positions)}"
            )
        position[:, slots] = np.transpose(positions)
        return np.where(
            unknown[:, None], 0.0, linearised_forces(field, grid, position)[:2, slots].T
        )

    return forces


def _flaw(results: np.ndarray, measured: np.ndarray, first_frame: int = 0) -> str | None:
    """Name the first measurement without a sound estimate. A track's first needs no velocity."""
    seen = np.isfinite(measured[..., 0])
    flaws = {
        "a position that is not finite": ~np.isfinite(results[:2]).all(axis=0),
        "a velocity that is not finite": ~np.isfinite(results[2:4]).all(axis=0)
        & (seen.cumsum(0) > 1),
        "a position_covariance that is not positive": np.isinf(results[result.XY_COVARIANCE]),
    }
    for what, flawed in flaws.items():
        for frame, particle in np.argwhere((flawed & seen)[first_frame:])[:1]:
            return f"{what}, first at measured[{first_frame + frame}, {particle}]"
    return None


def _as_results(estimates: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return (result, frame, particle). An age of 0 says that there are no innovations to judge."""
    results = np.full((RESULTS, *estimates["position"].shape[:2]), np.nan)
    results[result.AGE], results[result.NIS] = 0, estimates.get("nis", np.nan)
    for name, first in ("position", 0), ("velocity", 2):
        results[first : first + 2] = np.moveaxis(estimates[name], -1, 0)
        if (covariance := estimates.get(f"{name}_covariance")) is not None:
            for axis in range(2):
                results[VARIANCES + first + axis] = covariance[..., axis, axis]
    if (covariance := estimates.get("position_covariance")) is not None:
        (xx, yy), xy = results[VARIANCES : VARIANCES + 2], covariance[..., 0, 1]
        with np.errstate(all="ignore"):  # Infinity marks one that is not positive.
            results[result.XY_COVARIANCE] = np.where((xx > 0) & (xx * yy > xy**2), xy, np.inf)
    return results
