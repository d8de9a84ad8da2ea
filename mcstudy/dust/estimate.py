"""The last stage: filter the measurements, and score the estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mcstudy.dust.scoring import Tally, slots_for
from mcstudy.dust.sharing import in_groups
from mcstudy.kernels.filtering.ekf import STATE_ROWS, Noise, make_noise
from mcstudy.kernels.filtering.imm import IMM_ROWS, Switching
from mcstudy.kernels.filtering.imm_smoother import smooth_modes
from mcstudy.kernels.filtering.joint import make_joint, run_joint, smooth_joint
from mcstudy.kernels.filtering.joint_motion import make_cell
from mcstudy.kernels.filtering.score import Judge, Reference
from mcstudy.kernels.filtering.scored_runs import (
    make_bank,
    make_history,
    run_filters,
    score_history,
    smooth_history,
)
from mcstudy.kernels.filtering.stepping import Verlet, make_verlet
from mcstudy.kernels.motion.slots import Slots
from mcstudy.kernels.motion.yukawa import Field
from mcstudy.kernels.vector.simd import LANES
from mcstudy.physics.kernel_arguments import grid_for
from mcstudy.physics.lattice import Array
from mcstudy.physics.units import Physics
from mcstudy.tracking.field import believed_field
from mcstudy.tracking.parameters import (
    TRACKED_ESTIMATORS,
    Filter,
    count_targets,
    noise_is_on_position,
    steps_by_verlet,
)

_VARIANTS_PER_BANK = 32
_DIVERGED_PX = 1e6
_NOISES = {"sigma_q", "sigma_r", "process_noise", "push_sigma", "push_on_chance", "push_off_chance"}
_STRUCTURE = attrgetter(*(name for name in Filter.model_fields if name not in _NOISES))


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


class _Pass(NamedTuple):
    """One layout of the batch, as the kernels take it."""

    field: Field
    slots: Slots
    measured: Array
    judge: Judge
    verlet: Verlet | None


def estimate_batch(evidence: Evidence, variants: Sequence[Filter]) -> Iterator[dict[str, Any]]:
    def compute(group: list[Filter]) -> Iterator[dict[str, Any]]:
        if group[0].estimator == "ptv":
            return iter(_estimate(evidence, group[:1], []) * len(group))
        results = _estimate(evidence, group, [])
        return (_without_diverged(evidence, *each) for each in zip(group, results, strict=True))

    return in_groups(variants, key=_STRUCTURE, compute=compute, window=_VARIANTS_PER_BANK)


def _without_diverged(
    evidence: Evidence, settings: Filter, outputs: dict[str, Any]
) -> dict[str, Any]:
    """Score again where a filter diverged, so that its member stays out of the sums."""
    sound = np.isfinite(outputs["nll"] + outputs["velocity_mse"])
    sound &= outputs["estimate_mse"] < _DIVERGED_PX**2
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
    physics, centre, measured = evidence.physics, evidence.trap_centre, evidence.measured
    verlet = (
        make_verlet(settings.force_scale * physics.damping) if steps_by_verlet(settings) else None
    )
    with tally.judging(left_out) as batch:
        fields = [believed_field(physics, settings, centre, measured, slots) for slots, _ in batch]
        for field, (slots, judge) in zip(fields, batch, strict=True):
            run(_Pass(field, slots, measured, judge, verlet), group, noises)
    return tally.estimate_outputs(has_covariance=True)


def _run_separate(work: _Pass, group: list[Filter], noises: list[Noise]) -> None:
    (field, slots, measured, judge, verlet), settings = work, group[0]
    tracked, grid = settings.estimator in TRACKED_ESTIMATORS, grid_for(field.law.particles)
    scored = slots_for(judge.reference.targets, judge.reference)
    size = len(slots.row) if tracked else scored
    rows = IMM_ROWS if settings.estimator == "imm" else STATE_ROWS
    if not settings.smooth:
        bank = make_bank(noises, size, slots, tracked=tracked, rows=rows)
        run_filters(field, grid, slots, measured, bank, judge, None, verlet, _switchings(group))
        return
    history = make_history(measured.shape[1], scored, rows)
    for variant, noise in enumerate(noises):
        bank = make_bank([noise], size, slots, tracked=tracked, rows=rows)
        switchings = _switchings([group[variant]])
        run_filters(field, grid, slots, measured, bank, None, history, verlet, switchings)
        if switchings is None:
            smooth_history(history, noise, verlet)
        else:
            smooth_modes(history.states, history.pushes, noise, Switching(*switchings[0]), verlet)
        score_history(slots, history, judge, variant)


def _switchings(group: list[Filter]) -> Array | None:
    if group[0].estimator != "imm":
        return None
    return np.array(
        [Switching(f.push_sigma**2, f.push_on_chance, f.push_off_chance) for f in group]
    )


def _run_joint(work: _Pass, group: list[Filter], noises: list[Noise]) -> None:
    field, slots, measured, judge, verlet = work
    frames, smooth = measured.shape[1], group[0].smooth
    history = make_history(frames, len(slots.row))
    joint = make_joint(field.law.particles, frames if smooth else 2)
    cells = {lane: make_cell(field, lane) for lane in range(LANES) if slots.real[lane]}
    for variant, noise in enumerate(noises):
        for lane, cell in cells.items():
            states, positions = history.states, measured[slots.row[lane]]
            run_joint(cell, positions, noise, joint, states, history.nis, lane, verlet)
            if smooth:
                smooth_joint(cell, noise, joint, states, lane, verlet)
        score_history(slots, history, judge, variant)
