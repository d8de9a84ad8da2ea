"""Scores of a batch: gathered from the kernels' sums, and turned into the model's outputs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcstudy.kernels.filtering import score
from mcstudy.kernels.filtering.score import Reference, Scorer, Totals, make_scorer
from mcstudy.kernels.filtering.scored_runs import score_raw
from mcstudy.kernels.motion.slots import Slots, whole_lanes
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.kernel_arguments import frozen, layouts
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import LARGEST_CELL


def make_reference(
    truth: Array, burn_in: int, targets: int, velocity: Array | None = None
) -> Reference:
    """Without ``velocity``, the velocity's score means nothing and must not be read."""
    velocity = frozen(truth if velocity is None else velocity)
    return Reference(frozen(truth), velocity, burn_in, targets, truth.shape[2] > LARGEST_CELL)


def slots_for(particles: int, reference: Reference) -> int:
    """Return how many slots hold the first so many particles."""
    return whole_lanes(particles) if reference.one_member else particles * LANES


class BatchScores:
    """The scores of some variants, over the members of a batch that are not left out."""

    def __init__(
        self, reference: Reference, members: np.ndarray, variants: int, *, keep: bool = False
    ) -> None:
        count, frames = reference.truth.shape[:2]
        self._reference, self._members = reference, members
        self.by_member = np.zeros((variants, score.SLOT_SUMS, count))
        self._totals = Totals(
            by_frame=np.zeros((frames, variants, score.FRAME_SUMS)),
            histogram=np.zeros((variants, score.GROUPS * score.BINS**2 + 1), np.int32),
            kept=np.full((variants, 2, count, frames, reference.targets * keep, 2), np.nan),
        )

    @contextmanager
    def scoring(self, left_out: list[int]) -> Iterator[list[tuple[Slots, Scorer]]]:
        """Give the caller each layout of the batch to score, and then collect their sums.

        All are made at once: between two kernels, with its caches cold, Python is far slower.
        """
        reference, size = self._reference, slots_for(self._reference.targets, self._reference)
        batch = list(layouts(self._members, reference.truth.shape[2]))
        if left_out:
            batch = [s._replace(real=s.real & ~np.isin(s.row, left_out)) for s in batch]
        scorers = [make_scorer(reference, self._totals, slots, size) for slots in batch]
        yield list(zip(batch, scorers, strict=True))
        if reference.one_member:
            self.by_member = np.stack([scorer.by_slot.sum(-1) for scorer in scorers], axis=-1)
        else:
            by_target = [j.by_slot.reshape(*j.by_slot.shape[:2], -1, LANES) for j in scorers]
            self.by_member = np.concatenate(by_target, -1).sum(2)[..., : len(self._members)]

    def score_positions(self, positions: Array, left_out: list[int]) -> None:
        """Score unfiltered positions (member, frame, particle, axis), as the only variant."""
        with self.scoring(left_out) as batch:
            score_raw(batch, frozen(positions), hold=False)

    def position_outputs(self, name: str) -> dict[str, Array]:
        """Return what measurements and estimates have in common, with the variant's axis first."""
        sums, by_frame = self.by_member.swapaxes(0, 1), self._totals.by_frame.T
        bins = -1, score.GROUPS, score.BINS, score.BINS
        return {
            f"{name}_mse": _ratio(sums[score.SQUARED], sums[score.COUNT]),
            f"{name}_count_by_frame": by_frame[score.COUNT],
            f"{name}_sse_by_frame": by_frame[score.SQUARED],
            f"{name}_sse2_by_frame": by_frame[score.MEMBER_SQUARED],
            f"{name}_subpixel": self._totals.histogram[:, :-1].reshape(bins),
        }

    def estimate_outputs(self, *, has_covariance: bool) -> list[dict[str, Any]]:
        sums, by_frame = self.by_member.swapaxes(0, 1), self._totals.by_frame.T
        means, blank = _ratio(sums, sums[score.COUNT]), 1.0 if has_covariance else math.nan
        nll = (means[score.NEES] + means[score.LOG_DETERMINANT]) / 2 + math.log(2 * math.pi)
        outputs = self.position_outputs("estimate") | {
            "velocity_mse": means[score.VELOCITY],
            "bias_x": means[score.ERROR_X],
            "bias_y": means[score.ERROR_Y],
            "nees": blank * means[score.NEES],
            "nis": _ratio(sums[score.NIS], sums[score.INNOVATIONS]),
            "nll": blank * nll,
            "nees_sum_by_frame": blank * by_frame[score.NEES],
            "nis_sum_by_frame": blank * by_frame[score.NIS],
            "nis_count_by_frame": by_frame[score.INNOVATIONS],
        }
        if self._totals.kept.size:
            outputs["estimate"], outputs["estimate_velocity"] = self._totals.kept.swapaxes(0, 1)
        return [_variant(outputs, k) for k in range(len(self.by_member))]


def count_true_subpixels(reference: Reference, members: np.ndarray) -> Array:
    scores = BatchScores(reference, members, 1)
    scores.score_positions(reference.truth, [])
    return scores.position_outputs("truth")["truth_subpixel"][0]


def score_measurements(
    reference: Reference, measured: Array, members: np.ndarray
) -> dict[str, Any]:
    """Score the measurements, and fail each member with a target that has none."""
    scored = measured[:, reference.burn_in :, : reference.targets, 0]
    # Nearly every target is seen at once, which spares a pass over all of its frames.
    unseen = np.isnan(scored[:, 0])
    late = unseen.any(axis=1)
    unseen[late] = np.isnan(scored[late]).all(axis=1)
    failed = {
        int(row): f"target {unseen[row].argmax()} was never seen in the scored frames"
        for row in np.flatnonzero(unseen.any(axis=1))
    }
    scores = BatchScores(reference, members, 1)
    scores.score_positions(measured, list(failed))
    missed = 1 - scores.by_member[0, score.COUNT] / scored[0].size
    return _variant(scores.position_outputs("measured"), 0) | {"missed": missed, "failed": failed}


def _variant(outputs: dict[str, Array], index: int) -> dict[str, Any]:
    return {name: array[index] for name, array in outputs.items()}


def _ratio(sums: Array, counts: Array) -> Array:
    return sums / np.where(counts > 0, counts, np.nan)
