"""What a finished run writes: its datasets, ``tuned.toml`` and ``best.json``."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcstudy.model.code.loading import ModelCode
from mcstudy.store.arrays import DONE, FAILED, NOT_NEEDED, PENDING, StoredArray, dtype_of
from mcstudy.store.coordinates import along, coordinate, sweep_coordinates
from mcstudy.store.history import resumed
from mcstudy.store.layout import Layout
from mcstudy.store.manifest import Manifest
from mcstudy.store.metadata import ROOT, group_metadata
from mcstudy.study.starter import study_text
from mcstudy.study.study import Study, resolved
from mcstudy.tuning.folder import BEST, FRONT, OPTIMA, TRIALS, TUNED, Folder
from mcstudy.tuning.holdout import Holdout
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.trials import History
from mcstudy.tuning.winners import Outcome, Winner

Row = Mapping[str, Any]
Described = Mapping[str, Mapping[str, Any]]

_STATUS = {
    "long_name": "whether the trial counts",
    "units": "1",
    "flag_values": [PENDING, DONE, FAILED, NOT_NEEDED],
    "flag_meanings": "absent done failed stopped",
}


def best_table(outcomes: Sequence[Outcome], notes: list[str]) -> dict[str, Any]:
    """Return the content of ``best.json``. Under a sweep, it begins with the best of the optima."""
    problem = outcomes[0].history.problem
    found = [(each, each.history.worst[each.best.number]) for each in outcomes if each.best]
    first, _ = min(found, key=lambda pair: (problem.goals.violation(pair[1]), pair[1][0]))
    directions = problem.goals.directions
    table = first.table() | {
        "objective": problem.objective,
        "direction": directions[problem.objective],
    }
    if len(directions) > 1:
        table["objectives"] = dict(directions)
    if problem.axes:
        table["optima"] = [outcome.table() for outcome in outcomes]
    return table | {"notes": notes}


def result_files(
    outcomes: Sequence[Outcome], tuned: Study, holdout: Holdout, best: Row, folder: Folder
) -> dict[str, bytes]:
    """Return the files by their keys. ``best.json`` comes last, and marks the others complete."""
    problem = outcomes[0].history.problem
    study = problem.study.replace(parameters=best["params"])
    attributes = resumed(folder.manifest, Manifest.of(Layout(study))).attributes() | {
        "objective": problem.objective,
        "direction": best["direction"],
        "best_trial": best["trial"],
        "space": json.dumps(problem.space.table()),
        "objectives": json.dumps(dict(problem.goals.directions)),
        "subject_to": json.dumps(dict(problem.goals.subject_to)),
        "over": json.dumps(dict(problem.table.over)),
        "notes": json.dumps(best["notes"]),
    }
    members = {"members": {"long_name": f"members behind {problem.objective}", "units": "1"}}
    of_trials = _parameters(problem, [""]) | holdout.attributes | members | {"status": _STATUS}
    of_winners = _parameters(problem, ["", "_mcse"]) | holdout.attributes | members
    of_winners["trial"] = {"long_name": "the trial that found it"}
    trials = [_trial_rows(each.history, folder.metrics_from) for each in outcomes]
    optima = [[_winner_row(each.best) if each.best else {}] for each in outcomes]
    datasets = {TRIALS: ("trial", trials, of_trials), OPTIMA: ("", optima, of_winners)}
    if problem.goals.split > 1:
        front = [[*map(_winner_row, each.winners)] for each in outcomes]
        datasets[FRONT] = "solution", front, of_winners
    files = {
        f"{name}/{key}": content
        for name, dataset in datasets.items()
        for key, content in _zarr_files(problem, *dataset, attributes).items()
    }
    return files | {
        TUNED: _tuned_text(problem, tuned, Path(folder.files.url)).encode(),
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


def _tuned_text(problem: Problem, tuned: Study, folder: Path) -> str:
    names, objectives = (
        ", ".join(each) for each in (problem.table.space, problem.goals.directions)
    )
    heading = (
        f"# The study at its best {names}, by {objectives}.\n"
        "# Its members are those that the trials saw. Another seed gives fresh ones.\n"
    )
    return heading + study_text(
        tuned.replace(model=by_file(resolved(tuned).code) or resolved(tuned).code), folder
    )


def _parameters(problem: Problem, endings: Sequence[str]) -> dict[str, Mapping[str, Any]]:
    described: dict[str, Mapping[str, Any]] = {}
    for name in problem.table.space:
        parameter = problem.wiring.parameters[name]
        for ending in endings:
            meaning = f"standard error of the best {name}" if ending else parameter.meaning
            described[name + ending] = {"long_name": meaning, "units": parameter.units or "1"}
    return described


def _trial_rows(history: History, metrics_from: Mapping[str, int]) -> list[Row]:
    rows: list[Row] = []
    for number, trial in enumerate(history.trials):
        status = (
            DONE if history.counts[number] else NOT_NEEDED if history.stopped[number] else FAILED
        )
        metrics = {
            name: value
            for name, value in trial.metrics.items()
            if status != FAILED and number >= metrics_from.get(name.removesuffix("_mcse"), 0)
        }
        rows.append(
            trial.params | metrics | {"members": trial.members - trial.lost, "status": status}
        )
    return rows


def _winner_row(winner: Winner) -> Row:
    fresh = winner.holdout.trial
    errors = {f"{name}_mcse": error for name, error in winner.diagnosis.errors.items()}
    counts = {"members": fresh.members - fresh.lost, "trial": winner.number}
    return winner.trial.params | errors | fresh.metrics | counts


def _zarr_files(
    problem: Problem,
    dim: str,
    searches: Sequence[Sequence[Row]],
    described: Described,
    attributes: Row,
) -> dict[str, bytes]:
    """Lay each search's rows along a dimension, or if that has no name, take its only one."""
    length = max(map(len, searches))
    rows = [row for each in searches for row in (*each, *[{}] * (length - len(each)))]
    arrays = [each for axis in problem.axes for each in sweep_coordinates(axis, problem.wiring)]
    arrays += [coordinate(dim, dim, range(length), dim)] * bool(dim)
    for name, words in described.items():
        column = _filled(
            [row.get(name, 0 if name in ("members", "status") else None) for row in rows]
        )
        dtype = "int8" if name == "status" else dtype_of(column)
        array = StoredArray(name, {dim: length} if dim else {}, dtype, words)
        arrays.append((along(problem.axes, array), column))
    nodes = {array.name: array.metadata({}) for array, _ in arrays}
    files = {array.key(0): array.encode(values) for array, values in arrays}
    files |= {f"{name}/{ROOT}": json.dumps(node).encode() for name, node in nodes.items()}
    return files | {ROOT: json.dumps(group_metadata(attributes, nodes)).encode()}


def _filled(column: Sequence[Any]) -> list[Any]:
    """What a row lacks becomes NaN, or empty text."""
    blank = "" if any(isinstance(value, str) for value in column) else math.nan
    return [blank if value is None else value for value in column]
