"""Computing stored members again, to learn whether changed code gives the same."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from distributed import Future, KilledWorker

from mcstudy.common.errors import RunError
from mcstudy.running.worker import Order, Piece, check_chunk
from mcstudy.running.workshop import Care
from mcstudy.store.history import Check
from mcstudy.store.writing import Store

_CHECKED_CHUNKS = 4
_WHOLE_CHECK_S = 300
_TRIES = 4

Submit = Callable[[Callable[[], Any]], Future]


def compute_again(store: Store, order: Order, care: Care, submit: Submit) -> Check:
    """Compare a few stored chunks with the present code's, or all if the change needs it."""

    def task(piece: Piece, care: Care) -> Future:
        unseeded = store.manifest.versions.get("mcstudy") == "0.1.0"
        return submit(partial(check_chunk, order, piece, care, unseeded))

    def compare(chunks: list[int]) -> list[tuple[Check, float]]:
        pieces = [Piece(chunk, store.held[chunk]) for chunk in chunks]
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

    chunks = store.comparable()
    checked = chunks[:: -(-len(chunks) // _CHECKED_CHUNKS)]
    found = compare(checked)
    affordable = sum(seconds for _, seconds in found) / len(found) * len(chunks) < _WHOLE_CHECK_S
    is_open = not any(check.differing or check.loose for check, _ in found)
    if store.passage.needs_all and affordable and is_open:
        found += compare(sorted({*chunks} - {*checked}))
    checks = [check for check, _ in found]
    return Check(
        members=sum(check.members for check in checks),
        differing=[*dict.fromkeys(name for check in checks for name in check.differing)],
        complete=len(checks) == len(chunks),
        loose=sorted({name for check in checks for name in check.loose}),
    )
