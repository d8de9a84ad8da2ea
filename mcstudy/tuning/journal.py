"""``optuna.journal``: the record of a run, from which it resumes.

A trial is written once it has finished, as a single line. So a kill leaves none half done.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock

from mcstudy.common.errors import InputError
from mcstudy.common.replacing import despite_readers
from mcstudy.store.files import SCRATCH, Files
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.records import from_optuna, quietly, to_optuna
from mcstudy.tuning.trials import Trial, values

JOURNAL = "optuna.journal"
STUDY_NAME = "mcstudy"


class Journal:
    """The trials of a folder. Only the holder of the folder's claim may open it."""

    def __init__(self, files: Files, problem: Problem) -> None:
        self._files = files
        self._problem = problem
        self._path = Path(files.url, JOURNAL)
        with files.reporting("written"):
            _cut_torn_end(self._path)
            self._study = self._open(self._path)
        frozen = self._study.get_trials(deepcopy=False)
        try:
            self.trials = [from_optuna(trial, problem.space) for trial in frozen]
        except KeyError:
            raise InputError(
                f"{files.name}/{JOURNAL} holds trials that mcstudy did not write. "
                "Give a new folder."
            ) from None
        self._values = [trial.value for trial in frozen]
        self.extend([])

    def extend(self, trials: Sequence[Trial]) -> None:
        """Record more trials. Should one have more members than all before, those now fail."""
        self.trials = [*self.trials, *trials]
        found, kept = values(self._problem, self.trials), len(self._values)
        with self._files.reporting("written"):
            if found[:kept] == self._values:
                self._append(self._study, self.trials[kept:], found[kept:])
            else:
                temporary = Path(self._files.url, SCRATCH, JOURNAL)
                temporary.unlink(missing_ok=True)
                self._append(self._open(temporary), self.trials, found)
                despite_readers(temporary.replace, self._path)
                self._study = self._open(self._path)
        self._values = found

    def _append(
        self, study: optuna.Study, trials: Sequence[Trial], found: Sequence[float | None]
    ) -> None:
        for trial, value in zip(trials, found, strict=True):
            study.add_trial(to_optuna(trial, value, self._problem.space))

    def _open(self, path: Path) -> optuna.Study:
        Path(f"{path}.lock").unlink(missing_ok=True)  # Only a killed driver can have left one.
        storage = JournalStorage(JournalFileBackend(str(path), JournalFileOpenLock(str(path))))
        with quietly():
            if not storage.get_all_studies():
                direction = self._problem.direction
                optuna.create_study(storage=storage, study_name=STUDY_NAME, direction=direction)
            return optuna.load_study(study_name=None, storage=storage)


def _cut_torn_end(path: Path) -> None:
    """Keep the lines before the first that a kill or a power cut spoilt. The rest are redone."""
    path.touch()
    intact = 0
    with path.open("rb") as file:
        for line in file:
            if not line.endswith(b"\n") or not _is_record(line):
                os.truncate(path, intact)
                return
            intact += len(line)


def _is_record(line: bytes) -> bool:
    try:
        return "op_code" in json.loads(line.decode())
    except (ValueError, TypeError):
        return False
