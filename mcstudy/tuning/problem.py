"""What is to be tuned: a study, its goals, and the points of its sweep that each get an optimum."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mcstudy.common.errors import InputError, suggest
from mcstudy.engine.plan import Plan
from mcstudy.model.parameters import show
from mcstudy.store.chunking import batch_size
from mcstudy.store.layout import Layout, size_text
from mcstudy.study.axes import changes_of
from mcstudy.study.points import describe, key_of
from mcstudy.study.study import Study, resolved
from mcstudy.study.tune_table import TuneTable
from mcstudy.tuning.goals import Goals
from mcstudy.tuning.space import Params, Space

MOST_RESULT_BYTES = 2**29
_CHUNKS_PER_STORED_CHUNK = 4
_MOST_TRIALS = 100_000
_MOST_SETTINGS = 1000
_FIRST_RUNG = 32  # Enough members for a paired difference to be about normal.
_MOST_RUNGS = 8


@dataclass(frozen=True, eq=False)
class Setting:
    """A point of the sweep that gets its own search. Without a sweep there is one.

    Attributes:
        labels: Its place along each dimension.
        values: What that gives the parameters.
    """

    labels: dict[str, Any]
    values: dict[str, Any]
    space: Space

    def __str__(self) -> str:
        return describe(self.labels)


class Problem:
    """A checked tuning problem. Nothing here depends on the cluster.

    Attributes:
        study: It sweeps only ``axes`` and ``over``. Its tuned values only stand in for a trial's.
        axes: The dimensions along which each point gets its own optimum.
        over: Those that one optimum must serve, with the ones of "worst" first.
        scenarios: The values at each of their points. Every trial is computed at all of them.
        cells: How many points the dimensions of "worst" have. A level is that of the worst one.
        metrics: Those that are one number. Only the holdout's store has the others.
        outputs: Those that they read.
        chunk: Members that are computed, and cached, as one.
        rungs: The members, in the spans that a race hands out one after another.
        inert: Tuned parameters on which no goal can depend.
    """

    def __init__(self, study: Study) -> None:
        if (table := resolved(study).tuning) is None:
            raise InputError(
                'The study has no [tune] table. Add one with minimize = "METRIC", and under '
                "[tune.space] a line such as NAME = { log = [0.01, 1] }."
            )
        self.table, self.wiring = table, resolved(study).wiring
        self.goals, self.space = Goals(table), Space(table.space, table.when)
        self.objective = self.goals.objectives[0].metric
        outputs = self.wiring.outputs
        self.metrics = {
            name: metric
            for name, metric in study.model.metrics.items()
            if not any(outputs[o].dims and not outputs[o].summed for o in metric.outputs)
        }
        self.outputs = tuple(dict.fromkeys(o for m in self.metrics.values() for o in m.outputs))
        self.study = _without_idle_axes(study, table)
        axes = resolved(self.study).axes
        self.axes = [axis for axis in axes if axis.name not in table.over]
        self.over = [a for how in ("worst", "mean") for a in axes if table.over.get(a.name) == how]
        self.scenarios = changes_of(self.over)
        self.cells = math.prod(len(a.labels) for a in self.over if table.over[a.name] == "worst")
        self.trials, self.batch = table.trials, table.batch
        self.members = range(study.members)
        self.holdout = range(study.members, study.members + (table.holdout or study.members))
        self._check_names()
        self.settings = list(self._settings())
        self.layout = Layout(self.study.replace(keep=()))
        self.chunk = batch_size(
            self.layout.plan, self.layout.chunking.chunk // _CHUNKS_PER_STORED_CHUNK
        )
        self.rungs = list(self._rungs()) if table.race else [self.members]
        read = _read_by(self.study, self.goals.metrics)
        self.inert = [name for name in table.space if name not in read]
        self._check_space()
        self._check_size()

    @property
    def usual(self) -> Mapping[str, Any]:
        """The study's own value of every parameter."""
        return resolved(self.study).grid.base

    @property
    def trial_bytes(self) -> float:
        """What the results of one trial take."""
        plan = self.layout.plan
        member = sum(
            math.prod(plan.shape(name)) / self.chunk if self.wiring.outputs[name].summed else 1
            for name in self.outputs
        )
        return 8 * member * len(self.members) * len(self.scenarios)

    def plan(self, points: Sequence[Params]) -> Plan:
        """Plan each scenario of some points, or raise `InputError` if the model refuses one."""
        changes = [point | scenario for point in points for scenario in self.scenarios]
        return Plan(resolved(self.study).points(changes), self.outputs)

    def chunks(self, members: range) -> list[range]:
        return [members[at : at + self.chunk] for at in range(0, len(members), self.chunk)]

    def _rungs(self) -> Iterator[range]:
        """Each doubles the members. The last takes the rest, rather than leave a few."""
        count, multiple = len(self.members), self.layout.plan.multiple()
        size = max(_FIRST_RUNG, count >> _MOST_RUNGS - 1)
        start, stop = 0, -(-size // multiple) * multiple
        while 1.5 * stop <= count:
            yield range(start, stop)
            start, stop = stop, 2 * stop
        yield range(start, count)

    def _settings(self) -> Iterator[Setting]:
        if (count := math.prod(len(axis.labels) for axis in self.axes)) > _MOST_SETTINGS:
            raise InputError(
                f"[tune]: each of the sweep's {count:,} points would get its own search, and the "
                f"limit is {_MOST_SETTINGS:,}. Name a dimension in over, or fix it with --set."
            )
        names = [axis.name for axis in self.axes]
        places = itertools.product(*(axis.labels for axis in self.axes))
        for labels, values in zip(places, changes_of(self.axes), strict=True):
            space = self.space.given({**self.usual, **values})
            yield Setting(dict(zip(names, labels, strict=True)), values, space)

    def _check_names(self) -> None:
        for name in self.goals.metrics:
            if name not in self.metrics:
                raise InputError(
                    f"[tune]: {name} is a metric of an array, and an objective or a constraint "
                    "must be one number. Return the element that matters as an output, with a "
                    "metric of its own."
                )
        names = {*self.table.space, *self.metrics, *(axis.name for axis in self.axes)}
        for dim in {"trial", *["solution"] * (self.goals.split > 1)} & names:
            raise InputError(f'[tune]: results have a dimension "{dim}". Rename that of the model.')

    def _check_space(self) -> None:
        for name, condition in self.table.when.items():
            for parent in (key for key in condition if key in self.scenarios[0]):
                raise InputError(
                    f"[tune.space] {name}: when cannot name {parent}, since one setting serves all "
                    "its values. Take it out of over."
                )
            if not any(name in setting.space.entries for setting in self.settings):
                wanted = " and ".join(
                    f"{k} is {' or '.join(map(show, v))}" for k, v in condition.items()
                )
                raise InputError(
                    f"[tune.space] {name} is tuned when {wanted}, which is never. Tune, sweep or "
                    f"set {' and '.join(condition)}, or remove the line."
                )
        if len(self.inert) == len(self.table.space):
            raise InputError(
                f"[tune]: {' or '.join(self.goals.metrics)} does not depend on "
                f"{' or '.join(self.inert)}. Choose another metric, or tune other parameters."
            )

    def _check_size(self) -> None:
        if (trials := self.trials * len(self.settings)) > _MOST_TRIALS:
            raise InputError(
                f"[tune] trials = {self.trials} makes {trials:,} in all, which is over the limit, "
                f"{_MOST_TRIALS:,}."
            )
        stored = self.layout.chunk_bytes * len(self.holdout) / self.layout.chunking.chunk
        scored = self.trial_bytes * min(self.batch, self.trials)
        if (needed := max(stored, scored)) > MOST_RESULT_BYTES:
            raise InputError(
                f"[tune] is too large for memory: the results of one batch take {size_text(needed)}"
                f", and the limit is {size_text(MOST_RESULT_BYTES)}. Lower members, batch or "
                "holdout."
            )


def _read_by(study: Study, metrics: Sequence[str]) -> frozenset[str]:
    """Return the parameters on which some metrics can depend."""
    producers = resolved(study).wiring.producers
    outputs = (output for name in metrics for output in study.model.metrics[name].outputs)
    return frozenset().union(*(producers[output].depends for output in outputs))


def _without_idle_axes(study: Study, table: TuneTable) -> Study:
    """Fix what is tuned, and each dimension that is left with nothing to tell its points apart."""
    for name in table.over:
        if name in table.space:
            raise InputError(f"[tune] over: {name} is tuned. Take it out of one of the two.")
        if name not in study.sweep:
            hint = suggest(name, study.sweep) if study.sweep else ""
            raise InputError(f'[tune] over: "{name}" is no dimension of [sweep]. {hint}'.strip())
    read = _read_by(study, [*study.model.metrics]).difference(table.space)
    fixed: dict[str, Any] = {}
    for axis in resolved(study).axes:
        if axis.name in table.over and axis.columns.keys() <= table.space.keys():
            raise InputError(f"[tune] over: {axis.name} sets only what is tuned. Take it out.")
        for name in table.when.keys() & axis.columns.keys() if axis.has_cases else ():
            if len({*map(key_of, axis.columns[name])}) > 1:
                raise InputError(
                    f"[tune.space] {name} keeps one value wherever its condition is not met, but "
                    f"[sweep.{axis.name}] gives it several. Take it out of those cases."
                )
        if axis.name not in table.over and (len(axis.labels) == 1 or read.isdisjoint(axis.columns)):
            fixed[axis.name] = axis.labels[0]
        else:
            fixed |= {name: value for name, value in axis.case(0).items() if name in table.space}
    return study.replace(parameters=fixed)
