"""What is to be tuned: a study at a single point, its objective and its search space."""

import math
from collections.abc import Sequence

from mcstudy.common.errors import InputError
from mcstudy.engine.plan import Plan
from mcstudy.store.chunking import batch_size
from mcstudy.store.layout import Layout, size_text
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.space import Params

BATCH = 8
_CHUNKS_PER_STORED_CHUNK = 4
_MOST_RESULT_BYTES = 2**29
_MOST_TRIALS = 100_000


class Problem:
    """A checked tuning problem. Nothing here depends on the cluster.

    Attributes:
        study: Without a sweep. Its values of the tuned parameters only stand in for a trial's.
        sign: Makes the objective one to minimise.
        metrics: Those that are one number. Only the holdout's store has the others.
        outputs: Those that they read.
        chunk: Members that are computed, and cached, as one.
        inert: Tuned parameters on which the objective cannot depend.
    """

    def __init__(self, study: Study) -> None:
        if (tuning := resolved(study).tuning) is None:
            raise InputError(
                'The study has no [tune] table. Add one with minimize = "METRIC", and under '
                "[tune.space] a line such as NAME = { log = [0.01, 1] }."
            )
        wiring = resolved(study).wiring
        self.metrics = {
            name: metric
            for name, metric in study.model.metrics.items()
            if not any(
                wiring.outputs[o].dims and not wiring.outputs[o].summed for o in metric.outputs
            )
        }
        if tuning.metric not in self.metrics:
            raise InputError(
                f"[tune]: {tuning.metric} is a metric of an array, and an objective must be one "
                "number. Return the element that matters as an output, with a metric of its own."
            )
        self.outputs = tuple(dict.fromkeys(o for m in self.metrics.values() for o in m.outputs))
        resolved(study).require_single(
            {o for m in study.model.metrics.values() for o in m.outputs}, but=tuning.space
        )
        self.study = study.replace(parameters=resolved(study).firsts())
        self.objective, self.space, self.trials = tuning.metric, tuning.space, tuning.trials
        self.direction = tuning.direction
        self.sign = -1 if self.direction == "maximize" else 1
        self.batch = tuning.batch or BATCH
        self.members = range(study.members)
        self.holdout = range(study.members, study.members + (tuning.holdout or study.members))
        self.layout = Layout(self.study.replace(keep=()))
        self.chunk = batch_size(
            self.layout.plan, self.layout.chunking.chunk // _CHUNKS_PER_STORED_CHUNK
        )
        sources = [wiring.producers[output] for output in self.metrics[self.objective].outputs]
        self.inert = [name for name in self.space if not any(name in s.depends for s in sources)]
        self._check()

    def plan(self, points: Sequence[Params]) -> Plan:
        """Plan some points, or raise `InputError` for the first that the model refuses."""
        return Plan(resolved(self.study).points(points), self.outputs)

    def chunks(self, members: range) -> list[range]:
        return [members[at : at + self.chunk] for at in range(0, len(members), self.chunk)]

    def _check(self) -> None:
        if len(self.inert) == len(self.space):
            raise InputError(
                f"[tune]: {self.objective} does not depend on {' or '.join(self.inert)}. "
                "Choose another metric, or tune other parameters."
            )
        if "trial" in (*self.space, *self.study.model.metrics):
            raise InputError('[tune]: results have a dimension "trial". Rename that of the model.')
        if self.trials > _MOST_TRIALS:
            raise InputError(f"[tune] trials = {self.trials} is over the limit, {_MOST_TRIALS:,}.")
        stored = self.layout.chunk_bytes * len(self.holdout) / self.layout.chunking.chunk
        scored = len(self.members) * min(self.batch, self.trials) * self._member_bytes()
        if (needed := max(stored, scored)) > _MOST_RESULT_BYTES:
            raise InputError(
                f"[tune] is too large for memory: the results of one batch take {size_text(needed)}"
                f", and the limit is {size_text(_MOST_RESULT_BYTES)}. Lower members, batch or "
                "holdout."
            )

    def _member_bytes(self) -> float:
        plan = self.layout.plan
        return 8 * sum(
            math.prod(plan.shape(name)) / self.chunk if plan.wiring.outputs[name].summed else 1
            for name in self.outputs
        )
