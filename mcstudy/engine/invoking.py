"""Running a stage's function in this process."""

import faulthandler
import re
import tempfile
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

from mcstudy.engine import global_random
from mcstudy.engine.batch import Array, Batch, Fault, StageWarning
from mcstudy.engine.common_draws import with_common_draws
from mcstudy.engine.faults import fault_of
from mcstudy.engine.file_watch import watching_files
from mcstudy.engine.global_random import Seeder
from mcstudy.engine.plan import Variant
from mcstudy.engine.returns import OutputReader
from mcstudy.engine.scratch import Scratch
from mcstudy.engine.warning_capture import capture_warnings
from mcstudy.model.generators import ReusableGenerator
from mcstudy.model.streams import DrawCounter, stage_number
from mcstudy.model.wiring import Node

Row = dict[str, Any]
SPLIT = Fault("it must take its members one by one")

_PREPARING = ("<frozen importlib", "numba/core/", "jax/_src/compiler.py")
_seeders: weakref.WeakKeyDictionary[Node, Seeder] = weakref.WeakKeyDictionary()


class Call(NamedTuple):
    """A call that is under way, for the members from ``first`` to ``last``."""

    stage: str
    first: int
    last: int
    since: float


class _RandomHooks(NamedTuple):
    """``has_moved`` tells that what was computed cannot stand, and sees to the next try."""

    begin: Callable[[int], None] = lambda member: None
    has_moved: Callable[[], bool] = lambda: False


class Invoker:
    """Calls stages. Whatever they raise becomes a `Fault`.

    Attributes:
        warnings: The stages' warnings, and those about their results.
        seconds: For each stage, the time that a member last took.
        prepared_at: When a call was last seen to import or compile.
        copies: Only where stages run in another process: the content that it reads in place of
            each data file that has been edited.
        opened: Those paths of ``copies`` that the model has been seen to read.
        crashes: How many such processes have ended by themselves.
        block_s: How long members may run between two looks at the global generators.
    """

    block_s = 0.005

    def __init__(self, scratch: Scratch | None = None) -> None:
        self._scratch = scratch or Scratch()
        self.warnings: Counter[StageWarning] = Counter()
        self._call: tuple[str, int, int, float] | None = None
        self.seconds: dict[str, float] = {}
        self.prepared_at = 0.0
        self.copies: dict[str, bytes] | None = None
        self.opened: set[str] = set()
        self.crashes = 0
        self._thread = 0

    @property
    def call(self) -> Call | None:
        """The one under way. Another thread may look at it."""
        return (call := self._call) and Call(*call)

    def each(self, variant: Variant, inputs: Batch, seed: int) -> Iterator[Row | Fault]:
        """Yield a plain stage's result for each member."""
        node, members = variant.node, inputs.members.tolist()
        shared = _arguments([variant], inputs, seed, DrawCounter())
        function, name, takes_rng = node.stage.function, node.stage.name, "rng" in node.supplied
        read, takes_scratch = OutputReader(variant, self.warn).of_member, "scratch" in node.supplied
        reset, number = ReusableGenerator().reset, stage_number(name)

        def run(row: int, now: float) -> Row | Fault:
            member, given = members[row], shared.copy()
            for key, array in inputs.arrays.items():
                given[key] = array[row].copy() if array.ndim > 1 else array[row]
            if takes_rng:
                given["rng"] = reset(seed, member, number)
            guard.begin(member)
            self._call = name, member, member, now
            try:
                if takes_scratch:
                    with self._scratch.folder(name) as given["scratch"]:
                        return read(function(**given))
                return read(function(**given))
            except (Exception, SystemExit) as error:
                return fault_of(error)

        done = 0
        while done < len(members):
            self._thread, start, block = threading.get_ident(), time.monotonic(), []
            with (
                capture_warnings() as captured,
                _watching(node),
                self._guard(variant, seed, is_alone=True) as guard,
            ):
                now = time.monotonic()
                for row in range(done, len(members)):
                    block.append(run(row, now))
                    if (now := time.monotonic()) - start >= self.block_s:
                        break
                self._call = None
                if guard.has_moved():
                    continue
            self._finish(name, captured, start, len(block))
            done += len(block)
            yield from block

    def together(
        self, variants: Sequence[Variant], inputs: Batch, seed: int
    ) -> Iterator[Batch | Fault]:
        """Yield a batched stage's result for each variant, up to the first fault."""

        def call(some: Sequence[Variant], counter: DrawCounter) -> Iterator[Batch | Fault]:
            outcomes = self._together(some, inputs, seed, counter)
            if (first := next(outcomes)) is SPLIT:  # Seeded, it may keep its batch after all.
                counter.calls = 0
                yield from self._together(some, inputs, seed, counter)
            else:
                yield first
                del first
                yield from outcomes

        return with_common_draws(variants, call)

    def _together(
        self, variants: Sequence[Variant], inputs: Batch, seed: int, counter: DrawCounter
    ) -> Iterator[Batch | Fault]:
        node, members = variants[0].node, inputs.members
        is_alone = len(variants) == len(members) == 1
        is_seeded = node in _seeders
        if is_seeded and _seeders[node].splits and not is_alone:
            yield SPLIT
            return
        # SciPy would drop the members' axis from a batch of one.
        if is_seeded and is_alone and not any(each.summed for each in node.stage.outputs.values()):
            inputs = inputs.take([0, 0])
        frozen = {name: _read_only(array) for name, array in inputs.arrays.items()}
        results = _results(
            node, _arguments(variants, inputs, seed, counter) | frozen, self._scratch
        )
        for variant in variants:
            self._thread, start = threading.get_ident(), time.monotonic()
            self._call = node.stage.name, int(members[0]), int(members[-1]), start
            with (
                capture_warnings() as captured,
                _watching(node),
                self._guard(variant, seed, is_alone) as guard,
            ):
                guard.begin(int(members[0]))
                result: Batch | Fault
                try:
                    result = OutputReader(variant, self.warn).of_batch(next(results, None), inputs)
                except (Exception, SystemExit) as error:
                    result = fault_of(error)
                self._call, has_moved = None, guard.has_moved()
            if isinstance(result, Batch) and len(result.members) > len(members):
                result = replace(result.take([0]), faults=result.faults)
            result = SPLIT if has_moved else result
            if is_alone or not isinstance(result, Fault):
                self._finish(node.stage.name, captured, start, len(members))
            yield result

    def warn(self, stage: str, text: str) -> None:
        """Record a warning about a stage's results. It counts once, however often it arises."""
        self.warnings[StageWarning(stage, text, on_result=True)] = 1

    def is_preparing(self) -> bool:
        """Tell, from another thread, whether the call is still importing or compiling."""
        stacks = _stacks(round(time.monotonic(), 1))
        # A stack has its innermost frame first, and is cut after a hundred.
        end = r"engine/invoking\.py|hread 0x|\Z"
        own = re.search(rf"hread 0x0*{self._thread:x} (.*?)({end})", stacks, re.DOTALL)
        return own is not None and any(mark in own[1] for mark in _PREPARING)

    def close(self) -> None:
        """Free what it holds."""

    @contextmanager
    def _guard(self, variant: Variant, seed: int, is_alone: bool) -> Iterator[_RandomHooks]:
        """Have the global generators watched, or once a stage has moved them, seeded."""
        node, stage = variant.node, variant.node.stage

        def has_moved() -> bool:
            if is_moved := look():
                nodes = variant.plan.wiring.nodes
                mix = not any({"rng", "streams"} & {*each.supplied} for each in nodes)
                own = getattr(stage.function, "__code__", None)
                _seeders.setdefault(node, Seeder(stage.name, own, mix=mix))
            return is_moved

        def must_split() -> bool:
            has_drawn = not is_alone and seeder.has_drawn()
            seeder.splits |= has_drawn
            return has_drawn

        if stage._is_built_in:
            yield _RandomHooks()
        elif node in _seeders:
            seeder = _seeders[node]
            with seeder.seeding(seed, partial(self.warn, stage.name)):
                yield _RandomHooks(seeder.begin, must_split)
        else:
            with global_random.watching() as look:
                yield _RandomHooks(has_moved=has_moved)

    def _finish(self, stage: str, captured: list[str], start: float, members: int) -> None:
        self.seconds[stage] = (time.monotonic() - max(start, self.prepared_at)) / members
        self.warnings.update(StageWarning(stage, text) for text in captured)


def draws_globally(node: Node) -> bool:
    """Tell whether a stage has been seen to use a global generator, in this process."""
    return node in _seeders


def _watching(node: Node) -> AbstractContextManager[None]:
    return nullcontext() if node.stage._is_built_in else watching_files(node.stage.name)


def _results(node: Node, arguments: dict[str, Any], scratch: Scratch) -> Iterator[Any]:
    """A scratch folder lasts until the last result has been taken, and this is dropped."""
    with ExitStack() as stack:
        if "scratch" in node.supplied:
            arguments["scratch"] = stack.enter_context(scratch.folder(node.stage.name))
        returned = node.stage.function(**arguments)
        is_several = node.stage.together and not isinstance(returned, Mapping)
        yield from returned if is_several else [returned]


def _arguments(
    variants: Sequence[Variant], inputs: Batch, seed: int, counter: DrawCounter
) -> dict[str, Any]:
    node = variants[0].node
    arguments = dict(variants[0].settings)
    for name in node.stage.together:
        arguments[name] = [variant.settings[name] for variant in variants]
    if "streams" in node.supplied:
        arguments["streams"] = counter.streams(seed, _read_only(inputs.members), node.stage.name)
    if "wanted" in node.supplied:
        arguments["wanted"] = frozenset(variants[0].shapes)
    return arguments


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@lru_cache(maxsize=1)
def _stacks(moment: float) -> str:
    """Return all threads' stacks, once for all who ask. Walking live frames can crash Python."""
    with tempfile.TemporaryFile() as file:
        faulthandler.dump_traceback(file)
        file.seek(0)
        return file.read().decode("ascii", "replace").replace("\\", "/")
