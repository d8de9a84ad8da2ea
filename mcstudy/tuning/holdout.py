"""The winner once more, on members that no trial has seen, as an ordinary store."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mcstudy.engine.evaluate import Failure
from mcstudy.store.chunking import Chunking, batch_size
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import write_metadata
from mcstudy.tuning.folder import Folder
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import Compute
from mcstudy.tuning.space import Params


@dataclass(frozen=True)
class Holdout:
    """Each metric and its ``_mcse``, with their attributes, and the members that were lost."""

    metrics: dict[str, float]
    attributes: dict[str, dict[str, Any]]
    lost: int
    failure: Failure | None
    warnings: list[str]


def hold_out(problem: Problem, params: Params, compute: Compute, folder: Folder) -> Holdout:
    """Fill the folder's ``holdout.zarr``. The driver writes it, so workers need not reach it."""
    from mcstudy.results.samples import Samples
    from mcstudy.results.summary import summary_of
    from mcstudy.results.tables import fault_warnings, result_warnings
    from mcstudy.tuning.workers.tasks import HoldoutWork

    members = problem.holdout
    study = problem.study.replace(parameters=params, members=len(members), keep=())
    chunking = Chunking(problem.chunk, batch_size(Layout(study).plan, problem.chunk))
    layout = Layout(study, chunking)
    work, spans = (
        HoldoutWork([params], chunking.batch, members.start, layout.plan.is_by_member),
        problem.chunks(members),
    )
    found = enumerate(zip(spans, compute(work, spans), strict=True))
    chunks = [layout.join(chunk, span, parts) for chunk, (span, parts) in found]
    files = folder.reopen()
    warnings = (warning for _, receipt in chunks for warning in receipt.warnings)
    manifest = replace(Manifest.of(layout, members.start), versions=folder.versions)
    write_metadata(files, layout, manifest.with_warnings(warnings))
    for contents, _ in chunks:
        files.write(contents)
    summary = summary_of(Samples(files.url))
    names = [name + ending for name in problem.metrics for ending in ("", "_mcse")]
    counts = (summary.get(name) for name in ("members", f"{problem.objective}_members"))
    return Holdout(
        metrics={name: float(summary[name]) for name in names},
        attributes={name: _described(summary[name].attrs) for name in names},
        lost=len(members) - min(int(count) for count in counts if count is not None),
        failure=next((each for _, receipt in chunks for each in receipt.failures), None),
        warnings=[*fault_warnings(summary), *result_warnings(summary)],
    )


def _described(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep what describes a metric, and not what is true of these members only."""
    return {key: attributes[key] for key in ("long_name", "units", "caution") if key in attributes}
