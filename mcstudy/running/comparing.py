"""On a worker: computing some members of a stored chunk again, and comparing them."""

import time
from collections.abc import Collection
from functools import partial

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.engine.evaluate import Results
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import draws_globally
from mcstudy.engine.partial_results import joined
from mcstudy.engine.repeatability import warned_outputs
from mcstudy.pool.context import Isolation
from mcstudy.pool.job import worker_context
from mcstudy.running.worker import JobSpec, WorkItem, compute_cells, reused_parts, stored_parts
from mcstudy.store.agreement import has_drifted, members_agree, sums_agree
from mcstudy.store.history import Comparison

_REPEATS = 2
_TICK_S = 0.05  # So that even a coarse clock has moved on.


def compare_chunk(
    spec: JobSpec,
    item: WorkItem,
    count: int,
    warnings: Collection[str],
    unseeded: bool,
    policy: Isolation,
) -> tuple[Comparison, Failure | None]:
    """The task: compare up to ``count`` members. Also return why any could not be computed.

    Args:
        warnings: Those of the store that wrote them.
        unseeded: Its first members found the global generators as they lay.
    """
    sample = _Sample(spec, item, count, policy)
    stored, plan, fresh = sample.stored, spec.layout.plan, sample.compute()
    names = [name for name in plan.outputs if plan.wiring.outputs[name].repeatable]
    differing = sample.differing(names, stored, fresh)
    batch = spec.chunking.batch
    if differing and count % batch and any(node.stage.batched for node in plan.variants):
        # A solver may take its steps for all the members of a batch, so take that as it was.
        return compare_chunk(spec, item, count + -count % batch, warnings, unseeded, policy)
    inexact = warned_outputs(warnings, plan.wiring).intersection(differing)
    if unseeded and any(map(draws_globally, plan.variants)):
        inexact.update(differing)
    again = fresh
    for _ in range(_REPEATS):  # In other batches, since the stored ones are not always known.
        if inexact != set(differing):
            time.sleep(_TICK_S)
            again = sample.compute(batch=max(min(count, batch, len(item.members)) // 2, 1))
            inexact.update(sample.differing(differing, fresh, again))
    by_member = (name for name in inexact if not plan.wiring.outputs[name].summed)
    drifted = [n for n in by_member if has_drifted(*(r.arrays[n] for r in (stored, fresh, again)))]
    comparison = Comparison(
        members=sample.compared(),
        differing=[name for name in differing if name not in inexact],
        complete=sample.obstacle is None and sample.is_whole,
        inexact=sorted(inexact),
        drifted=drifted,
    )
    return comparison, sample.obstacle


class _Sample:
    """The first members of a chunk, at the points at which they are stored.

    Attributes:
        is_whole: All that the chunk holds can be compared.
        obstacle: The first failure that says nothing of the model, as when a machine is at fault.
    """

    def __init__(self, spec: JobSpec, item: WorkItem, count: int, policy: Isolation) -> None:
        self._spec, self._item, self._policy = spec, item, policy
        parts = reused_parts(spec, item) if item.reused else stored_parts(spec, item.chunk)
        self.stored = joined(spec.layout.plan, item.members, parts)
        absent, failed = self.stored.absent, self.stored.failed
        self._cells: Array = np.ones_like(failed) if absent is None else ~absent
        held = np.flatnonzero(self._cells.any(axis=0))
        fatal = [each.member - item.members.start for each in self.stored.failures if each.is_fatal]
        self._places = np.setdiff1d(held, fatal)[:count]
        self._cells[:, np.setdiff1d(held, self._places)] = False
        self._has_sums = len(self._places) == len(held)
        self.is_whole = len(held) <= count and (self._has_sums or not spec.layout.has_sums)
        self.obstacle: Failure | None = None

    def compute(self, batch: int | None = None) -> Results:
        spec, item = self._spec, self._item
        compute = partial(compute_cells, spec, item, self._cells, batch=batch)
        parts = worker_context(spec.job).work(self._policy, compute)
        results = joined(spec.layout.plan, item.members, parts)
        for failure in (each for each in results.failures if each.transient or each.is_timeout):
            place = failure.member - item.members.start
            self._places = self._places[self._places != place]
            if (self._cells & ~self.stored.failed)[:, place].any():
                self.obstacle = self.obstacle or failure
        if self._spec.layout.has_sums and (
            self.obstacle or (self.stored.failed & ~results.failed).any()
        ):
            self._has_sums = self.is_whole = False
        return results

    def compared(self) -> int:
        """Return how many of the members have a stored value."""
        return int((self._cells & ~self.stored.failed)[:, self._places].any(axis=0).sum())

    def differing(self, names: Collection[str], old: Results, new: Results) -> list[str]:
        had_failed = np.asarray(self.stored.failed.any(axis=0))

        def agree(name: str) -> bool:
            if old.plan.wiring.outputs[name].summed:
                return not self._has_sums or sums_agree(old.arrays[name], new.arrays[name])
            return members_agree(old.arrays[name], new.arrays[name], self._places, had_failed)

        return [name for name in names if not agree(name)]
