"""The last stage: filter the measurements, and score the estimates."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstudy.dust.routes import filters_as_on_footage
from mcstudy.dust.scoring import BatchScores
from mcstudy.dust.sharing import in_groups
from mcstudy.kernels.filtering.score import Reference
from mcstudy.physics.lattice import Array
from mcstudy.tracking.filtering.batch import MemberBatch, score_results
from mcstudy.tracking.filtering.estimator import count_targets
from mcstudy.tracking.filtering.estimators.adaptive import AUTO
from mcstudy.tracking.filtering.field import believed_field
from mcstudy.tracking.filtering.run import TrackFilter
from mcstudy.tracking.parameters import Link

_VARIANTS_PER_BANK = 32
_DIVERGED_PX = 1e6


@dataclass(frozen=True)
class BatchInputs:
    """What the filters of a batch are told, and the truth that scores them."""

    link: Link
    measured: Array
    linked_rows: Array | None
    trap_centre: Array
    members: np.ndarray
    reference: Reference
    keep: bool


def estimate_batch(seen: BatchInputs, variants: Sequence[TrackFilter]) -> Iterator[dict[str, Any]]:
    def identity(asked: TrackFilter) -> Hashable:
        return asked.estimator.identity(asked.settings, asked.context)

    def structure(asked: TrackFilter) -> Hashable:
        """Variants that agree in this can run together."""
        method, settings = asked.estimator, asked.settings
        if not method.shared or filters_as_on_footage(seen.link, settings):
            return method, settings.targets, identity(asked), None
        own = (getattr(settings, name) for name in method.parameters if name not in method.shared)
        return method, settings.targets, *own

    def compute(group: list[TrackFilter]) -> Iterator[dict[str, Any]]:
        keys = list(map(identity, group))
        distinct = dict(zip(keys, group, strict=True))
        results = dict(zip(distinct, _sound_estimates(seen, [*distinct.values()]), strict=True))
        return map(results.__getitem__, keys)

    return in_groups(variants, key=structure, compute=compute, window=_VARIANTS_PER_BANK)


def _sound_estimates(seen: BatchInputs, group: list[TrackFilter]) -> Iterator[dict[str, Any]]:
    """Score again where a filter diverged, so that its member stays out of the sums."""
    for asked, outputs in zip(group, _estimate(seen, group, []), strict=True):
        nll = outputs["nll"] if asked.estimator.has_covariance else 0
        sound = np.isfinite(outputs["velocity_mse"] + nll)
        if rows := np.flatnonzero(~(sound & (outputs["estimate_mse"] < _DIVERGED_PX**2))).tolist():
            failed = dict.fromkeys(rows, f"{asked.estimator.label} diverged")
            outputs = _estimate(seen, [asked], rows)[0] | {"failed": failed}
        yield outputs


def _estimate(
    seen: BatchInputs, group: list[TrackFilter], left_out: list[int]
) -> list[dict[str, Any]]:
    """Return the outputs of filters that can run together."""
    first, filters = group[0], [each.pilot() for each in group]
    targets = count_targets(first.settings.targets, seen.measured.shape[2])
    scores = BatchScores(
        seen.reference._replace(targets=targets), seen.members, len(group), keep=seen.keep
    )
    is_fitted = filters_as_on_footage(seen.link, first.settings)
    with scores.scoring(left_out) as layouts:
        fields = [
            believed_field(filters[0], seen.trap_centre, seen.measured, s) for s, _ in layouts
        ]
        for field, (slots, scorer) in zip(fields, layouts, strict=True):
            batch = MemberBatch(field, slots, seen.measured, scorer, seen.members)
            if is_fitted:
                score_results(batch, 0, lambda row: _fitted(seen, first, row))
            else:
                first.estimator.load().filter_members(batch, filters)
    return scores.estimate_outputs(has_covariance=first.estimator.has_covariance is not False)


def _fitted(seen: BatchInputs, asked: TrackFilter, row: int) -> np.ndarray:
    from mcstudy.dust.as_footage import filter_member

    plasma = None if asked.estimator is AUTO else asked.context.plasma
    asked = replace(
        asked, context=asked.context._replace(plasma=plasma, member=int(seen.members[row]))
    )
    tables = seen.linked_rows if seen.link.method.models_motion else None
    return filter_member(asked, seen.measured[row], None if tables is None else tables[row])
