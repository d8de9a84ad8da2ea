"""The older store: whether a study may take from it, and which of its chunks serve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mcstudy.common.errors import InputError
from mcstudy.model.parameters import show
from mcstudy.store.files import Files, before_any_work
from mcstudy.store.history import ACCEPT, Change, Check, Passage, accepted_changes
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest, Writer
from mcstudy.store.metadata import read_coordinates, stored_axes
from mcstudy.store.reading import MEND, describe_store
from mcstudy.store.receipts import RECEIPTS, Receipt, chunks_in, receipt_key
from mcstudy.store.reuse.overlap import Overlap

_WITHOUT = "Leave out --reuse"


@dataclass(frozen=True)
class Loan:
    """A chunk of the older store. It serves only while its files have these checksums."""

    chunk: int
    members: range
    checksums: dict[str, int]


class Source:
    """An older store that shares points with a study, or else an `InputError`.

    Attributes:
        arrays: Its own form of each array of the study's layout.
    """

    @before_any_work()
    def __init__(self, files: Files, layout: Layout) -> None:
        self.files = files
        self.manifest, stored = describe_store(files)
        study, old = layout.study, self.manifest
        if old.first_member is not None:
            raise self.nothing("it holds a replay or a holdout")
        if old.model != study.model.name:
            raise self.nothing(f"the model was {show(old.model)}, and is {show(study.model.name)}")
        if old.study["seed"] != study.seed:
            raise self.nothing(f"the seed was {old.study['seed']}, and is {study.seed}")
        if (axes := stored_axes(files, old)) is None:
            raise InputError(f"{files.name} has a missing or damaged coordinate. {MEND}")
        for name in (*old.parameters, *(name for axis in axes for name in axis.columns)):
            if name not in layout.plan.wiring.parameters:
                raise self.nothing(f"the model no longer has the parameter {show(name)}")
        self.overlap = Overlap(layout.plan, old.parameters, axes)
        if not len(self.overlap.shared):
            raise self.nothing(self.overlap.why_none())
        for name in layout.plan.outputs:
            if name not in stored:
                raise self.nothing(f'it does not store "{name}", so every point must be computed')
        self.arrays = [stored[array.name] for array in layout.arrays]
        self.has_same_arrays = len(stored) == len(self.arrays)
        for fault in self._reshaped(layout):
            raise self.nothing(fault)

    def nothing(self, reason: str) -> InputError:
        return InputError(
            f"{self.files.name} shares nothing with this study: {reason}. "
            f"{_WITHOUT}, or undo the change."
        )

    def _reshaped(self, layout: Layout) -> Iterator[str]:
        """Name what it stores in another form. Sizes that vary over a sweep are padded."""
        plan, swept = layout.plan, {*self.manifest.sweep}
        for old, new in zip(self.arrays, layout.arrays, strict=True):
            dims = [dim for dim in new.chunk_shape if dim not in layout.study.sweep]
            if old.dtype != new.dtype or [d for d in old.chunk_shape if d not in swept] != dims:
                yield f'the shape or the type of "{new.name}" has changed'
        own = [*{dim: 0 for name in plan.outputs for dim in plan.wiring.outputs[name].dims}]
        for dim, labels in read_coordinates(self.files, own).items():
            sizes = plan.sizes_of(dim)
            needed = list(plan.labels[dim][: max(sizes[point] for point in self.overlap.shared)])
            if labels[: len(needed)] != needed:
                yield f'the labels of "{dim}" have changed'


class Lending:
    """The driver's view of a `Source`.

    Attributes:
        passage: How the present code differs from that which last wrote it.
    """

    def __init__(self, files: Files, layout: Layout, *, accept_changes: bool) -> None:
        self.source = Source(files, layout)
        self._given, self._has_sums = Manifest.of(layout), layout.has_sums
        old = self.source.manifest
        change = Change.between(old, self._given)
        self.passage = Passage(files.name, "store", change, accept_changes, instead=_WITHOUT)
        for sentence in () if accept_changes else accepted_changes(old):
            raise InputError(
                f"{files.name} holds results of more than one code, which are never mixed unasked. "
                f"{sentence} {_WITHOUT}, or take them with {ACCEPT}."
            )
        self._size = old.members_per_chunk
        with before_any_work():
            self._loans = {loan.chunk: loan for loan in self._survey()}
        if not self._loans:
            raise InputError(f"{files.name} has no finished members to reuse. {_WITHOUT}.")
        if min(self._loans) * self._size >= layout.study.members:
            raise self.source.nothing(f"it lacks the first {layout.study.members:,} members")

    def chunk_size(self, planned: int, asked: int | None) -> int:
        """Return the chunk for a new store. A sum over a chunk cannot be cut."""
        is_single = self._loans[max(self._loans)].members.stop <= min(planned, self._size)
        if not self._has_sums or planned % self._size == 0 or is_single:
            return planned
        if asked is not None:
            raise InputError(
                f"{self.source.files.name} holds sums over chunks of {self._size:,} members, which "
                f"cannot be cut into chunks of {asked:,}. Give a multiple as --chunk-size, or none."
            )
        return self._size

    def loans(self, members: range) -> tuple[Loan, ...]:
        """Return the chunks that serve one of the new store. A last one's sums cannot grow."""
        chunks = range(members.start // self._size, -(-members.stop // self._size))
        return tuple(
            loan
            for loan in (self._loans[chunk] for chunk in chunks if chunk in self._loans)
            if (_tiles(loan.members, members, self._size) if self._has_sums else True)
            and common(loan.members, members)
        )

    def admit(self, check: Check) -> Writer | None:
        """Return the record of taking results from other code, if any, or refuse to."""
        earlier = [c for w in self.source.manifest.history if w.accepted for c in w.changes]
        if not self.passage.change and not earlier:
            return None
        writer = self.passage.admit(self._given, check, 0)
        changes, accepted = [*earlier, *writer.changes], writer.accepted or bool(earlier)
        return replace(writer, changes=changes, accepted=accepted, reused=True)

    def _survey(self) -> Iterator[Loan]:
        chunks = sorted(chunks_in(self.source.files, RECEIPTS))
        contents = self.source.files.read_many([*map(receipt_key, chunks)])
        for chunk, content in zip(chunks, contents, strict=True):
            if receipt := Receipt.decode(content):
                first = chunk * self._size
                yield Loan(chunk, range(first, first + receipt.members), receipt.checksums)


def common(some: range, others: range) -> range:
    return range(max(some.start, others.start), min(some.stop, others.stop))


def _tiles(old: range, new: range, size: int) -> bool:
    return common(old, new) == old and (len(old) == size or old.stop == new.stop)
