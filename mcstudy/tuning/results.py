"""What a finished run writes: ``trials.zarr``, ``tuned.toml`` and ``best.json``."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mcstudy.model.code.loading import ModelCode
from mcstudy.store.arrays import DONE, FAILED, StoredArray, dtype_of
from mcstudy.store.history import resumed
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import group_metadata
from mcstudy.study.starter import study_text
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.folder import BEST, TRIALS, TUNED, Folder
from mcstudy.tuning.holdout import Holdout
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.space import space_table
from mcstudy.tuning.trials import Trial, to_json, values

_STATUS = {
    "long_name": "whether the trial counts",
    "units": "1",
    "flag_values": [DONE, FAILED],
    "flag_meanings": "done failed",
}
Column = tuple[str, Sequence[Any], Mapping[str, Any]]


def best_table(
    problem: Problem, trials: Sequence[Trial], winner: int, holdout: Holdout, notes: list[str]
) -> dict[str, Any]:
    """Return the content of ``best.json``."""
    best = trials[winner]
    metrics = to_json(best.metrics)
    return {
        "params": best.params,
        "value": metrics[problem.objective],
        "value_mcse": metrics[f"{problem.objective}_mcse"],
        "objective": problem.objective,
        "direction": problem.direction,
        "trial": winner,
        "trials": len(trials),
        "members": len(problem.members) - best.lost,
        "holdout_members": len(problem.holdout) - holdout.lost,
        "holdout": to_json(holdout.metrics),
        "notes": notes,
    }


def result_files(
    problem: Problem,
    trials: Sequence[Trial],
    holdout: Holdout,
    best: Mapping[str, Any],
    folder: Folder,
) -> dict[str, bytes]:
    """Return the files by their keys. ``best.json`` comes last, and marks the others complete."""
    tuned = problem.study.replace(parameters=best["params"])
    attributes = resumed(folder.manifest, Manifest.of(Layout(tuned))).attributes() | {
        "objective": problem.objective,
        "direction": problem.direction,
        "best_trial": best["trial"],
        "space": json.dumps(space_table(problem.space)),
        "notes": json.dumps(best["notes"]),
    }
    files = _zarr_files(list(_columns(problem, trials, holdout, folder.metrics_from)), attributes)
    return {f"{TRIALS}/{key}": content for key, content in files.items()} | {
        TUNED: _tuned_text(tuned, best, Path(folder.files.url)).encode(),
        BEST: f"{json.dumps(best, indent=2)}\n".encode(),
    }


def by_file(code: ModelCode) -> ModelCode | None:
    """Return a model as a study file in any folder can name it, or None if none can."""
    if code.target is None:
        return None
    module = code.target.partition(":")[0]
    if code.path is not None or module not in code.bundle.paths:
        return code
    if code.bundle.paths[module] == f"{module}.py":
        return replace(code, path=code.bundle.folder / f"{module}.py")
    return None


def _tuned_text(tuned: Study, best: Mapping[str, Any], folder: Path) -> str:
    heading = (
        f"# The study at its best {', '.join(best['params'])}, by {best['objective']}.\n"
        "# Its members are those that the trials saw. Another seed gives fresh ones.\n"
    )
    return heading + study_text(
        tuned.replace(model=by_file(resolved(tuned).code) or resolved(tuned).code), folder
    )


def _columns(
    problem: Problem, trials: Sequence[Trial], holdout: Holdout, metrics_from: Mapping[str, int]
) -> Iterator[Column]:
    counts = [value is not None for value in values(problem, trials)]
    yield "trial", range(len(trials)), {"long_name": "trial"}
    for name in problem.space:
        parameter = resolved(problem.study).wiring.parameters[name]
        described = {"long_name": parameter.meaning, "units": parameter.units or "1"}
        yield name, [trial.params[name] for trial in trials], described
    for name, described in holdout.attributes.items():
        column = np.where(counts, [trial.metric(name) for trial in trials], math.nan)
        column[: metrics_from.get(name.removesuffix("_mcse"), 0)] = math.nan
        yield name, column.tolist(), described
    members = [len(problem.members) - trial.lost for trial in trials]
    yield "members", members, {"long_name": f"members behind {problem.objective}", "units": "1"}
    yield "status", [DONE if each else FAILED for each in counts], _STATUS


def _zarr_files(columns: list[Column], attributes: Mapping[str, Any]) -> dict[str, bytes]:
    nodes, files = {}, {}
    for name, column, described in columns:
        dtype = "int8" if name == "status" else dtype_of(column)
        array = StoredArray(name, {"trial": len(column)}, dtype, described)
        nodes[name] = array.metadata({})
        files[array.key(0)] = array.encode(column)
        files[f"{name}/zarr.json"] = json.dumps(nodes[name]).encode()
    return files | {"zarr.json": json.dumps(group_metadata(attributes, nodes)).encode()}
