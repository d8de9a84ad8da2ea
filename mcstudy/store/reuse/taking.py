"""Making a chunk from what an older store holds of it, and computing only the rest."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstudy.engine.batch import Array, Remark
from mcstudy.engine.evaluate import Results, blank_arrays, evaluate
from mcstudy.engine.faults import Failure, FirstFailures
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.plan import Plan
from mcstudy.engine.repeating import Repeating
from mcstudy.store.arrays import FAILED, is_sound
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import Receipt, chunk_keys
from mcstudy.store.reuse.source import Loan, Source, common

Chunk = tuple[dict[str, bytes], Receipt]


@dataclass(frozen=True)
class _Part:
    """The results of some members at some points of a plan.

    Attributes:
        rows: For each output, the plan's variants that it gives, and its own row for each.
    """

    points: Array
    members: Array
    rows: dict[str, tuple[Array, Array]]
    results: Results


class Taking:
    """One chunk of a new store. Loans that prove damaged are passed over.

    Attributes:
        taken: The members whose shared points come from the older store.
    """

    def __init__(
        self,
        layout: Layout,
        source: Source,
        members: range,
        loans: Sequence[Loan],
        *,
        retry_failed: bool,
    ) -> None:
        self._layout, self._source, self._members = layout, source, members
        self._overlap = source.overlap
        # An array that only the older store keeps may be what failed a member.
        self._keeps_failures = source.has_same_arrays and not retry_failed
        self._old = [part for loan in loans if (part := self._borrow(loan))]
        self.taken = [member for part in self._old for member in part.members.tolist()]

    def compute(self, invoker: Invoker, repeating: Repeating | None = None) -> Chunk:
        """Return the chunk's files and receipt, as `Layout.compute` does."""
        overlap, parts = self._overlap, self._old.copy()
        if self.taken and len(overlap.lacking):
            plan = overlap.lacking_plan
            part = self._fresh(plan, overlap.lacking, self.taken, invoker, repeating)
            for name, (variants, rows) in part.rows.items():  # Early stages may serve both.
                is_new = ~np.isin(variants, self._old[0].rows[name][0])
                part.rows[name] = variants[is_new], rows[is_new]
            parts.append(part)
        if rest := sorted({*self._members}.difference(self.taken)):
            points = np.arange(len(overlap.places))
            parts.append(self._fresh(overlap.plan, points, rest, invoker, repeating))
        return self._joined(parts)

    def as_stored(self) -> Chunk:
        """Return a chunk of nothing but what is taken."""
        return self._joined(self._old)

    def as_computed(self, invoker: Invoker) -> Chunk:
        """Return what the present code gives in place of `as_stored`."""
        plan, points = self._overlap.shared_plan, self._overlap.shared
        return self._joined([self._fresh(plan, points, self.taken, invoker, None)])

    def _fresh(
        self,
        plan: Plan,
        points: Array,
        members: list[int],
        invoker: Invoker,
        repeating: Repeating | None,
    ) -> _Part:
        seed, batch = self._layout.study.seed, self._layout.chunking.batch
        results = evaluate(plan, seed, members, batch=batch, invoker=invoker, repeating=repeating)
        rows = {}
        for name in plan.outputs:
            variants, firsts = self._variants(name, points)
            rows[name] = variants, np.array(plan.variant_at[plan.wiring.producers[name]])[firsts]
        return _Part(points, np.array(members), rows, results)

    def _variants(self, output: str, points: Array) -> tuple[Array, Array]:
        """Return an output's variants at some points, and the first of those points for each."""
        plan = self._overlap.plan
        at_points = np.array(plan.variant_at[plan.wiring.producers[output]])[points]
        return np.unique(at_points, return_index=True)

    def _borrow(self, loan: Loan) -> _Part | None:
        (*outputs, status), overlap = self._source.arrays, self._overlap
        keys = chunk_keys(self._source.arrays, loan.chunk)
        *contents, note = self._source.files.read_many(keys)
        found: dict[str, Any] = dict(
            zip((a.name for a in (*outputs, status)), contents, strict=True)
        )
        receipt = Receipt.decode(note)
        if receipt is None or not all(is_sound(c, loan.checksums.get(n)) for n, c in found.items()):
            return None
        flags = status.decode(found["status"]).reshape(-1, status.chunk_shape["member"])
        failed = flags[overlap.places[overlap.shared]] == FAILED
        failing = {loan.members.start + int(place) for place in np.flatnonzero(failed.any(axis=0))}
        failures, again = self._failures(receipt, failing)
        members = np.array([m for m in common(loan.members, self._members) if m not in again])
        if not len(members) or (again and self._layout.has_sums):
            return None
        places, arrays = members - loan.members.start, {}
        rows = {}
        for array in outputs:
            own = [array.chunk_shape[dim] for dim in overlap.plan.wiring.outputs[array.name].dims]
            variants, firsts = self._variants(array.name, overlap.shared)
            rows[array.name] = variants, overlap.cells(array, overlap.shared[firsts])
            values = array.decode(found[array.name])
            if "member" in array.chunk_shape:
                arrays[array.name] = values.reshape(-1, flags.shape[1], *own)[:, places]
            else:
                arrays[array.name] = values.reshape(-1, *own)
        is_first = loan.members.start in self._members  # Its warnings must count only once.
        remarks = Counter({r: n for r, n in receipt.remarks.items() if is_first or r.is_doubt})
        failures = [failure for failure in failures if failure.member in self._members]
        results = Results(overlap.plan, arrays, failed[:, places], failures, remarks)
        return _Part(overlap.shared, members, rows, results)

    def _failures(self, receipt: Receipt, failing: set[int]) -> tuple[list[Failure], set[int]]:
        """Return the errors that hold here too, and the members that must be computed again.

        Those are the ones that might pass in this run, or whose error arose at a point now gone.
        """
        failures, again = [], set()
        for failure in (each for each in receipt.failures if each.member in failing):
            variant = self._overlap.variant(failure.stage, failure.point)
            if variant is None or failure.passing or failure.is_deadly or not self._keeps_failures:
                again.add(failure.member)
            else:
                point = variant.plan.points.values(variant.point, variant.node.depends)
                failures.append(replace(failure, point=point))
        return [failure for failure in failures if failure.member not in again], again

    def _joined(self, parts: Sequence[_Part]) -> Chunk:
        plan, first = self._overlap.plan, self._members.start
        arrays = blank_arrays(plan, len(self._members))
        for name, whole in arrays.items():
            _fill(whole, name, plan, parts, first)
        failed = np.zeros((len(plan.points), len(self._members)), bool)
        for part in parts:
            failed[np.ix_(part.points, part.members - first)] = part.results.failed
        failures = FirstFailures(each for part in parts for each in part.results.failures).listed()
        remarks = sum((part.results.remarks for part in parts), Counter[Remark]())
        results = Results(plan, arrays, failed, failures, remarks)
        return self._layout.pack(results, first // self._layout.chunking.chunk)


def _fill(whole: Array, name: str, plan: Plan, parts: Iterable[_Part], first: int) -> None:
    """Put parts of an output in place. Beyond a variant's own shape, all is padding."""
    is_summed, is_begun = plan.wiring.outputs[name].summed, np.zeros(len(whole), bool)
    for part in parts:
        variants, rows = part.rows[name]
        values: Any = part.results.arrays[name][rows]
        sizes = zip(whole.shape, values.shape, strict=True)
        own: Any = [slice(min(pair)) for pair in sizes][1 if is_summed else 2 :]
        values = values[(..., *own)]
        if is_summed:
            values[is_begun[variants]] += whole[(variants[is_begun[variants]], *own)]
            whole[(variants, *own)], is_begun[variants] = values, True
        else:
            whole[(*np.ix_(variants, part.members - first), *own)] = values
