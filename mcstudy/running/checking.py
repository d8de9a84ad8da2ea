"""Computing stored members again, to learn whether changed code gives the same."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from distributed import Future, KilledWorker

from mcstudy.common.errors import RunError
from mcstudy.running.worker import Order, Piece, check_chunk
from mcstudy.running.workshop import Care
from mcstudy.store.history import Check, Passage
from mcstudy.store.manifest import Manifest

_CHECKED_CHUNKS = 4
_WHOLE_CHECK_S = 300
_TRIES = 4

Submit = Callable[[Callable[[], Any]], Future]


def compute_again(
    stored: Sequence[Piece],
    manifest: Manifest,
    passage: Passage,
    order: Order,
    care: Care,
    submit: Submit,
) -> Check:
    """Compare a few stored chunks with the present code's, or all if the change needs it.

    ``manifest`` and ``passage`` are those of the store that wrote them.
    """

    def task(piece: Piece, care: Care) -> Future:
        unseeded = manifest.versions.get("mcstudy") == "0.1.0"
        return submit(partial(check_chunk, order, piece, care, unseeded))

    def compare(pieces: Sequence[Piece]) -> list[tuple[Check, float]]:
        futures = [task(piece, care) for piece in pieces]
        return [result(*each) for each in zip(futures, pieces, strict=True)]

    def result(future: Future, piece: Piece) -> Any:
        for _ in range(_TRIES):
            try:
                return future.result()
            except KilledWorker:
                future = task(piece, Care(True, care.timeout))
            except CancelledError:
                break
        raise RunError("Workers were lost while stored members were checked.")

    step = -(-len(stored) // _CHECKED_CHUNKS)
    found: list[tuple[Check, float]] = []
    rounds = deque(stored[start::step] for start in range(step))
    while rounds and not any(check.members for check, _ in found):  # Loans can prove useless.
        found += compare(rounds.popleft())
    affordable = sum(seconds for _, seconds in found) / len(found) * len(stored) < _WHOLE_CHECK_S
    is_open = not any(check.differing or check.loose for check, _ in found)
    if passage.needs_all and affordable and is_open:
        found += compare([piece for pieces in rounds for piece in pieces])
    checks = [check for check, _ in found]
    return Check(
        members=sum(check.members for check in checks),
        differing=[*dict.fromkeys(name for check in checks for name in check.differing)],
        complete=len(checks) == len(stored),
        loose=sorted({name for check in checks for name in check.loose}),
    )
