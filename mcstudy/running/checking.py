"""Computing stored members again, to learn whether changed code gives the same."""

from collections import deque
from collections.abc import Sequence
from functools import partial

from mcstudy.pool.pool import TaskPool
from mcstudy.running.worker import JobSpec, WorkItem, check_chunk
from mcstudy.store.history import Comparison, Compatibility
from mcstudy.store.manifest import Manifest

_CHECKED_CHUNKS = 4
_WHOLE_CHECK_S = 300


def recompute(
    stored: Sequence[WorkItem],
    manifest: Manifest,
    compat: Compatibility,
    spec: JobSpec,
    pool: TaskPool,
) -> Comparison:
    """Compare a few stored chunks with the present code's, or all if the change needs it.

    ``manifest`` and ``compat`` are those of the store that wrote them.
    """
    unseeded = manifest.versions.get("mcstudy") == "0.1.0"

    def compare(items: Sequence[WorkItem]) -> list[tuple[Comparison, float]]:
        calls = (partial(check_chunk, spec, item, unseeded) for item in items)
        return pool.map(calls, "stored members were checked")

    step = -(-len(stored) // _CHECKED_CHUNKS)
    found: list[tuple[Comparison, float]] = []
    rounds = deque(stored[start::step] for start in range(step))
    while rounds and not any(check.members for check, _ in found):  # Some may be unusable.
        found += compare(rounds.popleft())
    affordable = sum(seconds for _, seconds in found) / len(found) * len(stored) < _WHOLE_CHECK_S
    is_open = not any(check.differing or check.inexact for check, _ in found)
    if compat.needs_all and affordable and is_open:
        found += compare([item for items in rounds for item in items])
    checks = [check for check, _ in found]
    return Comparison(
        members=sum(check.members for check in checks),
        differing=[*dict.fromkeys(name for check in checks for name in check.differing)],
        complete=len(checks) == len(stored),
        inexact=sorted({name for check in checks for name in check.inexact}),
    )
