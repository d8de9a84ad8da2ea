"""Grouping a stage's variants so that those alike share work."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

Variant = TypeVar("Variant")
Result = TypeVar("Result")


def in_groups(
    variants: Sequence[Variant],
    *,
    key: Callable[[Variant], Hashable],
    compute: Callable[[list[Variant]], Iterable[Result]],
    window: int,
) -> Iterator[Result]:
    """Compute variants of equal key together, a window at a time, and yield results in order."""
    for first in range(0, len(variants), window):
        groups: dict[Hashable, list[int]] = {}
        for index in range(first, min(first + window, len(variants))):
            groups.setdefault(key(variants[index]), []).append(index)
        results: dict[int, Result] = {}
        for indices in groups.values():
            results.update(zip(indices, compute([variants[i] for i in indices]), strict=True))
        for index in sorted(results):
            yield results.pop(index)
