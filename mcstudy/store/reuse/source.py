"""The older store: whether a study may take from it, and which of its chunks serve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mcstudy.common.errors import InputError
from mcstudy.model.parameters import show
from mcstudy.store.files import Files, before_any_work
from mcstudy.store.history import ACCEPT, Change, Comparison, Compatibility, accepted_changes
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest, Writer
from mcstudy.store.metadata import read_coordinates, stored_axes
from mcstudy.store.reading import FIX, describe_store
from mcstudy.store.receipts import RECEIPTS, Receipt, chunks_in, receipt_key
from mcstudy.store.reuse.overlap import Overlap

_WITHOUT = "Leave out --reuse"


@dataclass(frozen=True)
class ReusedChunk:
    """A chunk of the older store. It serves only while its files have these checksums."""

    chunk: int
    members: range
    checksums: dict[str, int]


class OldStore:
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
            raise self.refusal("it holds a replay or a holdout")
        if old.model != study.model.name:
            raise self.refusal(f"the model was {show(old.model)}, and is {show(study.model.name)}")
        if old.study["seed"] != study.seed:
            raise self.refusal(f"the seed was {old.study['seed']}, and is {study.seed}")
        if (axes := stored_axes(files, old)) is None:
            raise InputError(f"{files.name} has a missing or damaged coordinate. {FIX}")
        for name in (*old.parameters, *(name for axis in axes for name in axis.columns)):
            if name not in layout.plan.wiring.parameters:
                raise self.refusal(f"the model no longer has the parameter {show(name)}")
        self.overlap = Overlap(layout.plan, old.parameters, axes)
        if not len(self.overlap.shared):
            raise self.refusal(self.overlap.why_none())
        for name in layout.plan.outputs:
            if name not in stored:
                raise self.refusal(f'it does not store "{name}", so every point must be computed')
        self.arrays = [stored[array.name] for array in layout.arrays]
        self.has_same_arrays = len(stored) == len(self.arrays)
        for fault in self._reshaped(layout):
            raise self.refusal(fault)

    def refusal(self, reason: str) -> InputError:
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


class ReuseSource(OldStore):
    """The driver's view of an `OldStore`, with its chunks.

    Attributes:
        compat: How the present code differs from that which last wrote it.
    """

    @before_any_work()
    def __init__(self, files: Files, layout: Layout, *, accept_changes: bool) -> None:
        super().__init__(files, layout)
        self._accept, self._has_sums = accept_changes, layout.has_sums
        self.compare_with(Manifest.of(layout))
        for sentence in () if accept_changes else accepted_changes(self.manifest):
            raise InputError(
                f"{files.name} holds results of more than one code, which are never mixed unasked. "
                f"{sentence} {_WITHOUT}, or take them with {ACCEPT}."
            )
        self._size = self.manifest.members_per_chunk
        self._chunks = {each.chunk: each for each in self._scan()}
        if not self._chunks:
            raise InputError(f"{files.name} has no finished members to reuse. {_WITHOUT}.")
        if min(self._chunks) * self._size >= layout.study.members:
            raise self.refusal(f"it lacks the first {layout.study.members:,} members")

    def compare_with(self, given: Manifest) -> None:
        self._given, change = given, Change.between(self.manifest, given)
        self.compat = Compatibility(
            self.files.name, "store", change, self._accept, instead=_WITHOUT
        )

    def chunk_size(self, planned: int, asked: int | None) -> int:
        """Return the chunk for a new store. A sum over a chunk cannot be cut."""
        is_single = self._chunks[max(self._chunks)].members.stop <= min(planned, self._size)
        if not self._has_sums or planned % self._size == 0 or is_single:
            return planned
        if asked is not None:
            raise InputError(
                f"{self.files.name} holds sums over chunks of {self._size:,} members, which "
                f"cannot be cut into chunks of {asked:,}. Give a multiple as --chunk-size, or none."
            )
        return self._size

    def reused(self, members: range) -> tuple[ReusedChunk, ...]:
        """Return the chunks that serve one of the new store. A last one's sums cannot grow."""
        chunks = range(members.start // self._size, -(-members.stop // self._size))
        return tuple(
            old
            for old in (self._chunks[chunk] for chunk in chunks if chunk in self._chunks)
            if (_tiles(old.members, members, self._size) if self._has_sums else True)
            and common(old.members, members)
        )

    def admit(self, check: Comparison) -> Writer | None:
        """Return the record of taking results from other code, if any, or refuse to."""
        earlier = [c for w in self.manifest.history if w.accepted for c in w.changes]
        if not (self.compat.change or earlier or check.differing):
            return None
        writer = self.compat.admit(self._given, check, 0)
        changes, accepted = [*earlier, *writer.changes], writer.accepted or bool(earlier)
        return replace(writer, changes=changes, accepted=accepted, reused=True)

    def _scan(self) -> Iterator[ReusedChunk]:
        chunks = sorted(chunks_in(self.files, RECEIPTS))
        contents = self.files.read_many([*map(receipt_key, chunks)])
        for chunk, content in zip(chunks, contents, strict=True):
            if receipt := Receipt.decode(content):
                first = chunk * self._size
                yield ReusedChunk(chunk, range(first, first + receipt.members), receipt.checksums)


def common(some: range, others: range) -> range:
    return range(max(some.start, others.start), min(some.stop, others.stop))


def _tiles(old: range, new: range, size: int) -> bool:
    return common(old, new) == old and (len(old) == size or old.stop == new.stop)
