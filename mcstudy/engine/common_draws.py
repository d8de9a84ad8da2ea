"""Keeping a variant's draws the same, whichever others its stage takes together with it.

``streams.normal`` gives fresh numbers at each call. A stage that calls it for each variant would
give the second one other numbers than it gets alone, so such a stage takes its variants one by one.
"""

from collections.abc import Callable, Iterator, Sequence
from weakref import WeakKeyDictionary

from mcstudy.engine.batch import Batch, Fault
from mcstudy.engine.plan import Variant
from mcstudy.model.streams import DrawCounter
from mcstudy.model.wiring import Node

Outcomes = Iterator[Batch | Fault]

_draws_once: WeakKeyDictionary[Node, bool] = WeakKeyDictionary()


def with_common_draws(
    variants: Sequence[Variant], call: Callable[[Sequence[Variant], DrawCounter], Outcomes]
) -> Outcomes:
    """Yield each variant's outcome. ``call`` runs the stage for some, and counts its draws."""
    node, done = variants[0].node, 0
    if len(variants) > 1 and _draws_once.get(node, True):
        counter, before = DrawCounter(), 0
        for outcome in call(variants, counter):
            if done and counter.calls != before:
                _draws_once[node] = False
            elif counter.calls and node not in _draws_once and isinstance(outcome, Batch):
                next(call(variants[:1], alone := DrawCounter()))
                _draws_once[node] = alone == counter
            if counter.calls and not _draws_once.get(node, True):
                break
            done, before = done + 1, counter.calls
            yield outcome
    for variant in variants[done:]:
        yield from call([variant], DrawCounter())
