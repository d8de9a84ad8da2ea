"""A chunk's receipt: its members, its failures, and the checksum of each of its files."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mcstudy.engine.batch import StageWarning
from mcstudy.engine.faults import Failure
from mcstudy.store.arrays import StoredArray, checksum, is_intact
from mcstudy.store.files import BOOKKEEPING, Files

RECEIPTS = f"{BOOKKEEPING}/receipts"
_READ_BYTES = 2**24
_READ_FILES = 512
_MOST_WARNINGS = 20
_TRANSIENT, _WARNINGS = "passing", "remarks"  # Their keys in the file.


@dataclass(frozen=True)
class Receipt:
    """What a chunk holds.

    Attributes:
        done: The members that are done at one point or more.
        counts: How many of its first members each point has, unless all have all.
    """

    members: int
    done: int
    failures: list[Failure]
    checksums: dict[str, int]
    warnings: Mapping[StageWarning, int] = field(default_factory=dict)
    counts: Sequence[int] = ()

    def encode(self) -> bytes:
        failures = [
            {"member": f.member, "stage": f.stage, "point": f.point, "error": f.error}
            | ({_TRANSIENT: True} if f.transient else {})
            for f in self.failures
        ]
        table = vars(self) | {"failures": failures}
        if not self.counts:
            del table["counts"]
        if table.pop("warnings"):
            table[_WARNINGS] = _listed(self.warnings)
        return json.dumps(table).encode()

    @classmethod
    def decode(cls, content: bytes | None) -> "Receipt | None":
        with suppress(ValueError, TypeError, KeyError, AttributeError):
            table = json.loads(content or b"")
            failures = [
                Failure(transient=each.pop(_TRANSIENT, False), **each)
                for each in table.pop("failures")
            ]
            warnings = {StageWarning(*each): count for *each, count in table.pop(_WARNINGS, ())}
            return cls(**table, failures=failures, warnings=warnings)
        return None


Chunk = tuple[dict[str, bytes], Receipt]
"""A chunk's files by their keys, and its receipt."""


def _listed(warnings: Mapping[StageWarning, int]) -> list[list[object]]:
    """Warnings that quote a number may all differ, so the rarer ones are counted as one."""
    ranked = sorted(warnings, key=lambda each: (not each.on_result, -warnings[each], each))
    counts: Counter[StageWarning] = Counter()
    for place, each in enumerate(ranked):
        is_kept = each.on_result or place < _MOST_WARNINGS
        counts[each if is_kept else StageWarning(each.stage, "other warnings")] += warnings[each]
    return [[*each, 1 if each.on_result else count] for each, count in counts.items()]


def receipt_key(chunk: int) -> str:
    return f"{RECEIPTS}/{chunk}.json"


def checksums(files: Mapping[str, bytes]) -> dict[str, int]:
    """Return the checksum of each file of a chunk, by the name of its array."""
    return {key.partition("/")[0]: checksum(content) for key, content in files.items()}


def read_chunk(files: Files, arrays: Sequence[StoredArray], chunk: int) -> Chunk | None:
    """Return a stored chunk, or None unless its files match its receipt."""
    keys = chunk_keys(arrays, chunk)
    contents: list[Any] = files.read_many(keys)
    receipt = _matching_receipt(arrays, iter(contents))
    return None if receipt is None else (dict(zip(keys, contents, strict=True)), receipt)


def verify_chunks(
    files: Files, arrays: Sequence[StoredArray]
) -> Iterator[tuple[int, Receipt | None]]:
    """Yield each chunk that has a receipt or a status, in order, with its receipt.

    The receipt is None unless each of the arrays, of which ``status`` is the last, matches it.
    """
    chunks = sorted(chunks_in(files, RECEIPTS) | chunks_in(files, arrays[-1].folder))
    size = sum(array.chunk_bytes for array in arrays)
    step = max(1, min(_READ_BYTES // size, _READ_FILES // (len(arrays) + 1)))
    for start in range(0, len(chunks), step):
        group = chunks[start : start + step]
        contents = iter(files.read_many([key for c in group for key in chunk_keys(arrays, c)]))
        for chunk in group:
            yield chunk, _matching_receipt(arrays, contents)


def _matching_receipt(
    arrays: Sequence[StoredArray], contents: Iterator[bytes | None]
) -> Receipt | None:
    """Take one chunk's files, in the order of `chunk_keys`. Return its receipt if they match."""
    found = {array.name: next(contents) for array in arrays}
    actual = {name: checksum(content) for name, content in found.items() if is_intact(content)}
    receipt = Receipt.decode(next(contents))
    is_whole = len(actual) == len(found)
    return receipt if receipt and is_whole and actual.items() <= receipt.checksums.items() else None


def chunk_keys(arrays: Sequence[StoredArray], chunk: int) -> list[str]:
    return [*(array.key(chunk) for array in arrays), receipt_key(chunk)]


def chunks_in(files: Files, folder: str) -> set[int]:
    """Return the chunks that have a file in the folder of the receipts, or of an array."""
    stems = (name.removesuffix(".json") for name in files.entries(folder))
    return {int(stem) for stem in stems if stem.isdigit()}
