"""Computing some members of a stored chunk again, and keeping the rest."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.invoking import Invoker
from mcstudy.store.arrays import DONE
from mcstudy.store.layout import Layout
from mcstudy.store.receipts import Receipt, checksums, receipt_key


def mend(
    layout: Layout,
    chunk: int,
    stored: Mapping[str, bytes],
    members: Sequence[int],
    invoker: Invoker,
) -> tuple[dict[str, bytes], Receipt]:
    """Return a chunk's files and receipt, as `Layout.compute` does. Its sums stay as they are."""
    before = Receipt.of(stored, chunk, layout.arrays)
    plan, seed = layout.plan, layout.study.seed
    results = evaluate(plan, seed, members, batch=layout.chunking.batch, invoker=invoker)
    places = np.array(members) % layout.chunking.chunk
    contents = {}
    for array in layout.arrays:
        values = array.decode(stored[array.key(chunk)]).copy()
        if "member" in array.chunk_shape:
            fresh = layout.by_cell(results, array)
            values.reshape(len(fresh), -1, *fresh.shape[2:])[:, places] = fresh
        contents[array.key(chunk)] = array.encode(values)
    done = int((values == DONE).reshape(-1, layout.chunking.chunk).any(axis=0).sum())
    kept = [failure for failure in before.failures if failure.member not in members]
    failures = sorted([*kept, *results.failures], key=lambda failure: failure.member)
    remarks = Counter(before.remarks) + results.remarks
    receipt = Receipt(before.members, done, failures, checksums(contents), remarks)
    return {receipt_key(chunk): receipt.encode()} | contents, receipt
