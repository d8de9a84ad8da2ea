"""A chunk's receipt: its members, its failures, and the checksum of each of its files."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from mcstudy.engine.evaluate import Failure
from mcstudy.store.arrays import StoredArray, checksum, is_sound
from mcstudy.store.files import BOOKS, Files

RECEIPTS = f"{BOOKS}/receipts"
_READ_BYTES = 2**24
_READ_FILES = 512


@dataclass(frozen=True)
class Receipt:
    """What a chunk holds. ``done`` counts the members that are done at one point or more."""

    members: int
    done: int
    failures: list[Failure]
    checksums: dict[str, int]

    @property
    def failed(self) -> int:
        """The members that failed at one point or more."""
        return len({failure.member for failure in self.failures})

    def encode(self) -> bytes:
        failures = [
            {"member": f.member, "stage": f.stage, "point": f.point, "error": f.error}
            for f in self.failures
        ]
        return json.dumps(vars(self) | {"failures": failures}).encode()

    @classmethod
    def decode(cls, content: bytes | None) -> "Receipt | None":
        with suppress(ValueError, TypeError, KeyError):
            table = json.loads(content or b"")
            return cls(**table | {"failures": [Failure(**each) for each in table["failures"]]})
        return None


def receipt_key(chunk: int) -> str:
    return f"{RECEIPTS}/{chunk}.json"


def checksums(files: Mapping[str, bytes]) -> dict[str, int]:
    """Return the checksum of each file of a chunk, by the name of its array."""
    return {key.partition("/")[0]: checksum(content) for key, content in files.items()}


def audit(files: Files, arrays: Sequence[StoredArray]) -> Iterator[tuple[int, Receipt | None]]:
    """Yield each chunk that has a receipt or a status, in order, with its receipt.

    The receipt is None unless each of the arrays, of which ``status`` is the last, matches it.
    """
    names = {*files.entries(RECEIPTS), *files.entries(arrays[-1].folder)}
    chunks = sorted({int(stem) for name in names if (stem := name.removesuffix(".json")).isdigit()})
    size = sum(array.chunk_bytes for array in arrays)
    step = max(1, min(_READ_BYTES // size, _READ_FILES // (len(arrays) + 1)))
    for start in range(0, len(chunks), step):
        group = chunks[start : start + step]
        contents = iter(files.read_many([key for c in group for key in chunk_keys(arrays, c)]))
        for chunk in group:
            found = [next(contents) for _ in arrays]
            receipt = Receipt.decode(next(contents))
            sound = receipt is not None and all(
                is_sound(content, receipt.checksums.get(array.name))
                for array, content in zip(arrays, found, strict=True)
            )
            yield chunk, receipt if sound else None


def chunk_keys(arrays: Sequence[StoredArray], chunk: int) -> list[str]:
    return [*(array.key(chunk) for array in arrays), receipt_key(chunk)]
