"""Taking what an older store holds of a chunk, and computing only the rest."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcstudy.engine.batch import Array
from mcstudy.engine.faults import Failure
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.partial_results import PartialResults, variants_at
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.store.arrays import FAILED
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import Receipt, read_chunk
from mcstudy.store.reuse.source import OldStore, ReusedChunk, common


class ChunkReuse:
    """Some members of a new store, at some points or all. Damaged old chunks are skipped.

    Attributes:
        stored: What comes from the older store.
        taken: The members of that.
    """

    def __init__(
        self,
        layout: Layout,
        old_store: OldStore,
        members: range,
        points: Sequence[int],
        reused: Sequence[ReusedChunk],
        *,
        retry_failed: bool,
    ) -> None:
        self._layout, self._old_store, self._members = layout, old_store, members
        self._overlap = old_store.overlap
        self._points = np.array(points or range(len(layout.plan.points)))
        is_shared = self._overlap.places[self._points] >= 0
        self._shared, self._lacking = self._points[is_shared], self._points[~is_shared]
        # An array that only the older store keeps may be what failed a member.
        self._keeps_failures = old_store.has_same_arrays and not retry_failed
        self.stored = [part for old in reused if is_shared.any() and (part := self._load(old))]
        self.taken = [member for part in self.stored for member in part.members.tolist()]

    def complete(self, invoker: Invoker, repeat: RepeatCheck | None = None) -> list[PartialResults]:
        """Return what is stored, and the rest."""
        parts = self.stored.copy()
        if self.taken and len(self._lacking):
            parts.append(self._compute(self._lacking, self.taken, invoker, repeat))
            for name, (points, values) in parts[-1].arrays.items():  # Early stages may serve both.
                variants = variants_at(self._layout.plan, name)
                is_new = ~np.isin(variants[points], variants[self._shared])
                parts[-1].arrays[name] = points[is_new], values[is_new]
        if rest := sorted({*self._members}.difference(self.taken)):
            parts.append(self._compute(self._points, rest, invoker, repeat))
        return parts

    def again(self, invoker: Invoker) -> list[PartialResults]:
        """Return what the present code gives in place of what is stored."""
        return [self._compute(self._shared, self.taken, invoker, None)]

    def _compute(
        self, points: Array, members: list[int], invoker: Invoker, repeat: RepeatCheck | None
    ) -> PartialResults:
        options = {"batch": self._layout.chunking.batch, "invoker": invoker, "repeat": repeat}
        return self._overlap.subplan(points).compute(self._layout.study.seed, members, **options)

    def _load(self, old: ReusedChunk) -> PartialResults | None:
        (*outputs, status), overlap, shared = self._old_store.arrays, self._overlap, self._shared
        stored = read_chunk(self._old_store.files, self._old_store.arrays, old.chunk)
        if stored is None or stored[1].checksums != old.checksums:
            return None
        contents, receipt = stored
        found = {each.name: contents[each.key(old.chunk)] for each in self._old_store.arrays}
        size = status.chunk_shape["member"]
        failed = status.decode(found["status"]).reshape(-1, size)[overlap.places[shared]] == FAILED
        failing = {old.members.start + int(place) for place in np.flatnonzero(failed.any(axis=0))}
        failures, again = self._failures(receipt, failing)
        members = np.array([m for m in common(old.members, self._members) if m not in again])
        if not len(members) or (again and self._layout.has_sums):
            return None
        places, arrays = members - old.members.start, {}
        for array in outputs:
            output = overlap.plan.wiring.outputs[array.name]
            firsts = np.unique(variants_at(overlap.plan, array.name)[shared], return_index=True)[1]
            shape = [
                -1,
                *[size] * (not output.summed),
                *(array.chunk_shape[d] for d in output.dims),
            ]
            rows = overlap.cells(array, shared[firsts])
            cells = rows if output.summed else np.ix_(rows, places)
            arrays[array.name] = (
                shared[firsts],
                array.decode(found[array.name]).reshape(shape)[cells],
            )
        # Its warnings go by chunk, and must be counted once.
        is_first = old.members.start in self._members and shared[0] == overlap.shared[0]
        warnings = Counter({r: n for r, n in receipt.warnings.items() if is_first or r.on_result})
        failures = [failure for failure in failures if failure.member in self._members]
        return PartialResults(shared, members, arrays, failed[:, places], failures, warnings)

    def _failures(self, receipt: Receipt, failing: set[int]) -> tuple[list[Failure], set[int]]:
        """Return the errors that hold here too, and the members that must be computed again.

        Those are the ones that might pass in this run, or whose error arose at a point now gone.
        """
        failures, again = [], set()
        for failure in (each for each in receipt.failures if each.member in failing):
            variant = self._overlap.variant(failure.stage, failure.point)
            if variant is None or failure.transient or failure.is_fatal or not self._keeps_failures:
                again.add(failure.member)
            else:
                point = variant.plan.points.values(variant.point, variant.node.depends)
                failures.append(replace(failure, point=point))
        return [failure for failure in failures if failure.member not in again], again
