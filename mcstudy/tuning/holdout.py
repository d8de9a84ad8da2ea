"""The winners once more, on members that no trial has seen, as an ordinary store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstudy.engine.evaluate import Failure
from mcstudy.store.chunking import Chunking, batch_size
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import write_metadata
from mcstudy.store.receipts import Receipt
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import MOST_RESULT_BYTES, Problem
from mcstudy.tuning.scoring import Compute, Measured
from mcstudy.tuning.space import Params


@dataclass(frozen=True)
class Holdout:
    """A result for each winner, and the attributes of each metric and its ``_mcse``."""

    winners: list[Measured]
    attributes: dict[str, dict[str, Any]]
    failure: Failure | None
    warnings: list[str]


def tuned_study(problem: Problem, winners: Mapping[str, Params]) -> Study:
    """Return the study at the winners. Under a sweep, or on a front, each is a labelled case."""
    study = problem.study.replace(parameters={axis.name: axis.labels[0] for axis in problem.axes})
    rest = resolved(study).arguments()["sweep"]
    sweep = {axis.name: rest[axis.name] for axis in problem.over}
    if not problem.axes and problem.goals.split == 1:
        return study.replace(parameters=next(iter(winners.values())), sweep=sweep)
    dim = "optimum"
    while problem.wiring.name_fault(dim) or dim in sweep:
        dim += "_"
    return study.replace(sweep={dim: dict(winners), **sweep})


def hold_out(
    problem: Problem, tuned: Study, winners: Sequence[Params], compute: Compute, folder: Folder
) -> Holdout:
    """Fill the folder's ``holdout.zarr``. The driver writes it, so workers need not reach it."""
    from mcstudy.results.samples import Samples
    from mcstudy.results.summary import summary_of
    from mcstudy.results.tables import fault_warnings, result_warnings
    from mcstudy.tuning.stored import measured_in
    from mcstudy.tuning.workers.tasks import HoldoutWork

    members = problem.holdout
    study = tuned.replace(members=len(members), keep=())
    chunking = Chunking(problem.chunk, batch_size(Layout(study).plan, problem.chunk))
    layout, spans = Layout(study, chunking), problem.chunks(members)
    points, is_by_member = layout.plan.points.changes, layout.plan.is_by_member
    work = HoldoutWork(points, winners[0], chunking.batch, members.start, is_by_member)
    files, receipts = folder.reopen(), list[Receipt]()
    step = max(MOST_RESULT_BYTES // layout.chunk_bytes, 1)
    for first in range(0, len(spans), step):
        for chunk, parts in enumerate(compute(work, spans[first : first + step]), first):
            contents, receipt = layout.join(chunk, spans[chunk], parts)
            files.write(contents)
            receipts.append(receipt)
    warnings = (warning for receipt in receipts for warning in receipt.warnings)
    manifest = replace(Manifest.of(layout, members.start), versions=folder.versions)
    write_metadata(files, layout, manifest.with_warnings(warnings))
    summary = summary_of(store := Samples(files.url))
    names = [name + ending for name in problem.metrics for ending in ("", "_mcse")]
    places = np.arange(len(points)).reshape(len(winners), -1)
    return Holdout(
        winners=list(measured_in(problem, store, winners, places, len(members))),
        attributes={name: _described(summary[name].attrs) for name in names},
        failure=next((each for receipt in receipts for each in receipt.failures), None),
        warnings=[*fault_warnings(summary), *result_warnings(summary)],
    )


def _described(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep what describes a metric, and not what is true of these members only."""
    return {key: attributes[key] for key in ("long_name", "units", "caution") if key in attributes}
