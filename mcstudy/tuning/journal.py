"""``optuna.journal``: the record of a run, from which it resumes. Each search is a study in it.

A trial is written once it has finished, as a single line. So a kill leaves none half done.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import BaseJournalBackend, JournalFileBackend, JournalFileOpenLock
from optuna.trial import FrozenTrial, TrialState

from mcstudy.common.errors import InputError
from mcstudy.store.files import Files
from mcstudy.study.tune_table import read_start
from mcstudy.tuning.problem import Problem, Setting
from mcstudy.tuning.records import from_optuna, is_reused, new_study, quietly, to_optuna
from mcstudy.tuning.space import Params
from mcstudy.tuning.trials import GIVEN, REUSED, History, Trial

JOURNAL = "optuna.journal"
STUDY_NAME = "mcstudy"


class Journal:
    """The trials of a folder. Only the holder of the folder's claim may open it.

    Attributes:
        waiting: For each search, the points that a user has enqueued with Optuna.
        dropped: Why others of those cannot be tried.
    """

    def __init__(self, files: Files, problem: Problem) -> None:
        self._files, self._problem, self._path = files, problem, Path(files.url, JOURNAL)
        self.histories: list[History] = []
        self.waiting: dict[History, list[Params]] = {}
        self.dropped: list[str] = []
        with files.reporting("written"):
            _cut_torn_end(self._path)
            self._open()
            is_outdated = False
            for setting in problem.settings:
                frozen = self._studies[setting].get_trials(deepcopy=False)
                finished = [trial for trial in frozen if trial.state != TrialState.WAITING]
                self.histories.append(history := History(problem, setting, self._read(finished)))
                self.waiting[history] = list(self._enqueued(setting, frozen))
                counted = [trial.state == TrialState.COMPLETE for trial in finished]
                is_outdated |= counted != history.counts.tolist()
            if is_outdated or self.dropped:
                self._rewrite()

    def __len__(self) -> int:
        return sum(map(len, self.histories))

    def extend(self, batches: Mapping[History, Sequence[Trial]]) -> None:
        """Record more trials. Should one have more members than all before, those now fail.

        Reused trials, and those that were waiting, enter all at once or not at all.
        """
        known, is_append = {history: len(history) for history in batches}, True
        for history, trials in batches.items():
            counted, waiting = history.counts, self.waiting[history]
            history.extend(trials)
            is_append &= np.array_equal(history.counts[: len(counted)], counted)
            is_append &= not waiting and not any(trial.origin == REUSED for trial in trials)
            del waiting[: sum(trial.origin == GIVEN for trial in trials)]
        with self._files.reporting("written"):
            if not is_append:
                return self._rewrite()
            for history, first in known.items():
                _append(self._studies[history.setting], history, first)

    def _read(self, finished: Sequence[FrozenTrial]) -> list[Trial]:
        try:
            return [from_optuna(trial, self._problem) for trial in finished]
        except KeyError:
            raise InputError(
                f"{self._files.name}/{JOURNAL} holds trials that mcstudy did not score. Give a new "
                "folder. To have a point tried, enqueue it, or list it under start in [tune]."
            ) from None

    def _enqueued(self, setting: Setting, frozen: Sequence[FrozenTrial]) -> Iterator[Params]:
        problem = self._problem
        for trial in (each for each in frozen if each.state == TrialState.WAITING):
            try:
                given, label = (
                    trial.system_attrs.get("fixed_params", {}),
                    "An enqueued point is dropped",
                )
                point = read_start(given, problem.space.entries, problem.wiring, label)
                yield setting.space.completed(point, problem.usual)
            except InputError as error:
                self.dropped.append(str(error))

    def _open(self) -> None:
        path = str(self._path)
        Path(f"{path}.lock").unlink(missing_ok=True)  # Only a killed driver can have left one.
        self._storage = JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path)))
        names = set(optuna.get_all_study_names(self._storage))
        self._studies = {
            setting: optuna.load_study(study_name=name, storage=self._storage)
            if (name := study_name(setting)) in names
            else new_study(self._storage, name, self._problem)
            for setting in self._problem.settings
        }

    def _rewrite(self) -> None:
        storage = JournalStorage(lines := _Lines())
        for history in self.histories:
            study = new_study(storage, study_name(history.setting), self._problem)
            _append(study, history, 0)
            for point in self.waiting[history]:
                study.enqueue_trial(point)
        own = {study_name(setting) for setting in self._problem.settings}
        with quietly():
            for name in optuna.get_all_study_names(self._storage):
                if name not in own:
                    optuna.copy_study(
                        from_study_name=name, from_storage=self._storage, to_storage=storage
                    )
        text = "".join(f"{json.dumps(log, separators=(',', ':'))}\n" for log in lines.logs)
        self._files.write({JOURNAL: text.encode()}, durable=True)
        self._open()


class _Lines(BaseJournalBackend):
    """A journal in memory."""

    def __init__(self) -> None:
        self.logs: list[dict[str, Any]] = []

    def read_logs(self, log_number_from: int) -> list[dict[str, Any]]:
        return self.logs[log_number_from:]

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        self.logs += logs


def study_name(setting: Setting) -> str:
    return ", ".join(f"{name} = {label}" for name, label in setting.labels.items()) or STUDY_NAME


def _append(study: optuna.Study, history: History, first: int) -> None:
    study.add_trials(to_optuna(history, number) for number in range(first, len(history)))


def lacking_trials(files: Files, problem: Problem) -> tuple[int, int]:
    """Return how many trials a folder holds, and how many it lacks. Nothing is written."""
    lines = _Lines()
    lines.append_logs([json.loads(line) for line in _intact_lines(Path(files.url, JOURNAL))])
    storage, held, lacking = JournalStorage(lines), 0, 0
    names = set(optuna.get_all_study_names(storage))
    for name in map(study_name, problem.settings):
        frozen = optuna.load_study(study_name=name, storage=storage).trials if name in names else []
        finished = [trial for trial in frozen if trial.state != TrialState.WAITING]
        held, reused = held + len(finished), sum(map(is_reused, finished))
        lacking += max(problem.trials + reused - len(finished), len(frozen) - len(finished))
    return held, lacking


def _cut_torn_end(path: Path) -> None:
    path.touch()
    if (intact := sum(map(len, _intact_lines(path)))) < path.stat().st_size:
        os.truncate(path, intact)


def _intact_lines(path: Path) -> Iterator[bytes]:
    """Yield the lines before the first that a kill or a power cut spoilt. The rest are redone."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        yield from takewhile(lambda line: line.endswith(b"\n") and _is_record(line), file)


def _is_record(line: bytes) -> bool:
    try:
        return "op_code" in json.loads(line.decode())
    except (ValueError, TypeError):
        return False
