"""Planning a list of points, so that each stage runs once per distinct value of what it reads."""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.model.wiring import Node
from mcstudy.study.points import Points, describe

_PLAIN_CALL_S = 2e-5
_STEP_S = 2e-4


@dataclass(eq=False, slots=True, weakref_slot=True)
class Variant:
    """One stage at one distinct value of the parameters that it depends on.

    Attributes:
        number: Its place among the stage's variants, in the order of their first points.
        point: The first point that uses it.
        settings: Its sections and parameters, by argument.
        parents: For each input, the variant that gives it.
        shapes: For each wanted output, its shape for one member.
        siblings: The variants, itself among them, that the stage takes together.
        plan: The one that it is part of.
    """

    node: Node
    number: int
    point: int
    settings: dict[str, Any]
    parents: dict[str, "Variant"]
    shapes: dict[str, tuple[int, ...]]
    siblings: list["Variant"]
    plan: "Plan" = field(repr=False)


class Plan:
    """The variants that some outputs need at some points, and the order in which to run them.

    Attributes:
        labels: For each dimension in use, the labels of its longest form.
        variants: Those of each stage that is needed.
        variant_at: For each such stage, the number of its variant at each point.
        steps: Each variant in turn, with the variants whose results are not needed after it.
    """

    def __init__(self, points: Points, outputs: Iterable[str]) -> None:
        self.points = points
        self.wiring = points.wiring
        self.outputs = tuple(outputs)
        self.labels: dict[str, Sequence[Any]] = {}
        self.variants: dict[Node, list[Variant]] = {}
        self.variant_at: dict[Node, list[int]] = {}
        self._sizes: dict[str, list[int]] = {}
        wanted = set(self.outputs)
        for node in reversed(self.wiring.nodes):
            if not wanted.isdisjoint(node.stage.outputs):
                wanted.update(node.inputs)
        for node in self.wiring.nodes:
            if names := [name for name in node.stage.outputs if name in wanted]:
                self._add(node, names)
        self.steps = _schedule([v for variants in self.variants.values() for v in variants])

    def shape(self, output: str) -> tuple[int, ...]:
        """Return the shape that holds an output of one member at any of the points."""
        return tuple(max(self.sizes_of(dim)) for dim in self.wiring.outputs[output].dims)

    @cached_property
    def is_by_member(self) -> bool:
        """It has no sums and no batched stage, so its members can be cut anywhere."""
        has_sums = any(self.wiring.outputs[name].summed for name in self.outputs)
        return not has_sums and not any(node.stage.batched for node in self.variants)

    def multiple(self) -> int:
        """Return the number of members that the model handles at the price of one."""
        return int(max(1, *self.points.resolve(self.wiring.model.batch)))

    def seconds(self) -> float | None:
        """Return the declared CPU time of one member, or None if no stage declares any."""
        if all(node.stage.seconds is None for node in self.variants):
            return None
        total = 0.0
        for node, variants in self.variants.items():
            least = 0 if node.stage.batched else _PLAIN_CALL_S
            at_point = self.points.resolve(node.stage.seconds or 0)
            total += sum(max(at_point[variant.point], least) for variant in variants)
        return total

    def overhead_seconds(self) -> float:
        """Return the CPU time that a batch takes besides that of its members."""
        return _STEP_S * len(self.steps)

    def working_bytes(self) -> float:
        """Return the most memory that one member takes at any moment."""
        scratch = {node: self.points.resolve(node.stage.memory or 0) for node in self.variants}
        unread = {node: self._unread_bytes(node) for node in self.variants}
        sizes: dict[Variant, float] = {}
        held = peak = 0.0
        for variant, finished in self.steps:
            outputs = variant.node.stage.outputs
            shapes = [shape for name, shape in variant.shapes.items() if not outputs[name].summed]
            sizes[variant] = 8 * sum(map(math.prod, shapes))
            held += sizes[variant]
            peak = max(peak, held + scratch[variant.node][variant.point] + unread[variant.node])
            held -= sum(sizes.pop(each) for each in finished)
        return peak

    def _unread_bytes(self, node: Node) -> int:
        """A stage that does not ask what is wanted makes its other outputs all the same."""
        names = () if "wanted" in node.supplied else node.stage.outputs
        unread = [name for name in names if name not in self.variants[node][0].shapes]
        return 8 * sum(math.prod(self.shape(name)) for name in unread)

    def _add(self, node: Node, outputs: list[str]) -> None:
        self.variant_at[node], firsts = self.points.distinct(node.depends)
        dims = {name: node.stage.outputs[name].dims for name in outputs}
        sizes = {dim: self._sizes_in(node, dim, firsts) for each in dims.values() for dim in each}
        shared = self.wiring.reach(set(node.settings) - set(node.stage.together))
        families = self.points.distinct(shared.union(*(n.depends for n in node.inputs.values())))[0]
        siblings: dict[int, list[Variant]] = defaultdict(list)
        self.variants[node] = []
        for number, point in enumerate(firsts):
            variant = Variant(
                node,
                number,
                point,
                {name: self.points.setting(point, name) for name in node.settings},
                {
                    key: self.variants[n][self.variant_at[n][point]]
                    for key, n in node.inputs.items()
                },
                {name: tuple(sizes[dim][point] for dim in dims[name]) for name in outputs},
                siblings[families[point]],
                self,
            )
            variant.siblings.append(variant)
            self.variants[node].append(variant)

    def _sizes_in(self, node: Node, dim: str, firsts: list[int]) -> list[int]:
        """Return a dimension's size at each point. It must not vary within a variant."""
        sizes = self.sizes_of(dim)
        for point, number in enumerate(self.variant_at[node]):
            if sizes[point] != sizes[firsts[number]]:
                raise InputError(
                    f'The size of "{dim}" changes at {describe(self.points.changes[point])}, but '
                    f"{node.stage.name}() does not take the parameter that changes it."
                )
        return sizes

    def sizes_of(self, dim: str) -> list[int]:
        """Return a dimension's size at each point."""
        if dim in self._sizes:
            return self._sizes[dim]
        declared = self.points.resolve(self.wiring.dims[dim])
        forms = {id(each): each for each in declared}
        labels = {key: _labels(dim, form) for key, form in forms.items()}
        longest = max(labels.values(), key=len)
        if any(each != longest[: len(each)] for each in labels.values()):
            raise InputError(f'The labels of "{dim}" differ across the sweep. Declare its size.')
        self.labels[dim] = longest
        self._sizes[dim] = [len(labels[id(each)]) for each in declared]
        return self._sizes[dim]


def _labels(dim: str, declared: Any) -> Sequence[Any]:
    labels: Sequence[Any] = ()
    if isinstance(declared, Iterable) and not isinstance(declared, str):
        labels = [each.item() if hasattr(each, "item") else each for each in declared]
    elif hasattr(declared, "__index__"):
        labels = range(min(operator.index(declared), 2**62))
    if not labels:
        raise InputError(f'Dimension "{dim}" needs a size above 0 or labels, not {declared!r}.')
    return labels


def _schedule(variants: list[Variant]) -> list[tuple[Variant, list[Variant]]]:
    """Order the variants depth first, so that a result is used up soon after it is made."""
    parents = {variant: list(dict.fromkeys(variant.parents.values())) for variant in variants}
    readers: dict[Variant, list[Variant]] = defaultdict(list)
    for variant in variants:
        for parent in parents[variant]:
            readers[parent].append(variant)
    lacking = {variant: len(parents[variant]) for variant in variants}
    unread = Counter({variant: len(readers[variant]) for variant in variants})
    steps = []

    def visit(ready: list[Variant]) -> None:
        for first in (variant for variant in ready if variant is variant.siblings[0]):
            for variant in first.siblings:
                unread.subtract(parents[variant])
                steps.append((variant, [v for v in (variant, *parents[variant]) if not unread[v]]))
                for reader in readers[variant]:
                    lacking[reader] -= 1
                visit([reader for reader in readers[variant] if not lacking[reader]])

    visit([variant for variant in variants if not parents[variant]])
    return steps
