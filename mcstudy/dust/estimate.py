"""The last stage: filter the measurements, and score the estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstudy.dust.lattice import Array
from mcstudy.dust.layout import by_slot, force_law, grid_for
from mcstudy.dust.parameters import Filter
from mcstudy.dust.scoring import Tally, slots_for
from mcstudy.dust.sharing import in_groups
from mcstudy.dust.units import Physics, count_targets, noise_is_on_position
from mcstudy.kernels.ekf import Noise, make_noise
from mcstudy.kernels.estimate import (
    make_bank,
    make_history,
    run_filters,
    score_history,
    smooth_history,
)
from mcstudy.kernels.joint import make_joint, run_joint, smooth_joint
from mcstudy.kernels.score import Judge, Reference
from mcstudy.kernels.slots import Slots
from mcstudy.kernels.yukawa import ForceLaw, pushes

_VARIANTS_PER_BANK = 32


@dataclass(frozen=True)
class Evidence:
    """What the filters of a batch are told, and the truth that scores them."""

    physics: Physics
    dynamics: str
    measured: Array
    trap_centre: Array
    members: np.ndarray
    reference: Reference
    keep: bool


def estimate_batch(evidence: Evidence, variants: Sequence[Filter]) -> Iterator[dict[str, Any]]:
    def structure(f: Filter) -> tuple[Any, ...]:
        return f.estimator, f.neighbour_cutoff, f.targets, f.force_scale, f.smooth

    def compute(group: list[Filter]) -> Iterator[dict[str, Any]]:
        if group[0].estimator == "ptv":
            return iter(_estimate(evidence, group[:1], []) * len(group))
        results = _estimate(evidence, group, [])
        return (_without_diverged(evidence, *each) for each in zip(group, results, strict=True))

    return in_groups(variants, key=structure, compute=compute, window=_VARIANTS_PER_BANK)


def _without_diverged(
    evidence: Evidence, settings: Filter, outputs: dict[str, Any]
) -> dict[str, Any]:
    """Score again where a filter diverged, so that its member stays out of the sums."""
    sound = np.isfinite(outputs["nll"] + outputs["estimate_mse"] + outputs["velocity_mse"])
    if sound.all():
        return outputs
    rows = np.flatnonzero(~sound).tolist()
    failed = dict.fromkeys(rows, "the filter diverged")
    return _estimate(evidence, [settings], rows)[0] | {"failed": failed}


def _estimate(evidence: Evidence, group: list[Filter], left_out: list[int]) -> list[dict[str, Any]]:
    """Run filters that differ only in their noises."""
    settings = group[0]
    targets = count_targets(settings.targets, evidence.physics.particles)
    reference = evidence.reference._replace(targets=targets)
    tally = Tally(reference, evidence.members, len(group), keep=evidence.keep)
    if settings.estimator == "ptv":
        tally.score_positions(evidence.measured, left_out, hold=True)
        return tally.estimate_outputs(has_covariance=False)
    noises = [
        make_noise(f.sigma_q, f.sigma_r, on_position=noise_is_on_position(f, evidence.dynamics))
        for f in group
    ]
    run = _run_joint if settings.estimator == "ekf-joint" else _run_separate
    for slots, judge in tally.judges(left_out):
        run(
            evidence.measured,
            _force_model(evidence, settings, slots),
            settings,
            noises,
            slots,
            judge,
        )
    return tally.estimate_outputs(has_covariance=True)


def _force_model(evidence: Evidence, settings: Filter, slots: Slots) -> tuple[ForceLaw, Array]:
    """Return the filter's force law, and the steady acceleration on each slot."""
    scale = 0.0 if settings.estimator == "kalman" else settings.force_scale
    whole = force_law(evidence.physics)
    law = whole = whole._replace(strength=scale * whole.strength, trap=scale * whole.trap)
    steady = by_slot(law.trap * evidence.trap_centre, slots.row)
    if settings.neighbour_cutoff != "auto":
        cutoff = settings.neighbour_cutoff * evidence.physics.spacing
        law = whole._replace(cutoff=min(cutoff, whole.cutoff))
        # The trap balances all pair forces, so the dropped ones return as their value at the
        # particles' mean measured positions.
        mean, grid = _mean_positions(evidence.measured, slots), grid_for(law.particles)
        dropped = pushes(whole, grid, mean, steady, mean) - pushes(law, grid, mean, steady, mean)
        steady += np.nan_to_num(dropped[:2])
    return law, steady


def _mean_positions(measured: Array, slots: Slots) -> Array:
    tracks = measured[slots.row, :, slots.particle].transpose(2, 0, 1).copy()
    whole = np.isfinite(tracks).all(0)
    counts = whole.sum(-1)
    return np.where(whole, tracks, 0).sum(-1) / np.where(counts, counts, np.nan)


def _run_separate(
    measured: Array,
    forces: tuple[ForceLaw, Array],
    settings: Filter,
    noises: list[Noise],
    slots: Slots,
    judge: Judge,
) -> None:
    law, steady = forces
    tracked, grid = settings.estimator == "ekf-tracked", grid_for(law.particles)
    size = slots_for(law.particles if tracked else judge.reference.targets, judge.reference)
    if not settings.smooth:
        bank = make_bank(noises, size, steady, tracked=tracked)
        run_filters(law, grid, slots, measured, bank, judge, None)
        return
    history = make_history(measured.shape[1], slots_for(judge.reference.targets, judge.reference))
    for variant, noise in enumerate(noises):
        bank = make_bank([noise], size, steady, tracked=tracked)
        run_filters(law, grid, slots, measured, bank, None, history)
        smooth_history(history, noise)
        score_history(slots, history, judge, variant)


def _run_joint(
    measured: Array,
    forces: tuple[ForceLaw, Array],
    settings: Filter,
    noises: list[Noise],
    slots: Slots,
    judge: Judge,
) -> None:
    (law, steady), frames = forces, measured.shape[1]
    history = make_history(frames, len(slots.row))
    joint = make_joint(law.particles, frames if settings.smooth else 2)
    for variant, noise in enumerate(noises):
        run_joint(law, slots, measured, steady, noise, joint, history)
        if settings.smooth:
            smooth_joint(law, steady, noise, joint, history)
        score_history(slots, history, judge, variant)
