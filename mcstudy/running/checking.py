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

    def compare(chunks: list[int]) -> tuple[list[str], float]:
        pieces = [Piece(chunk, store.held[chunk]) for chunk in chunks]
        futures = [submit(partial(check_chunk, order, piece, care)) for piece in pieces]
        found = [result(*each) for each in zip(futures, pieces, strict=True)]
        names = dict.fromkeys(name for names, _ in found for name in names)
        return list(names), sum(seconds for _, seconds in found)

    def result(future: Future, piece: Piece) -> Any:
        for _ in range(_TRIES):
            try:
                return future.result()
            except KilledWorker:
                future = submit(partial(check_chunk, order, piece, Care(True, care.timeout)))
            except CancelledError:
                break
        raise RunError("Workers were lost while stored members were checked.")

    chunks = store.comparable()
    checked = chunks[:: -(-len(chunks) // _CHECKED_CHUNKS)]
    differing, seconds = compare(checked)
    affordable = seconds / len(checked) * len(chunks) < _WHOLE_CHECK_S
    if store.passage.needs_all and affordable and not differing:
        differing, checked = compare(sorted({*chunks} - {*checked}))[0], chunks
    return Check(sum(store.held[chunk] for chunk in checked), differing, checked == chunks)
