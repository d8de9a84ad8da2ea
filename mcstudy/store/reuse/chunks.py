"""Taking what an older store holds of a chunk."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcstudy.engine.faults import Failure
from mcstudy.engine.partial_results import PartialResults, variants_at
from mcstudy.store.arrays import FAILED, NOT_NEEDED
from mcstudy.store.receipts import Receipt, read_chunk
from mcstudy.store.reuse.source import OldStore, ReusedChunk, common


class ChunkReuse:
    """Some members of a new store, at some points or all. Damaged old chunks are skipped."""

    def __init__(
        self, old_store: OldStore, members: range, points: Sequence[int], *, retry_failed: bool
    ) -> None:
        self._old_store, self._members, self._overlap = old_store, members, old_store.overlap
        wanted = np.array(points or range(len(self._overlap.places)))
        self._shared = wanted[self._overlap.places[wanted] >= 0]
        # An array that only the older store keeps may be what failed a member.
        self._keeps_failures = old_store.has_same_arrays and not retry_failed

    def load(self, old: ReusedChunk) -> list[PartialResults]:
        """Return what a chunk of the older store has of them."""
        (*outputs, status), overlap, shared = self._old_store.arrays, self._overlap, self._shared
        if not len(shared):
            return []
        stored = read_chunk(self._old_store.files, self._old_store.arrays, old.chunk)
        if stored is None or stored[1].checksums != old.checksums:
            return []
        contents, receipt = stored
        found = {each.name: contents[each.key(old.chunk)] for each in self._old_store.arrays}
        size = status.chunk_shape["member"]
        flags = status.decode(found["status"]).reshape(-1, size)[overlap.places[shared]]
        failing = old.members.start + np.flatnonzero((flags == FAILED).any(axis=0))
        failures, again = self._failures(receipt, set(failing.tolist()))
        members = np.array([m for m in common(old.members, self._members) if m not in again])
        if not len(members) or (again and any("chunk" in each.chunk_shape for each in outputs)):
            return []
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
        flags = flags[:, places]
        whole = PartialResults(shared, members, arrays, flags == FAILED, failures, warnings)
        return list(whole.cut(overlap.plan, flags != NOT_NEEDED))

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
