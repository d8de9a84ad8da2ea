"""The driver's side of a store: creating, resuming and growing it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.batch import Array
from mcstudy.engine.faults import Failure
from mcstudy.engine.repeatability import unsettled
from mcstudy.store.arrays import KEY_STYLES
from mcstudy.store.claim import Claim
from mcstudy.store.files import Files, before_any_work
from mcstudy.store.history import Change, Comparison, Compatibility, other_study, resumed
from mcstudy.store.layout import Layout, size_text
from mcstudy.store.manifest import Manifest, Writer
from mcstudy.store.metadata import find_manifest, reshaped, stored_axes, write_metadata
from mcstudy.store.receipts import RECEIPTS, Receipt, chunk_keys, verify_chunks
from mcstudy.store.reuse.source import ReusedChunk, ReuseSource, common
from mcstudy.study.study import resolved

_BLOCK_BYTES = 4096
_FILLS_IN = "it may also have computed earlier members that had failed, or that a point lacked"
_OF_THE_CODE = ("model_version", "code", "logic", "versions", "history", "warnings")


class OtherStudy(InputError):
    """A store holds a study other than the one that is to be run. ``fault`` says how it differs."""

    fault = ""


class Store:
    """A study's store as it stands, or would stand. Looking at it writes nothing.

    Attributes:
        exists: It has been begun.
        members: The size of the ensemble. A store never shrinks.
        counts: How many of those members each point is to have, if they have ever differed.
        held: For each intact chunk, how many members it holds.
        failures: For each chunk that has any, the errors of its members.
        warned: For each chunk that has any, how many warnings its stages raised.
        damaged: Chunks whose files do not match their receipts.
        has_results: Some member is done at some point.
        compat: What has changed in the code since the store was last written.
        reuse: The older store from which it takes what it can, if there is one.
    """

    def __init__(
        self,
        files: Files,
        layout: Layout,
        *,
        accept_changes: bool = False,
        retry_failed: bool = False,
        reuse: ReuseSource | None = None,
    ) -> None:
        self.files = files
        self.layout = layout
        self.reuse = reuse
        self.manifest = self._given = Manifest.of(layout)
        self.compat = Compatibility(files.name, "store", Change(), accept_changes)
        self._accept, self.retry_failed = accept_changes, retry_failed
        self.members = layout.study.members
        self.counts: Array | None = None
        self.held: dict[int, int] = {}
        self._held_counts: dict[int, Sequence[int]] = {}
        self.failures: dict[int, list[Failure]] = {}
        self.warned: dict[int, int] = {}
        self.damaged: list[int] = []
        self.has_results = False
        self.exists = False
        self.claim = Claim(files)
        self._is_admitted = False
        self._match()
        for name, place in self.layout.case_twins.items():
            if place >= len(KEY_STYLES):
                raise InputError(
                    f'Rename "{name}": a store can hold only {len(KEY_STYLES)} names that differ '
                    "in nothing but case."
                )

    @property
    def finished(self) -> int:
        """The members that are done or failed."""
        return sum(self.held.values())

    @property
    def failure(self) -> Failure | None:
        """The error of the first member that failed."""
        return self.failures[min(self.failures)][0] if self.failures else None

    def failed(self, chunk: int, *, transient: bool = False) -> tuple[int, ...]:
        """Return a chunk's members that failed at any point, or those that may pass on a retry."""
        failures = self.failures.get(chunk, ())
        return tuple(dict.fromkeys(f.member for f in failures if f.transient or not transient))

    @before_any_work()
    def scan(self) -> None:
        """Check every chunk against its receipt."""
        if not self.exists:
            return
        for chunk, receipt in verify_chunks(self.files, self.layout.arrays):
            if receipt is None:
                self.damaged.append(chunk)
            else:
                self.add_chunk(chunk, receipt)
                reached = chunk * self.layout.chunking.chunk + receipt.members
                if reached > self.members:
                    self.aim(reached)

    def add_chunk(self, chunk: int, receipt: Receipt) -> None:
        """Take note of a chunk that is in the store."""
        self.held[chunk], self._held_counts[chunk] = receipt.members, receipt.counts
        self.has_results |= receipt.done > 0
        self.failures.pop(chunk, None)
        if receipt.failures:
            self.failures[chunk] = receipt.failures
        if receipt.warnings:
            self.warned[chunk] = sum(
                n for each, n in receipt.warnings.items() if not each.on_result
            )
            self.manifest = self.manifest.with_warnings(receipt.warnings)

    def unfinished(self) -> Iterator[int]:
        """Yield the chunks that lack members."""
        return filter(self.lacking, range(self.layout.chunking.count(self.members)))

    def needs(self, chunk: int) -> Array:
        """Return how many of a chunk's members each point is to have."""
        members = self.layout.chunking.members_of(chunk, self.members)
        if self.counts is None:
            return np.full(len(self.layout.plan.points), len(members))
        return np.clip(self.counts - members.start, 0, len(members))

    def is_uneven(self, chunk: int) -> bool:
        """Tell whether some points have more of a chunk than others, or are to have."""
        if self.counts is None:
            return False
        return bool(np.ptp(self.needs(chunk)) or (chunk in self.held and self._held_counts[chunk]))

    def lacking(self, chunk: int) -> int:
        """Return how many members a chunk lacks, summed over the points."""
        held = self.held.get(chunk, 0)
        if self.counts is None:
            members = self.layout.chunking.members_of(chunk, self.members)
            return (len(members) - held) * len(self.layout.plan.points)
        by_point = (held and self._held_counts[chunk]) or held
        return int(np.maximum(self.needs(chunk) - by_point, 0).sum())

    def density(self, chunks: Sequence[int]) -> float:
        """Return the share of some unfinished chunks that has to be computed."""
        if self.counts is None or not chunks:
            return 1.0
        members = sum(len(self.layout.chunking.members_of(c, self.members)) for c in chunks)
        return sum(map(self.lacking, chunks)) / (members * len(self.counts))

    def reused(self, chunk: int) -> tuple[ReusedChunk, ...]:
        """Return what the older store has for a chunk."""
        members = self.layout.chunking.members_of(chunk, self.members)
        return self.reuse.reused(members) if self.reuse else ()

    def reusable(self, chunks: Iterable[int]) -> int:
        """Return for how many members of some chunks the older store has points."""
        spans = ((c, self.layout.chunking.members_of(c, self.members)) for c in chunks)
        return sum(len(common(each.members, span)) for c, span in spans for each in self.reused(c))

    def record(self, writer: Writer | None) -> None:
        """Note that results of other code are taken over, unless a run has done so before."""
        notes = [(w.changes, w.accepted) for w in self.manifest.history if w.reused]
        if writer and (writer.changes, writer.accepted) not in notes:
            self.manifest = replace(self.manifest, history=[*self.manifest.history, writer])
            self.save_manifest()

    def warn(self, warnings: Iterable[str]) -> None:
        """Add warnings that every summary is to repeat."""
        if (merged := sorted({*self.manifest.warnings, *warnings})) != self.manifest.warnings:
            self.manifest = replace(self.manifest, warnings=merged)
            self.save_manifest()

    def to_retry(self) -> dict[int, tuple[int, ...]]:
        """Return, by chunk, the failed members that this run is to compute again."""
        found = {c: self.failed(c, transient=not self.retry_failed) for c in self.failures}
        return {chunk: members for chunk, members in sorted(found.items()) if members}

    def comparable(self) -> list[int]:
        """Return the chunks that the last code to write would give again, as far as is known."""
        size = self.layout.chunking.chunk
        return sorted(chunk for chunk in self.held if self.manifest.is_comparable(chunk * size))

    def bytes_for(self, members: int) -> int:
        """Return at most what the chunks take on disk that are not begun, at some ensemble size."""
        chunks = self.layout.chunking.count(members) - len(self.held)
        size = self.layout.chunk_bytes + _BLOCK_BYTES * (len(self.layout.arrays) + 1)
        return chunks * size

    def files_for(self, members: int) -> int:
        """Return how many files and folders those chunks take, with a new store's metadata."""
        chunks = self.layout.chunking.count(members) - len(self.held)
        return chunks * self.layout.chunk_files + 6 * len(self.layout.arrays) * (not self.exists)

    def check_room(self, members: int) -> None:
        if (needed := self.bytes_for(members)) > (free := self.files.free_bytes()):
            raise InputError(
                f"The study is too large for the disk: {self.files.name} needs up to "
                f"{size_text(needed)} more, and {size_text(free)} is free. Make room, use fewer "
                "members, or keep fewer arrays."
            )
        if (files := self.files_for(members)) > (most := self.files.free_files()):
            fewer = "fewer members" if self.exists else "a larger --chunk-size"
            raise InputError(
                f"The study has too many files for the disk: {self.files.name} needs {files:,} "
                f"more, and only {most:,} inodes are free. Make room, or use {fewer}."
            )

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Claim the store, and scan it. Nothing in it changes before `grow`."""
        with self.claim:
            self._match()
            self.scan()
            yield

    def use_versions(self, versions: Mapping[str, str]) -> None:
        """Take the workers' versions for the present ones, in place of the driver's."""
        if versions != self._given.versions:
            self._given = replace(self._given, versions=dict(versions))
            self._match()
            if not self.held:
                self.save_manifest()
            if self.reuse:
                self.reuse.compare_with(self._given)

    def has_work(self) -> bool:
        return any(True for _ in self.unfinished()) or bool(self.to_retry())

    def needs_check(self) -> bool:
        """Tell whether stored members must be computed again before anything is written.

        That is so whenever there is something to add, and after a change that is no mere upgrade.
        """
        change = self.compat.change
        return not self._is_admitted and (self.has_work() or bool(change and not change.is_upgrade))

    def aim(self, members: int | Array) -> None:
        """Raise the members of every point, or of each, to some number. Nothing is written."""
        counts = np.maximum(self.members if self.counts is None else self.counts, members)
        self.members, size = int(counts.max()), self.layout.chunking.chunk
        if self.layout.has_sums:  # A point cannot stop within a sum.
            counts = np.minimum(-(-counts // size) * size, self.members)
        if self.counts is not None or counts.min() < self.members:
            self.counts = counts

    def grow(self) -> None:
        """Clear away what is damaged, and bring the metadata to the size that is aimed at."""
        for chunk in sorted({*self.damaged} - self.held.keys()):
            self.files.remove(chunk_keys(self.layout.arrays, chunk)[::-1])
        self.files.remove(self.claim.temporaries)
        self.manifest = replace(
            self.manifest,
            study=self.manifest.study | {"members": self.members},
            members_by_point=None if self.counts is None else self.counts.tolist(),
        )
        self.save_manifest()

    def save_manifest(self) -> None:
        """Bring the metadata up to the manifest."""
        self.claim.check()
        warnings = unsettled(self.manifest.warnings, self.layout.plan.wiring)
        write_metadata(self.files, self.layout, replace(self.manifest, warnings=warnings))

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Write files that no one but the holder of the claim may write."""
        self.claim.check()
        self.files.write(contents)

    def admit(self, check: Comparison) -> Writer:
        """Record or refuse the present code, which writes from the first chunk that is not full."""
        size = self.layout.chunking.chunk
        full = {chunk for chunk, members in self.held.items() if members == size}
        first = next(chunk for chunk in count() if chunk not in full)
        later = sorted(chunk for chunk in full if chunk > first)
        ends = ([c for c in later if c + step not in full] for step in (-1, 1))
        kept = [[low * size, (high + 1) * size - 1] for low, high in zip(*ends, strict=True)]
        writer = replace(self.compat.admit(self._given, check, first * size), kept=kept)
        if writer.accepted and (self.counts is not None or full & self.to_retry().keys()):
            writer = replace(writer, changes=[*writer.changes, _FILLS_IN])
        if writer.accepted:  # A chunk is one writer's, and growth would redo this one anyway.
            for chunk in self.held.keys() - full:
                self.damaged.append(chunk)
                self.failures.pop(chunk, None)
                del self.held[chunk]
        self.manifest = replace(
            self.manifest,
            history=self.manifest.history + [writer] * bool(writer.changes),
            warnings=sorted({*self.manifest.warnings, *check.warnings}),
        )
        self._is_admitted = True
        return writer

    @before_any_work()
    def _match(self) -> None:
        """Refuse the store of another study, and take on the size and chunks of this one's."""
        if (stored := find_manifest(self.files)) is None:
            return
        if stored.first_member is not None:
            raise InputError(f"{self.files.name} holds a replay or a holdout. Give another name.")
        chunking = replace(
            stored.chunking, one_key_style=bool(self._given.case_twins and not stored.case_twins)
        )
        if chunking != self.layout.chunking:
            self.layout = Layout(self.layout.study, chunking)
        differences = list(stored.differences(self._given, self.layout.plan.wiring.defaults()))
        if not differences:
            self._keep_draws(stored)
            differences = list(reshaped(self.files, self.layout))
        if differences:
            fault = other_study(self.files.name, "results", differences)
            error = OtherStudy(f"{fault} Give a new store, remove this one, or undo the change.")
            error.fault = fault
            raise error
        if not self.files.entries(RECEIPTS):  # There is nothing to mix with.
            stored = replace(stored, **{key: vars(self._given)[key] for key in _OF_THE_CODE})
        change = Change.between(stored, self._given)
        self.compat = Compatibility(self.files.name, "store", change, self._accept)
        self.manifest = resumed(stored, self._given)
        if stored.members_by_point and self.counts is None:
            self.counts = np.full(len(stored.members_by_point), self.members)
        self.aim(np.array(stored.members_by_point or stored.members))
        self.exists = True

    def _keep_draws(self, stored: Manifest) -> None:
        """Go on with sampled cases as the store has them, should they be drawn otherwise here."""
        study = self.layout.study
        given = resolved(study).axes
        axes = zip(stored_axes(self.files, stored) or given, given, strict=True)
        if kept := {a.name: a for a, b in axes if a.seed is not None and a.columns != b.columns}:
            self.layout = Layout(study.replace(sweep={**study.sweep, **kept}), self.layout.chunking)
