"""How far a store is, also while a run is writing it."""

import os
from collections import Counter
from dataclasses import dataclass, field

from mcstudy.engine.evaluate import Failure
from mcstudy.store.arrays import FAILED, PENDING
from mcstudy.store.claim import is_claimed
from mcstudy.store.files import BOOKKEEPING, Location, before_any_work, open_files
from mcstudy.store.reading import describe_store, open_store, reading
from mcstudy.store.receipts import verify_chunks

_LISTED_FAILURES = 1000


@dataclass(frozen=True)
class Status:
    """The state of a store's members. ``done``, ``failed`` and ``pending`` add up to ``members``.

    Attributes:
        done: Members that are done at every sweep point that needs them.
        failed: Members that failed at one point or more.
        pending: Members that are not computed yet, or whose files are damaged.
        running: A driver is at work on the store.
        failures: The first thousand errors, each with its ``member``, ``stage``, ``point`` and
            ``error``.
        warnings: How often each warning was raised, by its stage and its text, commonest first.
    """

    members: int
    done: int
    failed: int
    pending: int
    running: bool
    failures: tuple[Failure, ...]
    warnings: dict[tuple[str, str], int] = field(default_factory=dict)


def status(store: Location) -> Status:
    """Count a store's members. It checks every file but those of kept arrays."""
    files = open_files(store)
    manifest, arrays = describe_store(files)
    with before_any_work():
        if BOOKKEEPING not in files.entries():
            return _of_copy(store)
    flags = arrays.pop("status")
    checked = [array for name, array in arrays.items() if name not in manifest.study["keep"]]
    finished = failed = 0
    failures: list[Failure] = []
    warned: Counter[tuple[str, str]] = Counter()
    with before_any_work():
        running = is_claimed(files)
        for chunk, receipt in verify_chunks(files, [*checked, flags]):
            expected = manifest.chunking.members_of(chunk, manifest.members)
            if receipt is not None and receipt.members <= len(expected):
                held = manifest.finished_in(chunk, receipt)
                end = (manifest.first_member or 0) + expected.start + held
                finished += held
                failed += len({each.member for each in receipt.failures if each.member < end})
                failures += receipt.failures[: _LISTED_FAILURES - len(failures)]
                for (stage, text, on_result), count in receipt.warnings.items():
                    if not on_result:
                        is_listed = (stage, text) in warned or len(warned) < _LISTED_FAILURES
                        warned[stage, text if is_listed else "other warnings"] += count
    pending = manifest.members - finished
    return Status(
        manifest.members,
        finished - failed,
        failed,
        pending,
        running,
        tuple(failures),
        dict(warned.most_common()),
    )


def _of_copy(store: Location) -> Status:
    """A copy that xarray wrote has no receipts, so only its ``status`` tells."""
    dataset = open_store(store)
    flags, points = dataset["status"], [dim for dim in dataset["status"].dims if dim != "member"]
    with reading(os.fspath(store)):
        is_pending = (flags == PENDING).any(points)
        pending, failed = (
            int(is_pending.sum()),
            int(((flags == FAILED).any(points) & ~is_pending).sum()),
        )
    members = dataset.sizes["member"]
    return Status(members, members - failed - pending, failed, pending, False, ())


def warning_text(stage: str, text: str, count: int) -> str:
    return f"{stage}() warned {f'{count:,} times' if count > 1 else 'once'}: {text}"
