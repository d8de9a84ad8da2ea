"""Points of a store, scored as trials are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mcstudy.model.metrics import Metric, Nonuniformity
from mcstudy.results.samples import Samples
from mcstudy.results.statistics import Array
from mcstudy.store.arrays import DONE
from mcstudy.tuning.problem import MOST_RESULT_BYTES, Problem
from mcstudy.tuning.scoring import Measured, measure, sample_of
from mcstudy.tuning.space import Params


def measured_in(
    problem: Problem, store: Samples, points: Sequence[Params], places: Array, members: int
) -> Iterator[Measured]:
    """Score points on a store's first members. ``places`` numbers their scenarios in its sweep."""
    is_whole = members == store.manifest.members  # A sum over members cannot be cut.
    metrics = {
        name: metric
        for name, metric in problem.metrics.items()
        if all(output in store.source for output in metric.outputs)
        and (is_whole or not isinstance(metric, Nonuniformity))
    }
    trial_bytes = problem.trial_bytes * members / len(problem.members)
    step = max(int(MOST_RESULT_BYTES // trial_bytes), 1)
    for first in range(0, len(points), step):
        some = places[first : first + step]
        slabs = {k: _read(store, metric, some, members) for k, metric in metrics.items()}
        failed = status_at(store, some, members) != DONE
        for row, point in enumerate(points[first : first + step]):
            sample = sample_of(problem, {k: slab[row] for k, slab in slabs.items()}, failed[row])
            if sample.lost.any():
                member = sample.lost.any(axis=0).argmax() + (store.manifest.first_member or 0)
                sample = replace(sample, fault=f"Member {member} has no value in {store.name}.")
            yield measure(problem, point, sample)


def status_at(store: Samples, places: Array, members: int) -> Array:
    status = store.source["status"].isel({"member": slice(members)}).values
    return np.asarray(status.reshape(-1, members)[places])


def _read(store: Samples, metric: Metric, places: Array, members: int) -> Array:
    """A metric lacks the dimensions of the sweep that do not affect it."""
    sizes, own = store.counts["members"].sizes, store.dims(metric)
    cells = np.arange(np.prod([sizes[dim] for dim in own], dtype=int))
    cells = cells.reshape([size if dim in own else 1 for dim, size in sizes.items()])
    rows = np.broadcast_to(cells, tuple(sizes.values())).ravel()[places]
    most = None if isinstance(metric, Nonuniformity) else members
    parts: list[Array] = []
    for slab in store.slabs(metric):
        parts.append(slab.reshape(-1, *slab.shape[len(own) :])[rows])
        if most and sum(part.shape[-1] for part in parts) >= most:
            break
    return np.concatenate(parts, axis=-1)[..., :most]
